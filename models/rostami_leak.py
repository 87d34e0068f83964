"""Which junction of the Poulakis grid leaks, and how much?

After Rostami and Darvishi: the leak is an unknown outflow, with no law of pressure. In place of a search, the
likelihood sums over every junction. EPANET simulated the readings, with 12 L/s at junction 16.
"""

from importlib.resources import files

import numpy as np
import pymc as pm

import pmleak

DATA = files("pmleak") / "data"


def build() -> pm.Model:
    net = pmleak.read_network(DATA / "poulakis.inp")
    obs = pmleak.read_observations(DATA / "poulakis-one-leak.csv", net)
    places, position = len(net.junctions), obs.position[obs.sensor]
    noise = np.where(obs.kind == "flow", 1.0, 0.02)

    with pm.Model(coords={"junction": net.junctions}) as model:
        flow = pm.HalfNormal("flow", 20)

        # One snapshot for each place that the leak could be
        state = pmleak.solve(net, np.zeros(places), demand=net.demand(0) + flow * np.eye(places))
        columns = [state[kind][:, i] for kind, i in zip(obs.kind, position, strict=True)]
        given_place = pm.MvNormal.dist(pm.math.stack(columns, axis=1), chol=np.diag(noise))
        pm.Mixture("y", np.full(places, 1 / places), given_place, observed=obs.values)

        # Its posterior mean is the probability of each place.
        pm.Deterministic(
            "place", pm.math.softmax(pm.logp(given_place, obs.values[None]), axis=0), dims="junction"
        )
    return model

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

    def readings(solver, flows):
        """What the sensors would read, in one snapshot for each place that the leak could be."""
        state = solver(net, np.zeros(places), demand=net.demand(0) + flows * np.eye(places))
        return [state[kind][:, i] for kind, i in zip(obs.kind, position, strict=True)]

    # How many standard deviations of noise 1 L/s at each place moves the readings by
    effect = np.subtract(readings(pmleak.simulate, 1), readings(pmleak.simulate, 0))
    strength = np.linalg.norm(effect.T / noise, axis=1)

    with pm.Model(coords={"junction": net.junctions}) as model:
        # The flow would have a mode for each place, and NUTS would stick in one. Its signal has only one.
        signal = pm.LogNormal("signal", 3, 2)
        flow_if = pm.Deterministic("flow_if", signal / strength, dims="junction")

        mean = pm.math.stack(readings(pmleak.solve, flow_if), axis=1)
        given_place = pm.MvNormal.dist(mean, chol=np.diag(noise))
        pm.Mixture("y", np.full(places, 1 / places), given_place, observed=obs.values)

        # Its posterior mean is the probability of each place.
        place = pm.math.softmax(pm.logp(given_place, obs.values[None]), axis=0)
        pm.Deterministic("place", place, dims="junction")
        pm.Deterministic("flow", place @ flow_if)
    return model

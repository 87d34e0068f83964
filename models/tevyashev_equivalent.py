"""The resistances and demands of an equivalent network, with their uncertainty.

After Tevyashev, Matviyenko and Nikitenko (2019). The structure is the one that the deterministic fit
identifies. EPANET simulated the readings on the full network of 32 junctions.
"""

from importlib.resources import files

import numpy as np
import pandas as pd
import pymc as pm

import pmleak

DATA = files("pmleak") / "data"


def build(conditions: int = 48) -> pm.Model:
    net = pmleak.read_network(DATA / "tevyashev.inp")
    log = pd.read_csv(DATA / "tevyashev-loads.csv")[:conditions]
    fitted = pmleak.classical.equivalent_network(net, pmleak.read_observations(log, net))
    small, points = fitted.network, len(fitted.shares)

    pressure = log[[f"pressure:{name} [m]" for name in small.junctions]].to_numpy()
    station_head = log[["head:PS1 [m]", "head:PS2 [m]"]].to_numpy()
    supply = log[["flow:PS1-1 [L/s]", "flow:PS2-22 [L/s]"]].to_numpy()
    from_first = (fitted.pipes["start"] == "PS1") * 1.0 - (fitted.pipes["end"] == "PS1")

    with pm.Model(coords={"pipe": small.links, "point": small.junctions, "condition": log.index}) as model:
        factor = pm.LogNormal("factor", 0, 2, dims="pipe")
        pm.Deterministic("resistance", factor * fitted.pipes["resistance"].to_numpy(), dims="pipe")
        # At a dead end the readings cannot tell demand from resistance, so stay near the fitted shares.
        share = pm.Dirichlet("share", 300 * fitted.shares.to_numpy(), dims="point")

        state = pmleak.solve(
            small,
            np.zeros(len(log)),
            demand=supply.sum(axis=1, keepdims=True) * share,
            roughness=factor**0.5,  # Resistance goes with the square of Manning's n.
            source_head=station_head,
        )
        # The scales take up what the reduction loses, as well as the sensors' noise.
        sigma = pm.HalfNormal("sigma", 0.2, dims="point")
        pm.Normal(
            "pressure", state.pressure[:, :points], sigma, observed=pressure, dims=("condition", "point")
        )
        sigma_supply = pm.HalfNormal("sigma_supply", 10)
        pm.Normal(
            "supply",
            state.flow @ from_first.to_numpy(),
            sigma_supply,
            observed=supply[:, 0],
            dims="condition",
        )
    return model

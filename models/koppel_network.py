"""Unregistered consumption or leakage? The joint posterior of m and one k for every junction of a network.

After Koppel, Ainola and Puust (2007). EPANET simulated Anytown's inflows and two pressures at five loads, with
m = 1.1, k = 0.05 and an exponent of 1.1.
"""

from importlib.resources import files

import pymc as pm

import pmleak

BETA = 1.1
NOISE = {"pressure": 0.05, "flow": 1.0}


def build() -> pm.Model:
    """The model for all five loads."""
    data = files("pmleak") / "data"
    net = pmleak.read_network(data / "anytown.inp")
    obs = pmleak.read_observations(data / "background-leakage.csv", net)
    with pm.Model() as model:
        m = pm.LogNormal("m", 0, 0.3)
        k = pm.HalfNormal("k", 0.2)
        state = pmleak.solve(net, times=obs.times, k=k, m=m, beta=BETA)
        pm.Deterministic("leakage", state.leak.sum(axis=1).mean())
        pm.Normal("y", obs.predict(state), [NOISE[kind] for kind in obs.kind], observed=obs.values)
    return model

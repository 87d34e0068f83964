"""The constant and the exponent of leakage along pipes, from a day of flows and tank levels.

After Germanopoulos (1985): a pipe leaks c * (length * mean pressure)**beta. EPANET simulated the readings,
with his values: c = 1.157e-6 for flows in L/s, and beta = 1.18.
"""

from importlib.resources import files

import numpy as np
import pymc as pm

import pmleak

DATA = files("pmleak") / "data"
TYPICAL = 1e5  # Length times pressure for a trunk main, in m²


def build() -> pm.Model:
    net = pmleak.read_network(DATA / "hillside.inp")
    obs = pmleak.read_observations(DATA / "hillside-day.csv", net)
    with pm.Model() as model:
        # c changes by orders of magnitude with beta, so put the prior on what a typical pipe leaks.
        typical_leak = pm.LogNormal("typical_leak", 0, 1)
        beta = pm.LogNormal("beta", 0, 0.4)
        c = pm.Deterministic("c", typical_leak / TYPICAL**beta)
        m = pm.LogNormal("m", 0, 0.05)

        state = pmleak.solve(
            net,
            obs.times,
            m=m,
            leaks=pmleak.PipeLeak(c, beta),
            demand_law=pmleak.ExponentialDemand(required=20),
            extended=True,  # The tanks respond to the leakage, so their levels are evidence.
        )
        pm.Deterministic("leakage", state.leak.sum(axis=1).mean())
        pm.Normal("y", obs.predict(state), np.where(obs.kind == "flow", 0.5, 0.05), observed=obs.values)
    return model

"""Hole diameters from a head step, and the chance of keeping the required pressures with those holes.

After Tevyashev, Matviyenko and Nikitenko (2019). EPANET simulated 30 readings before a step of 5 m and 30
after it, with the paper's holes of 20, 12, 20, 10 and 13 mm, which leak 33.6 L/s.
"""

from importlib.resources import files

import numpy as np
import pandas as pd
import pymc as pm

import pmleak

DATA = files("pmleak") / "data"
HOLES = ["1", "27", "11", "18", "43"]
STEP = 5.0  # m
READINGS = 30  # On each side of it


def build() -> pm.Model:
    net = pmleak.read_network(DATA / "tevyashev.inp")
    obs = pmleak.read_observations(DATA / "tevyashev-step.csv", net)
    required = pd.read_csv(DATA / "tevyashev-required.csv", dtype={"junction": str}, index_col=0)["pressure"]
    station_head = net.elevation[-2:] + np.array([[0], [STEP]])
    # Nothing else changes, so each sensor's mean before the step and its mean after it say everything.
    means = obs.to_grid().reshape(2, READINGS, -1).mean(axis=1)
    kinds = np.array([kind for kind, _ in obs.sensors])

    with pm.Model(coords={"hole": HOLES, "sensor": obs.labels, "junction": net.junctions}) as model:
        area = pm.Exponential("area", scale=200, dims="hole")  # mm²
        diameter = pm.Deterministic("diameter", (4 * area / np.pi) ** 0.5 / 1000, dims="hole")
        holes = pmleak.OrificeLeak(diameter, at=HOLES)
        # Unregistered demand is the same before and after. Only leaks answer to the step.
        m = pm.LogNormal("m", 0, 0.02)

        state = pmleak.solve(net, [0, 0], m=m, leaks=holes, source_head=station_head)
        pm.Deterministic("leakage", state.leak[0].sum())
        mean = pm.math.stack([state[kind][:, i] for kind, i in zip(kinds, obs.position, strict=True)], axis=1)
        # A sensor's offset cancels in its rise, and blurs only its level.
        noise = np.where(kinds == "flow", 2.0, 0.01) / READINGS**0.5
        blur = np.hypot(np.where(kinds == "flow", 4.0, 0.2), noise / 2**0.5)
        pm.Normal("rise", mean[1] - mean[0], 2**0.5 * noise, observed=means[1] - means[0], dims="sensor")
        pm.Normal("level", mean.mean(axis=0), blur, observed=means.mean(axis=0), dims="sensor")

        # The chance constraint: with 1 m more head and a new demand, how often is each margin positive?
        use = pm.LogNormal("use", 0, 0.1, dims="junction")
        later = pmleak.solve(net, m=m * use, leaks=holes, source_head=station_head[0] + 1)
        margin = later.pressure[0, : len(net.junctions)] - required[list(net.junctions)].to_numpy()
        pm.Deterministic("margin", margin, dims="junction")
    return model

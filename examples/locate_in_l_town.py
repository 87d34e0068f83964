"""Where in L-Town is the leak, when the network file is only roughly right?

L-Town is the BattLeDIM benchmark (Vrachimis et al., KIOS Research), which EPyT ships.
"""

import os
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import pmleak

QUICK = os.environ.get("PMLEAK_QUICK") == "1"
LEAK = "n231"
GAUGES = [1, 4, 31, 54, 105, 114, 163, 188, 215, 229, 288, 296, 332, 342, 410, 415, 429, 458, 469, 495, 506]
GAUGES += [516, 519, 549, 613, 636, 644, 679, 722, 726, 740, 752, 769]

net = pmleak.read_network(Path(find_spec("epyt").origin).parent / "networks" / "L-TOWN.inp")

# Stand in for the real town: other roughness, other demands, a leak of about 5 L/s, and imperfect sensors.
rng = np.random.default_rng(1)
times = np.arange(0, (9 if QUICK else 24) * 3600, 3600 if QUICK else 300)
demand = net.demand(times) * rng.uniform(0.9, 1.1, len(net.junctions))
town = pmleak.simulate(
    net,
    times,
    k={LEAK: 0.75},
    roughness=rng.uniform(0.9, 1.1, len(net.links)),
    demand=demand * rng.normal(1, 0.2, demand.shape).clip(0),
    extended=True,
)
log = pd.DataFrame({"hour": times / 3600})
for node in [*(f"n{number}" for number in GAUGES), "T1"]:
    exact = town["pressure"].sel(node=node).values
    log[f"{node} [m]"] = exact + rng.normal(0, 0.02) + rng.normal(0, 0.01, len(times))
for link in "PUMP_1", "p227", "p235":
    log[f"flow:{link} [L/s]"] = town["flow"].sel(link=link).values * rng.normal(1, 0.01, len(times))
obs = pmleak.read_observations(log, net)

found = pmleak.locate(net, obs, weights="length", max_leaks=1 if QUICK else 3, random_seed=1)
print(found)
miss = net.distances(LEAK).iloc[0][found.table.index[0]]
print(f"\nThe leak is at {LEAK}, {miss:.0f} m along the pipes from the best candidate.")
print(f"\nSizes of the errors:\n{found.scales.round(3)}")

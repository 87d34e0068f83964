"""Does a network fed by two stations leak, and how should they share its load? (Tevyashev et al. 2019)"""

from importlib.resources import files

import pandas as pd

import pmleak
from pmleak import classical

data = files("pmleak") / "data"
net = pmleak.read_network(data / "tevyashev.inp")

# Fit four points and two stations to two days of readings, and judge the result on a third.
log = pmleak.read_observations(data / "tevyashev-loads.csv", net)
is_early = log.to_frame()["time"] < 48 * 3600
equivalent = classical.equivalent_network(net, log.select(is_early))
print("Equivalent network", equivalent.pipes, equivalent.errors(log.select(~is_early)).round(3), sep="\n\n")

# Both stations were raised by 5 m after three hours.
log = pmleak.read_observations(data / "tevyashev-step.csv", net)
is_before = log.to_frame()["time"] < 3 * 3600
test = classical.head_step_test(
    net, log.select(is_before), log.select(~is_before), step=5, noise={"pressure": 0.01}
)
print(f"\nHead-step test\n{test}")

holes = {"1": 0.02, "27": 0.012, "11": 0.02, "18": 0.01, "43": 0.013}
print(
    "\nFlow through the paper's holes, in L/s",
    classical.iterate_leaks(net, holes)["leak"].to_pandas().round(3),
    sep="\n",
)

required = pd.read_csv(data / "tevyashev-required.csv", index_col="junction")["pressure"]
leaks = pmleak.OrificeLeak(list(holes.values()), at=list(holes))
now = classical.reliability(net, required, leaks=leaks, random_seed=1)
print(f"\nWith them, every junction keeps its pressure with probability {now.everywhere:.2f}.")
best = classical.share_load(net, required, suction={"PS1": 0, "PS2": 0}, leaks=leaks, random_seed=1)
print(
    f"The cheapest heads that raise it to {best.reliability.everywhere:.2f}:",
    best.stations.round(2),
    sep="\n",
)

"""The classical methods against EPANET, under conditions and draws that they have not seen.

python -m benchmarks.classical_accuracy [equivalent | chance | head_step | exact_readings]
"""

import sys
import warnings
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

import pmleak
from pmleak import classical
from tests.classical import cases
from tests.classical.cases import HOLES, STATION_SENSORS, observe, varied_loads

NET = cases.network("tevyashev")


def equivalent() -> pd.DataFrame:
    """Root mean square errors on 500 new conditions, after a fit to 48."""
    rows, noise = {}, {"pressure": 0.01, "flow": 2.0}
    for spread in 0.0, 0.1:
        rng = np.random.default_rng(0)
        fitted = observe(NET, varied_loads(NET, 48, rng, spread=spread), STATION_SENSORS, noise, rng)
        unseen = {
            name: observe(NET, varied_loads(NET, 500, rng, levels, spread), STATION_SENSORS)
            for name, levels in {"same range": (0.5, 1.2), "higher loads": (1.2, 1.5)}.items()
        }
        for structure, pipes in ("identified", None), ("chain", cases.CHAIN):
            found = classical.equivalent_network(NET, fitted, pipes=pipes, noise=noise)
            for name, obs in ({"fitted": fitted} | unseen).items():
                rows[spread, structure, len(found.pipes), name] = found.errors(obs)["rmse"][:-1]
    return pd.DataFrame(rows).T.rename_axis(["scatter", "structure", "pipes", "conditions"]).round(3)


def chance() -> pd.DataFrame:
    """The least probabilities in 50,000 EPANET solves at the heads that `share_load` chose."""
    leaks, rows = pmleak.OrificeLeak(list(HOLES.values()), at=list(HOLES)), []
    for target, price in (0.9, 1.0), (0.95, 1.0), (0.99, 1.0), (0.95, 2.0):
        stations = classical.share_load(
            NET,
            cases.required_pressure(),
            suction={"PS1": 0, "PS2": 0},
            price={"PS1": 1, "PS2": price},
            head_probability=target,
            supply_probability=target,
            leaks=leaks,
            random_seed=0,
        ).stations
        kept, supplied = cases.chances(stations["head"].to_numpy(), 50_000)
        rows.append([target, price, *stations["flow"], stations["power"].sum(), kept.min(), supplied.min()])
    return pd.DataFrame(
        rows, columns=["target", "PS2 price", "PS1 L/s", "PS2 L/s", "kW", "head", "supply"]
    ).round(4)


def head_step() -> pd.DataFrame:
    """Alarms in 200 tests at a significance of 0.01, with 30 readings of four sensors on each side."""
    rng, rows = np.random.default_rng(0), []
    for step, noise, holes in (1, 0.01, {}), (1, 0.01, HOLES), (5, 0.01, HOLES), (5, 0.05, HOLES):
        exact = [observe(NET, state, STATION_SENSORS[4:]) for state in cases.stepped(NET, 30, holes, step)]
        alarms = 0
        for _ in range(200):
            noisy = [replace(obs, values=obs.values + rng.normal(0, noise, len(obs))) for obs in exact]
            alarms += classical.head_step_test(NET, *noisy, step=step, noise={"pressure": noise}).leaking
        rows.append([step, noise, bool(holes), step - np.mean(exact[1].values - exact[0].values), alarms])
    return pd.DataFrame(rows, columns=["step", "noise", "leaks", "shortfall", "alarms"]).round(4)


def exact_readings() -> pd.DataFrame:
    """Every single leak on the Poulakis grid, and 40 random pairs, of 2 to 30 L/s."""
    net, rng, rows = cases.network("poulakis"), np.random.default_rng(0), []
    pairs = rng.permutation(list(combinations(net.junctions, 2)))[:40].tolist()
    for seed, names in enumerate([[name] for name in net.junctions] + pairs):
        leaks = pd.Series(rng.uniform(2, 30, len(names)), names)
        obs = observe(net, cases.with_outflows(net, leaks.to_dict()), cases.GRID_SENSORS)
        fixed, noise = ["pressure:30", "pressure:6"][: len(names)], {"pressure": 1e-4, "flow": 1e-3}
        found = classical.harmony_search(net, obs, len(names), fixed=fixed, noise=noise, random_seed=seed)
        error = (found.flow.iloc[0] - leaks).abs().max(skipna=False)
        rows.append([len(names), np.isfinite(error), bool(found.doubts), error, found.ranking["trial"][0]])
    results = pd.DataFrame(rows, columns=["leaks", "right", "doubted", "largest error", "median trial"])
    return results.groupby("leaks").agg(
        {"right": "sum", "doubted": "sum", "largest error": "max", "median trial": "median"}
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", pmleak.PmleakWarning)
    for study in equivalent, chance, head_step, exact_readings:
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(study.__doc__, study().to_string(), sep="\n", end="\n\n", flush=True)

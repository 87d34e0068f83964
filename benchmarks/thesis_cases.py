"""The thesis's case studies 1 and 2 with its own SCEM-UA settings, averaged over 51 seeds.

Run as ``python -m benchmarks.thesis_cases``.
"""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from models import thesis_case_1, thesis_case_2
from pmleak.samplers.sample import run

OUT = Path(__file__).parent / "out"
SEEDS = range(51)
STOP = {"stop_below": 1.1, "stop_after": 1000, "threshold": 1e7, "thin": 10, "draws": 10_000}
TABLE_6_2 = {"chains": 2, "complex_size": 60, "shuffle_every": 6} | STOP
TABLE_6_4 = {"chains": 5, "complex_size": 300, "shuffle_every": 10} | STOP
# The means and sds of Tables 6.3, 6.5 and 6.6, in the order of the candidates.
THESIS = {
    "case 1, 1 leaks": ([0.00234, 3.75e-5, 3.75e-5], [1.02e-4, 6.97e-5, 5.36e-5]),
    "case 1, 2 leaks": ([0.00232, 0.00228, 4.56e-5], [5.63e-5, 5.63e-5, 3.49e-5]),
    "case 1, 3 leaks": ([0.00231, 0.00232, 9.39e-5], [5.36e-5, 5.36e-5, 3.49e-5]),
    "case 2, one-leak, 6 candidates": (
        [0.01, 0.01, 0.36, 0.01, 1.88, 0.01],
        [0.01, 0.01, 0.29, 0.01, 0.07, 0.01],
    ),
    "case 2, two-leaks, 6 candidates": (
        [0.45, 0.02, 0.17, 0.05, 0.01, 2.80],
        [0.05, 0.02, 0.15, 0.07, 0.01, 0.16],
    ),
    "case 2, one-leak, 12 candidates": (
        [0.07, 0.02, 0.01, 0.37, 0.05, 0.06, 0.09, 0.02, 0.01, 1.59, 0.19, 0.02],
        [0.11, 0.03, 0.02, 0.32, 0.08, 0.06, 0.09, 0.03, 0.02, 0.25, 0.22, 0.03],
    ),
    "case 2, two-leaks, 12 candidates": (
        [0.32, 0.28, 0.06, 0.27, 0.06, 0.02, 0.04, 0.10, 0.13, 0.02, 0.34, 1.81],
        [0.29, 0.11, 0.04, 0.24, 0.07, 0.02, 0.05, 0.12, 0.07, 0.04, 0.34, 0.39],
    ),
}


def average(model, name, settings):
    """Each run's mean and sd, averaged over seeds as in the thesis, and the spread of the means."""
    means, sds, evaluations, stopped = [], [], [], []
    for seed in SEEDS:
        posterior = run(model, "scem", seed, False, settings).posterior
        means.append(posterior[name].mean(["chain", "draw"]).to_series())
        sds.append(posterior[name].std(["chain", "draw"]).to_series())
        evaluations.append(posterior.attrs["density_evaluations"])
        stopped.append("caveats" not in posterior.attrs)
    means, sds = pd.DataFrame(means), pd.DataFrame(sds)
    table = pd.DataFrame({"mean": means.mean(), "sd": sds.mean(), "spread_of_means": means.std()})
    return table.assign(median_evaluations=np.median(evaluations), stopped=sum(stopped))


def tables():
    for candidates, case in product((6, 12), ("one-leak", "two-leaks")):
        model, title = thesis_case_2.build(case, candidates), f"case 2, {case}, {candidates} candidates"
        yield title, average(model, "k", TABLE_6_4)
        if candidates == 12:  # The sequences drift together, which can satisfy the thesis's rule too early.
            yield f"{title}, run on", average(model, "k", TABLE_6_4 | {"stop_after": 5000})
    for leaks in 1, 2, 3:
        yield f"case 1, {leaks} leaks", average(thesis_case_1.build(leaks), "area", TABLE_6_2)
        estimate = run(thesis_case_1.build(leaks, sigma=0.001), "lm", 0, False, {})["estimate"]["area"]
        yield f"case 1, {leaks} leaks, Levenberg-Marquardt", estimate.to_series().to_frame("mean")


if __name__ == "__main__":
    results = {}
    for title, table in tables():
        if published := THESIS.get(title.removesuffix(", run on")):
            table["thesis_mean"], table["thesis_sd"] = published
        print(f"\n{title}\n{table.to_string()}", flush=True)
        results[title] = table
    OUT.mkdir(exist_ok=True)
    pd.concat(results).to_csv(OUT / "thesis_cases.csv")

"""Effective draws per second on Anytown: NUTS against SCEM-UA and emcee that call EPANET.

Run as ``python -m benchmarks.sampler_speed [one-leak] [two-leaks]``. Everything runs on one core with the
same priors. Times are CPU seconds, with tuning and without compilation. Each row is checked against the
reference.
"""

import sys
from pathlib import Path
from time import process_time

import numpy as np
import pandas as pd

import pmleak
from benchmarks.epanet_samplers import EpanetDensity, emcee_with_epanet, scem_with_epanet
from models.thesis_case_2 import CANDIDATES, build
from pmleak.samplers.diagnosis import summarise
from pmleak.samplers.sample import run
from tests.oracle import DATA

OUT = Path(__file__).parent / "out"
REFERENCES = Path(__file__).parents[1] / "tests" / "data"
# From the flat prior, SCEM-UA in natural space spends up to a million proposals on reaching the posterior.
SCEM_PROPOSALS, EMCEE_PROPOSALS = 1_500_000, 500_000


def measure(draw, reference, has_burn_in=False):
    """Time a function that returns k (chain, draw, candidate), and judge its draws.

    A peer's burn-in is cut with hindsight, wherever that leaves it the largest ESS.
    """
    began = process_time()
    k = draw()
    seconds = process_time() - began
    tables = {}
    for cut in np.arange(1, 10) / 10 if has_burn_in else [0]:
        kept = np.moveaxis(k[:, int(cut * k.shape[1]) :], -1, 0)
        tables[cut] = summarise(dict(zip(reference.index, kept, strict=True)))
    cut, table = max(tables.items(), key=lambda item: item[1].ess_bulk.min())
    return {
        "seconds": seconds,
        "burn_in": cut,
        "ess_bulk": table.ess_bulk.min(),
        "ess_tail": table.ess_tail.min(),
        "ess_per_second": table.ess_bulk.min() / seconds,
        "r_hat": table.r_hat.max(),
        "mean_error": ((table["mean"] - reference["mean"]).abs() / reference.sd).max(),
        "sd_error": (table.sd / reference.sd - 1).abs().max(),
    }


def compare(case, seed=1):
    net = pmleak.read_network(DATA / "anytown.inp")
    density = EpanetDensity(net, pmleak.read_observations(DATA / f"{case}.csv", net), CANDIDATES[12])
    model = build(case)
    for method in ("nuts", "scem"):
        run(model, method, seed, False, {"draws": 10, "tune": 10})  # This compiles.
    samplers = {
        "NUTS": lambda: run(model, "nuts", seed, False, {"cores": 1}).posterior["k"].values,
        "SCEM-UA": lambda: run(model, "scem", seed, False, {}).posterior["k"].values,
        "SCEM-UA + EPANET": lambda: scem_with_epanet(density, SCEM_PROPOSALS, seed),
        "emcee + EPANET": lambda: emcee_with_epanet(density, EMCEE_PROPOSALS, seed, reference),
    }
    reference = pd.read_csv(REFERENCES / f"{case}-posterior.csv", index_col="node")
    with density.project:
        table = pd.DataFrame(
            {name: measure(draw, reference, "EPANET" in name) for name, draw in samplers.items()}
        ).T
    return table.assign(nuts_is_faster_by=table.ess_per_second["NUTS"] / table.ess_per_second)


if __name__ == "__main__":
    results = pd.concat({case: compare(case) for case in sys.argv[1:] or ("one-leak", "two-leaks")})
    print(results.round(3).to_string())
    OUT.mkdir(exist_ok=True)
    results.to_csv(OUT / f"sampler_speed-{'-'.join(results.index.unique(0))}.csv")

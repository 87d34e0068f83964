"""Effective draws per second on Anytown: NUTS against SCEM-UA and emcee that call EPANET.

Run as ``python -m benchmarks.sampler_speed``. Everything runs on one core with the same priors. Times are CPU
seconds, and include tuning but not compilation. Every row is also checked against the reference posterior.
"""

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
EVALUATIONS = 400_000


def measure(draw, reference):
    """Time a function that returns k (chain, draw, candidate), and judge its draws."""
    began = process_time()
    k = draw()
    seconds = process_time() - began
    table = summarise(dict(zip(reference.index, np.moveaxis(k, -1, 0), strict=True)))
    return {
        "seconds": seconds,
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
        "SCEM-UA + EPANET": lambda: scem_with_epanet(density, EVALUATIONS, seed),
        "emcee + EPANET": lambda: emcee_with_epanet(density, EVALUATIONS, seed),
    }
    reference = pd.read_csv(REFERENCES / f"{case}-posterior.csv", index_col="node")
    with density.project:
        table = pd.DataFrame({name: measure(draw, reference) for name, draw in samplers.items()}).T
    return table.assign(nuts_is_faster_by=table.ess_per_second["NUTS"] / table.ess_per_second)


if __name__ == "__main__":
    results = pd.concat({case: compare(case) for case in ("one-leak", "two-leaks")})
    print(results.round(3).to_string())
    OUT.mkdir(exist_ok=True)
    results.to_csv(OUT / "sampler_speed.csv")

"""Simulation-based calibration of NUTS on Anytown, with k, m and sigma all random.

Run as ``python -m benchmarks.calibration``. An interrupted run resumes from benchmarks/out/calibration.
"""

import warnings
from pathlib import Path

import pymc as pm

import pmleak
from models.thesis_case_2 import CANDIDATES
from tests.oracle import DATA

OUT = Path(__file__).parent / "out"


def build(likelihood="normal", **more_priors):
    net = pmleak.read_network(DATA / "anytown.inp")
    obs = pmleak.read_observations(DATA / "one-leak.csv", net)  # Only its times and sensors are used.
    priors = {
        "k": pm.HalfNormal.dist(0.5),
        "m": pm.LogNormal.dist(0, 0.1),
        "sigma_pressure": pm.LogNormal.dist(-2.3, 0.3),
    }
    return pmleak.leak_model(
        net, obs, candidates=CANDIDATES[6], beta=1.1, priors=priors | more_priors, likelihood=likelihood
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", pmleak.PmleakWarning)  # The verdicts are printed.
    model = build()
    # In the second study the loggers have heavy-tailed errors, and the model takes them as normal.
    studies = {"right": (200, model), "wrong": (50, build("student-t", nu=2.0))}
    for name, (replicates, simulator) in studies.items():
        result = pmleak.calibrate(
            model,
            replicates=replicates,
            simulator=simulator,
            var_names=["k", "m", "sigma_pressure"],
            directory=OUT / "calibration" / name,
            executor="serial",
            draws=250,
            tune=300,
        )
        print(f"\n{name} likelihood: {result}\n{result.diagnostics.describe().round(3)}", flush=True)
        pmleak.plot_ranks(result).savefig(OUT / f"calibration-{name}.png")

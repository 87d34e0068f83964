"""Effective draws per second against the number of candidates, and where each sampler stops converging.

Run as ``python -m benchmarks.sampler_scaling [METHOD ...]``. The network is a 10 by 10 grid with 20
loggers, three loading conditions and two leaks, simulated by EPANET. Each sampler has about the same budget
of evaluations, and is not tried on larger problems once it has failed to converge. Times are CPU seconds
without compilation.
"""

import sys
from itertools import product
from pathlib import Path
from time import perf_counter, process_time

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.figure import Figure

import pmleak
from pmleak.samplers.sample import run
from tests.oracle import run_epanet

OUT = Path(__file__).parent / "out"
SIZES = (3, 6, 12, 25, 50, 100)
LEAKS = {"J27": 1.0, "J73": 0.5}
METHODS = {
    "nuts": {"draws": 1000, "tune": 500, "cores": 1},
    "scem": {"draws": 2000, "tune": 1000, "thin": 20},
    "demetropolisz": {"draws": 20_000, "tune": 10_000},
}


def grid_case():
    cells = list(product(range(10), repeat=2))
    pipes = [(f"J{i}{j}", f"J{i + 1}{j}") for i, j in cells if i < 9]
    pipes += [(f"J{i}{j}", f"J{i}{j + 1}") for i, j in cells if j < 9]
    lines = ["[JUNCTIONS]", *(f"J{i}{j} 0 0.3 load" for i, j in cells), "[RESERVOIRS]", "R 60", "[PIPES]"]
    lines += ["feed R J00 100 300 110", *(f"{a}-{b} {a} {b} 300 150 110" for a, b in pipes)]
    lines += ["[PATTERNS]", "load 0.5 1.0 1.5", "[TIMES]", "Duration 2:00", "[OPTIONS]", "Units LPS"]
    path = OUT / "grid.inp"
    path.write_text("\n".join([*lines, "[END]", ""]))
    net, rng = pmleak.read_network(path), np.random.default_rng(1)
    loggers = rng.choice(100, 20, replace=False)
    pressure = run_epanet(net, [0, 3600, 7200], k=LEAKS).pressure[:, loggers] + rng.normal(0, 0.05, (3, 20))
    table = pd.DataFrame(pressure, columns=[f"pressure:{net.junctions[i]} [m]" for i in loggers])
    obs = pmleak.read_observations(table.reset_index(names="hour"), net)
    others = [str(junction) for junction in rng.permutation(net.junctions) if junction not in LEAKS]
    return net, obs, [*LEAKS, *others]


def measure(model, method):
    wall, cpu = perf_counter(), process_time()
    idata = run(model, method, 1, False, METHODS[method])
    busy, attrs = (process_time() - cpu) / (perf_counter() - wall), idata.posterior.attrs
    found = pmleak.diagnose(idata, var_names="k")
    seconds = min(busy, 1) * (attrs["tuning_time"] + attrs["sampling_time"])
    return {
        "converged": found.converged,
        "ess_per_second": found.ess_bulk / seconds,
        "ess_bulk": found.ess_bulk,
        "r_hat": found.r_hat,
        "divergences": found.divergences,
        "evaluations": attrs["density_evaluations"],
        "seconds": seconds,
    }


def plot(results):
    figure = Figure(figsize=(6.5, 4.2), layout="constrained")
    axes = figure.subplots()
    for method, rows in results.groupby("method", sort=False):
        good, bad = rows[rows.converged], rows[~rows.converged]
        (line,) = axes.loglog(good.candidates, good.ess_per_second, "o-", label=method)
        last = rows.tail(len(bad) + 1)
        axes.loglog(last.candidates, last.ess_per_second, ":", color=line.get_color())
        axes.loglog(bad.candidates, bad.ess_per_second, "x", markersize=9, color=line.get_color())
    axes.plot([], [], "kx", label="not converged: the rate is unreliable")
    axes.set_xticks(SIZES, map(str, SIZES))
    axes.set_xticks([], minor=True)
    axes.set(xlabel="Candidates", ylabel="Minimum bulk ESS per second")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    return figure


if __name__ == "__main__":
    OUT.mkdir(exist_ok=True)
    net, obs, candidates = grid_case()
    priors = {"k": pm.Uniform.dist(0, 2), "m": 1.0, "sigma_pressure": 0.05}
    running, rows = sys.argv[1:] or list(METHODS), []
    for size in SIZES:
        model = pmleak.leak_model(net, obs, candidates=candidates[:size], priors=priors)
        for method in list(running):
            rows.append({"method": method, "candidates": size} | measure(model, method))
            print(rows[-1], flush=True)
            if not rows[-1]["converged"]:
                running.remove(method)
        results = pd.DataFrame(rows)
        results.to_csv(OUT / "sampler_scaling.csv", index=False)
        plot(results).savefig(OUT / "sampler_scaling.png", dpi=110)

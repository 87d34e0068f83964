"""Does the default prior of leak_model find leaks, and does NUTS converge on it?

The readings are the two bundled Anytown cases and others that EPANET simulates. Run from the root:
``python -m benchmarks.sparse_prior [CASES]``. Each case compiles a model, and takes about half a minute.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pmleak
from tests.inference.cases import PRESSURES, THESIS_CANDIDATES, readings
from tests.inference.reference import importance_posterior
from tests.oracle import DATA, epyt_network, run_epanet

OUT = Path(__file__).parent / "out"


def cases(count):
    """Yield a name, a network, readings, candidates, the true k, and the seeds to sample with."""
    anytown = pmleak.read_network(DATA / "anytown.inp")
    for name, k in {"two-leaks": {"30": 0.5, "170": 3.0}, "one-leak": {"150": 2.0}}.items():
        obs = pmleak.read_observations(DATA / f"{name}.csv", anytown)
        yield name, anytown, obs, THESIS_CANDIDATES, k, range(2)
    yield "one-leak, all junctions", anytown, obs, anytown.junctions, k, [0]

    fossolo = pmleak.read_network(epyt_network("foss_poly_1"))
    net2 = pmleak.read_network(epyt_network("Net2"))
    for seed in range(count):
        rng = np.random.default_rng(100 + seed)
        net, title = [(anytown, "Anytown"), (fossolo, "Fossolo"), (anytown, "Anytown"), (net2, "Net2")][
            seed % 4
        ]
        if net is anytown:
            sensors, candidates, hours, noise = PRESSURES, THESIS_CANDIDATES, range(5), 0.1
        else:
            sensors = [f"pressure:{name}" for name in rng.choice(net.junctions, 10, replace=False)]
            candidates, hours, noise = rng.choice(net.junctions, 12, replace=False).tolist(), [0], 0.02
        dry = run_epanet(net, [0])
        size = net.demand(0).clip(0).sum() * (0.5 if net is anytown else 0.2)
        k = {}
        for name in rng.choice(candidates, 1 + seed % 3 // 2 + seed % 2 * (seed > 3), replace=False).tolist():
            pressure = dry.pressure[0, net.junctions.index(name)]
            k[name] = rng.uniform(0.3, 1) * size / pressure**net.emitter_exponent
        yield f"{title} {seed}", net, readings(net, sensors, noise, seed, hours, k=k), candidates, k, [seed]


def summary(idata, k):
    diagnosis, posterior = pmleak.diagnose(idata), idata.posterior
    low, high = posterior["k"].sel(candidate=list(k)).quantile([0.025, 0.975], ("chain", "draw")).values
    truth, flow = np.array(list(k.values())), posterior["leak_flow"].mean(("chain", "draw"))
    return {
        "leaks": len(k),
        "inside_95": int(np.sum((low <= truth) & (truth <= high))),
        "share_on_dry": float(flow.drop_sel(candidate=list(k)).sum() / flow.sum()),
        "r_hat": diagnosis.r_hat,
        "ess": round(diagnosis.ess_bulk),
        "divergences": diagnosis.divergences,
        "draws": posterior.sizes["draw"],
        "gradients": posterior.attrs["gradient_evaluations"],
    }


def beside_reference(posterior, net, obs, candidates):
    """Each candidate's mean flow and its chance of exceeding 1 L/s, by NUTS and by EPANET alone."""
    reference, effective = importance_posterior(net, obs, candidates, solves=60_000, draws=20_000)
    columns = {}
    for method, draws in {"NUTS": posterior, f"importance (ESS {effective:.0f})": reference}.items():
        for figure, values in {"mean": draws["leak_flow"], "over 1": draws["leak_flow"] > 1}.items():
            columns[method, figure] = values.mean(("chain", "draw")).to_series()
    return pd.DataFrame(columns).round(3).to_string()


def main(count=8):
    rows = []
    OUT.mkdir(exist_ok=True)
    warnings.simplefilter("ignore", pmleak.PmleakWarning)
    for name, net, obs, candidates, k, seeds in cases(count):
        model = pmleak.leak_model(net, obs, candidates=candidates)
        for seed in seeds:
            idata = pmleak.sample(model, random_seed=seed, progressbar=False, cores=1)
            check = pmleak.check_fit(model, idata, random_seed=seed)
            told = {"flags": len(check.flags), "rivals": " ".join(check.rivals.index)}
            rows.append({"case": name, "seed": seed, "true": " ".join(k), **summary(idata, k), **told})
            print(rows[-1], flush=True)
            if name.startswith("Net2"):
                print(beside_reference(idata.posterior, net, obs, candidates), flush=True)
            pd.DataFrame(rows).to_csv(OUT / "sparse_prior.csv", index=False)
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.3f}".format))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

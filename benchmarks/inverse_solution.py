"""Harmony search with the inverse solution, beside `locate`, on the same noisy cases from EPANET.

    python -m benchmarks.inverse_solution [CASES]

Both are told the sensors' noise. Only the search is told how many leaks there are. Where the file is exact,
`locate` is told so; where it is not, `locate` keeps its default model of the file's errors.
An interrupted run resumes: delete benchmarks/out/inverse_solution to start afresh.
"""

import sys
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

import pmleak
from benchmarks.leak_days import OUT
from pmleak.classical import harmony_search
from pmleak.classical.inverse import RIVAL_MARGIN
from pmleak.io.epanet import Link
from tests.classical.cases import GRID_SENSORS, network, observe
from tests.oracle import run_epanet

ANYTOWN_SENSORS = [f"pressure:{name}" for name in (40, 90, 120, 140)]
_BASE_DEMAND = 1  # EPANET's node property


@dataclass(frozen=True)
class Study:
    name: str
    leaks: int
    noise: float  # m
    file_error: float = 0.0  # The largest relative error of each roughness and demand


STUDIES = [
    Study("poulakis", 1, 0.02),
    Study("poulakis", 1, 0.1),
    Study("poulakis", 2, 0.02),
    Study("poulakis", 1, 0.02, 0.02),
    Study("anytown", 1, 0.1),
    Study("anytown", 2, 0.1),
]


def case(study: Study, seed: int) -> tuple[pmleak.Observations, dict[str, float], pd.Series]:
    """Readings, their noise, and each leak's mean flow: 10 to 30 L/s on the grid, 20 to 80 on Anytown."""
    net, rng, on_grid = network(study.name), np.random.default_rng(seed), study.name == "poulakis"
    times, sensors = ([0], GRID_SENSORS) if on_grid else (np.arange(5) * 3600, ANYTOWN_SENSORS)
    names = rng.choice(net.junctions, study.leaks, replace=False).tolist()
    at = net.index("junction", names)
    pressure = run_epanet(net, times).pressure[:, at].mean(axis=0)
    k = rng.uniform(*((10, 30) if on_grid else (20, 80)), study.leaks) / pressure**net.emitter_exponent

    def disturb(project) -> None:
        factors = 1 + study.file_error * rng.uniform(-1, 1, (2, len(net.links)))
        for link, roughness in enumerate(project.values(Link.ROUGHNESS) * factors[0], 1):
            project.call("setlinkvalue", link, Link.ROUGHNESS, float(roughness))
        for node, demand in enumerate(net.demands.base * factors[1, : len(net.junctions)], 1):
            project.call("setnodevalue", node, _BASE_DEMAND, float(demand))

    state = run_epanet(
        net, times, k=dict(zip(names, k, strict=True)), edit=disturb if study.file_error else None
    )
    noise = {"pressure": study.noise} | ({"flow": 1.0} if on_grid else {})
    return observe(net, state, sensors, noise, rng), noise, pd.Series(state.leak[:, at].mean(axis=0), names)


def compare(study: Study, seed: int) -> list[dict]:
    obs, noise, truth = case(study, seed)
    net, rows = obs.network, []

    def score(method: str, places: pd.Index, flow: float, is_sure: bool, held: bool) -> None:
        is_right = set(places) == set(truth.index)
        rows.append(
            {
                "method": method,
                "right": is_right,
                "sure": is_sure,
                "sure and wrong": is_sure and not is_right,
                "shortlist holds": held,
                "flow error": abs(flow - truth.sum()),
            }
        )

    # As in the paper, as many pressures as leaks fix the flows. They are those that a leak moves most.
    paper = ["pressure:30", "pressure:6"] if study.name == "poulakis" else ["pressure:140", "pressure:40"]
    for method, fixed in ("search, paper", paper[: study.leaks]), ("search, least squares", None):
        found = harmony_search(net, obs, study.leaks, fixed=fixed, noise=noise, random_seed=seed)
        least = found.ranking["least_misfit"]
        shortlist = found.ranking["junctions"][least < least[0] + RIVAL_MARGIN].explode()
        score(
            method,
            found.flow.columns,
            found.ranking["flow"][0],
            not found.doubts,
            truth.idxmax() in set(shortlist),
        )
    model_error = True if study.file_error else None
    located = pmleak.locate(net, obs, noise=noise, model_error=model_error, random_seed=seed, progress=False)
    places = located.leaks.index[: study.leaks]
    is_sure = (located.table["probability"][places] > 0.9).sum() == study.leaks and not located.doubts
    score("locate", places, located.total_flow["mean"], is_sure, truth.idxmax() in located.search_area(0.9))
    return [vars(study) | {"seed": seed} | row for row in rows]


if __name__ == "__main__":
    warnings.simplefilter("ignore", pmleak.PmleakWarning)
    folder = OUT / "inverse_solution"
    folder.mkdir(parents=True, exist_ok=True)
    seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else 30)
    for seed in seeds:
        if not (path := folder / f"{seed}.csv").exists():
            pd.DataFrame([row for study in STUDIES for row in compare(study, seed)]).to_csv(path, index=False)
    results = pd.concat(pd.read_csv(folder / f"{seed}.csv") for seed in seeds)
    groups = results.groupby(["name", "leaks", "noise", "file_error", "method"], sort=False)
    counts = groups[["right", "sure", "sure and wrong", "shortlist holds"]].sum()
    print(f"Counts of {len(seeds)} cases, and the median error of the total flow in L/s")
    print(counts.assign(flow_error=groups["flow error"].median().round(2)).to_string())

"""A rough least-squares fit, which tells samplers where to start and how far to step. It is no part of a prior."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from pmleak.hydraulics.system import Solution, System
from pmleak.inference.candidates import Candidates
from pmleak.inference.likelihoods import NOISE_SPREAD
from pmleak.inference.scales import M_SPREAD, Scales
from pmleak.network.conditions import Conditions
from pmleak.network.network import Floats
from pmleak.network.observations import KINDS, Observations

_SNAPSHOTS, _ROUNDS, _STARTS = 24, 5, 16
_LEAK_COST = 8.0  # The fall in chi-squared that earns a leak its place in a start
_MOST_LEAKS = 10


@dataclass(frozen=True, eq=False)
class Pilot:
    """The leak flows at the usual pressures (one total if leaks are uniform), and then m."""

    step: Floats  # The change of each that, alone, moves the readings by one standard error
    starts: Floats  # (start, unknown)


def pilot_fit(
    obs: Observations,
    conditions: Conditions,
    candidates: Candidates,
    scales: Scales,
    *,
    uniform: bool,
    fixed: Mapping[str, float],
    rounding: Floats,
) -> Pilot:
    """Fit by Gauss-Newton, and then find a few leaks that explain each of several noisy copies of the readings.

    Rival explanations thus get chains of their own, and R-hat shows it if the sampler cannot move between them.
    """
    count, beta = len(obs.times), fixed.get("beta", 1.0)
    rows = np.unique(np.linspace(0, count - 1, min(count, _SNAPSHOTS)).round().astype(int))
    kept = np.isin(obs.snapshot, rows)
    some, system = obs.select(kept), System(obs.network, obs.times[rows], conditions.take(rows, count))
    unit_flow = scales.pressure**beta
    unit_k = np.full(len(candidates), 1 / unit_flow.sum()) if uniform else 1 / unit_flow
    sigma = np.array([fixed.get(f"sigma_{kind}", scales.noise[kind]) for kind in some.kind])

    x = np.r_[np.zeros(1 if uniform else len(candidates)), fixed.get("m", 1.0)]
    # Two more rows stand for the priors: one for the total leakage, and one for m.
    design, target = np.zeros((2, len(x))), np.zeros(2)
    design[0, :-1], design[1, -1] = 1 / scales.demand, 1e4 if "m" in fixed else 1 / M_SPREAD
    target[1] = design[1, -1] * x[-1]
    for _ in range(_ROUNDS):
        solution = system.solve(leaks=candidates.laws(x[:-1] * unit_k, beta), m=x[-1], check=False)
        if not solution.converged.all():
            break
        slopes = _slopes(some, solution, candidates, unit_k, beta, uniform)
        linear = some.values - some.predict(solution) + slopes @ x
        spread = np.hypot(sigma, rounding[kept] / np.sqrt(12))
        design, target = (
            np.vstack([slopes / spread[:, None], design[-2:]]),
            np.r_[linear / spread, target[-2:]],
        )
        x = _fit(design, target)[0]
        freedom = max(1 - np.count_nonzero(x) / len(some), 0.0)
        for kind in set(some.kind):
            if f"sigma_{kind}" not in fixed:
                own = some.kind == kind
                sigma[own] = _noise((linear - slopes @ x)[own], freedom, scales.noise[kind])

    step = 1 / np.linalg.norm(design, axis=0) * np.sqrt(len(some) / len(obs))
    noise = np.random.default_rng(0).standard_normal((_STARTS, len(target))) * np.sqrt(len(some) / len(obs))
    starts = np.array([_few_leaks(design, target + row) for row in noise])
    return Pilot(step, np.maximum(starts, step / 10))


def _noise(residual: Floats, freedom: float, typical: float) -> float:
    """The mean of log sigma's estimate and of its prior, weighted by their precisions."""
    estimate = np.sqrt(np.mean(residual**2) / max(freedom, 0.1)) + 1e-4 * typical
    weights = 2 * freedom * len(residual), NOISE_SPREAD**-2
    return np.exp(np.average(np.log([estimate, typical]), weights=weights))


def _fit(design: Floats, target: Floats) -> tuple[Floats, float]:
    """Non-negative least squares, and its chi-squared."""
    size = np.linalg.norm(design, axis=0)
    x, distance = nnls(design / size, target, maxiter=30 * len(size))
    return x / size, distance**2


def _few_leaks(design: Floats, target: Floats) -> Floats:
    """Add, drop and swap leaks while that lowers chi-squared plus their cost. The last unknown always stays."""
    last = design.shape[1] - 1

    def cost(used: list[int]) -> float:
        return _fit(design[:, used], target)[1] + _LEAK_COST * len(used)

    def with_one_more(used: list[int]) -> list[int]:
        basis = np.linalg.qr(design[:, used])[0]
        unexplained = design - basis @ (basis.T @ design)
        gain = target @ unexplained / (np.linalg.norm(unexplained, axis=0) + 1e-12)
        gain[used] = -np.inf
        return sorted({*used, int(gain.argmax())})

    def improved(used: list[int]) -> list[int]:
        while True:
            fewer = [[i for i in used if i != dropped] for dropped in used[:-1]]
            more = [with_one_more(used)] if len(used) <= _MOST_LEAKS else []
            best = min([used, *fewer, *more, *map(with_one_more, fewer)], key=cost)
            if best == used:
                return used
            used = best

    share = (_fit(design, target)[0] * np.linalg.norm(design, axis=0))[:-1]
    largest = [i for i in np.argsort(-share)[:_MOST_LEAKS].tolist() if share[i] > 0]
    used = min(improved([last]), improved([*sorted(largest), last]), key=cost)
    x = np.zeros(last + 1)
    x[used] = _fit(design[:, used], target)[0]
    return x


def _slopes(
    obs: Observations, solution: Solution, candidates: Candidates, unit_k: Floats, beta: float, uniform: bool
) -> Floats:
    """Derivatives of the readings by each leak's flow at its usual pressure, and then by m."""
    net = obs.network
    outflow = unit_k * candidates.mean_of_ends(solution.pressure).clip(0) ** beta
    slopes = np.zeros((len(obs), len(candidates) + 1))
    for sensor, (kind, _) in enumerate(obs.sensors):
        position, own = obs.position[sensor], obs.sensor == sensor
        if KINDS[kind] == "node":
            by = solution.pullback(head=np.arange(len(net.nodes)) == position)
        else:
            seed = np.zeros(solution.flow.shape)
            seed[:, position] = 1.0
            if kind == "velocity":
                seed *= np.sign(solution.flow) / (250 * np.pi * net.diameter[position] ** 2)
            by = solution.pullback(flow=seed)
        slopes[own] = np.column_stack([candidates.mean_of_ends(by.outflow) * outflow, by.m])[
            obs.snapshot[own]
        ]
    slopes = np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
    return np.column_stack([slopes[:, :-1].sum(axis=1), slopes[:, -1]]) if uniform else slopes

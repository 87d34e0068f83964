"""The sizes that default priors take from the network, and the step that samplers take from the readings."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from pmleak.hydraulics.system import Solution, System
from pmleak.inference.candidates import Candidates
from pmleak.inference.likelihoods import NOISE_SPREAD
from pmleak.network.conditions import Conditions
from pmleak.network.network import Floats
from pmleak.network.observations import KINDS, Observations

LEAKAGE_SHARE = 0.3  # Prior mean of the total leak flow, over the demand
M_SPREAD = 0.15  # Prior standard deviation of log m
_LEAST_PRESSURE = 1.0
_PILOT_SNAPSHOTS, _PILOT_CANDIDATES, _PILOT_ROUNDS = 24, 100, 4


@dataclass(frozen=True, eq=False)
class Scales:
    """Sizes from the network without leaks. No reading's value enters them."""

    leakage: float  # L/s
    pressure: Floats  # m, at each candidate
    noise: Mapping[str, float]  # By kind


def network_scales(system: System, candidates: Candidates) -> Scales:
    """Work out what is a large leak, and a likely noise, in this network at these times."""
    net, solved = system.net, system.nominal.converged
    if not solved.any():
        system.solve()  # Raises, naming the cause.
    pressure, flow = system.nominal.pressure[solved], system.nominal.flow[solved]
    # Night readings must not shrink the prior: a leak runs as fast by night as by day.
    day = net.demand(np.arange(24) * 3600.0)
    demand = max(table.clip(0).sum(axis=1).mean() for table in (system.demand, day))
    demand = float(demand or np.abs(flow).max(initial=0) or 1.0)
    typical = max(float(np.median(pressure[:, : len(net.junctions)])), 10.0)
    by_unit = {"node": 0.003 * typical, "link": 0.005 * demand, "junction": 0.005 * demand}
    noise = {kind: by_unit[group] for kind, group in KINDS.items()} | {"velocity": 0.01}
    at_candidates = candidates.mean_of_ends(pressure).mean(axis=0).clip(_LEAST_PRESSURE)
    return Scales(LEAKAGE_SHARE * demand, at_candidates, noise)


def smallest_felt_flow(
    obs: Observations,
    conditions: Conditions,
    candidates: Candidates,
    scales: Scales,
    *,
    uniform: bool,
    beta: float,
    noise: Mapping[str, float],
    rounding: Floats,
) -> Floats:
    """For each candidate, the change of leak flow (L/s) that moves the readings by one standard error.

    With `uniform`, it is one change of the total. Only the speed of sampling depends on it, and a factor of two
    hardly matters, so the noise that `noise` does not fix comes from a few rounds of least squares.
    """
    count = len(obs.times)
    rows = np.unique(np.linspace(0, count - 1, min(count, _PILOT_SNAPSHOTS)).round().astype(int))
    kept = np.isin(obs.snapshot, rows)
    some, system = obs.select(kept), System(obs.network, obs.times[rows], conditions.take(rows, count))
    unit_k = (
        np.full(len(candidates), 1 / np.sum(scales.pressure**beta)) if uniform else scales.pressure**-beta
    )
    sigma = np.array([noise.get(kind, scales.noise[kind]) for kind in some.kind])
    x = np.r_[np.zeros(1 if uniform else len(candidates)), 1.0]  # Leak flows, then m
    prior_sd = np.r_[np.full(len(x) - 1, scales.leakage), M_SPREAD]
    slopes = np.zeros((len(some), len(x)))
    for _ in range(_PILOT_ROUNDS):
        solution = system.solve(leaks=candidates.laws(x[:-1] * unit_k, beta), m=x[-1], check=False)
        if not solution.converged.all():
            break
        slopes = _slopes(some, solution, candidates, unit_k, beta, uniform)
        if set(some.kind) <= set(noise):
            break
        target = some.values - some.predict(solution) + slopes @ x
        x = _least_squares(slopes / sigma[:, None], target / sigma, prior_sd)
        residual, freedom = target - slopes @ x, max(1 - np.count_nonzero(x) / len(some), 0.0)
        for kind in set(some.kind) - set(noise):
            own = some.kind == kind
            # The mean of log sigma's estimate and its prior, weighted by their precisions.
            estimate = np.sqrt(np.mean(residual[own] ** 2) / max(freedom, 0.1)) + 1e-4 * scales.noise[kind]
            weights = 2 * freedom * own.sum(), NOISE_SPREAD**-2
            sigma[own] = np.exp(np.average(np.log([estimate, scales.noise[kind]]), weights=weights))
    sigma = np.hypot(sigma, rounding[kept] / np.sqrt(12))
    precision = ((slopes[:, :-1] / sigma[:, None]) ** 2).sum(axis=0) * len(obs) / len(some)
    return 1 / np.sqrt(precision + scales.leakage**-2)


def _least_squares(design: Floats, target: Floats, prior_sd: Floats) -> Floats:
    """Non-negative leak flows and then m, on enough of the candidates to explain the readings."""
    leaks = len(prior_sd) - 1
    used = np.r_[
        np.unique(np.linspace(0, leaks - 1, min(leaks, _PILOT_CANDIDATES)).round().astype(int)), leaks
    ]
    penalty = np.diag(1 / prior_sd[used])
    x = np.zeros(leaks + 1)
    rows, values = np.vstack([design[:, used], penalty]), np.r_[target, penalty[:, -1]]
    x[used] = lsq_linear(rows, values, bounds=(0, np.inf), method="bvls").x.clip(0)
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

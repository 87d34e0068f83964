"""The readings as a linear function of the errors and of each candidate's leak, about a fitted state."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pmleak.hydraulics.system import Solution, System
from pmleak.inference.location.problem import Problem
from pmleak.network.network import Floats, Ints

# A candidate is solved at its likely size, less and more this share.
_BRACKET = 0.25
_LARGEST_LOG_ROUGHNESS = {"H-W": 0.7, "C-M": 0.7, "D-W": 3.0}


@dataclass(frozen=True, eq=False)
class State:
    """Some leaks, and errors (group, element) in the inputs of the hydraulics."""

    leaks: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    sizes: Floats = field(default_factory=lambda: np.empty(0))
    errors: dict[str, Floats] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Signatures:
    """residual = Σ size · (slope + bend · (size − pivot)) + errors, over the candidates that leak.

    Candidates that stand in for the same leak of the state share a `role`, and bend by their total size.
    """

    residual: Floats  # (cell,)
    slope: Floats  # (candidate, cell)
    bend: Floats
    pivot: Floats  # (candidate,)
    role: Ints  # -1 where the slope is only the tangent
    delivery: Floats  # (2, candidate): the slope and bend of the leak's own flow

    def coefficients(self, sets: Ints, sizes: Floats) -> Floats:
        """The multipliers (set, draw, 2 × leak) of the slopes and then the bends."""
        role, pivot = self.role[sets], self.pivot[sets][:, None]
        together = sizes @ (role[:, :, None] == role[:, None, :])
        return np.concatenate([sizes, sizes * (together - pivot).clip(-pivot, pivot)], axis=2)

    def effect(self, leaks: Ints, sizes: Floats) -> Floats:
        """The change in each cell that one set of leaks makes."""
        return self.coefficients(leaks[None], sizes[None, None])[0, 0] @ np.r_[self.slope[leaks], self.bend[leaks]]

    def flows(self, sets: Ints, sizes: Floats) -> Floats:
        """Mean flows (set, draw, leak) in L/s, at the pressures that the leaks leave."""
        straight, bent = np.split(self.coefficients(sets, sizes), 2, axis=2)
        return (straight * self.delivery[0, sets][:, None] + bent * self.delivery[1, sets][:, None]).clip(0)


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The model about one state."""

    state: State
    sensitivities: dict[str, Floats]
    misfit: Floats  # Readings less the prediction with the state's leaks, and without its errors to first order
    tangent: Signatures


def linearise(problem: Problem, state: State) -> Linearisation:
    """Solve every snapshot at `state`, or as near to it as the network allows, and differentiate."""
    periods, cells, sites = problem.periods, problem.cells, problem.sites
    if "log_roughness" in state.errors:
        limit = _LARGEST_LOG_ROUGHNESS[sites.net.headloss]
        errors = {name: state.errors[name] for name in ("outflow", "source_head")}
        state = replace(state, errors=errors | {"log_roughness": state.errors["log_roughness"].clip(-limit, limit)})
    for shrink in 1.0, 0.5, 0.1, 0.0:
        tried = State(state.leaks, shrink * state.sizes, {key: shrink * v for key, v in state.errors.items()})
        everywhere = solve_everywhere(problem, tried)
        if everywhere.converged.all():
            break
    solution = solve_typical(problem, tried)
    sensitivities = cells.sensitivities(solution)
    misfit = cells.mean(cells.grid - cells.read(everywhere))
    for name, error in tried.errors.items():
        misfit += np.sum(sensitivities[name] * error[cells.group], axis=1)

    outflow = sites.per_k(solution.pressure) * periods.leaking[:, None] / problem.per_k
    slope = (sensitivities["outflow"].T[sites.ends].mean(axis=0) * outflow[cells.group].T)
    none = np.zeros(len(slope))
    delivery = np.array([problem.mean_per_k(solution.pressure) / problem.per_k, none])
    residual = misfit + tried.sizes @ slope[tried.leaks]
    tangent = Signatures(residual, slope, np.zeros_like(slope), none, np.full(len(slope), -1), delivery)
    return Linearisation(tried, sensitivities, misfit, tangent)


def solve_candidates(problem: Problem, about: Linearisation, chosen: Ints, role: Ints, size: Floats) -> Signatures:
    """Replace the tangents of the chosen candidates by the nonlinear solver's answers.

    Each takes the place of the state's leak number `role`, at sizes on both sides of `size`.
    """
    state, tangent = about.state, about.tangent
    slope, bend, pivot = tangent.slope.copy(), tangent.bend.copy(), tangent.pivot.copy()
    roles, delivery = tangent.role.copy(), tangent.delivery.copy()
    for number in range(len(state.leaks)):
        own, sizes = chosen[role == number], size[role == number]
        others = State(np.delete(state.leaks, number), np.delete(state.sizes, number), state.errors)
        trials = np.r_[0.0, sizes * (1 - _BRACKET), sizes * (1 + _BRACKET)]
        outcomes = _try_leaks(problem, others, np.r_[own[:1], own, own], trials)
        low, high = np.split((outcomes[1:] - outcomes[0]) / trials[1:, None], 2)
        straight, bent = (low + high) / 2, (high - low) / (2 * _BRACKET * sizes[:, None])
        solved = np.isfinite(bent).all(axis=1)
        own, straight, bent = own[solved], straight[solved], bent[solved]
        slope[own], bend[own], delivery[:, own] = straight[:, :-1], bent[:, :-1], (straight[:, -1], bent[:, -1])
        pivot[own], roles[own] = sizes[solved], number
    signatures = Signatures(about.misfit, slope, bend, pivot, roles, delivery)
    return replace(signatures, residual=about.misfit + signatures.effect(state.leaks, state.sizes))


def _try_leaks(problem: Problem, state: State, added: Ints, sizes: Floats) -> Floats:
    """Add each leak to the state in turn. Each row has the cells' readings, and last the added leak's flow."""
    cells, count = problem.cells, len(problem.periods.typical)
    width = len(problem.batch.times) // count
    groups, rows = np.tile(np.arange(count), width), []
    for first in range(0, len(added), width):
        now = np.arange(first, first + width).clip(max=len(added) - 1)
        leaks, column = np.unique(np.r_[added[now], state.leaks], return_inverse=True)
        table = np.zeros((width, len(leaks)))
        table[:, column[width:]] = state.sizes
        table[np.arange(width), column[:width]] += sizes[now]
        solution = _solve(problem, problem.batch, groups, state.errors, leaks, np.repeat(table, count, axis=0))
        readings = cells.read(solution).reshape(width, count, -1)[:, cells.group, cells.sensor]
        pressures = solution.pressure.reshape(width, count, -1)
        per_k = [problem.mean_per_k(pressure, [leak])[0] for pressure, leak in zip(pressures, added[now], strict=True)]
        rows.append(np.c_[readings, sizes[now] * per_k / problem.per_k[added[now]]])
    return np.vstack(rows)[: len(added)]


def solve_everywhere(problem: Problem, state: State) -> Solution:
    """The solution at every snapshot."""
    return _solve(problem, problem.periods.system, problem.cells.member, state.errors, state.leaks, state.sizes)


def solve_typical(problem: Problem, state: State) -> Solution:
    """The solution at one snapshot for each group."""
    groups = np.arange(len(problem.periods.typical))
    return _solve(problem, problem.typical, groups, state.errors, state.leaks, state.sizes)


def _solve(
    problem: Problem, system: System, groups: Ints, errors: dict[str, Floats], leaks: Ints, sizes: Floats
) -> Solution:
    """Solve a system whose snapshots belong to `groups`. The sizes are (leak,) or (snapshot, leak)."""
    arguments: dict[str, Any] = {}
    if errors:
        arguments["demand"] = system.demand + errors["outflow"][groups]
        arguments["source_head"] = system.source_head + errors["source_head"][groups]
        arguments["roughness"] = np.exp(errors["log_roughness"][0])
    if len(leaks):
        k = sizes / problem.per_k[leaks] * problem.periods.leaking[groups, None]
        arguments["leaks"] = problem.sites.law(leaks, k)
    return system.solve(check=False, **arguments)

"""How often the solver converges on draws from a very wide prior."""

import numpy as np

import pmleak
from pmleak.hydraulics.system import System
from tests.oracle import DATA, epyt_network

DRAWS, BATCH = 10_000, 200


def wide_draws(system, rng):
    """Arguments with one draw in each snapshot: from no leaks to leaks far beyond the supply."""
    count, junctions = system.demand.shape
    beta = rng.uniform(0.3, 3.0, (count, 1))
    is_leaking = rng.random((count, junctions)) < 10 ** rng.uniform(-np.log10(junctions), 0, (count, 1))
    flow = system.demand.sum(axis=1).mean() * 10 ** rng.uniform(-3, 1.5, (count, 1))
    shares = rng.exponential(size=(count, junctions)) * is_leaking
    return {
        "k": flow * shares / shares.sum(axis=1, keepdims=True).clip(1e-9) / 40**beta,
        "beta": beta,
        "m": rng.lognormal(0, 0.7, (count, 1)),
        "roughness": rng.lognormal(0, 0.3, (count, len(system.net.links))),
    }


def census(net, draws=DRAWS, seed=0, **law):
    """The numbers of draws that converge, and of those that are silently not finite."""
    rng, converged, silent = np.random.default_rng(seed), 0, 0
    system = System(net, np.linspace(0, net.clock.duration, BATCH).round())
    for _ in range(draws // BATCH):
        solution = system.solve(check=False, **wide_draws(system, rng), **law)
        gradient = solution.pullback(head=np.ones(len(net.nodes))).outflow
        is_finite = np.isfinite(np.hstack([solution.head, solution.flow, solution.leak, gradient])).all(
            axis=1
        )
        converged += solution.converged.sum()
        silent += (solution.converged & ~is_finite).sum()
    return converged, silent


def main():
    laws = {
        "fixed": None,
        "pressure-driven": pmleak.PressureDriven(0, 20),
        "pressure-driven within 0.1 m": pmleak.PressureDriven(0, 0.1),
        "exponential": pmleak.ExponentialDemand(20),
    }
    print("| Network | Demand | Converged | Silent NaN |\n|---|---|---|---|")
    for path in DATA / "anytown.inp", epyt_network("L-TOWN"), epyt_network("Net3"):
        for name, law in laws.items():
            converged, silent = census(pmleak.read_network(path), demand_law=law)
            print(f"| {path.stem} | {name} | {converged:,} of {DRAWS:,} | {silent} |", flush=True)


if __name__ == "__main__":
    main()

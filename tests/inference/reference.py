"""The posterior under the default priors by importance sampling on EPANET, for pressures at time zero."""

import numpy as np
import xarray as xr
from scipy import special, stats

from pmleak.io.epanet import Node, Option
from tests.oracle import open_epanet, set_leaks


def importance_posterior(net, obs, candidates, solves, draws, seed=0):
    """Equally weighted draws with one chain, and the effective number of solves behind them."""
    rng, count, at = np.random.default_rng(seed), len(candidates), net.index("junction", candidates)
    project = open_epanet(net, k={})

    def pressure(k, m):
        k = np.where(k > 1e-6, k, 0.0)  # EPANET overflows on a tiny emitter.
        set_leaks(project, net, dict(zip(candidates, k, strict=True)), 0.5)
        project.call("setoption", Option.DEMANDMULT, float(m))
        project.call("initH", 0)
        project.solve_step()
        return project.values(Node.HEAD) * net.units.length - net.elevation

    # The priors, as docs/priors.md states them
    dry, read = pressure(np.zeros(count), 1), obs.position[obs.sensor]
    demand = max(net.demand(times).clip(0).sum(axis=1).mean() for times in (0, np.arange(24) * 3600))
    k = rng.gamma(0.15 / count, demand, (50 * solves, count)).clip(1e-300) / dry[at] ** 0.5
    log_m = rng.normal(0, 0.15, len(k))
    sigmas = 0.003 * np.median(dry[: len(net.junctions)]) * np.exp(np.linspace(-6, 3, 91))
    sigma_prior = stats.norm.logpdf(np.linspace(-6, 3, 91), 0, 1.5)

    # A linear model with generous noise picks the prior's draws that are worth a solve.
    slopes = np.array([pressure(0.3 * unit, 1) - dry for unit in np.eye(count)])[:, read] / 0.3
    by_m = (pressure(np.zeros(count), 0.95) - dry)[read] / np.log(0.95)
    rough = np.mean((obs.values - dry[read] - k @ slopes - np.outer(log_m, by_m)) ** 2, axis=1)
    chance = (1 + rough / np.quantile(rough, 0.01)) ** -3
    chance = (solves * chance / chance.sum()).clip(max=1)
    kept = rng.random(len(k)) < chance
    k, m = k[kept], np.exp(log_m[kept])

    solved = np.array([pressure(*point) for point in zip(k, m, strict=True)])
    project.close()
    squares = np.sum((obs.values - solved[:, read]) ** 2, axis=1, keepdims=True)
    log_weight = sigma_prior - squares / (2 * sigmas**2) - len(obs) * np.log(sigmas)
    weight = special.softmax(log_weight - np.log(chance[kept, None]))
    row, column = np.divmod(rng.choice(weight.size, (1, draws), p=weight.ravel()), len(sigmas))
    each, by_candidate = ("chain", "draw"), ("chain", "draw", "candidate")
    variables = {
        "k": (by_candidate, k[row]),
        "log_k": (by_candidate, np.log(k[row])),
        "leak_flow": (by_candidate, (k * solved[:, at].clip(0) ** 0.5)[row]),
        "m": (each, m[row]),
        "sigma_pressure": (each, sigmas[column]),
    }
    coords = {"chain": [0], "draw": np.arange(draws), "candidate": candidates}
    return xr.Dataset(variables, coords), 1 / np.sum(weight.sum(axis=1) ** 2)

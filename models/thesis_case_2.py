"""Case study 2 of Puust (2007): leaks on Anytown, from 20 noisy pressures.

    k_j ~ Uniform(0, 10)                        at each candidate j, in L/s per m^1.1
    y_i ~ Normal(pressure_i(k), 0.1 m)          four loggers, five loading conditions

"one-leak" has k = 2 at junction 150. "two-leaks" has k = 0.5 at 30 and k = 3 at 170.
"""

from importlib.resources import files

import pymc as pm

import pmleak

CANDIDATES = {
    12: ["20", "30", "50", "60", "70", "80", "100", "110", "130", "150", "160", "170"],
    6: ["30", "50", "60", "110", "150", "170"],
}


def build(readings: str = "two-leaks", candidates: int = 12) -> pm.Model:
    data = files("pmleak") / "data"
    net = pmleak.read_network(data / "anytown.inp")
    obs = pmleak.read_observations(data / f"{readings}.csv", net)
    priors = {"k": pm.Uniform.dist(0, 10), "m": 1.0, "sigma_pressure": 0.1}
    return pmleak.leak_model(net, obs, candidates=CANDIDATES[candidates], beta=1.1, priors=priors)

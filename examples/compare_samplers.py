"""Do NUTS, SCEM-UA and least squares agree about a leak, and what does each cost?"""

import os
from importlib.resources import files

import pymc as pm

import pmleak

quick = os.environ.get("PMLEAK_QUICK") == "1"

data = files("pmleak") / "data"
net = pmleak.read_network(data / "anytown.inp")
obs = pmleak.read_observations(data / "two-leaks.csv", net)
model = pmleak.leak_model(
    net,
    obs,
    candidates=["30", "50", "60", "110", "150", "170"],
    beta=1.1,
    priors={"k": pm.Uniform.dist(0, 10), "m": 1.0, "sigma_pressure": 0.1},
)

methods = ["nuts", "scem"] if quick else ["nuts", "scem", "demetropolisz", "smc", "lm"]
comparison = pmleak.compare_samplers(model, methods, var_names=["k"], random_seed=1)
print(comparison)

pmleak.plot_marginals(comparison).savefig("marginals.png")
pmleak.plot_convergence(comparison).savefig("convergence.png")
print("Wrote marginals.png and convergence.png")

"""Do the old cast-iron pipes leak more than newer ones? A hierarchical prior, with pipes as candidates."""

import os
from importlib.resources import files

import numpy as np
import pandas as pd
import pymc as pm

import pmleak

quick = os.environ.get("PMLEAK_QUICK") == "1"
rng = np.random.default_rng(1)

net = pmleak.read_network(files("pmleak") / "data" / "anytown.inp")
links = net.index("link", net.pipes)
kilometres = net.length[links] / 1000
# Materials would come from an asset register. Here the rough pipes stand for the old ones.
materials = ["cast iron", "ductile iron"]
material = np.where(net.roughness[links] < 100, 0, 1)

# Made-up readings: per kilometre, cast iron leaks five times as much.
true_k = np.array([0.025, 0.005])[material] * kilometres * rng.lognormal(0, 0.3, len(links))
truth = pmleak.simulate(net, np.arange(5) * 3600, leaks=pmleak.PipeLeak(true_k, 1.1, weight=1.0))
log = pd.DataFrame({"hour": range(5)})
for node in "30", "40", "70", "90", "110", "120", "140", "170":
    log[f"pressure:{node} [m]"] = rng.normal(truth["pressure"].sel(node=node), 0.05)
obs = pmleak.read_observations(log, net)


def by_material(name, dims):
    """Each material has its own leakage per kilometre, and each pipe scatters around that."""
    pm.modelcontext(None).add_coord("material", materials)
    rate = pm.LogNormal("rate", np.log(0.01), 1.0, dims="material")
    scatter = pm.Normal("scatter", dims=dims)
    return rate[material] * kilometres * pm.math.exp(0.3 * scatter)


model = pmleak.leak_model(
    net,
    obs,
    candidates="pipes",
    priors={"k": by_material, "m": 1.0, "sigma_pressure": pm.HalfNormal.dist(0.1)},
)
idata = pmleak.sample(model, draws=100 if quick else 1000, tune=200 if quick else 800, random_seed=1)

rate = idata.posterior["rate"]
print("Leak coefficient per km (true values 0.025 and 0.005):")
print(rate.quantile([0.05, 0.5, 0.95], ("chain", "draw")).to_pandas().T.round(4))
print(f"Probability that cast iron leaks more: {float((rate[..., 0] > rate[..., 1]).mean()):.2f}")

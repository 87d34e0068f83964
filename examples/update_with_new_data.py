"""How does the search narrow as readings arrive, and how do I go on to NUTS with a prior of my own?"""

import os
from importlib.resources import files

import pymc as pm

import pmleak

data = files("pmleak") / "data"
net = pmleak.read_network(data / "anytown.inp")
obs = pmleak.read_observations(data / "one-leak.csv", net)  # Simulated with k = 2 at junction 150

found = None
for time in obs.times:
    new = obs.select(obs.time == time)
    found = pmleak.locate(net, new, random_seed=1) if found is None else found.update(new)
    area = ", ".join(found.search_area(0.9))
    print(f"After hour {time / 3600:.0f}: P(leak) = {found.p_leak:.2f}, search {area}")

at_once = pmleak.locate(net, obs, random_seed=1)
difference = (found.table["probability"] - at_once.table["probability"]).abs().max()
print(f"Largest difference from fitting all readings at once: {difference:.1g}\n\n{found}")

model = found.model(found.search_area(0.99), priors={"k": pm.Gamma.dist(mu=1.5, sigma=1)})
if os.environ.get("PMLEAK_QUICK") != "1":
    k = pmleak.sample(model, random_seed=1).posterior["k"]
    quantiles = k.quantile([0.05, 0.5, 0.95], ["chain", "draw"]).to_pandas()
    print(f"\nk by NUTS on the shortlist:\n{quantiles.round(2)}")

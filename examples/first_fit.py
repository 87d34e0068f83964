"""Which of twelve junctions in Anytown leak, and by how much?"""

import os
from importlib.resources import files

import pmleak

quick = os.environ.get("PMLEAK_QUICK") == "1"

data = files("pmleak") / "data"
net = pmleak.read_network(data / "anytown.inp")
obs = pmleak.read_observations(data / "two-leaks.csv", net)  # Simulated with leaks at 30 and 170

candidates = ["20", "30", "50", "60", "70", "80", "100", "110", "130", "150", "160", "170"]
model = pmleak.leak_model(net, obs, candidates=candidates)
idata = pmleak.sample(model, draws=200 if quick else None, random_seed=1)

flow = idata.posterior["leak_flow"].quantile([0.05, 0.5, 0.95], ("chain", "draw"))
print("Leak flow in L/s:")
print(flow.to_pandas().T.round(1))
for name in "registered", "unregistered", "leaked":
    print(f"{name}: {float(idata.posterior[name].mean()):.1f} L/s")

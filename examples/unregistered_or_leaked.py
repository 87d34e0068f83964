"""More water enters the town than its meters register. How much is used, and how much leaks?

Unregistered use rises with demand, while leakage falls as demand lowers the pressure. So readings at several
loads can separate the two, and readings at one load cannot.
"""

import os
from importlib.resources import files

import numpy as np
import pandas as pd

import pmleak

quick = os.environ.get("PMLEAK_QUICK") == "1"
rng = np.random.default_rng(1)
net = pmleak.read_network(files("pmleak") / "data" / "anytown.inp")

cases = {"one load": [2], "five loads": [0, 1, 2, 3, 4]}
for title in list(cases)[quick:]:
    truth = pmleak.simulate(net, np.multiply(cases[title], 3600), k=0.06, m=1.2, beta=1.1)
    log = pd.DataFrame({"hour": cases[title]})
    for link in "82", "78", "80":
        log[f"flow:{link} [L/s]"] = rng.normal(truth["flow"].sel(link=link), 2.0)
    for node in "90", "170":
        log[f"head:{node} [m]"] = rng.normal(truth["head"].sel(node=node), 0.1)
    obs = pmleak.read_observations(log, net)

    model = pmleak.leak_model(net, obs, leaks="uniform", priors={"sigma_flow": 2.5, "sigma_head": 0.1})
    idata = pmleak.sample(model, draws=200 if quick else 1000, target_accept=0.99, random_seed=1)

    print(f"\nFrom {title} (true m 1.2, true leakage {float(truth['leak'].sum('junction').mean()):.0f} L/s):")
    interval = idata.posterior.to_dataset()[["m", "unregistered", "leaked"]]
    print(interval.quantile([0.05, 0.5, 0.95], ("chain", "draw")).to_dataframe().T.round(2))

pmleak.plot_m_leakage(idata).savefig("m-leakage.png")
print("Wrote m-leakage.png")

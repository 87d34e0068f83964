"""Would I notice if one of the loggers read 0.6 m too high? And what would a lower pressure save?"""

import os
from importlib.resources import files

import pandas as pd

import pmleak

quick = os.environ.get("PMLEAK_QUICK") == "1"

data = files("pmleak") / "data"
net = pmleak.read_network(data / "anytown.inp")
sound = pd.read_csv(data / "two-leaks.csv")
biased = sound.assign(**{"pressure:120 [m]": sound["pressure:120 [m]"] + 0.6})

for title, log in ({"biased": biased} if quick else {"biased": biased, "sound": sound}).items():
    obs = pmleak.read_observations(log, net)
    model = pmleak.leak_model(net, obs, candidates=["30", "170"], leaks="independent")
    idata = pmleak.sample(model, draws=250 if quick else 1000, random_seed=1)
    check = pmleak.check_fit(model, idata, hold_out=None if quick else "pressure:120", random_seed=1)
    print(f"\nWith a {title} logger:\n{check}")
    pmleak.plot_checks(check).savefig(f"checks-{title}.png")

lower = pmleak.Conditions(source_head={"65": 72, "165": 72})
low, high = pmleak.predict(model, idata, lower)["saved"].quantile([0.05, 0.95]).values
print(f"\nHolding both tanks 5 m lower would save {low:.1f} to {high:.1f} L/s.")

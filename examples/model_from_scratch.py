"""How wide is the hole at junction 150, if the old pipes may be rougher than the file says?

The model is written directly on `solve`, with an orifice for the leak.
"""

import os
from importlib.resources import files

import arviz as az
import numpy as np
import pymc as pm

import pmleak

quick = os.environ.get("PMLEAK_QUICK") == "1"

data = files("pmleak") / "data"
net = pmleak.read_network(data / "anytown.inp")
obs = pmleak.read_observations(data / "one-leak.csv", net)
is_old = np.array(net.roughness < 100)

with pm.Model() as model:
    diameter = pm.LogNormal("diameter", np.log(0.05), 0.5)  # m
    ageing = pm.LogNormal("ageing", 0, 0.1)  # Multiplies the old pipes' Hazen-Williams C
    state = pmleak.solve(
        net,
        times=obs.times,
        leaks=pmleak.OrificeLeak(diameter, at=["150"], discharge=0.6),
        roughness=pm.math.where(is_old, ageing, 1.0),
    )
    pm.Deterministic("leak_flow", state.leak.sum(axis=1).mean())
    pm.Normal("y", obs.predict(state), pm.HalfNormal("sigma", 0.2), observed=obs.values)

idata = pmleak.sample(model, draws=200 if quick else 1000, tune=300, random_seed=1)
print(az.summary(idata, kind="stats"))

# The readings were simulated with an exponent of 1.1, and an orifice has 0.5. Do the checks notice?
print(pmleak.check_fit(model, idata, obs=obs, random_seed=1))

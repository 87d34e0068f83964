"""Case study 1 of Puust (2007): exact readings recover one, two or three leaks.

The thesis's network survives only in a figure, so this puts its three orifices on Anytown. The third is 26
times smaller than the others. As in the thesis there are six pressures, three candidates, a flat prior, and
a noise level that is integrated out.
"""

from importlib.resources import files

import numpy as np
import pandas as pd
import pymc as pm

import pmleak

CANDIDATES = ["30", "150", "170"]
SENSORS = ["30", "90", "120", "140", "150", "170"]
K_PER_AREA = 1000 * np.sqrt(2 * 9.80665)  # An orifice of A m² leaks A·√(2gp) m³/s.

# By the number of leaks: effective areas in m², and EPANET's pressures at the peak hour to the millimetre.
AREAS = {1: [0.00232, 0, 0], 2: [0.00232, 0.00232, 0], 3: [0.00232, 0.00232, 0.00009]}
PRESSURES = {
    1: [51.911, 46.526, 36.699, 40.259, 27.950, 28.141],
    2: [50.174, 43.459, 36.297, 37.268, 23.242, 25.710],
    3: [50.113, 43.384, 36.266, 37.110, 23.156, 25.252],
}


def build(leaks: int = 3, sigma: float | None = None) -> pm.Model:
    """Give `sigma` (m) for normal errors of a known size, which Levenberg-Marquardt needs."""
    net = pmleak.read_network(files("pmleak") / "data" / "anytown.inp")
    table = pd.DataFrame([[4, *PRESSURES[leaks]]], columns=["hour", *(f"pressure:{j} [m]" for j in SENSORS)])
    obs = pmleak.read_observations(table, net)

    priors = {"k": pm.Uniform.dist(0, 15), "m": 1.0} | ({"sigma_pressure": sigma} if sigma else {})
    likelihood = "normal" if sigma else "integrated"
    model = pmleak.leak_model(net, obs, candidates=CANDIDATES, beta=0.5, priors=priors, likelihood=likelihood)
    with model:
        pm.Deterministic("area", model["k"] / K_PER_AREA, dims="candidate")
    return model

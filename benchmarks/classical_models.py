"""Sample the Bayesian counterparts of the classical methods, and set each posterior beside the truth.

python -m benchmarks.classical_models [MODEL ...]
"""

import sys
from importlib import import_module

import pmleak

TRUTH = {
    "koppel_main": {"m": 1.2, "k": 0.2},
    "koppel_network": {"m": 1.1, "k": 0.05},
    "germanopoulos_leakage": {"c": 1.157e-6, "beta": 1.18, "m": 1.0},
    "tevyashev_equivalent": {"share": None, "sigma": None},
    "tevyashev_holes": {"diameter": [0.02, 0.012, 0.02, 0.01, 0.013], "leakage": 33.6},
    "rostami_leak": {"flow": 12.0},
}


def report(name: str) -> None:
    model = import_module(f"models.{name}").build()
    idata = pmleak.sample(model, draws=1000, tune=500, target_accept=0.95, random_seed=1, progressbar=False)
    verdict, posterior, draws = pmleak.diagnose(idata), idata.posterior.to_dataset(), ("chain", "draw")
    print(f"{name}: R-hat {verdict.r_hat:.3f}, ESS {verdict.ess_bulk:.0f}, {verdict.divergences} divergences")
    for variable, truth in TRUTH[name].items():
        print(f"{variable}, truly {truth}:", posterior[variable].quantile([0.05, 0.5, 0.95], draws).values.T)
    if "place" in posterior:
        print(posterior["place"].mean(draws).to_series().nlargest(3))
    if "margin" in posterior:
        print((posterior["margin"] > 0).mean(draws).to_series().nsmallest(2))


if __name__ == "__main__":
    for name in sys.argv[1:] or TRUTH:
        report(name)

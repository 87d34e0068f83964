"""The bias of SCEM-UA on targets with known moments. Run as ``python -m benchmarks.scem_targets``."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

from pmleak.samplers.sample import run

OUT = Path(__file__).parent / "out"
SEEDS = range(10)


@dataclass(frozen=True)
class Target:
    """A log density of x inside a wide box, so that the first population knows nothing of its shape."""

    log_density: Callable
    box: float
    mean: np.ndarray
    sd: np.ndarray

    def build(self):
        with pm.Model() as model:
            x = pm.Uniform("x", -self.box, self.box, shape=len(self.mean))
            pm.Potential("target", self.log_density(x))
        return model

    def errors(self, draws):
        """Errors of the means in sds, and relative errors of the sds."""
        return (draws.mean(axis=(0, 1)) - self.mean) / self.sd, draws.std(axis=(0, 1)) / self.sd - 1


def gaussian(x):
    """Unit variances, and a correlation of 0.9 between neighbours."""
    return -0.5 * (x[0] ** 2 + ((x[1:] - 0.9 * x[:-1]) ** 2).sum() / (1 - 0.9**2))


def banana(x):
    """x0 ~ Normal(0, 1), and x1 ~ Normal(x0², 0.5)."""
    return -0.5 * x[0] ** 2 - 2 * (x[1] - x[0] ** 2) ** 2


def mixture(x):
    """Unit normals at (-4, -4) and (4, 4), with a third of the mass in the first."""
    return pm.math.logaddexp(-0.5 * ((x + 4) ** 2).sum(), np.log(2) - 0.5 * ((x - 4) ** 2).sum())


TARGETS = {
    "gaussian": Target(gaussian, 20, np.zeros(10), np.ones(10)),
    "banana": Target(banana, 40, np.array([0.0, 1.0]), np.array([1.0, 1.5])),
    "mixture": Target(mixture, 20, np.full(2, 4 / 3), np.full(2, np.sqrt(17 - 16 / 9))),
}


def bias(target, model, replace):
    """The worst parameter's error averaged over seeds, with its standard error, and the worst single run."""
    draws = (run(model, "scem", seed, False, {"replace": replace}).posterior["x"].values for seed in SEEDS)
    row = {}
    for name, errors in zip(
        ["mean", "sd"], np.swapaxes([target.errors(x) for x in draws], 0, 1), strict=True
    ):
        worst = errors[:, np.abs(errors.mean(axis=0)).argmax()]
        row[f"{name}_bias"], row[f"{name}_bias_se"] = worst.mean(), worst.std(ddof=1) / np.sqrt(len(worst))
        row[f"{name}_worst_run"] = np.abs(errors).max()
    return row


if __name__ == "__main__":
    rows = {}
    for name, target in TARGETS.items():
        model = target.build()
        rows |= {(name, replace): bias(target, model, replace) for replace in ("random", "best")}
    results = pd.DataFrame(rows).T
    print(results.round(3).to_string())
    OUT.mkdir(exist_ok=True)
    results.to_csv(OUT / "scem_targets.csv")

"""Small models with closed-form posteriors. They are shared, so that each is compiled once."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest

DESIGN = np.array([[1.0, 0.8], [1.0, 1.1], [1.0, 1.4], [0.5, 1.0], [1.0, 0.9]])
READINGS = np.array([2.4, 3.3, 3.9, 2.4, 2.9])


def build_regression(sigma=0.5, readings=READINGS):
    with pm.Model(coords={"term": ["a", "b"]}) as model:
        noise = pm.Data("sigma", sigma)
        b = pm.Normal("b", 0, 2, dims="term")
        pm.Deterministic("total", b.sum())
        pm.Deterministic("fixed", 2 * noise)
        pm.Normal("y", (DESIGN * b).sum(axis=1), noise, observed=readings)
    return model


def exact_posterior(sigma=0.5):
    covariance = np.linalg.inv(DESIGN.T @ DESIGN / sigma**2 + np.eye(2) / 4)
    return SimpleNamespace(mean=covariance @ DESIGN.T @ READINGS / sigma**2, sd=np.sqrt(np.diag(covariance)))


def conjugate(model, random_seed, spread=1.0):
    """Exact draws from the regression's posterior, as a user's sampler. It compiles nothing."""
    sigma, y = model["sigma"].get_value(), model.rvs_to_values[model["y"]]
    y = y.get_value() if hasattr(y, "get_value") else y.data
    covariance = np.linalg.inv(DESIGN.T @ DESIGN / sigma**2 + np.eye(2) / 4)
    mean = covariance @ DESIGN.T @ y / sigma**2
    return {
        "b": np.random.default_rng(random_seed).multivariate_normal(mean, spread**2 * covariance, (2, 1000))
    }


@pytest.fixture(scope="session")
def regression():
    return build_regression()


@pytest.fixture(scope="session")
def linear():
    """The regression's helpers."""
    return SimpleNamespace(build=build_regression, exact=exact_posterior, conjugate=conjugate)

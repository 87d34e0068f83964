"""The scale on which samplers move leak coefficients. It changes their speed, and never the posterior.

Readings are nearly linear in k, so two candidates that the sensors confuse form a straight ridge. The usual
log scale bends that ridge into an L, at whose corner NUTS diverges. These transforms are linear wherever the
readings can feel a change in k, and logarithmic only below that `step`.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import NotConstantValueError
from pymc.logprob.transforms import IntervalTransform, LogTransform, Transform
from pymc.pytensorf import constant_fold
from pytensor.graph.traversal import ancestors

from pmleak.inference.distributions import Started
from pmleak.network.network import Floats

# Below this, softplus(u) is exp(u) to double precision.
_TAIL = -36.0


class SoftBounds(Transform):
    """``k = lower + step * softplus(z)``, bent in the same way at `upper` if there is one."""

    name = "soft"
    ndim_supp = 0

    def __init__(self, step: Floats, lower: Any = 0.0, upper: Any = None) -> None:
        self.step, self.lower = step, lower
        self.width = None if upper is None else (upper - lower) / step

    def forward(self, value: Any, *inputs: Any) -> Any:
        x = (value - self.lower) / self.step
        z = x + pt.log1mexp(-x)
        return z if self.width is None else z - pt.log1mexp(x - self.width)

    def backward(self, value: Any, *inputs: Any) -> Any:
        x = pt.softplus(value)
        return self.lower + self.step * (x if self.width is None else x - pt.softplus(value - self.width))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        log_slope = np.log(self.step) - pt.softplus(-value)
        if self.width is None:
            return log_slope
        return log_slope - pt.softplus(value - self.width) + np.log(-np.expm1(-self.width))


class SoftLog(Transform):
    """``log k = log(step * softplus(u))`` for a `Started` `LogGamma`, with step a share of its scale.

    A sparse prior spreads log k over a long lower tail, so u is z for positive z and `squeeze` times z far
    below zero, joined by a hyperbola.
    """

    name = "soft"
    ndim_supp = 0

    def __init__(self, share: Floats, squeeze: float) -> None:
        self.log_share, self.squeeze = np.log(share), squeeze

    def forward(self, value: Any, *inputs: Any) -> Any:
        log_x = value - _log_scale(inputs) - self.log_share
        x = pt.exp(pt.maximum(log_x, _TAIL))
        u = pt.switch(log_x < _TAIL, log_x, x + pt.log1mexp(-x))
        root = np.sqrt(self.squeeze)
        return 2 * pt.sinh(pt.arcsinh(u / (2 * root)) + np.log(root))

    def backward(self, value: Any, *inputs: Any) -> Any:
        return _log_scale(inputs) + self.log_share + _log_softplus(self._squeezed(value)[0])

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        u, slope = self._squeezed(value)
        return pt.log(slope) - pt.softplus(-u) - _log_softplus(u)

    def _squeezed(self, z: Any) -> tuple[Any, Any]:
        """u and its derivative."""
        mean, half_gap = (self.squeeze + 1) / 2, (self.squeeze - 1) / 2
        root = pt.sqrt(z * z + 4)
        return mean * z - half_gap * root, mean - half_gap * z / root


def _log_softplus(u: Any) -> Any:
    above = pt.maximum(u, _TAIL)
    return pt.log(pt.softplus(above)) + (u - above)


def _log_scale(inputs: tuple[Any, ...]) -> Any:
    return inputs[0].owner.inputs[-1]


def guide_sampler(variable: Any, step: Any, starts: Any) -> Any:
    """Replace a new free variable of the current model by its like, with `SoftBounds` and these starts.

    It must be one that the model rejects below zero, as that becomes a bound. A variable that others
    already depend on, or that has an unusual transform or an initial value, is returned as it is.
    """
    model = pm.modelcontext(None)
    if variable not in model.free_RVs or (bounds := _bounds(model, variable)) is None:
        return variable
    others = [other for other in model.named_vars.values() if other is not variable]
    if variable in ancestors(others) or model.rvs_to_initial_values[variable] is not None:
        return variable
    lower, upper = bounds
    step = np.minimum(step, (upper - lower) / 4)
    starts = np.clip(starts, lower + step / 10, upper - step / 10)
    transform = SoftBounds(step, lower, upper if np.isfinite(upper).all() else None)

    name, variable.name = variable.name, None
    model.free_RVs.remove(variable)
    del model.named_vars[name], model.rvs_to_transforms[variable], model.rvs_to_initial_values[variable]
    del model.values_to_rvs[model.rvs_to_values.pop(variable)]
    dims = model.named_vars_to_dims.pop(name, None)
    return model.register_rv(Started.dist(variable, starts), name, dims=dims, default_transform=transform)


def _bounds(model: pm.Model, variable: Any) -> tuple[Floats, Floats] | None:
    """The bounds of a continuous, elementwise variable, if they are constants."""
    usual = model.rvs_to_transforms[variable]
    if variable.dtype != "float64" or getattr(variable.owner.op, "ndim_supp", None) != 0:
        return None
    if not isinstance(usual, IntervalTransform):
        is_plain = isinstance(usual, LogTransform) or variable.owner.op.name == "normal"
        return (np.zeros(()), np.array(np.inf)) if is_plain else None
    lower, upper = usual.args_fn(*variable.owner.inputs)
    given = [pt.as_tensor(0.0 if lower is None else lower), pt.as_tensor(np.inf if upper is None else upper)]
    try:
        lower, upper = (np.asarray(bound, dtype=float) for bound in constant_fold(given))
    except NotConstantValueError:
        return None
    lower = lower.clip(0)
    return (lower, upper) if (upper > lower).all() and np.ptp(np.isfinite(upper) * 1) == 0 else None

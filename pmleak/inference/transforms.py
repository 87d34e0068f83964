"""The scale on which samplers move leak coefficients. It changes their speed, and never the posterior.

Readings are nearly linear in k, so two candidates that the sensors confuse form a straight ridge. The usual log
scale bends that ridge into an L, at whose corner NUTS diverges. These transforms are linear wherever the readings
can feel a change in k, and logarithmic only below that `step`.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import IntervalTransform, LogTransform, Transform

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
    """``log k = log(step * softplus(u))`` for a `LogGamma` variable, with step a share of its scale.

    A sparse prior spreads log k over a long lower tail, so u is z for positive z and `squeeze` times z far below
    zero, joined by a hyperbola.
    """

    name = "soft"
    ndim_supp = 0

    def __init__(self, share: Floats, squeeze: float) -> None:
        self.log_share, self.squeeze = np.log(share), squeeze

    def forward(self, value: Any, *inputs: Any) -> Any:
        log_x = value - inputs[-1] - self.log_share
        x = pt.exp(pt.maximum(log_x, _TAIL))
        u = pt.switch(log_x < _TAIL, log_x, x + pt.log1mexp(-x))
        root = np.sqrt(self.squeeze)
        return 2 * pt.sinh(pt.arcsinh(u / (2 * root)) + np.log(root))

    def backward(self, value: Any, *inputs: Any) -> Any:
        return inputs[-1] + self.log_share + _log_softplus(self._squeezed(value)[0])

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


def soften_bounds(k: Any, step: Floats) -> None:
    """Give a free variable of the current model `SoftBounds` in place of PyMC's log or logit scale."""
    model = pm.modelcontext(None)
    usual = model.rvs_to_transforms.get(k)
    if isinstance(usual, LogTransform):
        transform = SoftBounds(step)
    elif isinstance(usual, IntervalTransform):
        lower, upper = (_constant(bound) for bound in usual.args_fn(*k.owner.inputs))
        if lower is None or not np.isfinite(lower).all():
            return
        if upper is None or np.isposinf(upper).all():
            transform = SoftBounds(step, lower)
        elif np.isfinite(upper).all():
            transform = SoftBounds(np.minimum(step, (upper - lower) / 4), lower, upper)
        else:
            return
    else:
        return
    del model.values_to_rvs[model.rvs_to_values[k]]
    model.create_value_var(k, default_transform=None, transform=transform)


def _constant(bound: Any) -> Floats | None:
    """A bound as numbers, and NaN if it can change."""
    if bound is None:
        return None
    try:
        return np.asarray(pm.pytensorf.constant_fold([pt.as_tensor(bound)])[0], dtype=float)
    except pm.exceptions.NotConstantValueError:
        return np.array(np.nan)

"""The prior of the leak coefficients."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmleak.inference.distributions import LogGamma
from pmleak.inference.priors import create_prior
from pmleak.inference.scales import Scales
from pmleak.inference.transforms import SoftLog, soften_bounds
from pmleak.network.network import Floats

STRUCTURES = ("sparse", "independent", "uniform")
# The Dirichlet concentration of the shares of leakage, summed over candidates. Less is sparser, and mixes worse.
_CONCENTRATION = 1.0
# The width, in steps, over which a dry candidate's lower tail is spread for the sampler.
_TAIL_WIDTH = 6.0


def create_k(structure: str, priors: Mapping[str, Any], beta: Any, scales: Scales, step: Floats) -> Any:
    """Add `k` to the current model. `step` is the smallest change of leak flow that the readings feel.

    The defaults are gamma priors on leak flow at the usual pressure, so they mean the same for every beta.
    """
    uniform, count = structure == "uniform", len(scales.pressure)
    dims = () if uniform else ("candidate",)
    unit_flow = (scales.pressure**beta).sum() if uniform else scales.pressure**beta
    step = step[0] if uniform else step
    if "k" in priors:
        k = create_prior("k", priors["k"], dims)
        if isinstance(unit_flow, np.ndarray | float):  # With beta random, log k is the straighter scale.
            soften_bounds(k, step / unit_flow)
        return k
    if structure == "sparse":
        shape, scale = _CONCENTRATION / count, scales.leakage / _CONCENTRATION
    else:
        shape, scale = 1.0, scales.leakage / (1 if uniform else np.sqrt(count))
    transform = SoftLog(step / scale, squeeze=max(1.0, 1 / (shape * _TAIL_WIDTH)))
    log_k = LogGamma(
        "log_k", shape, pt.log(scale / unit_flow), dims=dims or None, default_transform=transform
    )
    return pm.Deterministic("k", pt.exp(log_k), dims=dims or None)

"""The count of solves that failed and were rejected. Samplers read it before and after a run."""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_SYMBOL = "pmleak_failed_solves"
_count = np.zeros(1, dtype=np.int64)
binding.add_symbol(_SYMBOL, _count.ctypes.data)


def failed_solves() -> int:
    """How many solves have been rejected in this process so far."""
    return int(_count[0])


def count_failure() -> None:
    """Count one failure."""
    _count[0] += 1


@intrinsic
def count_failure_natively(_: Any) -> Any:
    """Count one failure from compiled code. It is atomic, because nutpie's chains are threads."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        word = ir.IntType(64)
        builder.atomic_rmw(
            "add", cgutils.add_global_variable(builder.module, word, _SYMBOL), word(1), "monotonic"
        )
        return context.get_dummy_value()

    return types.void(), generate

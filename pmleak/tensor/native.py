"""Calling the kernel from a compiled PyTensor graph, by symbol.

If a graph called the kernel's Numba function directly, Numba would copy the whole kernel into every model and
optimise it again. A call by name costs nothing to compile, and cached graphs find the name again in the next
process.
"""

from functools import cache
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pmleak.hydraulics.kernel.entry import entry_points


@cache
def by_symbol(which: int) -> Any:
    """One of the kernel's `entry_points`, as a function for compiled code."""
    target, symbol = entry_points()[which], f"pmleak_kernel_{which}"
    binding.add_symbol(symbol, target.library.get_pointer_to_function(target.fndesc.llvm_func_name))
    result, arguments = target.signature.return_type, target.signature.args

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        convention = context.call_conv
        function = cgutils.get_or_insert_function(
            builder.module, convention.get_function_type(result, arguments), symbol
        )
        status, value = convention.call_function(
            builder, function, result, arguments, cgutils.unpack_tuple(builder, values[0])
        )
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    @intrinsic
    def call(_: Any, given: Any) -> Any:
        return result(types.Tuple(arguments)), generate

    return call

"""A Numba type that holds one number for each of eight snapshots.

Arithmetic on `Lanes` becomes SIMD instructions on any processor, so the kernel reads like scalar code and does
not depend on what the loop vectoriser can prove. Comparisons give a mask, for `where` and `flags`. The
functions here exist only inside compiled code.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8

type Lanes = Any
type Mask = Any

# No fast-math: the kernel relies on NaN to mark a failed snapshot.
compiled = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
inlined = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)

DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)


class _VectorType(types.Type):
    """The Numba type of eight doubles, or of eight flags."""


lanes_type, mask_type = _VectorType("pmleak.Lanes"), _VectorType("pmleak.Mask")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(
            manager, kind, DOUBLES if kind == lanes_type else ir.VectorType(ir.IntType(1), WIDTH)
        )


def primitive(result: Any, *arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn ``emit(builder, *values)`` into a compiled function. Numbers are spread where `Lanes` are due."""

    def define(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            given = zip(cgutils.unpack_tuple(builder, values[0]), signature.args[0], arguments, strict=True)
            output = emit(builder, *(_convert(context, builder, *item) for item in given))
            return context.get_dummy_value() if result == types.void else output

        def declare(_: Any, *kinds: Any) -> Any:
            return result(types.StarArgTuple.from_types(kinds)), generate

        declare.__name__, declare.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(declare)

    return define


def _convert(context: Any, builder: Any, value: Any, kind: Any, wanted: Any) -> Any:
    if kind == wanted or wanted != lanes_type:
        return context.cast(builder, value, kind, wanted)
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(DOUBLES(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _define_operator(functions: tuple[Any, ...], operand: Any, result: Any, emit: Callable[..., Any]) -> None:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = zip(values, signature.args, strict=True)
        return emit(builder, *(_convert(context, builder, value, kind, operand) for value, kind in given))

    def typer(_: Any) -> Any:
        return lambda left, right: result if operand in (left, right) else None

    for function in functions:
        type_callable(function)(typer)
        for pair in (operand, operand), (operand, types.Number), (types.Number, operand):
            lower_builtin(function, *pair)(lower)


def _define_operators() -> None:
    for name, method in ("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv"):
        functions = getattr(operator, name), getattr(operator, f"i{name}")
        _define_operator(
            functions,
            lanes_type,
            lanes_type,
            lambda b, x, y, m=method: getattr(b, m)(x, y, flags=["contract"]),
        )
    for name, sign in ("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "=="):
        comparison = (getattr(operator, name),)
        _define_operator(comparison, lanes_type, mask_type, lambda b, x, y, s=sign: b.fcmp_ordered(s, x, y))
    _define_operator((operator.and_, operator.iand), mask_type, mask_type, lambda b, x, y: b.and_(x, y))
    _define_operator((operator.or_, operator.ior), mask_type, mask_type, lambda b, x, y: b.or_(x, y))


_define_operators()


def _bits(value: int) -> Any:
    return _BITS([value] * WIDTH)


@primitive(lanes_type, lanes_type)
def spread(builder: Any, x: Any) -> Any:
    """The same number in every lane."""
    return x


@primitive(lanes_type, mask_type, lanes_type, lanes_type)
def where(builder: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    """Choose lane by lane."""
    return builder.select(mask, chosen, otherwise)


@primitive(lanes_type, lanes_type, lanes_type)
def at_least(builder: Any, x: Any, limit: Any) -> Any:
    """The larger of the two, or NaN where x is NaN."""
    return builder.select(builder.fcmp_ordered("<", x, limit), limit, x)


@primitive(lanes_type, lanes_type, lanes_type)
def at_most(builder: Any, x: Any, limit: Any) -> Any:
    """The smaller of the two, or NaN where x is NaN."""
    return builder.select(builder.fcmp_ordered(">", x, limit), limit, x)


@primitive(lanes_type, lanes_type)
def magnitude(builder: Any, x: Any) -> Any:
    """The absolute value."""
    return builder.bitcast(builder.and_(builder.bitcast(x, _BITS), _bits(2**63 - 1)), DOUBLES)


@primitive(lanes_type, lanes_type)
def square_root(builder: Any, x: Any) -> Any:
    """The square root."""
    kind = ir.FunctionType(DOUBLES, [DOUBLES])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64"), [x])


@primitive(types.int64, mask_type)
def flags(builder: Any, mask: Any) -> Any:
    """A mask as an integer with one bit for each lane. It is zero if no lane is set."""
    return builder.zext(builder.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(64))


@primitive(types.float64, lanes_type, types.int32)
def lane_of(builder: Any, x: Any, lane: Any) -> Any:
    """The number in one lane."""
    return builder.extract_element(x, lane)


@primitive(lanes_type, lanes_type, types.int32, types.float64)
def with_lane(builder: Any, x: Any, lane: Any, value: Any) -> Any:
    """A copy with one lane replaced."""
    return builder.insert_element(x, value, lane)


_SQRT_HALF_BITS, _ONE_BITS, _TWO_52_BITS = 0x3FE6A09E667F3BCD, 0x3FF0000000000000, 0x4330000000000000


def _biased_exponent(builder: Any, x: Any) -> Any:
    shifted = builder.add(builder.bitcast(x, _BITS), _bits(_ONE_BITS - _SQRT_HALF_BITS))
    return builder.lshr(shifted, _bits(52))


@primitive(lanes_type, lanes_type)
def binary_exponent(builder: Any, x: Any) -> Any:
    """The whole number n for which a positive x is 2^n times something between √½ and √2."""
    # Writing n into the last bits of 2^52 converts it without an instruction that only AVX-512 has.
    offset = builder.bitcast(builder.or_(_biased_exponent(builder, x), _bits(_TWO_52_BITS)), DOUBLES)
    return builder.fsub(offset, DOUBLES([2.0**52 + 1023] * WIDTH))


@primitive(lanes_type, lanes_type)
def binary_fraction(builder: Any, x: Any) -> Any:
    """x divided by 2 to its `binary_exponent`."""
    scale = builder.sub(builder.shl(_biased_exponent(builder, x), _bits(52)), _bits(_ONE_BITS))
    return builder.bitcast(builder.sub(builder.bitcast(x, _BITS), scale), DOUBLES)


@primitive(lanes_type, lanes_type)
def last_bits_as_exponent(builder: Any, x: Any) -> Any:
    """The power of two whose exponent field is the last eleven bits of x."""
    return builder.bitcast(builder.shl(builder.bitcast(x, _BITS), _bits(52)), DOUBLES)

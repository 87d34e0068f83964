"""Logarithms and powers of `Lanes`, good to about 1e-14. The C library's work on one number at a time."""

import math

from pmleak.hydraulics.kernel.lanes import (
    Lanes,
    at_least,
    at_most,
    binary_exponent,
    binary_fraction,
    inlined,
    last_bits_as_exponent,
)

LN2 = math.log(2)

_ATANH_SERIES = tuple(2 / LN2 / (2 * n + 1) for n in range(8))
_EXP2_SERIES = tuple(LN2**n / math.factorial(n) for n in range(12))
# Adding this rounds to a whole number, and leaves it in the last bits with a double's exponent bias.
_ROUNDER = 1.5 * 2**52 + 1023


@inlined
def _polynomial(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    """Horner's rule in x² on pairs of terms, which halves the chain of dependent steps."""
    square, last = x * x, len(coefficients) - 2
    total = coefficients[last] + x * coefficients[last + 1]
    for i in range(last - 2, -1, -2):
        total = total * square + (coefficients[i] + x * coefficients[i + 1])
    return total


@inlined
def log2(x: Lanes) -> Lanes:
    """The binary logarithm of a positive, finite number."""
    fraction = binary_fraction(x)
    ratio = (fraction - 1.0) / (fraction + 1.0)
    return binary_exponent(x) + ratio * _polynomial(ratio * ratio, _ATANH_SERIES)


@inlined
def exp2_moderate(x: Lanes) -> Lanes:
    """2^x, for x known to lie within ±1000."""
    rounded = x + _ROUNDER
    return _polynomial(x - (rounded - _ROUNDER), _EXP2_SERIES) * last_bits_as_exponent(rounded)


@inlined
def exp2(x: Lanes) -> Lanes:
    """2^x, held within the range of a double."""
    return exp2_moderate(at_most(at_least(x, -1000.0), 1000.0))

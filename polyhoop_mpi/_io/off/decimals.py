"""Decimal text to the nearest double, many times faster than NumPy's text readers.

The digits and the power of ten are each held as a sum of two doubles, so their product is good to
about 30 digits. That settles the rounding of all but near ties, which are left to the caller.
"""

import functools
import math
from fractions import Fraction

import numpy as np

from polyhoop_mpi._compile.jit import inline, kernel, routine

_LARGEST_POWER = 250  # keeps all partial products clear of overflow and underflow
_EXACT_DIGITS = 15  # so many fit into a double
_TIE_MARGIN = 1 + 1e-9
_ZERO, _PLUS, _MINUS, _POINT, _E, _D, _SPACE = b"0+-.ed "
_LOWER_CASE = 0x20


def parse_decimals(text: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The value of the word at each start. The bytes of `text` must end in white space.

    NaN stands for anything else than a plain decimal number whose rounding is certain.
    """
    values = np.empty(len(starts))
    _parse_all(text, starts, _powers_of_ten(), values)
    return values


def load_number_kernel() -> None:
    """Compile the kernel, or load it from the cache."""
    parse_decimals(np.frombuffer(b"0 ", np.uint8), np.zeros(1, np.int64))


@functools.cache
def _powers_of_ten() -> np.ndarray:
    exact = [Fraction(10) ** power for power in range(-_LARGEST_POWER, _LARGEST_POWER + 1)]
    return np.array([(float(power), float(power - Fraction(float(power)))) for power in exact])


@kernel
def _parse_all(text: np.ndarray, starts: np.ndarray, powers: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(starts)):
        out[i] = _parse(text, starts[i], powers)


@routine
def _parse(text: np.ndarray, at: int, powers: np.ndarray) -> float:
    sign, at = _sign(text, at)
    head = tail = digits = significant = exponent = 0
    tail_scale = 1
    after_point = False
    while True:
        digit = int(text[at]) - _ZERO
        if 0 <= digit <= 9:
            digits += 1
            exponent -= after_point
            if significant < _EXACT_DIGITS:
                head = 10 * head + digit
            elif significant < 2 * _EXACT_DIGITS:
                tail, tail_scale = 10 * tail + digit, 10 * tail_scale
            else:
                exponent += 1
            significant += head > 0
        elif text[at] == _POINT and not after_point:
            after_point = True
        else:
            break
        at += 1
    if (text[at] | _LOWER_CASE) == _E or (text[at] | _LOWER_CASE) == _D:  # Fortran writes 1.0D+00
        power_sign, start = _sign(text, at + 1)
        power, at = 0, start
        while 0 <= int(text[at]) - _ZERO <= 9 and at < start + 4:
            power, at = 10 * power + int(text[at]) - _ZERO, at + 1
        if at == start:
            return math.nan
        exponent += power_sign * power
    ends_here = text[at] == _SPACE or 9 <= text[at] <= 13
    if digits == 0 or not ends_here or abs(exponent) > _LARGEST_POWER:
        return math.nan

    product, error = _exact_product(float(head), float(tail_scale))
    high = product + tail
    low = (tail - (high - product)) + error
    ten_high, ten_low = powers[exponent + _LARGEST_POWER, 0], powers[exponent + _LARGEST_POWER, 1]
    product, error = _exact_product(high, ten_high)
    error += high * ten_low + low * ten_high
    nearest = product + error
    remainder = error - (nearest - product)
    return sign * nearest if nearest + remainder * _TIE_MARGIN == nearest else math.nan


@inline
def _sign(text: np.ndarray, at: int) -> tuple[int, int]:
    if text[at] == _MINUS:
        return -1, at + 1
    return 1, at + int(text[at] == _PLUS)


@inline
def _exact_product(a: float, b: float) -> tuple[float, float]:
    """The rounded product and its rounding error (Dekker)."""
    a_high, a_low = _halves(a)
    b_high, b_low = _halves(b)
    product = a * b
    return product, ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low


@inline
def _halves(value: float) -> tuple[float, float]:
    scaled = value * (2.0**27 + 1)
    high = scaled - (scaled - value)
    return high, value - high

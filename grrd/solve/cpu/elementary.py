"""Logarithm and exponential on vectors, good to about 1e-7. LLVM would call libm lane by lane."""

from grrd.solve.cpu.jit import inline
from grrd.solve.cpu.simd import Lanes, bits_as_number, floor, number_as_bits

_LN2 = 0.6931471805599453
_EXPONENT_UNIT = 2.0**23
_EXPONENT_BIAS = 127.0


@inline
def _power_of_two(exponent: Lanes) -> Lanes:
    return number_as_bits((exponent + _EXPONENT_BIAS) * _EXPONENT_UNIT)


@inline
def log(value: Lanes) -> Lanes:
    """For positive, normal values. The mantissa goes through the series of `2 atanh`."""
    exponent = floor(bits_as_number(value) * (1 / _EXPONENT_UNIT) - (_EXPONENT_BIAS - 0.5))
    mantissa = value * _power_of_two(0.0 - exponent)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    square = s * s
    return exponent * _LN2 + s * (2.0 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))


@inline
def exp(value: Lanes) -> Lanes:
    """For values between -80 and 80."""
    exponent = floor(value * (1 / _LN2) + 0.5)
    r = value - exponent * _LN2
    series = 1.0 + r * (1.0 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720))))))
    return series * _power_of_two(exponent)

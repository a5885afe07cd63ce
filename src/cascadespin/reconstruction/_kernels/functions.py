"""NumPy's functions that have no vector instruction, built from those that have one.

Each reduces its argument to a short range, and takes a polynomial there. They are accurate to
about 1e-14, and pass a NaN on. Their arguments are `Lanes`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

# Adding this to a number leaves its nearest integer in the low bits.
_ROUNDER = 1.5 * 2.0**52
_BITS_OF_SQRT_HALF = 0x3FE6A09E667F3BCD
# arctan(t) / t as a polynomial in t^2, up to t = tan(pi / 8).
_ARCTAN = np.polynomial.Chebyshev.interpolate(
    lambda t2: np.arctan(np.sqrt(t2)) / np.sqrt(t2), 9, [0, math.tan(math.pi / 8) ** 2]
).convert(kind=np.polynomial.Polynomial)


def polynomial(coefficients: Sequence[Any], x: Any) -> Any:
    """The value at `x`, from the coefficients of rising powers."""
    value: Any = 0.0
    for coefficient in reversed(coefficients):
        value = value * x + coefficient
    return value


def _nearest_integer(x: Any) -> Any:
    return (x + _ROUNDER) - _ROUNDER


def _power(x: Any, exponent: Any) -> Any:
    if not isinstance(exponent, int | float) or exponent % 1:
        return _exp(exponent * np.log(x))
    if exponent <= 1:
        return x if exponent == 1 else 1 / _power(x, -exponent) if exponent else 1.0
    half = _power(x, exponent // 2)
    return half * half * (x if exponent % 2 else 1.0)


def _cbrt(x: Any) -> Any:
    size = abs(x) + 1e-300
    root = size.on_bits(("lshr", 32), ("mul", 2**32 // 3), ("add", 682 << 52))  # a third of log2
    for _ in range(3):  # Halley's method triples the digits
        root = root * ((root**3 + 2 * size) / (2 * root**3 + size))
    return np.copysign(root, x)


def _exp(x: Any) -> Any:
    bounded = np.minimum(np.maximum(x, -708.0), 709.0)
    shifted = bounded * (1 / math.log(2)) + _ROUNDER
    rest = bounded - (shifted - _ROUNDER) * math.log(2)
    series = polynomial([1 / math.factorial(k) for k in range(12)], rest)
    return np.where(x < -708, 0.0, series * shifted.on_bits(("add", 1023), ("shl", 52)))


def _log(x: Any) -> Any:
    centred = ("add", (1023 << 52) - _BITS_OF_SQRT_HALF)
    exponent = x.on_bits(centred, ("lshr", 52), ("or", 1075 << 52)) - (2.0**52 + 1023)
    mantissa = x.on_bits(centred, ("and", 2**52 - 1), ("add", _BITS_OF_SQRT_HALF))
    s = (mantissa - 1) / (mantissa + 1)
    value = exponent * math.log(2) + s * polynomial([2 / k for k in range(1, 19, 2)], s * s)
    return np.where(x > 0, np.where(x < np.inf, value, x), np.where(x >= 0, -np.inf, np.nan))


def _arctan2(y: Any, x: Any) -> Any:
    steep = abs(y) > abs(x)
    low, high = np.where(steep, abs(x), abs(y)), np.where(steep, abs(y), abs(x))
    far = low > math.tan(math.pi / 8) * high
    t = np.where(far, low - high, low) / (np.where(far, low + high, high) + 1e-300)
    angle = t * polynomial(_ARCTAN.coef.tolist(), t * t) + np.where(far, math.pi / 4, 0.0)
    angle = np.where(steep, math.pi / 2 - angle, angle)
    return np.copysign(np.where(x < 0, math.pi - angle, angle), y)


def _sin(x: Any) -> Any:
    turns = _nearest_integer(x * (1 / math.pi))
    rest = (x - turns * math.pi) * (1 - 2 * abs(turns - 2 * _nearest_integer(0.5 * turns)))
    return rest * polynomial([(-1) ** k / math.factorial(2 * k + 1) for k in range(10)], rest**2)


# As in NumPy, a NaN in the first argument of a maximum or minimum is passed on.
COMPOSED: dict[np.ufunc, Callable[..., Any]] = {
    np.maximum: lambda a, b: np.where(a < b, b, a),
    np.minimum: lambda a, b: np.where(a > b, b, a),
    np.power: _power,
    np.square: lambda x: x * x,
    np.hypot: lambda x, y: np.sqrt(x * x + y * y),
    np.sign: lambda x: np.where(abs(x) > 0, np.copysign(1.0, x), x),
    np.isnan: lambda x: ~(abs(x) >= 0),
    np.isfinite: lambda x: abs(x) < np.inf,
    np.cbrt: _cbrt,
    np.exp: _exp,
    np.log: _log,
    np.sinh: lambda x: 0.5 * (_exp(x) - 1 / _exp(x)),
    np.cosh: lambda x: 0.5 * (_exp(x) + 1 / _exp(x)),
    np.arcsinh: lambda x: np.copysign(_log(abs(x) + np.sqrt(x * x + 1)), x),
    np.arctanh: lambda x: 0.5 * _log((1 + x) / (1 - x)),
    np.arctan2: _arctan2,
    np.arctan: lambda x: _arctan2(x, 1.0),
    np.arccos: lambda x: _arctan2(np.sqrt((1 - x) * (1 + x)), x),
    np.sin: _sin,
    np.cos: lambda x: _sin(x + math.pi / 2),
    np.tan: lambda x: _sin(x) / _sin(x + math.pi / 2),
}

"""Elementary functions for the formulas that an adapter hands to the engine.

Each works inside a kernel, where it is differentiated automatically, and on NumPy arrays.
"""

from math import factorial
from typing import Any

import numpy as np
from llvmlite import ir

from tnmlip.engine.codegen.code import INT32, INT64, Code, Index
from tnmlip.engine.codegen.lanes import Lanes, Partial, Real

_LN2_HIGH, _LN2_LOW = 0.693145751953125, 1.4286068203094173e-06  # k times the first is exact


def _intrinsic(name: str, argument: Lanes, partial: Partial | None) -> Lanes:
    return Lanes(lambda code, value: code.intrinsic(name, value), (argument,), (partial,))


def exp(x: Real) -> Real:
    """eˣ."""
    if not isinstance(x, Lanes):
        return np.exp(x)
    result: Lanes = Lanes(lambda code, value, _: value, (_exponential(x), x), (None, lambda t: t * result))
    return result


def _exponential(x: Lanes) -> Lanes:
    """To rounding. LLVM's own would call the C library once for each lane."""

    def emit(code: Code, double: Any) -> Any:
        return code.value(_by_series(x, np.float32, 7)) if code.is_single else double

    return Lanes(emit, (_by_series(x, np.float64, 13),))


def _by_series(x: Lanes, dtype: type, order: int) -> Real:
    """2ᵏ · e^(x − k ln 2), with a Taylor series of that order."""
    kind: Any = np.finfo(dtype)
    rounder = 1.5 * 2**kind.nmant + kind.maxexp - 1
    rounded = x * np.log2(np.e) + rounder  # its last bits are the exponent field of 2ᵏ
    whole = rounded - rounder
    rest = x - whole * _LN2_HIGH - whole * _LN2_LOW
    series: Real = 0.0
    for each in range(order, -1, -1):
        series = series * rest + 1 / factorial(each)

    def power_of_two(code: Code, value: Any) -> Any:
        bits = ir.VectorType(INT32 if code.is_single else INT64, code.width)
        shift = bits([23 if code.is_single else 52] * code.width)
        return code.builder.bitcast(code.builder.shl(code.builder.bitcast(value, bits), shift), code.vector)

    limit = float(int(-np.log(kind.tiny)))
    return where(x < -limit, 0.0, where(x > limit + 1, np.inf, series * Lanes(power_of_two, (rounded,))))


def log(x: Real) -> Real:
    """The natural logarithm."""
    return _intrinsic("log", x, lambda t: t / x) if isinstance(x, Lanes) else np.log(x)


def sqrt(x: Real) -> Real:
    """The square root."""
    if not isinstance(x, Lanes):
        return np.sqrt(x)
    result: Lanes = _intrinsic("sqrt", x, lambda t: t * (0.5 / result))
    return result


def sin(x: Real) -> Real:
    """The sine."""
    return _intrinsic("sin", x, lambda t: t * cos(x)) if isinstance(x, Lanes) else np.sin(x)


def cos(x: Real) -> Real:
    """The cosine."""
    return _intrinsic("cos", x, lambda t: -t * sin(x)) if isinstance(x, Lanes) else np.cos(x)


def tanh(x: Real) -> Real:
    """The hyperbolic tangent."""
    if not isinstance(x, Lanes):
        return np.tanh(x)
    value = 1.0 - 2.0 / (_exponential(2.0 * x) + 1.0)
    result: Lanes = Lanes(lambda code, own, _: own, (value, x), (None, lambda t: t * (1.0 - result * result)))
    return result


def power(x: Real, exponent: Real) -> Real:
    """x to any power, for x > 0."""
    return exp(exponent * log(x))


def floor(x: Real) -> Real:
    """The largest whole number not above x."""
    return _intrinsic("floor", x, None) if isinstance(x, Lanes) else np.floor(np.real(x))


def where(condition: Real, if_true: Real, if_false: Real) -> Real:
    """Choose elementwise. Both values are computed and differentiated, so keep both finite."""
    if not isinstance(condition, Lanes):
        return np.where(condition, if_true, if_false)
    return Lanes(
        lambda code, *operands: code.builder.select(*operands),
        (condition, if_true, if_false),
        (None, lambda t: where(condition, t, 0.0), lambda t: where(condition, 0.0, t)),
    )


def is_single(like: Real) -> Real:
    """1 where that value is computed in single precision, else 0."""
    return Lanes(lambda code: code.value(code.is_single)) if isinstance(like, Lanes) else 0.0


def shifted(constants: Any, count: int) -> Any:
    """The constants after the first `count`."""
    return constants[count:] if isinstance(constants, np.ndarray) else constants.at(count)


def lookup(constants: Any, start: Real, count: int) -> list[Real]:
    """constants[start : start + count], where `start` differs from pair to pair. It is not bounds-checked."""
    if not isinstance(start, Lanes):
        return [constants[np.real(start).astype(int) + offset] for offset in range(count)]

    def to_indices(code: Code, value: Any) -> list[Index]:
        builder = code.builder
        scalars = [builder.extract_element(value, INT32(lane)) for lane in range(code.width)]
        return [Index(code, builder.fptosi(scalar, INT64)) for scalar in scalars]

    return constants.rows(Lanes(to_indices, (start,)), count)

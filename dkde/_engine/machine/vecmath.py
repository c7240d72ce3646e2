"""Elementary functions on vectors, as polynomials, because LLVM alone does not vectorise them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from .simd import I32, call

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

# Terms kept, by float width. Relative errors: exp 3e-6 and 3e-16; log 1e-7 and 3e-16.
_EXP_TERMS = {32: 6, 64: 13}
_LOG_TERMS = {32: 4, 64: 10}
_SINE_TERMS = 11
# ln 2 in two parts; the first has few enough bits that its product with an exponent is exact.
_LN2_HIGH = 0.693359375
_LN2_LOW = -2.1219444005469058e-4


class _Emitter:
    """Emits arithmetic on one float vector type and on its bits."""

    def __init__(self, builder: ir.IRBuilder, floats: Any, width: int) -> None:
        self.builder = builder
        self.floats = floats
        self.width = width
        self.integers = ir.VectorType(ir.IntType(width), floats.count)
        info = np.finfo(f"f{width // 8}")
        self.mantissa = int(info.nmant)
        self.bias = int(info.maxexp) - 1

    def real(self, value: float) -> ir.Value:
        return self.floats([self.floats.element(value)] * self.floats.count)

    def whole(self, value: int) -> ir.Value:
        return self.integers([value] * self.floats.count)

    def fma(self, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
        return call(self.builder, "llvm.fmuladd.{}", self.floats, a, b, c)

    def polynomial(self, x: ir.Value, coefficients: Sequence[float]) -> ir.Value:
        value = self.real(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            value = self.fma(value, x, self.real(coefficient))
        return value


def _lanewise(formula: Callable[[_Emitter, Any], Any]) -> Any:
    @intrinsic
    def function(_: object, x: Any) -> Any:
        def emit(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
        ) -> ir.Value:
            return formula(_Emitter(builder, args[0].type, x.dtype.bitwidth), args[0])

        return x(x), emit

    return function


@_lanewise
def exp(e: _Emitter, x: ir.Value) -> ir.Value:
    """Return e**x for x below overflow. Where that would be subnormal, return 0."""
    b = e.builder
    least = e.real(-e.bias * math.log(2))
    x = b.select(b.fcmp_ordered(">", x, least), x, least)
    rounder = e.real(1.5 * 2**e.mantissa + e.bias)  # adding it leaves the biased exponent in the low bits
    shifted = e.fma(x, e.real(1 / math.log(2)), rounder)
    power = b.fsub(shifted, rounder)
    rest = e.fma(power, e.real(-_LN2_LOW), e.fma(power, e.real(-_LN2_HIGH), x))
    scale = b.bitcast(b.shl(b.bitcast(shifted, e.integers), e.whole(e.mantissa)), e.floats)
    return b.fmul(scale, e.polynomial(rest, [1 / math.factorial(k) for k in range(_EXP_TERMS[e.width])]))


@_lanewise
def log(e: _Emitter, x: ir.Value) -> ir.Value:
    """Return ln x for positive, normal x."""
    b = e.builder
    pattern = b.bitcast(x, e.integers)
    root_half = b.bitcast(e.real(math.sqrt(0.5)), e.integers)
    power = b.ashr(b.sub(pattern, root_half), e.whole(e.mantissa))
    fraction = b.bitcast(b.sub(pattern, b.shl(power, e.whole(e.mantissa))), e.floats)
    ratio = b.fdiv(b.fsub(fraction, e.real(1)), b.fadd(fraction, e.real(1)))
    series = e.polynomial(b.fmul(ratio, ratio), [2 / (2 * k + 1) for k in range(_LOG_TERMS[e.width])])
    exponent = b.sitofp(b.trunc(power, ir.VectorType(I32, e.floats.count)), e.floats)
    return e.fma(exponent, e.real(math.log(2)), b.fmul(ratio, series))


@_lanewise
def sin(e: _Emitter, x: ir.Value) -> ir.Value:
    """Return sin x for x within a quarter turn of 0."""
    terms = [(-1) ** k / math.factorial(2 * k + 1) for k in range(_SINE_TERMS)]
    return e.builder.fmul(x, e.polynomial(e.builder.fmul(x, x), terms))


@_lanewise
def sqrt(e: _Emitter, x: ir.Value) -> ir.Value:
    """Return the square root."""
    return call(e.builder, "llvm.sqrt.{}", e.floats, x)


@_lanewise
def floor(e: _Emitter, x: ir.Value) -> ir.Value:
    """Round down."""
    return call(e.builder, "llvm.floor.{}", e.floats, x)

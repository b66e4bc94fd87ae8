"""The functions that a generated step may call, on packs.

The C library takes one lane at a time, so the common functions are polynomials here. Each reduces
its argument to a short interval, and sums a Taylor series there:

    exp x = 2^k exp r,             x = k ln 2 + r,            |r| ≤ (ln 2)/2
    ln x  = k ln 2 + 2 atanh s,    x = 2^k (1 + s)/(1 - s),   |s| < 0.172
    sin x = ±sin 2πu or ±cos 2πu,  x = 2π (k/4 + u),          |u| ≤ 1/8

The first two reductions are those of Sun's fdlibm (`e_exp.c` and `e_log.c`), which goes on with
fitted polynomials instead. `exp` and `log` are right to 4 units in the last place, as
notebooks/methods.ipynb measures.
"""

import math
from functools import partial, reduce

from epinoise.kernel.vector.packs import (
    Pack,
    Value,
    floor,
    fma,
    from_bits,
    from_c_library,
    if_any,
    sqrt,
    subroutine,
    to_bits,
    where,
)

# Taylor coefficients, lowest power first.
_EXP = tuple(1 / math.factorial(n) for n in range(2, 14))  # of (exp r - 1 - r)/r², in r
ATANH = tuple(2 / n for n in range(3, 21, 2))  # of (2 atanh s - 2s)/s³, in s²
_TURN = tuple((-1) ** (n // 2) * math.tau**n / math.factorial(n) for n in range(17))
SINE, COSINE = _TURN[1::2], _TURN[::2]  # of sin(2πu)/u and cos(2πu), in u²

_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32  # so short that k times it is exact
_LN2_LOW = 1.9082149292705877e-10  # the rest of ln 2
_ROUNDER = 1.5 * 2.0**52  # adding it to a float leaves the nearest integer in the low bits
# A float has a sign bit, 11 bits of exponent plus 1023, and 52 bits of fraction.
ONE_BITS = 0x3FF0000000000000
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_TWO_TO_52_BITS = 0x4330000000000000
_UNREDUCED = 0.34  # below (ln 2)/2, so k is 0 and both ways to `exp` give the same bits
_QUADRATIC_LIMIT = 1.5  # Andersen's ψ_c. His quadratic form needs ψ ≤ 2, and the other ψ ≥ 1.
_ABSORBED = -1e-300  # stands for 0, but is below it so that the step reports it as it clips it

tan, atan, tanh = map(from_c_library, ("tan", "atan", "tanh"))


def polynomial(x: Pack, coefficients: tuple[float, ...]) -> Pack:
    """Evaluate a polynomial, given with its lowest power first.

    The even and the odd terms each take Horner's rule in x², which the processor runs side by side.
    """
    square = x * x

    def horner(every_other: tuple[Value, ...]) -> Value:
        return reduce(
            lambda total, coefficient: fma(total, square, coefficient), reversed(every_other)
        )

    return fma(horner(coefficients[1::2]), x, horner(coefficients[::2]))


def _exp_near_zero(x: Pack) -> Pack:
    return 1.0 + fma(x * x, polynomial(x, _EXP), x)


@subroutine
def _exp_anywhere(x: Pack) -> Pack:
    # Beyond these limits the result is inf or 0 anyway, and k would not fit in its bits.
    x = where(x > 710.0, 710.0, x)
    x = where(x < -746.0, -746.0, x)
    # 2^k goes in as two factors, so that overflow and subnormals come out right. The exponent of
    # each needs 1023 added.
    shifted = fma(x, 1 / math.log(2), _ROUNDER + 2046)
    twos = shifted - (_ROUNDER + 2046)
    reduced = fma(twos, -_LN2_LOW, fma(twos, -_LN2_HIGH, x))
    biased = to_bits(shifted) & 0xFFF
    half = biased >> 1
    return _exp_near_zero(reduced) * from_bits(half << 52) * from_bits((biased - half) << 52)


def exp(x: Pack) -> Pack:
    """Return e^x. The growth over one step is mostly small, and then needs no reduction."""
    return if_any(abs(x) > _UNREDUCED, lambda: _exp_anywhere(x), lambda: _exp_near_zero(x))


def log_parts(x: Pack) -> tuple[Pack, Pack]:
    """Return (k, s) with x = 2^k (1 + s)/(1 - s), for positive, finite x that is not subnormal."""
    moved = to_bits(x) + (ONE_BITS - _ROOT_HALF_BITS)  # the exponent now steps up at √2, not at 2
    twos = from_bits((moved >> 52) | _TWO_TO_52_BITS) - (2.0**52 + 1023)
    mantissa = from_bits((moved & (2**52 - 1)) + _ROOT_HALF_BITS)
    return twos, (mantissa - 1.0) / (mantissa + 1.0)


@subroutine
def log(x: Pack) -> Pack:
    """Return ln x, which is -inf at 0 and NaN below it."""
    is_tiny = x < 2.0**-1000  # perhaps subnormal, so it is first raised by 2^100
    twos, ratio = log_parts(where(is_tiny, x * 2.0**100, x))
    twos, square = where(is_tiny, twos - 100.0, twos), ratio * ratio
    result = fma(twos, math.log(2), ratio * fma(square, polynomial(square, ATANH), 2.0))
    result = where(x < math.inf, result, x)
    result = where(x == 0.0, -math.inf, result)
    return where(x < 0.0, math.nan, result)


def _sine(angle: Pack, quarter_turns: int) -> Pack:
    """Return the sine of an angle plus a whole number of quarter turns."""
    turns = angle * (0.5 / math.pi)
    shifted = fma(turns, 4.0, _ROUNDER)
    rest = fma(shifted - _ROUNDER, -0.25, turns)
    square = rest * rest
    quadrant = to_bits(shifted) + quarter_turns
    is_odd = from_bits((quadrant & 1) << 62) > 0.0  # these are the bits of 2.0 or 0.0
    size = where(is_odd, polynomial(square, COSINE), rest * polynomial(square, SINE))
    return from_bits(to_bits(size) ^ ((quadrant >> 1) << 63))  # negated in quadrants 2 and 3


@subroutine
def sin(x: Pack) -> Pack:
    return _sine(x, 0)


@subroutine
def cos(x: Pack) -> Pack:
    return _sine(x, 1)


@subroutine
def _any_power(base: Pack, exponent: Pack) -> Pack:
    """Return exp(exponent ln |base|), with the sign, and the exact cases, put right."""
    size = exp(exponent * log(abs(base)))
    signed = where(floor(0.5 * exponent) == 0.5 * exponent, size, -size)
    signed = where(floor(exponent) == exponent, signed, math.nan)
    result = where(base < 0.0, signed, size)
    result = if_any(
        exponent == 0.5, lambda: where(exponent == 0.5, sqrt(base), result), lambda: result
    )
    result = where(exponent == 2.0, base * base, result)
    result = where(exponent == 1.0, base, result)
    return where(exponent == 0.0, 1.0, result)


def power(base: Value, exponent: Value) -> Pack:
    """Return base^exponent. The exponents ½, 1 and 2 are exact, and quick if no lane differs."""
    if not (isinstance(base, Pack) and isinstance(exponent, Pack)):
        return _any_power(base, exponent)

    def unless_all_roots() -> Pack:
        return if_any(
            (exponent != 1.0) & (exponent != 2.0),
            lambda: _any_power(base, exponent),
            lambda: where(exponent == 2.0, base * base, base),
        )

    return if_any(exponent != 0.5, unless_all_roots, lambda: sqrt(base))


@subroutine
def quadratic_exponential(mean: Pack, shock: Pack, variance: Pack) -> Pack:
    """Turn a normal `shock` of this variance into a non-negative draw of this mean and variance.

    This is Andersen's quadratic-exponential step. Clipping mean + shock at zero would raise the
    mean. With m the mean, ψ = variance/m² and Z the shock in standard units, the draw is

        m (1 + √w Z)²/(1 + w),     w = ψ/(2 - ψ + sqrt(4 - 2ψ)),   if ψ ≤ 1.5;
        (m/q) ln(q/(1 - Φ(Z))),    q = 2/(ψ + 1),                  if ψ > 1.5 and 1 - Φ(Z) < q;
        0,                                                         otherwise.

    So it is a squared normal far from zero, and near it an exponential with an atom at zero. His
    b² is 1/w, and his p is 1 - q. A mean that is not positive is returned as it is.

    Source: L. Andersen, "Efficient simulation of the Heston stochastic volatility model", as cited
    and implemented in QuantLib's `HestonProcess` and `CoxIngersollRossProcess`.
    """
    normal = shock / sqrt(variance)
    psi = where((mean > 0.0) & (variance != 0.0), variance / mean / mean, 0.0)
    weight = psi / (2.0 - psi + sqrt(4.0 - 2.0 * psi))
    root = 1.0 + sqrt(weight) * normal
    squared = where(psi == 0.0, mean, mean * (root * root) / (1.0 + weight))
    is_near_zero = psi > _QUADRATIC_LIMIT

    def with_exponentials() -> Pack:
        survival = 2.0 / (psi + 1.0)
        tail = 0.5 * from_c_library("erfc")(normal / math.sqrt(2.0))
        drawn = mean / survival * from_c_library("log")(survival / tail)
        return where(is_near_zero, where(tail < survival, drawn, _ABSORBED), squared)

    return if_any(is_near_zero, with_exponentials, lambda: squared)


def _over_argument(name: str, x: Pack) -> Pack:
    """Return f(x)/x, and 1 at x = 0, for the C library's f. See `codegen.calculus.Ratio`."""
    return where(x != 0.0, from_c_library(name)(x) / x, 1.0)


expm1_ratio = partial(_over_argument, "expm1")
log1p_ratio = partial(_over_argument, "log1p")
tanh_ratio = partial(_over_argument, "tanh")

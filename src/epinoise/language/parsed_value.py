"""What the parser makes of an expression, and the limits that it keeps to.

The limits are far above what a model needs. They are there because a short text, such as 9^9^9^9 or
forty definitions that each use the last one twice, could keep SymPy busy for hours.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import sympy as sp

from epinoise.language.refusals import MAX_NESTING
from epinoise.language.tokens import Token

MAX_EXPONENT = 100
MAX_NODES = 20_000
_MAX_BITS = 4000  # of an exact fraction's numerator or denominator; floats end at 1,024
HUGE_EXPONENT = f"This exponent is over the limit of {MAX_EXPONENT}."
NOT_FINITE = "This is not a real, finite number that a float can hold."

PLAIN = ""  # the key of the part that has no differential
STRATONOVICH = "∘"  # starts the key of a noise in Stratonovich's sense, as in "∘dB"


class Value(NamedTuple):
    """A sum of terms `coefficient * differential`, with its LaTeX as it was written."""

    parts: dict[str, sp.Expr]  # a*dt + b*dB is {"dt": a, "dB": b}, and a alone is {PLAIN: a}
    latex: str
    start: Token  # its first token, at which an error is marked
    inner: str | None = None  # the LaTeX within its outer brackets, if it has any
    after_sign: str | None = None  # the same for what follows a sign: "a + b" for -(a + b)
    is_sum: bool = False  # would it need brackets as a factor?
    is_extremum: bool = False  # is it a ∨ b or a ∧ b, without brackets?

    @property
    def bare(self) -> str:
        """The LaTeX without outer brackets, as it stands in a fraction or an argument."""
        return self.inner or self.latex

    def plain(self) -> sp.Expr:
        """Return the expression, for a place where no differential may stand."""
        if PLAIN not in self.parts:
            raise self.start.error(
                "A differential cannot stand here. Write dX = (...)*dt + (...)*dB."
            )
        return self.parts[PLAIN]


@lru_cache(maxsize=100_000)
def extent(expression: sp.Basic) -> tuple[int, int]:
    """Count the nodes and the levels of a tree, without walking a shared branch twice."""
    below = [extent(argument) for argument in expression.args]
    return 1 + sum(size for size, _ in below), 1 + max((depth for _, depth in below), default=0)


def checked(expression: sp.Expr, place: Token) -> sp.Expr:
    """Return the expression if it is within the limits and its factors are real and finite."""
    size, depth = extent(expression)
    if size > MAX_NODES or depth > 2 * MAX_NESTING:  # a bracket is a sum within a product
        raise place.error(
            f"With its definitions written out, this is over the limit of {MAX_NODES:,} symbols "
            f"or {MAX_NESTING} levels of nesting."
        )
    for factor in sp.Mul.make_args(expression):
        if factor.is_Pow and factor.exp.is_Number and abs(factor.exp) > MAX_EXPONENT:
            raise place.error(HUGE_EXPONENT)
        is_huge = factor.is_Rational and max(abs(factor.p), factor.q).bit_length() > _MAX_BITS
        if is_huge or (factor.is_number and not _is_finite(factor)):
            raise place.error(NOT_FINITE)
    return expression


def _is_finite(number: sp.Expr) -> bool:
    """Tell whether a number is real and fits a float."""
    try:
        return math.isfinite(number)
    except (TypeError, OverflowError):
        return False

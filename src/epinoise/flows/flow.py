"""A flow between compartments, and the test of whether two rates have a common origin.

Equations do not say that the γI which I loses is the γI which R gains. The names of the parameters
are our main evidence for it, and these functions weigh that evidence.
"""

from dataclasses import dataclass
from itertools import product, starmap
from typing import NamedTuple

import sympy as sp


@dataclass(frozen=True)
class Flow:
    """A movement from `source` to `target` at the rate `constant` × `monomial`.

    None stands for the outside, as the source of births or the target of deaths. A flow with a
    negative rate corrects another: β(1 - M)SI is the two flows βSI and -βMSI from S to I.
    """

    source: sp.Symbol | None
    target: sp.Symbol | None
    constant: sp.Expr  # made of parameters, such as β/N
    monomial: sp.Expr  # made of states and time, such as S I
    is_certain: bool = True  # False if the gain is merely small enough to be part of the loss
    from_pool: bool = False  # the source has no equation, as S has none in β I (N - I)
    is_birth: bool = False  # these are born infected, in the place of susceptibles

    @property
    def rate(self) -> sp.Expr:
        """The amount that moves in a unit of time."""
        return self.constant * self.monomial

    @property
    def is_transfer(self) -> bool:
        """Whether both of its ends are compartments."""
        return None not in (self.source, self.target)


class Doubt(NamedTuple):
    """Another way to read the new infections. R0 warns if it would give another value."""

    state: sp.Symbol  # the infected compartment whose new infections are in doubt
    change: sp.Expr | None  # what to add to them; None if the equations do not say how much
    reason: str  # the reading that was taken, in words for the warning


def names_in(constant: sp.Expr) -> set[sp.Symbol]:
    """Return the parameters in the numerator of a constant: β for β/N."""
    return sp.numer(constant).free_symbols


def are_related(first: sp.Expr, second: sp.Expr) -> bool:
    """Tell whether one constant is the other times something, as pβ and β are.

    If one of them has no names to go by, their numbers must be equal but for the sign.
    """
    fewer, more = sorted((names_in(first), names_in(second)), key=len)
    if fewer:
        return fewer <= more
    return bool(abs(first.as_coeff_Mul()[0]) == abs(second.as_coeff_Mul()[0]))


def share_a_rate(first: sp.Expr, second: sp.Expr) -> bool:
    """Tell whether two sums of constants have a related pair of terms, as pγ and γ + μ have."""
    return any(starmap(are_related, product(sp.Add.make_args(first), sp.Add.make_args(second))))

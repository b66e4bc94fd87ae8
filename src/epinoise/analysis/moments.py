"""The equations of the moments of the uninfected, where finitely many of them close.

For a monomial m in the states, d E[m]/dt = E[L m], where L is Itô's generator. If the drifts and
the noises are affine in the states, L m is a polynomial of no higher degree than m. The moments
then solve a linear ODE, and the mean of a polynomial needs no density, however heavy its tails.

For example, dS = (1 - S) dt + σ S dB gives m1' = 1 - m1 and m2' = 2 m1 - (2 - σ²) m2.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from epinoise.analysis.attractors import subsystem
from epinoise.analysis.background import Background
from epinoise.analysis.steady_states import conservation_laws
from epinoise.flows.roles import Group
from epinoise.ode.rates import noise_matrix, sup_norm
from epinoise.symbolic.system import SymbolValues, System, evaluate, symbol
from epinoise.symbolic.terms import by_monomial

# Beyond these the algebra is taken to cost more than a simulation.
_MAX_DEGREE, _MAX_MOMENTS = 4, 80


class Moments(NamedTuple):
    """A linear ODE for some moments, and the mean of a polynomial in terms of them."""

    system: System  # its states are the moments
    mean: sp.Expr  # linear in them
    values: SymbolValues  # of all symbols, with the moments of a population that starts at rest


def moves_a_total(laws: np.ndarray, noises: np.ndarray) -> bool:
    """Does noise, as (state, noise), act on a total that the drift conserves, as (state, total)?"""
    return sup_norm(laws.T @ noises) > 1e-9 * sup_norm(noises)  # by more than rounding


def typical_sizes(system: System, values: SymbolValues) -> np.ndarray:
    """Return the size of each state in `values`, with 1 for a state that is 0."""
    return np.array([abs(values[x]) or 1.0 for x in system.states])


def moments_of(background: Background, part: System, polynomial: sp.Expr) -> Moments | None:
    """Return the moments of a `part` of the system that the mean of a polynomial needs.

    None if they do not close, or if a time average along a path need not tend to the mean. That is
    so where nothing pulls the noise back, or where it grows faster than its state.
    """
    values = background.values
    if (closed := _closure(background.system, part.states, polynomial)) is None:
        return None
    sizes = typical_sizes(part, values)

    def noise_at(factor: float) -> np.ndarray:
        point = factor * sizes * np.linspace(1, 2, len(sizes))  # uneven, so that nothing cancels
        return np.nan_to_num(noise_matrix(part, part.values_at(values, point)))

    outgrows = sup_norm(noise_at(1e12)) > 2e6 * sup_norm(noise_at(1e6))
    if outgrows or moves_a_total(conservation_laws(part, values, sizes), noise_at(1)):
        return None
    equations, mean, monomials = closed
    starts = zip(equations.states, evaluate(monomials, values), strict=True)
    return Moments(equations, mean, values | dict(starts))


@lru_cache
def _closure(
    system: System, group: Group, polynomial: sp.Expr
) -> tuple[System, sp.Expr, list[sp.Expr]] | None:
    """Apply the generator to each monomial that is needed, until no new one turns up.

    Returns the equations of the moments, the polynomial in their terms, and the monomial of each.
    """
    part = system.restricted(group).mapped(system.undelayed)
    names: dict[sp.Expr, sp.Symbol] = {}

    def in_moments(expression: sp.Expr, degree: int) -> sp.Expr | None:
        total = sp.S.Zero
        for monomial, constant in by_monomial(expression, group).items():
            if not monomial.is_polynomial(*group) or sp.total_degree(monomial, *group) > degree:
                return None
            if monomial != 1:
                constant *= names.setdefault(monomial, symbol(f"moment {len(names)}"))
            total += constant
        return total

    mean = in_moments(polynomial, _MAX_DEGREE)
    drifts: list[sp.Expr] = []
    while mean is not None and len(drifts) < len(names) <= _MAX_MOMENTS:
        monomial = list(names)[len(drifts)]
        change = part.generator(monomial)
        degree = sp.total_degree(monomial, *group)
        # Squares of noises must be multiplied out. A first moment has none, and may be long.
        if (drift := in_moments(change if monomial.is_Symbol else change.expand(), degree)) is None:
            return None
        drifts.append(drift)
    if mean is None or len(drifts) < len(names):
        return None
    states = tuple(names.values())
    constants = subsystem(system, group).parameters
    no_noise = ((),) * len(states)
    return System(states, constants, (), tuple(drifts), no_noise, signed=states), mean, list(names)

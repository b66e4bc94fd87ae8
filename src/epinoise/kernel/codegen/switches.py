"""Coefficients that switch at a given time, as β (t < 30) does at a lockdown.

A scheme looks at a coefficient only at the ends of a step, so it would move the switch to the
nearest of them. Instead, a factor that switches within a step takes its mean over that step, at
both ends. The switch then acts at its very time, on the grid or off it.
"""

from collections.abc import Callable, Collection
from functools import partial

import sympy as sp

from epinoise.kernel.codegen.sums import Sums
from epinoise.kernel.codegen.tape import START, STEP, Above, larger
from epinoise.symbolic.system import TIME, Switch, replace_in_time
from epinoise.symbolic.terms import by_monomial
from epinoise.symbolic.walks import parts_of, symbols_of

_ROUNDING = sp.Float(1e-9)  # a switch within this share of a step from either end is at that end
# Of a factor's values before and after a switch, and the share of the step that follows the switch.
Mean = Callable[[sp.Expr, sp.Expr, sp.Expr], sp.Expr]


def mean_drift(before: sp.Expr, after: sp.Expr, share: sp.Expr) -> sp.Expr:
    """Return the mean over the step, which gives a drift the right integral."""
    return before * (1 - share) + after * share


def mean_noise(before: sp.Expr, after: sp.Expr, share: sp.Expr) -> sp.Expr:
    """Return the root mean square, with the noise's sign, which gives the right variance."""
    size = sp.sqrt(mean_drift(before**2, after**2, share))
    return Above(0, before + after, -size, size)


def _switches_in(node: sp.Expr) -> list[sp.Expr]:
    """Return the switches in an expression that depend on time, in a fixed order."""
    switches = (each for each in parts_of(node, Switch) if TIME in symbols_of(each))
    return sorted(switches, key=sp.default_sort_key)


def averaged(
    expression: sp.Expr, mean: Mean, variables: Collection[sp.Symbol], sums: Sums
) -> sp.Expr:
    """Average over the step each factor that switches with time and has none of the `variables`."""

    def is_factor(node: sp.Expr) -> bool:
        return bool(_switches_in(node)) and symbols_of(node).isdisjoint(variables)

    def within(part: sp.Expr) -> sp.Expr:
        return replace_in_time(part, is_factor, partial(_mean_of, mean, sums.named))

    if not (switches := _switches_in(expression)):
        return expression
    if mean is mean_noise and len(switches) > 1:
        # σ₁I (t < T) + σ₂I (t ≥ T) must be one factor, to have one variance.
        groups = by_monomial(expression, variables).items()
        return sp.Add(*(within(size) * within(monomial) for monomial, size in groups))
    return within(expression)


def _mean_of(mean: Mean, named: Callable[[sp.Expr], sp.Expr], factor: sp.Expr) -> sp.Expr:
    """Return a factor's mean over the step, with its parts `named` so that they are computed once.

    A switch flips where its argument crosses 0, which is found by linear interpolation between
    the ends of the step. If several flip in one step, all are taken to flip with the first.
    """
    before, after, share = {}, {}, sp.S.Zero
    for switch in _switches_in(factor):
        first, last = (named(switch.args[0].xreplace({TIME: x})) for x in (START, START + STEP))
        before[switch], after[switch] = Above(first, 0, 1, 0), Above(last, 0, 1, 0)
        crossed = Above((before[switch] - after[switch]) ** 2, 0, last / (last - first), 0)
        share = named(larger(crossed, share))
    share = Above(_ROUNDING, share, 0, Above(share, 1 - _ROUNDING, 1, share))
    old, new = named(factor.xreplace(before)), named(factor.xreplace(after))
    return named(mean(old, new, named(share)))

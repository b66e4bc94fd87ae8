"""Writes each drift as a list of terms that does not depend on how the author spelled it.

Flows are found by matching terms between equations, so I(βS - γ) and βSI - γI must give the same
ones, and so must (βSI - γI - γI²)/(1 + I) and βSI/(1 + I) - γI. Multiplying out is not enough for
that, and is sometimes too much: 1 - exp(-aI) is one force of infection, not a gain and a loss.

Throughout, `varying` holds the states, their delayed values and time.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache
from itertools import chain, product
from math import prod
from typing import NamedTuple

import sympy as sp

from epinoise.symbolic.system import TIME, System
from epinoise.symbolic.terms import MAX_TERMS, at_zero, split_product
from epinoise.symbolic.walks import is_long_sum, symbols_of

# Budgets for algebra whose cost grows quickly. What is over one is left as it was written.
_MAX_DENOMINATOR = 40  # operations in a denominator that is factored or divided by
_MAX_POWER = 4  # of a bracket that is multiplied out, or inside a denominator that is factored
_MANY_GROUPS = 12  # if more groups share the births μN, N is not multiplied out for each
# Stands for "any value" of a variable. Unlike 1 or 1/2, it is unlikely to make a factor vanish.
_GENERIC = sp.Rational(37, 100)


class Term(NamedTuple):
    """One summand of a drift, as a constant times a monomial: -β/N times S I."""

    constant: sp.Expr  # a number times parameters
    monomial: sp.Expr  # a product of factors that vary

    @property
    def value(self) -> sp.Expr:
        """The summand as one expression."""
        return self.constant * self.monomial

    @property
    def is_loss(self) -> bool:
        """Whether it is written with a minus sign."""
        return bool(self.constant.as_coeff_Mul()[0] < 0)


@lru_cache
def canonical_terms(system: System) -> dict[sp.Symbol, tuple[Term, ...]]:
    """Return the terms of each state's drift.

    Products are multiplied out, common denominators are undone, and 1 - exp(u) is kept whole. So
    is a long sum that belongs to a single flow. A gain and a loss that are plain numbers stay
    apart, as they would with names: 0.3 I (1 - I) - 0.1 I has three terms.
    """
    varying = frozenset({*system.variables, TIME})
    unsigned = frozenset(x for x in system.variables if system.undelayed(x) not in system.signed)
    coarse = {
        state: _summands(drift, varying, unsigned, keeps_long_sums=True)
        for state, drift in zip(system.states, system.drift, strict=True)
    }
    whole = _single_flows(system, coarse, varying)
    found = {}
    for state, own in coarse.items():
        summands: list[sp.Expr] = []
        for summand in own:
            is_whole = not _long_sums(summand) or _split(summand, varying).monomial in whole
            summands += [summand] if is_whole else _summands(summand, varying, unsigned, False)
        summands = _with_saturations(summands, varying)
        summands = _with_saturations(_divided(_collected(summands), state, varying), varying)
        found[state] = tuple(_split(summand, varying) for summand in summands)
    return found


def _split(summand: sp.Expr, varying: frozenset) -> Term:
    """Make a Term of a product, by separating its constant factors from those that vary."""
    return Term(*split_product(summand, varying))


def powers_in(summand: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]]:
    """List the factors of a product as (base, exponent): S/N gives (S, 1) and (N, -1)."""
    return [factor.as_base_exp() for factor in sp.Mul.make_args(summand)]


def _long_sums(summand: sp.Expr) -> set[sp.Expr]:
    """Return the long sums that a product has in its numerator."""
    return {x for x, power in powers_in(summand) if is_long_sum(x) and not power.is_negative}


def _single_flows(
    system: System, summands: dict[sp.Symbol, tuple[sp.Expr, ...]], varying: frozenset
) -> set[sp.Expr]:
    """Find the monomials with a long sum Σ that stand for one flow, and so should stay whole.

    In a model of many groups, Σ is typically a shared force of infection or the whole population.
    Multiplied out, it would give the same flow in as many pieces as there are groups.
    """
    gainers: dict[sp.Expr, set[sp.Symbol]] = defaultdict(set)
    losers: dict[sp.Expr, set[sp.Symbol]] = defaultdict(set)
    for state, own in summands.items():
        for term in (_split(each, varying) for each in own if _long_sums(each)):
            (losers if term.is_loss else gainers)[term.monomial].add(state)
    monomials = {*gainers, *losers}
    whole = set()
    uninfected = set(system.states) - set(system.infected)
    for monomial in monomials:
        drained = varying.intersection(monomial.args if monomial.is_Mul else ()) - {TIME}
        is_passed_on = drained and gainers[monomial] and losers[monomial]  # S Σ, from S to I
        is_everyone = monomial.is_Add and varying.issuperset(monomial.args)  # as in births, μΣ
        if is_passed_on or (is_everyone and len(gainers[monomial] & uninfected) > _MANY_GROUPS):
            whole.add(monomial)
        for state in drained & losers[monomial] - uninfected:
            gains = {x for x in monomials if state in gainers[x]}
            if _long_sums(monomial) in map(_long_sums, gains):  # (N - I - R) Σ, without an S
                whole |= gains | {x for x in monomials if state in losers[x]}
    return whole


@lru_cache(maxsize=100_000)
def _summands(
    node: sp.Expr, varying: frozenset, unsigned: frozenset, keeps_long_sums: bool
) -> tuple[sp.Expr, ...]:
    """Multiply an expression out, without adding up like terms.

    `unsigned` holds the variables that cannot be negative. Denominators are factored, so that
    equal ones look alike.
    """

    def of(part: sp.Expr) -> tuple[sp.Expr, ...]:
        return _summands(part, varying, unsigned, keeps_long_sums)

    def multiplied(factors: tuple[sp.Expr, ...]) -> tuple[sp.Expr, ...]:
        """Multiply out a product, by taking one term of each factor in every way."""
        choices = [(x,) if keeps_long_sums and is_long_sum(x) else of(x) for x in factors]
        if prod(map(len, choices)) > MAX_TERMS:
            # The parameters and the states still come apart; the brackets stay.
            choices = [
                each if len(each) == 1 else (factor,)
                for factor, each in zip(factors, choices, strict=True)
            ]
        return tuple(sp.Mul(*choice) for choice in product(*choices))

    if node.is_Add:
        return tuple(each for part in node.args for each in of(part))
    if node.is_Mul:
        return multiplied(node.args)
    if isinstance(node, sp.Max | sp.Abs):  # max(I, 0) and |I| are I, unless I is signed
        for state in unsigned.intersection(node.args):
            if set(node.args) <= {state, -state, sp.S.Zero}:
                return (state,)
    if isinstance(node, sp.exp):  # exp(-μτ - aI) has a constant factor and one that varies
        return (sp.Mul(*map(sp.exp, of(node.exp))),)
    if node.is_Pow and node.base.is_Add and node.exp.is_Integer:
        if 0 < node.exp <= _MAX_POWER:
            return multiplied((node.base,) * int(node.exp))
        if node.exp < 0 and not varying.isdisjoint(symbols_of(node)):
            return (_factored(node.base, varying) ** node.exp,)
    return (node,) if node != 0 else ()


def _factored(denominator: sp.Expr, varying: frozenset) -> sp.Expr:
    """Factor a denominator into sums that are positive where the states are small.

    So K - I never appears as -(I - K), and the sign of a term says whether it is a gain or a loss.
    """
    is_steep = any(x.exp.is_Number and abs(x.exp) > _MAX_POWER for x in denominator.atoms(sp.Pow))
    if is_steep or sp.count_ops(denominator) > _MAX_DENOMINATOR:
        return denominator

    def is_backward(total: sp.Expr) -> bool:
        return total.as_independent(*varying, as_Add=True)[0].could_extract_minus_sign()

    return sp.Mul(*turned_factors(sp.factor(denominator), is_backward), evaluate=False)


def turned_factors(whole: sp.Expr, is_backward: Callable[[sp.Expr], bool]) -> list[sp.Expr]:
    """List the factors of a product, with -1 and K - I for each backward sum I - K among them."""
    factors = []
    for base, power in powers_in(whole):
        if base.is_Add and power.is_Integer and is_backward(base):
            factors.append(sp.S(-1) ** power)
            base = -base
        factors.append(base**power)
    return factors


def _collected(summands: list[sp.Expr]) -> list[sp.Expr]:
    """Add up like terms, the gains apart from the losses. Only exact opposites cancel.

    In 0.3 I - 0.1 I, the first may be infection and the second recovery, and R0 needs both.
    """
    sizes: dict[sp.Expr, list[sp.Expr]] = defaultdict(list)
    for summand in summands:
        number, rest = summand.as_coeff_Mul()
        if -number in sizes[rest]:
            sizes[rest].remove(-number)
        else:
            sizes[rest].append(number)
    return [
        _times(total, rest)
        for rest, numbers in sizes.items()
        for total in (sum(n for n in numbers if n > 0), sum(n for n in numbers if n < 0))
        if total
    ]


def _times(number: sp.Expr, rest: sp.Expr) -> sp.Expr:
    """Multiply by a number, but keep it outside a lone bracket, as SymPy would not."""
    return sp.Mul(number, rest, evaluate=False) if rest.is_Add and number != 1 else number * rest


def _denominators(summand: sp.Expr) -> set[sp.Expr]:
    """Return the factors that a product is divided by."""
    return {base for base, power in powers_in(summand) if power.is_Integer and power < 0}


def _divided(summands: list[sp.Expr], state: sp.Symbol, varying: frozenset) -> list[sp.Expr]:
    """Undo common denominators in the drift of `state`, by long division.

    For example, (bSI - gI - gI²)/(1 + I) becomes bSI/(1 + I) - gI.
    """
    denominators = list(map(_denominators, summands))
    short = {
        base
        for base in chain(*denominators)
        if base.is_Add and len(base.args) <= len(summands) <= MAX_TERMS and not is_long_sum(base)
    }
    common = short.intersection(*denominators)
    for base in sorted(short, key=sp.default_sort_key):
        if varying.isdisjoint(symbols_of(base)) or sp.count_ops(base) > _MAX_DENOMINATOR:
            continue
        for _ in range(len(summands)):
            over = [each for each in summands if base in _denominators(each)]
            simpler = _with_one_quotient(over, base, state, varying)
            # Dividing must save a term, or cost none if the whole drift is over this denominator.
            if simpler is None or len(simpler) > len(over) - (base not in common):
                break
            summands = _collected([each for each in summands if each not in over] + simpler)
    return summands


def _with_one_quotient(
    fractions: list[sp.Expr], base: sp.Expr, state: sp.Symbol, varying: frozenset
) -> list[sp.Expr] | None:
    """Do one step of the long division of `fractions` by their denominator, `base`.

    It takes out a multiple of `base` whose terms are all among the numerators, or returns None if
    there is none. Of several, it takes the one that leaves the fewest and most natural terms.
    """
    numerator = sp.Add(*(each * base for each in fractions))
    present = {term.as_coeff_Mul()[1] for term in sp.Add.make_args(numerator)}
    ways = []
    for term, part in product(sp.Add.make_args(numerator), base.args):
        whole = term / part
        multiple = [whole * each for each in base.args]
        if all(each.as_coeff_Mul()[1] in present for each in multiple):
            rest = sp.Add.make_args(numerator - sp.Add(*multiple))
            ways.append([whole, *(each / base for each in rest if each)])

    def is_unnatural(summand: sp.Expr) -> bool:
        """A compartment usually loses in proportion to itself, and gains through others."""
        term = _split(summand, varying)
        above = symbols_of(sp.numer(term.monomial))
        return state not in above if term.is_loss else above == {state}

    return min(ways, key=lambda way: (len(way), sum(map(is_unnatural, way))), default=None)


def _with_saturations(summands: list[sp.Expr], varying: frozenset) -> list[sp.Expr]:
    """Join m and -m exp(u) into the one term m (1 - exp(u)), and likewise with a power q^I."""

    def is_exponential(factor: sp.Expr) -> bool:
        """Tell whether a factor depends on the states, and is like exp(-aI) or q^I."""
        base, power = factor.as_base_exp()
        if power.is_Number or base in varying:
            return False
        return bool((symbols_of(factor) & varying) - {TIME})

    result = list(summands)
    for summand in summands:
        decay = sp.Mul(*filter(is_exponential, sp.Mul.make_args(summand)))
        if decay != 1 and summand in result and (plain := -summand / decay) in result:
            result.remove(summand)
            result.remove(plain)
            number, rest = plain.as_coeff_Mul()
            result.append(_times(number, rest * (1 - decay)))
    return result


@lru_cache(maxsize=100_000)
def vanishes_with(monomial: sp.Expr) -> frozenset[sp.Symbol]:
    """Return the variables of which each, by being 0, makes the monomial 0.

    For S I/(1 + A) these are S and I. For 1 - exp(-I - A) there are none.
    """
    if monomial.is_Mul:
        return frozenset().union(*map(vanishes_with, monomial.args))
    base, power = monomial.as_base_exp()
    if power.could_extract_minus_sign():
        return frozenset()
    if base.is_Symbol:
        return symbols_of(base)
    if is_long_sum(base) and not any(term.could_extract_minus_sign() for term in base.args):
        return frozenset.intersection(*map(vanishes_with, base.args))

    def vanishes(name: sp.Symbol) -> bool:
        others = dict.fromkeys(symbols_of(monomial) - {name}, _GENERIC)
        alone = monomial.xreplace(others)
        return alone != 0 and at_zero(alone, [name]) == 0

    return frozenset(filter(vanishes, symbols_of(monomial)))

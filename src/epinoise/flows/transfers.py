"""Pairs the losses and gains in the drift as flows from one compartment to another.

Only terms with the same monomial can pair. If I loses (γ + μ)I and R gains γI, then γI flows from
I to R, and the rest, μI, leaves the population. Where several pairings would fit, `_candidates`
has the order of preference. Whichever is taken, the flows add up to the drift.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
import sympy as sp
from sympy.utilities.iterables import connected_components, subsets

from epinoise.flows.canonical_terms import Term, canonical_terms, vanishes_with
from epinoise.flows.flow import Doubt, Flow, are_related, names_in, share_a_rate
from epinoise.flows.hidden_sources import take_births, take_from_pools
from epinoise.symbolic.system import TIME, System, evaluate
from epinoise.symbolic.walks import is_long_sum

_MAX_SUBSET = 8  # gains whose every subset is tried against a loss; n gains have 2^n subsets
_ROUNDING = 1e-9  # sizes that differ by less than this share are equal


@dataclass
class _Share:
    """What one state gains or loses of one monomial, less what has been paired so far."""

    state: sp.Symbol
    constant: sp.Expr = sp.S.Zero  # positive, for a loss too
    size: float = 0.0  # the value of the constant


class Sorted(NamedTuple):
    """The terms of a system, as far as they can be sorted without values."""

    flows: list[Flow]  # those with a hidden source
    unpaired: list[tuple[sp.Symbol, Term]]  # the other terms, each with its state
    doubts: list[Doubt]


def is_linear(system: System, monomial: sp.Expr) -> bool:
    """Tell whether a monomial is one variable, a long sum of them or 1, times functions of time."""
    factors = [each for each in sp.Mul.make_args(monomial) if system.states_in(each)]
    if len(factors) == 1 and is_long_sum(factors[0]):
        return all(is_linear(system, term) for term in factors[0].args)
    return sp.Mul(*factors).is_Atom


def can_drain(system: System, monomial: sp.Expr, state: sp.Symbol | None) -> bool:
    """Tell whether the monomial vanishes with the state, as the rate of a flow out of it should."""
    return any(system.undelayed(x) == state for x in vanishes_with(monomial))


@lru_cache
def sorted_terms(system: System) -> Sorted:
    """Take out the flows with a hidden source, and add up related terms among the rest.

    So βSI - uβSI becomes the one term (β - uβ) SI, whose sign the values will decide.
    """
    equations = {state: list(terms) for state, terms in canonical_terms(system).items()}
    from_pools, doubts = take_from_pools(system, equations)
    births, more_doubts = take_births(system, equations)
    unpaired = []
    for state, terms in equations.items():
        constants = defaultdict(list)
        for constant, monomial in terms:
            constants[monomial].append(constant)
        for monomial, listed in constants.items():
            links = [pair for pair in combinations(listed, 2) if are_related(*pair)]
            for group in connected_components((listed, links)):
                unpaired.append((state, Term(sp.Add(*group), monomial)))
    return Sorted(from_pools + births, unpaired, doubts + more_doubts)


@lru_cache(maxsize=256)
def flows(system: System, values: tuple[float, ...] | None = None) -> tuple[Flow, ...]:
    """Return flows that add up to the drift, at these values of `system.parameters`.

    Without values, the parameters count as small, positive and unlike each other. Then 1 - p is
    positive, and no two rates are equal by chance.
    """
    hidden, unpaired, _ = sorted_terms(system)
    typical = 0.01 * np.exp(np.sin(1.0 + np.arange(len(system.parameters))))
    # A parameter that is 0 counts as tiny, so that its flow is still there, with its direction.
    given = typical if values is None else np.where(values, values, 1e-30 * typical)
    sizes = evaluate(
        [term.constant for _, term in unpaired],
        dict(zip(system.parameters, np.transpose([given, typical]), strict=True)) | {TIME: [0, 0]},
    )
    # For each monomial, the losses by state and then the gains by state.
    shares: dict[sp.Expr, tuple[dict, dict]] = defaultdict(lambda: ({}, {}))
    for (state, term), (size, typical_size) in zip(unpaired, sizes.tolist(), strict=True):
        is_gain = (size if size and math.isfinite(size) else typical_size) > 0
        share = shares[term.monomial][is_gain].setdefault(state, _Share(state))
        share.constant += term.constant if is_gain else -term.constant
        share.size += abs(size)
    found = list(hidden)
    for monomial, (losses, gains) in shares.items():
        found += _paired(system, monomial, losses.values(), gains.values(), values is not None)
    return _netted(system, found)


def _is_part(gain: _Share, loss: _Share, gains: list[_Share]) -> bool:
    """Tell whether the names show that the gain comes out of the loss, as γ does out of γ + μ.

    So does pγ, if another of the `gains` is γ - pγ.
    """
    known = set(sp.Add.make_args(loss.constant))
    for other in gains:
        if other is not gain and not known.isdisjoint(sp.Add.make_args(other.constant)):
            known |= {-term for term in sp.Add.make_args(other.constant)}
    return any(term in known and names_in(term) for term in sp.Add.make_args(gain.constant))


def _adding_up(loss: _Share, gains: list[_Share]) -> Sequence[_Share]:
    """Find gains whose sizes add up to that of the loss: the set that ends first in `gains`."""
    tried = subsets(gains) if len(gains) <= _MAX_SUBSET else [gains]
    fitting = (
        subset
        for subset in tried
        if subset and math.isclose(sum(gain.size for gain in subset), loss.size, rel_tol=_ROUNDING)
    )
    return min(fitting, key=lambda subset: max(map(gains.index, subset)), default=())


def _may_be_part(gain: _Share, loss: _Share, has_values: bool) -> bool:
    """Tell whether a linear gain could come out of a loss, although nothing shows that it does.

    A plain number could, out of a larger one. So could pγ out of γ, if there are values to show
    that p is a fraction. A gain with names of its own, such as shedding kI, could not.
    """
    if gain.constant.is_number:
        return loss.constant.as_coeff_Add()[0] >= gain.constant
    return has_values and share_a_rate(gain.constant, loss.constant)


def _candidates(
    system: System,
    monomial: sp.Expr,
    losses: Collection[_Share],
    gains: Collection[_Share],
    has_values: bool,
) -> list[tuple[tuple, _Share, _Share, bool]]:
    """List the pairs that could be flows, as (rank, loss, gain, is_certain), the best first.

    A pair is certain if the names or the sizes show that the gain is part of the loss. A linear
    term is as often production (shedding, births) as movement, so such evidence comes first:

    1. A certain pair. If I loses 0.5 I, the deaths D gain 0.5 I and bacteria 0.2 I, then I → D.
    2. A target that is no counter. If I loses (γ + α)I, R gains γI and the counter of all removals
       gains (γ + α)I, then I → R, and the counter gets no more than the rest.
    3. A source that the term vanishes with. If S and I both lose γI, and R gains it, then I → R.
    4. Names before sizes. If I loses γI, R gains γI and bacteria kI, then I → R even if k = γ.
    5. Progression before recovery. If E loses 0.12 E, the infected I gain 0.1 E and the
       uninfected U gain 0.11 E, then E → I, and U's gain is births.
    6. The larger gain. If I loses 0.5 I, V gains 0.2 I and R 0.4 I, then I → R.

    A nonlinear term that one state loses and another gains is taken as movement in any case, so
    the question is only who moves:

    1. A target that is no counter. If S loses 0.3 SI, I gains 0.2 SI and the counter of
       exposures gains 0.3 SI, then S → I.
    2. A source that the term vanishes with. If V and S both lose βSI, and I gains it, then S → I.
    3. An uninfected source. If virus V and cells T both lose βTV, and I gains it, then T → I. It
       is a new infection, where V → I would be none.
    4. A certain pair. If S loses βSI, E gains βSI and A gains a larger qSI, then S → E.
    5. Progression before recovery. If I loses 0.3 IT, the infected J gain 0.2 IT and the
       uninfected T gain 0.25 IT, then J gets its full gain from I.
    6. The larger gain. If S loses 0.5 SI, E gains 0.2 SI and I 0.4 SI, then I gets its full gain.

    Ties go by the order of the equations. tests/flows/test_pairing.py has these twelve models.
    """
    linear = is_linear(system, monomial)
    pairs = []
    for loss in losses:
        if loss.state in system.counters:
            continue
        others = [gain for gain in gains if gain.state != loss.state]
        exact = _adding_up(loss, others)
        for gain in others:
            is_named = _is_part(gain, loss, others)
            is_certain = is_named or gain in exact
            drains = can_drain(system, monomial, loss.state)
            to_counter = gain.state in system.counters
            from_infected = loss.state in system.infected
            is_recovery = from_infected and gain.state not in system.infected
            if linear:
                if drains:
                    is_possible = is_certain or _may_be_part(gain, loss, has_values)
                else:  # only names can show it, or equal sizes of a constant term
                    is_possible = is_named or (is_certain and not system.states_in(monomial))
                if not is_possible:
                    continue
                rank = (not is_certain, to_counter, not drains, not is_named)
            else:
                rank = (to_counter, not drains, from_infected, not is_certain)
            pairs.append(((*rank, is_recovery, -gain.size), loss, gain, is_certain or not linear))
    return sorted(pairs, key=lambda pair: pair[0])


def _paired(
    system: System,
    monomial: sp.Expr,
    losses: Collection[_Share],
    gains: Collection[_Share],
    has_values: bool,
) -> list[Flow]:
    """Pair the gains of one monomial with its losses. What is left over is to or from outside."""
    # Counters come last, since `_adding_up` prefers the first gains.
    gains = sorted(gains, key=lambda gain: gain.state in system.counters)
    found = []
    for _, loss, gain, is_certain in _candidates(system, monomial, losses, gains, has_values):
        fits = gain.size <= loss.size * (1 + _ROUNDING)
        among_infected = {loss.state, gain.state} <= set(system.infected)
        # A gain larger than the loss is production, such as shedding; or it has several sources.
        may_split = not is_linear(system, monomial) and (len(losses) > 1 or not among_infected)
        if not (gain.constant and loss.constant and (fits or may_split)):
            continue
        moved = copy(gain if fits else loss)
        found.append(Flow(loss.state, gain.state, moved.constant, monomial, is_certain))
        for share in (loss, gain):
            share.constant -= moved.constant
            share.size -= moved.size
    found += [Flow(each.state, None, each.constant, monomial) for each in losses]
    found += [Flow(None, each.state, each.constant, monomial) for each in gains]
    return [flow for flow in found if flow.constant]


def _netted(system: System, found: list[Flow]) -> tuple[Flow, ...]:
    """Turn round the flows that only lessen an opposite one.

    Multiplied out, β(1 - M)SI looks like βSI from S to I and βMSI back. But it is one infection,
    and R0 must count it net. So the second becomes -βMSI from S to I.
    """
    pairs = {(flow.source, flow.target) for flow in found}
    result = []
    for flow in found:
        source = flow.source
        target = flow.target
        if flow.is_transfer and (target, source) in pairs:
            is_recovery = source in system.infected and target not in system.infected
            is_backward = is_recovery or not can_drain(system, flow.monomial, source)
            if is_backward and can_drain(system, flow.monomial, target):
                flow = replace(flow, source=target, target=source, constant=-flow.constant)
        result.append(flow)
    return tuple(result)

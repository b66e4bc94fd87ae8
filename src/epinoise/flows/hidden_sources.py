"""Finds infections whose source has no equation of its own, or does not show in their rate.

`transfers` pairs a gain with the loss that it comes from. Two common ways to write a model defeat
that: susceptibles that were eliminated, as in β I (N - I), and vertical transmission, where S
loses births at a rate that depends on I alone. Their terms are taken out of the equations first.

Rates may be plain numbers, with no names to tell them apart. Most special cases here are for that.
"""

from collections import defaultdict
from collections.abc import Collection
from itertools import product
from operator import attrgetter

import sympy as sp

from epinoise.flows.canonical_terms import Term, vanishes_with
from epinoise.flows.flow import Doubt, Flow, are_related, names_in
from epinoise.symbolic.system import System

Equations = dict[sp.Symbol, list[Term]]


def take_from_pools(system: System, equations: Equations) -> tuple[list[Flow], list[Doubt]]:
    """Remove the terms of infections such as β I (N - I - R), and return them as flows.

    Here S = N - I - R was eliminated, and we call that bracket a pool. Multiplied out, it is a
    gain βN·I and the losses β·I·I and β·I·R, none of which matches another equation. Call the
    factor in front of the bracket the force. The pool of an infected state X is recognised by:

    - its mark, a loss rate × force × X that no compartment gains;
    - its size, a gain rate × force × N, where N is a constant or an uninfected state.

    Its members, such as R, are the other terms with the same rate and force.
    """
    found: list[Flow] = []
    doubts: list[Doubt] = []
    everywhere = {(state, term) for state, terms in equations.items() for term in terms}

    def opposites(ignored: Collection[sp.Symbol]) -> set[Term]:
        """Return the terms that would match one in an equation that is not `ignored`."""
        return {Term(-term.constant, term.monomial) for x, term in everywhere if x not in ignored}

    matched = opposites(system.counters)
    lost_by_uninfected = opposites(system.counters.union(system.infected))
    for state in system.infected:
        by_monomial = sp.sift(equations[state], attrgetter("monomial"))
        by_force = defaultdict(list)
        for term in equations[state]:
            for x in vanishes_with(term.monomial):
                if system.undelayed(x) == state and (term.monomial / x).has(*system.carriers):
                    by_force[term.monomial / x].append(term)
        taken: list[Term] = []
        own_size = None  # of the pool whose force is the state itself, which is read first
        for force, terms in sorted(by_force.items(), key=lambda each: each[0] != state):
            marks = [
                term
                for term in terms
                if term.is_loss and term not in matched
                if not _is_crowding(system, state, term, everywhere)
            ]
            if not marks:
                continue
            rates = {
                term.constant
                for term in terms
                if any(are_related(term.constant, mark.constant) for mark in marks)
            }
            # The terms force × x for each variable x; the pool's size and members are among them.
            beside = [(x, t) for x in system.variables for t in by_monomial[force * x]]
            fixed_size = _pool_sizes(by_monomial[force], marks)
            varying_size = [
                term
                for x, term in beside
                if x not in system.carriers
                and -term.constant in rates
                and term not in lost_by_uninfected
            ]
            size = sp.cancel(-sum(term.constant for term in fixed_size) / sum(rates))
            is_plain = not any(map(names_in, rates))
            # In plain numbers, the loss I R may mark a pool that R infects, or one that holds R.
            is_member = is_plain and any(each.constant in rates for each in by_force.get(state, ()))
            if force == state:
                own_size = size
            elif is_member and size != own_size and not varying_size:
                continue
            if all(term.is_loss for term in fixed_size + varying_size):
                continue
            members = [
                term
                for x, term in beside
                if term.constant in rates
                or (
                    is_plain
                    and x not in system.carriers
                    and not force.has(x)
                    and _is_partly_immune(term, rates, equations[system.undelayed(x)])
                )
            ]
            taken += [term for term in fixed_size + varying_size + members if term not in taken]
            if force == state and not varying_size:
                doubts += _doubts(state, by_monomial[force], terms, size, rates)
        equations[state] = [term for term in equations[state] if term not in taken]
        found += [Flow(None, state, *term, from_pool=True) for term in taken]
    return found, doubts


def _is_partly_immune(term: Term, rates: set, own_terms: list[Term]) -> bool:
    """Tell whether a term is like the -0.8 V of a pool 1 - I - 0.8 V, with a leaky vaccine.

    If V gained by the contact, by one of its `own_terms`, it would be a predator instead.
    """
    share = term.constant / sum(rates)
    gains = any(each.monomial == term.monomial and not each.is_loss for each in own_terms)
    return bool(share.is_Number and 0 < share < 1) and not gains


def _is_crowding(system: System, state: sp.Symbol, mark: Term, everywhere: set) -> bool:
    """Tell whether a seeming mark is part of a death rate d N that the uninfected suffer too."""
    if names_in(mark.constant):
        return False  # the names already tell a pool from that
    return any(
        (state, Term(mark.constant, x * state)) in everywhere
        and any((x, Term(mark.constant, x * other)) in everywhere for other in (x, state))
        for x in system.states
        if x not in system.infected
    )


def _pool_sizes(terms: list[Term], marks: list[Term]) -> list[Term]:
    """Choose, among the terms in the force alone, those that are the rate times the pool's size.

    In β I (N - I) - γ I, that is βN·I and not -γ·I. Without names, the gains are chosen.
    """
    rates = [names_in(mark.constant) for mark in marks]
    if all(rates):
        return [term for term in terms if any(rate <= names_in(term.constant) for rate in rates)]
    gains = [term for term in terms if not term.is_loss]
    plain = [term for term in gains if not names_in(term.constant)] or gains
    return [
        term
        for term in terms
        if term in plain
        or (names_in(term.constant) and any(are_related(term.constant, g.constant) for g in plain))
    ]


def _doubts(
    state: sp.Symbol, terms: list[Term], quadratic: list[Term], size: sp.Expr, rates: set
) -> list[Doubt]:
    """Say what stays open where a state X is the force on its own pool.

    Then infection and the losses share the monomial X, whose terms are `terms`; those in X² are
    `quadratic`. A size that is no whole number suggests that the two were added up. A pair such
    as -aX + aX² may be deaths in a model of fractions, or a lower rate of infection.
    """
    if size.is_Number and not size.is_Integer:
        reason = f"the susceptibles are taken to be {float(size):.6g} - {state}"
        return [Doubt(state, None, reason)]
    changes = (-term.constant * size for term in quadratic if term.constant not in rates)
    lowered = [change for change in changes if Term(change, state) in terms]
    if lowered:
        change = sum(lowered) * state
        return [Doubt(state, change, f"{-change} is taken as a loss, not as less infection")]
    return []


def take_births(system: System, equations: Equations) -> tuple[list[Flow], list[Doubt]]:
    """Remove the terms of vertical transmission, and return them as flows.

    These are linear in an infected state, such as qμI, and an infected compartment gains exactly
    what an uninfected one loses. Authors differ on whether R0 should count them as new infections.
    We do not, and return the other reading as a doubt.
    """
    births = []
    doubts = []
    excluded = {*system.infected, *system.signed, *system.counters}
    for source, carrier in product(system.states, system.carriers):
        if source in excluded:
            continue
        losses = [term for term in equations[source] if term.monomial == carrier]
        for loss in losses:
            gain = Term(-loss.constant, carrier)
            target = next((x for x in system.infected if gain in equations[x]), None)
            # Births (1 - q)μI to the source have a term -qμI too, but it loses nothing.
            is_offset = any(
                not other.is_loss and are_related(other.constant, loss.constant) for other in losses
            )
            if not target or not loss.is_loss or is_offset:
                continue
            if any(term.monomial == carrier * target for term in equations[source]):
                continue  # the source is written as a pool, N - I
            equations[source].remove(loss)
            equations[target].remove(gain)
            births.append(Flow(source, target, *gain, is_birth=True))
            reason = f"{gain.value}, which {source} loses, is taken as births, not infections"
            doubts.append(Doubt(target, gain.value, reason))
    return births, doubts

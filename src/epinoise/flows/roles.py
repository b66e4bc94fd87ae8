"""Finds the roles of the states that the equations show without any values.

- `drivers` are no counts of people, but such things as a rate that wanders. They may be negative.
- `totals` are the groups whose sum has no noise, which the kernel keeps free of noise too.
- `closure` gives the states that must be empty for some others to stay empty.
"""

from collections.abc import Collection, Iterable
from functools import lru_cache
from itertools import compress, pairwise
from typing import NamedTuple

import sympy as sp
from sympy.utilities.iterables import connected_components

from epinoise.flows.canonical_terms import Term, canonical_terms, vanishes_with
from epinoise.flows.flow import Flow
from epinoise.flows.transfers import flows, is_linear
from epinoise.symbolic.system import System
from epinoise.symbolic.terms import at_zero, is_undefined, is_zero
from epinoise.symbolic.walks import parts_of, symbols_of

Group = tuple[sp.Symbol, ...]


def connected(states: Iterable[sp.Symbol], links: Iterable[tuple]) -> list[Group]:
    """Split `states` into the groups that the links join, each in the order of `states`.

    A link with an end that is not among them is ignored.
    """
    nodes = list(states)
    known = set(nodes)
    edges = [link for link in set(links) if known.issuperset(link)]
    groups = connected_components((nodes, edges))
    return [tuple(sorted(group, key=nodes.index)) for group in groups]


def independent_groups(system: System) -> list[Group]:
    """Split the states into groups that share no noise, and whose equations do not meet."""
    links = [(state, other) for state, inputs in system.inputs.items() for other in inputs]
    return connected(system.states, links + _sharing_noise(system))


def _sharing_noise(system: System) -> list[tuple]:
    """List links for `connected` that join the states on which one noise acts."""
    columns = zip(*system.diffusion, strict=True)
    return [pair for column in columns for pair in pairwise(compress(system.states, column))]


def _ends(some_flows: Iterable[Flow]) -> list[tuple]:
    """List the (source, target) of each flow, as links for `connected`."""
    return [(flow.source, flow.target) for flow in some_flows]


def _positive(names: Iterable[sp.Symbol]) -> dict[sp.Symbol, sp.Expr]:
    """Make stand-ins that SymPy knows to be positive, so that it can tell an expression's sign."""
    return {name: sp.Dummy(positive=True) for name in names}


def has_noise_at_zero(system: System, state: sp.Symbol, emptied: Collection[sp.Symbol]) -> bool:
    """Tell whether a Brownian noise still acts on the state where the `emptied` states are 0."""
    brownian = system.equations[state][1 : 1 + system.n_brownian]
    noises = (at_zero(system.undelayed(noise), emptied) for noise in brownian if noise)
    return any(noise != 0 and not is_undefined(noise) for noise in noises)


@lru_cache
def drivers(system: System) -> Group:
    """Return the states that may be negative although they are not listed in `signed`.

    An example is the x of dx = -θx dt + σ dB. A driver has noise that does not vanish at zero, no
    flow joins it to the hosts, and its equations still make sense below zero. A state that follows
    drivers and nothing else, and that they can push below zero, is a driver too.
    """
    listed = system.infected + system.signed
    noisy = [
        x
        for x in system.states
        if x not in listed and has_noise_at_zero(system, x, [x])
        if not (system.heeds_roots and _undefined_below_zero(system, x))
    ]
    if not noisy and not system.signed:
        return ()
    transfers = [
        flow
        for flow in flows(system)
        if flow.is_transfer
        and system.states_in(flow.monomial)
        and (flow.is_certain or flow.source not in noisy)
    ]
    infection = [flow for flow in transfers if not is_linear(system, flow.monomial)]
    hosts = {*system.infected, *(flow.source for flow in infection)}
    apart = [
        group for group in connected(system.states, _ends(transfers)) if hosts.isdisjoint(group)
    ]
    found = {
        x for group in apart for x in group if x in noisy and has_noise_at_zero(system, x, group)
    }
    candidates = [x for group in apart for x in group if x not in listed]
    for _ in candidates:  # each round adds those that follow the ones found so far
        signed = found.union(system.signed)
        found |= {
            x
            for x in candidates
            if (others := system.inputs[x] - {x}) and others <= signed and _can_be_pushed(system, x)
        }
    return tuple(state for state in system.states if state in found)


def _undefined_below_zero(system: System, state: sp.Symbol) -> bool:
    """Tell whether the equations show that the state is not meant to be negative.

    There are three signs of that: its root or logarithm is taken; its drift is a polynomial that
    would run away to -∞, as the logistic does; or it has an inflow at zero and a pole below it.
    """
    drift, *noises = map(system.undelayed, system.equations[state])
    above = _positive(system.parameters + system.states)
    below = above | {state: -above[state]}
    # A power that has a name may be whole, unless it shapes the state's own noise.
    roots = [x for x in system.parts(sp.Pow) if x.exp.is_number and x.exp % 1 != 0]
    roots += [x for g in noises for x in parts_of(g, sp.Pow) if not x.exp.is_number]
    inners = (system.undelayed(x.args[0]) for x in (*roots, *system.parts(sp.log)))
    if any(x.has(state) and sp.factor_terms(x).xreplace(below).is_negative for x in inners):
        return True
    if drift.is_polynomial(state):
        return bool(sp.degree(drift, state) > 1 and sp.LT(drift, state).xreplace(below).is_negative)
    bases = (x.base for x in parts_of(drift, sp.Pow) if x.exp.is_negative)
    poles = (x.xreplace(above).is_positive and not x.xreplace(below).is_positive for x in bases)
    return any(poles) and bool(at_zero(drift, [state]).xreplace(above).is_positive)


def has_vanishing_root(system: System, state: sp.Symbol, noise: sp.Expr) -> bool:
    """Tell whether a root in the noise can reach 0 at a positive state, as sqrt(1 - I) can."""
    for root in parts_of(noise, sp.Pow) if system.heeds_roots else ():
        if is_root(root) and state in symbols_of(root.base) and parts_of(root.base, sp.Add, sp.log):
            unsigned = symbols_of(root.base).difference(system.signed)
            if not root.base.xreplace(_positive(unsigned)).is_positive:
                return True
    return False


def is_root(node: sp.Expr) -> bool:
    """Tell whether the node is a power whose exponent may be a fraction and has no minus sign."""
    return node.is_Pow and not node.exp.is_integer and not node.exp.could_extract_minus_sign()


def _can_be_pushed(system: System, state: sp.Symbol) -> bool:
    """Tell whether the state's drift at zero can be negative, if the parameters are positive."""
    push = at_zero(system.undelayed(system.equations[state][0]), [state])
    return not push.xreplace(_positive(system.parameters)).is_nonnegative


@lru_cache
def totals(system: System) -> tuple[Group, ...]:
    """Return disjoint groups of compartments whose sum has no noise, such as S + I + R.

    The kernel steps each such sum by its own equation. Constant populations are chosen first,
    then others that flows join, then states that share a noise. A counter is in a group only as
    the place where a population ends up, like the R of a closed SIR.
    """
    if system.totals is not None:
        return system.totals
    unsigned = [state for state in system.states if state not in system.signed]
    living = [state for state in unsigned if state not in system.counters]
    links = _ends(flow for flow in flows(system) if system.states_in(flow.monomial))

    def cancels(group: Group, columns: Iterable[int]) -> bool:
        """Tell whether these columns of the equations, with 0 for the drift, sum to 0."""
        return all(is_zero(sp.Add(*(system.equations[x][j] for x in group))) for j in columns)

    noises = range(1, len(system.noises) + 1)
    populations = connected(living, links) + connected(unsigned, links)
    closed = [group for group in populations if len(group) > 1 and cancels(group, [0])]
    sharing_noise = _sharing_noise(system.restricted(living))
    groups: list[Group] = []
    for group in closed + populations + connected(living, sharing_noise):
        is_free = all(set(group).isdisjoint(other) for other in groups)
        if len(group) > 1 and is_free and cancels(group, noises):
            groups.append(group)
    return tuple(groups)


def closure(system: System, start: Iterable[sp.Symbol]) -> set[sp.Symbol] | None:
    """Add to `start` all states that feed it, so that the set stays empty once it is empty.

    The term βSI is fed by I, which brings it about, and not by S, which it drains. So in an SEIR
    model the closure of E is {E, I}. It is None if there is an inflow that never stops, or if the
    set would hold a signed state.
    """
    found = set(start)
    pending = sorted(found, key=system.place)
    while pending:
        for needs, fed_by in _feeds(system)[pending.pop()]:
            if needs.isdisjoint(found):
                if not fed_by:
                    return None
                pending += sorted(fed_by - found, key=system.place)
                found |= fed_by
    return None if found.intersection(system.signed) else found


class _Feed(NamedTuple):
    """The states that have to be empty for one term of a drift to be zero."""

    needs: set[sp.Symbol]  # the term is zero if any one of these is
    fed_by: set[sp.Symbol]  # or if all of these are; empty for an inflow such as Λ


@lru_cache
def _feeds(system: System) -> dict[sp.Symbol, list[_Feed]]:
    """Return the `_Feed` of each term by state, first the terms that leave the least choice."""
    terms = canonical_terms(system)

    def feed(term: Term) -> _Feed:
        """Work out which states bring one term about."""
        needs = system.states_in(*vanishes_with(term.monomial))
        # A factor such as 1 - exp(-I - A) vanishes only with several states together.
        factors = sp.Mul.make_args(term.monomial)
        above = (x for x in factors if not x.as_base_exp()[1].could_extract_minus_sign())
        joint = system.states_in(*above) - needs
        if joint and at_zero(system.undelayed(term.monomial), joint) == 0:
            return _Feed(needs, joint)
        drained = {
            x for x in needs for each in terms[x] if each.is_loss and each.monomial == term.monomial
        }
        # One cause is enough, and an infected one is preferred.
        causes = needs.difference(drained, system.signed) or needs
        ranked = sorted(causes, key=lambda x: (x not in system.infected, system.place(x)))
        return _Feed(needs, set(ranked[:1]))

    return {
        state: [feed(x) for x in sorted(own, key=lambda each: len(vanishes_with(each.monomial)))]
        for state, own in terms.items()
    }

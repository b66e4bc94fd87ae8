"""Coordinates in which an infection can fall by any factor, and come back.

Between two epidemics the infected may fall far below any absolute tolerance, and even below the
smallest float. Yet the depth of that trough decides when the next epidemic comes. So a group of
states that only feed each other, such as the E and I of one strain, is solved as the logarithm of
its total and the shares of its members. Those stay of moderate size.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import sympy as sp

from epinoise.flows.canonical_terms import canonical_terms
from epinoise.flows.roles import closure
from epinoise.symbolic.system import SymbolValues, System, evaluate
from epinoise.symbolic.terms import at_zero, is_undefined
from epinoise.symbolic.walks import symbols_of

# Below this level the equations are linear in a group, so they are evaluated at it instead.
_LINEAR_LEVEL = 1e-120


@lru_cache(maxsize=512)
def _sustaining(system: System, group: frozenset[sp.Symbol]) -> set[sp.Symbol]:
    """Find the states in the gains of a group. A lone infected compartment counts as its own."""
    if len(group) == 1 and group <= set(system.infected):
        return set(group)
    gains = [term for x in group for term in canonical_terms(system)[x] if not term.is_loss]
    return system.states_in(*(term.monomial for term in gains))


@lru_cache(maxsize=128)
def self_sustaining(system: System) -> list[set[sp.Symbol]]:
    """Find disjoint groups of states that only their own members feed, such as a strain's E and I.

    Smaller groups come first. Infected groups that overlap are joined, and any other group that
    overlaps an earlier one is left out.
    """
    terms = canonical_terms(system)
    closed = {x: closure(system, [x]) for x in system.states}
    sustained = [
        group for x, group in closed.items() if group and x in _sustaining(system, frozenset(group))
    ]
    groups: list[set[sp.Symbol]] = []
    for group in sorted(sustained, key=len):
        overlapping = [other for other in groups if other & group]
        if not overlapping or group <= set(system.infected):
            groups = [other for other in groups if other not in overlapping]
            groups.append(group.union(*overlapping))
    # A delayed loss can take a group through zero, where it has no logarithm.
    pasts = {delay.symbol for delay in system.delays}
    return [
        group
        for group in groups
        if not any(
            term.is_loss and pasts & symbols_of(term.monomial) for x in group for term in terms[x]
        )
    ]


@lru_cache(maxsize=128)
def _without(system: System, zeros: frozenset[sp.Symbol]) -> System:
    """Put 0 for some parameters, unless that leaves a drift undefined."""
    reduced = [at_zero(drift, zeros) for drift in system.drift]
    return system if any(map(is_undefined, reduced)) else replace(system, drift=tuple(reduced))


def groups_to_follow(system: System, values: SymbolValues) -> list[set[sp.Symbol]]:
    """List the self-sustaining groups that start above zero, and whose drift is linear when rare.

    Under a loss like √I a group ends in a finite time, where it has no logarithm.
    """

    def relative_drift(group: set[sp.Symbol], level: float) -> np.ndarray:
        """Give f/x with all members at one level. If f is linear, the level does not matter."""
        rare = system.with_past(values | dict.fromkeys(group, level))
        return evaluate(system.drift, rare)[system.mask(group)] / level

    # A coupling of 0 joins nothing.
    zeros = frozenset(x for x in system.parameters if np.all(values[x] == 0))
    return [
        group
        for group in self_sustaining(_without(system, zeros))
        if sum(values[x] for x in group) > 0
        and np.allclose(relative_drift(group, 1e-100), relative_drift(group, _LINEAR_LEVEL))
    ]


class Coordinates:
    """The change of variables between a state and the point that the solver moves.

    A point has one entry for each state, followed by one for each group. For a member x of a
    group, the entry is its share y of the group's total e^c, and other states are as they are.
    For a group, it is the change of c since the start. With the drift f, they move by
    c' = Σf/Σx and y' = f/e^c - c' y.
    """

    def __init__(self, system: System, groups: list[set[sp.Symbol]], state: np.ndarray) -> None:
        self.size = len(system.states)
        self._members = np.array([*map(system.mask, groups)], float).reshape(-1, self.size)
        self.is_share = self._members.sum(axis=0) > 0
        totals = self._members @ state
        self._first_logs = np.log(totals) @ self._members
        self._least_logs = np.where(self.is_share, np.log(_LINEAR_LEVEL), 0)
        self.start = np.append(
            state / np.where(self.is_share, totals @ self._members, 1), 0 * totals
        )

    def logs(self, point: np.ndarray) -> np.ndarray:
        """Give for each state the logarithm of its group's total; 0 if it is in no group."""
        return self._first_logs + point[self.size :] @ self._members

    def levels(self, logs: np.ndarray) -> np.ndarray:
        """Give the totals at which the drift is evaluated: the true ones, unless they are tiny."""
        return np.exp(np.maximum(logs, self._least_logs))

    def state(self, point: np.ndarray) -> np.ndarray:
        """Turn a point back into the model's state."""
        return point[: self.size] * np.exp(self.logs(point))

    def motion(self, point: np.ndarray, relative_drift: np.ndarray) -> np.ndarray:
        """Give the derivative of a point, from the drift divided by the `levels`."""
        shares = point[: self.size]
        growth = (self._members @ relative_drift) / (self._members @ shares)
        return np.concatenate([relative_drift - shares * (growth @ self._members), growth])

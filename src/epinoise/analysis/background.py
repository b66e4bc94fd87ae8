"""What a rare infection meets: the uninfected in the long run, at rest or in motion.

To first order a rare infection does not act on the uninfected, so they form a background with
dynamics of its own. `background_of` builds it in three steps:

1. Each function of time that has a limit, such as a lockdown, is replaced by that limit.
2. What is left of time, the seasons, is averaged, and the state of rest of the result is found.
3. From there, `Background` tells which states noise, seasons, regimes or a cycle keep moving.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy as sp

from epinoise.analysis.delays import DelayedMatrix
from epinoise.analysis.disease_free import Unsettled, free_part, rest, uninfected_start
from epinoise.analysis.linearisation import is_affine, linearised, relevant, uninfected
from epinoise.model.model import Model
from epinoise.ode import forcing
from epinoise.ode.integrator import Stalled
from epinoise.ode.rates import delay_lags, sup_norm
from epinoise.ode.solve import integrate
from epinoise.symbolic.errors import ModelError
from epinoise.symbolic.system import (
    TIME,
    WAVES,
    Switch,
    SymbolValues,
    System,
    evaluate,
    reach,
    replace_in_time,
    symbol,
)
from epinoise.symbolic.walks import parts_of, substitution, symbols_of

NEVER_THERE = 1e-200  # a share of time that is left of a regime to which the chain does not return
# The times at which a function is watched for a limit. They span any unit of time that a model
# may use, and each is about 12% above the last.
_AGES = np.append(0, np.geomspace(1e-9, 1e18, 560))
_SEASONS_IN_A_MEAN = 50  # of the slowest wave, where the waves have no common period
# Relative changes of a state, to see what depends on it. They are odd so as to meet no symmetry.
_PROBES = np.array([[0], [0.37], [1.9], [-0.9]])


def noises_of(system: System) -> tuple[sp.Expr, ...]:
    """Return the coefficients of the noises that are not 0."""
    return system.expressions[len(system.states) :]


@dataclass(frozen=True)
class Background:
    """A linearised system, with the values of its symbols where the uninfected rest on average."""

    model: Model
    system: System  # linear in the infected, and without what cannot reach them
    averaged: System  # the same with each function of time replaced by its mean
    start: SymbolValues  # where the uninfected set out
    values: SymbolValues  # where they come to rest in the averaged system; `start` if they cycle
    drifts: bool  # does the population grow or shrink for ever? Then `values` are far on its way.
    cycles: bool  # do they keep moving within bounds, even in the averaged system?
    period: float | None  # None if the equations do not repeat
    early: SymbolValues  # at t = 0, the rates that later change for good; empty if there are none

    @cached_property
    def times(self) -> np.ndarray:
        """Times that show all that the seasons and pulses do."""
        return _sample_times(self.system, self.values)

    @cached_property
    def _conditions(self) -> SymbolValues:
        """Arrays that pair each of the `times` with the mean regime, and with each regime."""
        regimes = [self.values]
        regimes += self.system.in_each_regime(self.values) if self.system.regimes else []
        count = len(self.times)
        switched = {x: np.repeat([own[x] for own in regimes], count) for x in self.system.switched}
        return switched | {TIME: np.tile(self.times, len(regimes))}

    @cached_property
    def regime_shares(self) -> np.ndarray:
        """The long-run share of time in each regime."""
        regimes = self.system.regimes
        assert regimes
        return regimes.limits(self.values)[regimes.start]

    @cached_property
    def varying(self) -> set[sp.Symbol]:
        """The uninfected states that noise, seasons, regimes or a cycle keep from resting."""
        others = uninfected(self.system).states
        if self.cycles:
            return set(others)
        moved = set()
        for state in others:
            drift, *noises = self._equation(state, {})
            if np.any(noises) or np.ptp(drift):
                moved.add(state)
        return reach(moved, lambda x: [other for other in others if self._follows(other, x)])

    def _equation(self, state: sp.Symbol, changes: SymbolValues) -> np.ndarray:
        """Evaluate the drift and the noises of a state in all conditions, with some changes."""
        parts = map(self.system.undelayed, self.system.equations[state])
        return evaluate(parts, self.values | self._conditions | changes)

    def _follows(self, state: sp.Symbol, leader: sp.Symbol) -> bool:
        """Does a state leave its rest with the leader? An empty R with R' = R (S - 2) does not."""
        if leader not in self.system.inputs[state]:
            return False
        centre = self.values[leader]
        sizes = self._equation(state, {leader: centre + (abs(centre) or 1) * _PROBES})
        return np.diff(np.nan_to_num(sizes), axis=1).any()

    @cached_property
    def _resting(self) -> list[sp.Symbol]:
        return [x for x in uninfected(self.system).states if x not in self.varying]

    @cached_property
    def moving(self) -> set[sp.Symbol]:
        """The symbols that are not constant: time, the varying states, the switched parameters."""
        return {TIME, *self.varying, *self.system.switched}

    def varies(self, *expressions: sp.Expr) -> bool:
        """Does any of the expressions keep changing in the long run?"""
        return bool(self.moving & symbols_of(sp.Tuple(*expressions)))

    def switches(self, *expressions: sp.Expr) -> bool:
        """Does any of the expressions change with the regime?"""
        return bool(self.system.switched & symbols_of(sp.Tuple(*expressions)))

    def is_switched(self, part: System) -> bool:
        """Do the equations of a part of the system, or its jumps, change with the regime?"""
        return self.switches(*part.expressions, *part.jump_rates.values())

    def is_random(self, part: System, values: SymbolValues) -> bool:
        """Do noise or regimes act on a part of the system?

        The noises are tried away from the state in `values`, where one may happen to vanish.
        """
        shifted = {x: 1.37 * values[x] or 1.0 for x in part.states}
        noises = evaluate(map(part.undelayed, noises_of(part)), values | shifted | self._conditions)
        return bool(noises.any()) or self.is_switched(part)

    def drivers(self, *expressions: sp.Expr) -> System:
        """Return the part of the system that varies and, directly or not, moves the expressions."""
        direct = self.system.states_in(*expressions) & self.varying
        return self.system.restricted(reach(direct, lambda x: self.system.inputs[x] & self.varying))

    def has_law(self, part: System) -> bool:
        """Can the long run of a part be had from its rest state and the period alone?"""
        is_unknown = self.cycles or self.drifts or delay_lags(part, self.values).any()
        return self.period is not None and not (part.states and is_unknown)

    @cached_property
    def in_motion(self) -> System:
        """The system with a parameter in the place of each state that rests, for a quicker run."""
        system = self.system
        if self.drifts:
            return system
        pasts = {d.symbol: d.state for d in system.delays if d.state in self._resting}
        moving = system.mapped(substitution(pasts)).restricted({*system.infected, *self.varying})
        return replace(moving, parameters=(*moving.parameters, *self._resting))

    @property
    def may_remember_its_start(self) -> bool:
        """Does a regime that passes act on uninfected whose equations are not linear?"""
        regimes = self.system.regimes
        others = uninfected(self.system)
        if not regimes or self.regime_shares[regimes.start] > NEVER_THERE:
            return False
        return self.is_switched(others) and not is_affine(others)

    def simplified(self, expression: sp.Expr) -> sp.Expr:
        """Drop delays and the states that stay empty, so that S/(S + R) no longer depends on S."""
        return self._emptied(self.system.undelayed(expression))

    @cached_property
    def _emptied(self) -> Callable[[sp.Expr], sp.Expr]:
        states = uninfected(self.system).states
        # In a drifting population, a state is also empty once it is far below the others and far
        # below its own start.
        least = 1e-20 * max(abs(self.values[x]) for x in states) if self.drifts else 0
        empty = (
            x for x in self._resting if abs(self.values[x]) <= min(least, 1e-9 * abs(self.start[x]))
        )
        return substitution(dict.fromkeys(empty, sp.S.Zero))

    def before_the_change(self) -> "Background":
        """Return the background as it would be if the rates of t = 0 lasted."""
        return _settled(self.model, self.system, uninfected_start(self.model) | self.early, {})


def _sample_times(system: System, values: SymbolValues) -> np.ndarray:
    """Return a grid over one period, or else over many seasons."""
    if not system.depends_on_time:
        return np.zeros(1)
    slowest = forcing.frequencies(system, values).min(initial=math.inf)
    span = forcing.period(system, values) or _SEASONS_IN_A_MEAN * math.tau / slowest or 1.0
    return forcing.resolving_grid(system, values, span)


def _with_constants(
    system: System, names: dict[sp.Expr, sp.Symbol], accepts: Callable[[sp.Expr], bool]
) -> System:
    """Put new parameters, the `names`, in the place of some of `forcing.time_parts`."""
    changed = system.mapped(
        lambda each: replace_in_time(each, accepts, lambda node: names.get(node, node))
    )
    return replace(changed, parameters=(*system.parameters, *names.values()))


def _without_transients(
    system: System, values: SymbolValues
) -> tuple[System, SymbolValues, SymbolValues, float]:
    """Put a parameter in the place of each function of time that has a limit.

    Returns that system, the new parameters at t = 0 and in the limit, and a time by which all
    of them have arrived.
    """

    def accepts(node: sp.Expr) -> bool:
        has_wave = any(wave.has(TIME) for wave in parts_of(node, *WAVES))
        return not (has_wave or system.states_in(node) or system.switched & symbols_of(node))

    nodes = forcing.time_parts(system, accepts)
    # A brief pulse falls between the ages, but what it did to the uninfected may last.
    alone = System((), system.parameters, (), nodes, ())
    end = 2 * sup_norm(forcing.landmarks(alone, values, _AGES[-1] ** 0.5))
    names: dict[sp.Expr, sp.Symbol] = {}
    early = {}
    late = {}
    for node, heights in zip(nodes, evaluate(nodes, values | {TIME: _AGES}), strict=True):
        ages = _AGES[np.isfinite(heights)]
        heights = heights[np.isfinite(heights)]
        # It has a limit if its last three values agree to nine digits.
        is_away = np.abs(heights - heights[-1:]) > 1e-9 * sup_norm(heights)
        if len(heights) > 3 and not is_away[-3:].any():
            names[node] = name = symbol(f"limit {len(names)}")
            is_zero = abs(heights[-1]) < 1e-12 * sup_norm(heights)
            early[name] = heights[0]
            late[name] = 0.0 if is_zero else heights[-1]
            end = max(end, 1.2 * sup_norm(ages[is_away]))  # which is past the next age
    return _with_constants(system, names, accepts), early, late, end


def _settled(model: Model, system: System, start: SymbolValues, early: SymbolValues) -> Background:
    """Average the seasons of a system without transients, and find where its uninfected rest."""
    averaged = system
    if system.depends_on_time:
        factors = forcing.time_factors(system)
        times = _sample_times(system, start)
        means = np.trapezoid(evaluate(factors, start | {TIME: times}), times) / times[-1]
        names = {factor: symbol(f"mean {index}") for index, factor in enumerate(factors)}
        averaged = _with_constants(system, names, lambda node: not system.states_in(node))
        start = start | dict(zip(names.values(), means, strict=True))
    found = None
    with suppress(Unsettled):
        found = rest(model, averaged, start)
    if found and not found.drifts and (others := uninfected(averaged)).delays:
        roots = DelayedMatrix.of(averaged, others.states, found.values).roots()
        # A root to the right of 0, by more than rounding: the delay makes them cycle.
        if roots.real.max() > 1e-9 * np.abs(roots).min(initial=1) + 1e-12 * sup_norm(roots):
            found = None
    values, drifts = found or (start, False)
    period = forcing.period(system, start)
    return Background(model, system, averaged, start, values, drifts, not found, period, early)


def _require_one_long_run(system: System, values: SymbolValues) -> None:
    """Refuse regimes whose long run depends on chance, or that move the seasons."""
    if not system.regimes:
        return
    limits = system.regimes.limits(values)
    own = limits[system.regimes.start]
    if sup_norm(limits[own > NEVER_THERE] - own) > 1e-9:
        raise ModelError(
            "There is no one invasion rate: the regimes can end up in different groups that they "
            "never leave. Set start to a regime of the group that you mean."
        )
    timings = system.parts(Switch, *WAVES, sp.exp, sp.tanh)
    if any(TIME in names and system.switched & names for names in map(symbols_of, timings)):
        raise ModelError(
            "The invasion rate needs the timing of seasons and steps to be the same in all "
            "regimes. Simulate the model instead."
        )


def background_of(model: Model) -> Background:
    """Return the background in the long run, or refuse a model that has no invasion rate."""
    system = relevant(linearised(model))
    start = uninfected_start(model)
    _require_one_long_run(system, start)
    if not system.depends_on_time:
        return _settled(model, system, start, {})
    lasting, early, late, end = _without_transients(system, start)
    free = free_part(model, system)
    if late and end and free.depends_on_time:
        # The uninfected live through the transients, and stop at the start of a season.
        season = forcing.period(lasting, start | late) or 1.0
        end = math.ceil(end / season) * season if lasting.depends_on_time else end
        with suppress(Stalled):
            reached = integrate(free, start, np.array([0, end])).tidied()[:, -1]
            start = system.with_past(free.values_at(start, reached))
    return _settled(model, lasting, start | late, early if early != late else {})

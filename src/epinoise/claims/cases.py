"""Many sets of values of one model, with what algebra and equilibria say of each.

A search for a counterexample looks at thousands of cases, far too many to build a `Model` for each.
So `Cases` evaluates the formulas of its `Family` on arrays, and finds all equilibria in one batch.
Every result has one entry a case along its first axis, and NaN where a case has no such quantity.
Each is computed when it is first asked for. Nothing is simulated here.
"""

from collections.abc import Callable, Collection
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from epinoise.analysis.attractors import subsystem
from epinoise.analysis.batched_equilibria import Equilibria, settled
from epinoise.analysis.disease_free import free_part, free_state, uninfected_start
from epinoise.analysis.equilibria import equilibria_of_drift
from epinoise.analysis.invasion import exact_invasion_rate
from epinoise.analysis.linearisation import drift_jacobians, linearised, require_autonomous
from epinoise.analysis.reproduction import r0, r0_of_cases
from epinoise.analysis.steady_states import without_zeros
from epinoise.claims.faces import Exit, exits, faces
from epinoise.claims.family import Family
from epinoise.model.model import Model
from epinoise.ode.rates import difference_jacobian, fastest_rates, noise_rates
from epinoise.symbolic.errors import ModelError, collected
from epinoise.symbolic.system import TIME, SymbolValues, System, at_state, evaluate, symbol

RARE = 1e-100  # a trace of infection, as a share of the population
_SMALL = 1e-9  # a share at which the infected are linear, and finite differences still see them
_LATE = sp.Float(1e9)  # a time by which a rate that changes once has done so


@dataclass(frozen=True, eq=False)
class Cases:
    """The cases of a `Family`: one row of `frame` each."""

    family: Family
    frame: pd.DataFrame  # a column for each value that varies; the others are the model's

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def system(self) -> System:
        return self.family.system

    @property
    def is_infected(self) -> np.ndarray:
        """For each state in order, whether it is an infected compartment."""
        return self.system.is_infected

    def part(self, chosen: np.ndarray | slice) -> "Cases":
        """Select some cases by a NumPy index, with all that is known of them already."""
        twin = Cases(self.family, self.frame.iloc[chosen].reset_index(drop=True))
        for name, known in vars(self).items():
            if isinstance(known, np.ndarray):
                vars(twin)[name] = known[chosen]
            elif isinstance(known, Equilibria):
                vars(twin)[name] = Equilibria(*(each[chosen] for each in known))
        return twin

    def changed(self, **changes: Any) -> "Cases":
        """Give the same cases with some fields of their family changed."""
        return Cases(replace(self.family, **changes), self.frame)

    def one_by_one(self) -> "Cases":
        """Give the same cases, each to be analysed by itself as a user's model would be."""
        return self.changed(is_one_by_one=True)

    def _without_noise(self) -> "Cases":
        """Switch the noise off in the equations as written, which R0 and I* are defined by.

        That changes the drift only of a model in Stratonovich's or in logarithmic form.
        """
        model = self.family.model._without_noise()
        return self if model is self.family.model else self.changed(model=model)

    @cached_property
    def without_seasons(self) -> "Cases":
        """The same cases with each wave at its mean of 0, and other rates as they end up."""
        system, model = self.system, copy(self.family.model)
        if not system.depends_on_time:
            return self
        waves = {wave: sp.S.Zero for wave in system.parts(sp.sin, sp.cos) if wave.has(TIME)}
        model._set(system=system.mapped(lambda x: x.xreplace(waves).xreplace({TIME: _LATE})))
        return self.changed(model=model, is_one_by_one=False)

    @cached_property
    def values(self) -> SymbolValues:
        """The value of every symbol, with the states at their initial values."""
        columns = {str(name): column.to_numpy() for name, column in self.frame.items()}
        known = at_state(self.system, self.family.model._values_with(columns))
        known |= {symbol(name): column for name, column in columns.items()}  # also t and I(t - τ)
        return {name: np.broadcast_to(value, len(self)) for name, value in known.items()}

    @cached_property
    def initial(self) -> np.ndarray:
        """The initial states, as (case, state)."""
        return self.system.point(self.values)

    def at(self, states: np.ndarray) -> SymbolValues:
        """Give the `values` with other states, which are (case, state)."""
        return self.system.values_at(self.values, states)

    @property
    def are_valid(self) -> np.ndarray:
        """Whether a `Model` would take each case.

        Values that follow from others may be what no model has: no number, a negative start, or a
        negative rate of jumps or of switches.
        """
        system, values = self.system, self.values
        found = np.ones(len(self), bool)
        for name in map(symbol, self.family.model._formulas):
            found &= np.isfinite(values[name])
            if name in system.states and name not in system.signed:
                found &= values[name] >= 0
        for own in system.in_each_regime(values):
            found &= (evaluate(system.jump_rates.values(), own) >= 0).all(axis=0)
        if system.regimes:
            rates = system.regimes.rates(values)
            found &= (rates * (1 - np.eye(rates.shape[-1])) >= 0).all(axis=(1, 2))
        return found

    @property
    def exit(self) -> Exit:
        """The strongest push out of the orthant."""
        return exits(self.system, faces(self.system), self.values, self.family.size)

    def each(self, function: Callable[[Model], object], width: int = 1) -> np.ndarray:
        """Apply a function to the model of each case, for a table (case, `width`) of numbers.

        Its warnings are dropped, and a case that it refuses gets NaN.
        """
        model, found = self.family.model, np.full((len(self), width), np.nan)
        for row, (_, values) in enumerate(self.frame.filter(list(model.values)).iterrows()):
            with suppress(ModelError), collected():
                found[row] = function(model.with_values(values.to_dict()))
        return found

    def _settled(self, part: System, start: np.ndarray) -> Equilibria:
        """Let the states of a `subsystem` come to rest. The other states stay at `start`."""
        moves, states = self.system.mask(part.states), start.copy()
        states[:, moves], eigenvalues = settled(part, self.at(start), start[:, moves])
        return Equilibria(states, eigenvalues)

    @cached_property
    def free(self) -> Equilibria:
        """The disease-free state, with the eigenvalues of the uninfected alone."""
        model = self.family.model
        try:
            linear = linearised(model, noise=False).without_counters
        except ModelError:
            return Equilibria(*np.full((2, *self.initial.shape), np.nan))
        start = self.system.point(uninfected_start(model, self.values))
        found = self._settled(free_part(model, linear), start)
        if self.family.is_one_by_one and not self.system.depends_on_time:
            found.states[:] = self.each(lambda case: [*free_state(case).values()], start.shape[1])
        return found

    @property
    def hosts_cycle(self) -> np.ndarray:
        """Whether the disease-free state is unstable even without infection."""
        return self.free.top > 0

    @cached_property
    def endemic(self) -> Equilibria:
        """The state that a large outbreak leads to; NaN if that is free of infection.

        The outbreak moves up to half of the hosts of the disease-free state into the infected
        compartments, which keeps the totals. A claim about the initial state starts from that.
        """
        system, start = self.system, self.initial
        if not self.family.has_own_starts:
            free = np.where(np.isnan(self.free.states), start, self.free.states)
            # An infected compartment that has no source keeps its initial value, or gets a seed.
            start = np.where(self.is_infected, np.maximum(start, 1e-3 * self.family.size), free)
            for column, source in self.family.sources.items():
                start[:, column] = free[:, source] / 2 / len(system.infected)
                start[:, source] -= start[:, column]
        found = self._settled(subsystem(system, frozenset(system.states) - system.counters), start)
        is_endemic = found.states[:, self.is_infected].sum(axis=1) > 0
        found.states[~is_endemic] = found.eigenvalues[~is_endemic] = np.nan
        return found

    @cached_property
    def highest(self) -> Equilibria:
        """The endemic state with most infected, which `I_star` and `return_rate` stand for.

        That is where a large outbreak leads without noise. With delays, or to confirm a failure, it
        takes `equilibria` case by case. A delay has eigenvalues without end, of which the rightmost
        are kept, one for each state.
        """
        require_autonomous(self.system.without_counters, "equilibria")
        plain, size = self._without_noise(), len(self.system.states)
        if not (self.family.is_one_by_one or self.system.delays):
            return plain.endemic

        def last(case: Model) -> list[float]:
            for each in reversed(equilibria_of_drift(case)):
                if each.endemic:
                    roots = np.sort(np.append(each.eigenvalues, np.full(size, -np.inf)))[-size:]
                    return [*each.state.values(), *roots.real, *roots.imag]
            return [np.nan]

        states, real, imaginary = np.hsplit(plain.each(last, 3 * size), 3)
        return Equilibria(states, real + 1j * imaginary)

    @cached_property
    def escapes(self) -> np.ndarray:
        """Whether the hosts die out anyway, or an infection invades and finds no endemic state."""
        if self.system.depends_on_time:
            return np.zeros(len(self), bool)
        hosts = list(self.family.sources.values())
        collapses = (self.free.states[:, hosts] == 0).all(axis=1) & bool(hosts)
        # Near the threshold an endemic state may be too small to find, so the growth must be clear.
        invades = (self.plain_rate > 1e-3 * self.speed) & ~self.hosts_cycle
        return collapses | (invades & np.isnan(self.endemic.top))

    @cached_property
    def r0(self) -> np.ndarray:
        """The basic reproduction number."""
        plain = self._without_noise()
        if self.family.is_one_by_one:
            return plain.each(r0)[:, 0]
        return r0_of_cases(plain.family.model, plain.at(plain.free.states))

    @cached_property
    def invasion(self) -> np.ndarray:
        """The exact invasion rate; NaN where it takes a simulation."""
        family = self.family
        if not family.exact_rate:
            return np.full(len(self), np.nan)
        if family.formula is not None and not family.is_one_by_one:
            at_rest = evaluate([family.formula], self.at(self.free.states))[0]
            return np.where(self.hosts_cycle, np.nan, at_rest)
        return self.each(lambda case: getattr(exact_invasion_rate(case), "value", np.nan))[:, 0]

    @cached_property
    def rare(self) -> np.ndarray:
        """The disease-free state, or else the initial one, with a trace of infection."""
        has_no_rest = np.isnan(self.free.states) | self.hosts_cycle[:, None]
        states = np.where(has_no_rest, self.initial, self.free.states)
        return np.where(self.is_infected, RARE * self.family.size, states)

    @cached_property
    def speed(self) -> np.ndarray:
        """The fastest rate near the disease-free state, which sets the unit of time."""
        return self.speed_at(self.rare)

    def speed_at(self, states: np.ndarray) -> np.ndarray:
        """Give the fastest rate at `states`, or near the disease-free state where those are NaN."""
        return fastest_rates(self.system, self.at(np.where(np.isnan(states), self.rare, states)))

    @cached_property
    def slowest_leak(self) -> np.ndarray:
        """The slowest rate when all compartments are of one size, such as that of rare deaths."""
        even = np.full(self.initial.shape, self.family.size / len(self.system.states))
        matrices = np.nan_to_num(drift_jacobians(self.system, self.at(even)), posinf=0, neginf=0)
        return np.abs(without_zeros(np.linalg.eigvals(matrices), 1e-13)).min(axis=1)

    def can_vanish(self, group: Collection[sp.Symbol]) -> np.ndarray:
        """Tell whether noise like a square root can take a group to 0 in a finite time.

        At a trace of the group, noise in proportion to it is of the order of the model's rates,
        while that of a square root, relative to the trace, is vastly more.
        """
        system, trace = self.system, RARE * self.family.size
        noises = [g for x in group for g in system.equations[x][1 : 1 + system.n_brownian]]
        states = self.initial * ~system.mask(group) + trace
        shares = evaluate(noises, self.at(states)) / trace
        return (np.abs(shares) > 1e4 * np.sqrt(self.speed)).any(axis=0)

    def _when_rare(self, column: int, factor: np.ndarray | float = 1.0) -> np.ndarray:
        """Linearise the infected, as (case, row, column), with the uninfected times a `factor`.

        Column 0 of the equations is the drift, and the others are the noises.
        """
        system = self.system
        states = np.where(self.is_infected, _SMALL * self.family.size, self.rare * np.c_[factor])
        rows = [system.equations[x][column] for x in system.infected]
        return difference_jacobian(system, rows, self.at(states), system.infected)

    @cached_property
    def rates_when_rare(self) -> np.ndarray:
        """The real parts of the eigenvalues of the infected without noise, in rising order."""
        if not self.system.infected:
            return np.zeros((len(self), 1))
        return np.sort(np.linalg.eigvals(self._when_rare(0)).real)

    @property
    def plain_rate(self) -> np.ndarray:
        """The rate at which a rare infection grows without noise."""
        return self.rates_when_rare[:, -1]

    @cached_property
    def rough_invasion(self) -> np.ndarray:
        """An estimate of the invasion rate, good for telling where to look.

        For dx = Ax dt + Σ G_k x dB_k with small noise it is λ - Σ(u G_k v)²/2, where λ is the top
        eigenvalue of A, and u and v are its left and right eigenvectors. We average that over
        the uninfected at one standard deviation below and above their rest.
        """
        system, rows = self.system, np.arange(len(self))
        noises = [
            self._when_rare(column) * np.sqrt(intensity)[:, None, None]
            for column, intensity in enumerate(evaluate(system.intensities, self.values), start=1)
            if any(system.equations[x][column] for x in system.infected)
        ]
        # The cap keeps the uninfected positive.
        deviation = np.sqrt(np.minimum(np.nan_to_num(self.host_variance) / 2, 0.8))
        total = np.zeros(len(self))
        for factor in (1 - deviation, 1 + deviation):
            roots, right = np.linalg.eig(self._when_rare(0, factor))
            # The small shift is for equal eigenvalues, whose eigenvectors may coincide.
            left = np.linalg.inv(right + 1e-12 * np.eye(len(system.infected)))
            top = roots.real.argmax(axis=1)
            total += roots[rows, top].real
            for noise in noises:
                total -= (left @ noise @ right)[rows, top, top].real ** 2 / 2
        return total / 2

    @cached_property
    def host_variance(self) -> np.ndarray:
        """Roughly how far noise and regimes move the uninfected, as a relative variance.

        A noise g on X adds (g/X)² over the slowest rate of return, which is twice the variance of
        an Ornstein-Uhlenbeck process. A regime adds the square of the relative distance to its
        own equilibrium, up to a quarter.
        """
        system, values = self.system, self.at(np.where(self.is_infected, 0, self.rare))
        hosts = [x for x in system.states if x not in system.infected]
        shares = [
            g * sp.sqrt(intensity) / (1 if x in system.signed else x)
            for x in hosts
            for g, intensity in zip(system.equations[x][1:], system.intensities, strict=True)
        ]
        variance = np.nansum(evaluate(shares, values) ** 2, axis=0) / self.free.slowest
        for own in system.in_each_regime(values) if system.regimes else ():
            pulls = evaluate([system.equations[x][0] / x for x in hosts], own)
            variance += np.minimum(np.nansum(pulls**2, axis=0) / self.free.slowest**2, 0.25)
        return variance

    @cached_property
    def log_variance(self) -> np.ndarray:
        """The variance that the logarithm of a rare infection gains in a unit of time."""
        rates = noise_rates(self.system, self.at(self.rare))
        return rates[:, self.is_infected].max(axis=1, initial=0)

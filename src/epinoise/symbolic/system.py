"""The equations of a model as SymPy expressions, and how to turn such expressions into numbers.

A `System` is what the parser makes of a model's text. It has no values, so whatever is derived
from it, such as flows or a compiled kernel, is cached by the system and serves all values.
`evaluate` puts values in, for one case or for arrays of them.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import sympy as sp

from epinoise.symbolic.numeric import numeric
from epinoise.symbolic.walks import parts_of, substitution, symbols_of


def symbol(name: str) -> sp.Symbol:
    """Return the symbol of a name. SymPy tells real symbols from others, so all are made here."""
    return sp.Symbol(name, real=True)


TIME = symbol("t")
WAVES = (sp.sin, sp.cos, sp.tan, sp.cot)  # the periodic functions
# Squaring this often takes a Markov chain through 2^80 steps, which is its long run even if
# its rates differ by twenty orders of magnitude.
_SQUARINGS = 80
_ROUNDING = 1e-12  # an eigenvalue under this share of the largest one is taken for 0
Node = TypeVar("Node")
# Numbers, or arrays of them with one entry a case. Users give names, and algebra needs symbols.
NamedValues = Mapping[str, Any]
SymbolValues = dict[sp.Symbol, Any]


class Delay(NamedTuple):
    """A state as it was a fixed time ago, such as I(t - τ)."""

    symbol: sp.Symbol  # stands for I(t - τ) in the equations
    state: sp.Symbol  # I
    lag: sp.Expr  # τ, in the parameters


class Switch(sp.Function):
    """Heaviside's step: Switch(x, at_zero) is 1 for x > 0, 0 for x < 0, and `at_zero` at 0.

    Unlike SymPy's `Heaviside` it has the derivative 0, so no Dirac delta gets into a Jacobian.
    """

    is_nonnegative = is_real = True
    _imp_ = staticmethod(np.heaviside)

    @classmethod
    def eval(cls, x: sp.Expr, at_zero: sp.Expr) -> sp.Expr | None:
        return sp.Heaviside(x, at_zero) if x.is_Number and x.is_finite else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        return rf"\mathrm{{step}}\left({printer._print(self.args[0])}\right)"


class Jump(NamedTuple):
    """A Poisson counter, at whose events some states jump."""

    noise: str  # its differential, such as "dJ"
    rate: sp.Expr  # the mean number of events in a unit of time


class Regimes(NamedTuple):
    """A Markov chain in continuous time that switches some parameters between sets of values."""

    generator: tuple[tuple[sp.Expr, ...], ...]  # entry (i, j) is the rate from regime i to j
    names: tuple[sp.Symbol, ...]  # the parameters that switch
    values: tuple[tuple[sp.Expr, ...], ...]  # a row for each regime, a column for each name
    start: int  # the regime at time 0

    def rates(self, values: SymbolValues) -> np.ndarray:
        """Return the generator Q as numbers, with the axes (*those of the values, from, to).

        The diagonal is worked out from the other entries, so that each row sums to 0.
        """
        count = len(self.generator)
        entries = np.moveaxis(evaluate(sum(self.generator, ()), values), 0, -1)
        leaving = entries.reshape(*entries.shape[:-1], count, count) * (1 - np.eye(count))
        return leaving - np.eye(count) * leaving.sum(axis=-1, keepdims=True)

    def limits(self, values: SymbolValues) -> np.ndarray:
        """Return the long-run share of time in each regime (last axis), from each starting regime.

        The matrix 1 + Q/(2q), with q the fastest rate, is a chain in discrete time with the same
        long run. It is squared again and again. That subtracts nothing, so even a rare regime
        comes out right, and it serves a chain whose long run depends on its start.
        """
        rates = self.rates(values)
        fastest = np.abs(rates).max(axis=(-2, -1), keepdims=True)
        chances = np.eye(len(self.generator)) + rates / (2 * fastest + 1e-300)
        for _ in range(_SQUARINGS):
            chances = chances @ chances
            chances /= chances.sum(axis=-1, keepdims=True)
        return chances

    def means(self, values: SymbolValues) -> SymbolValues:
        """Return the long-run mean of each parameter that switches."""
        shares = np.moveaxis(self.limits(values)[..., self.start, :], -1, 0)
        table = np.array([evaluate(row, values) for row in self.values])
        means = (shares[:, None] * table).sum(axis=0)
        return dict(zip(self.names, means, strict=True))

    def mixing(self, values: SymbolValues) -> np.ndarray:
        """Return the slowest rate at which the chain forgets its start; inf if it never moves.

        That is the spectral gap: the least positive real part among the eigenvalues of -Q.
        """
        speeds = -np.linalg.eigvals(self.rates(values)).real
        is_positive = speeds > _ROUNDING * speeds.max(axis=-1, keepdims=True, initial=0)
        return np.where(is_positive, speeds, np.inf).min(axis=-1)


@dataclass(frozen=True)
class System:
    """The equations dX_i = drift[i] dt + Σ_j diffusion[i][j] dM_j, in Itô's sense.

    Each M_j has mean zero: the Brownian motions come first, then compensated Poisson counters.
    So the drift includes the mean effect of the jumps.
    """

    states: tuple[sp.Symbol, ...]
    parameters: tuple[sp.Symbol, ...]
    noises: tuple[str, ...]  # the differentials dM_j, such as "dB1" and "dJ"
    drift: tuple[sp.Expr, ...]
    diffusion: tuple[tuple[sp.Expr, ...], ...]  # a row for each state, a column for each noise
    delays: tuple[Delay, ...] = ()
    infected: tuple[sp.Symbol, ...] = ()
    signed: tuple[sp.Symbol, ...] = ()  # the states that may be negative
    # The next three let an ensemble of an earlier release rerun; see engine/earlier_releases.py.
    totals: tuple[tuple[sp.Symbol, ...], ...] | None = None  # None: those that the flows give
    is_written_out: bool = False  # does the kernel multiply out even the long sums?
    heeds_roots: bool = True  # is it known that what is under a root cannot pass below zero?
    jumps: tuple[Jump, ...] = ()
    regimes: Regimes | None = None

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """The hash is kept, since a system is the key of many caches and may be large."""
        return hash(tuple(self.__getstate__().values()))

    def __getstate__(self) -> dict[str, object]:
        """Pickle the fields without what is cached, since another process hashes differently."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def variables(self) -> tuple[sp.Symbol, ...]:
        """The states, followed by the symbols of their delayed values."""
        return (*self.states, *(delay.symbol for delay in self.delays))

    @cached_property
    def expressions(self) -> tuple[sp.Expr, ...]:
        """All drifts, followed by the entries of the diffusion that are not 0."""
        return (*self.drift, *(entry for row in self.diffusion for entry in row if entry))

    @cached_property
    def jump_rates(self) -> dict[int, sp.Expr]:
        """The rate of each Poisson counter, by its index among the noises."""
        rates = dict(self.jumps)
        return {index: rates[name] for index, name in enumerate(self.noises) if name in rates}

    @property
    def n_brownian(self) -> int:
        """The number of Brownian motions."""
        return len(self.noises) - len(self.jump_rates)

    @property
    def has_events(self) -> bool:
        """Whether the system has jumps or regimes."""
        return bool(self.jump_rates or self.regimes)

    @cached_property
    def intensities(self) -> list[sp.Expr]:
        """The variance of each noise in a unit of time: 1 if it is Brownian, and else its rate."""
        return [self.jump_rates.get(index, sp.S.One) for index in range(len(self.noises))]

    @cached_property
    def switched(self) -> frozenset[sp.Symbol]:
        """The parameters whose value depends on the regime."""
        return frozenset(self.regimes.names if self.regimes else ())

    def in_each_regime(self, values: SymbolValues) -> list[SymbolValues]:
        """Complete the values with the switched parameters, once for each regime.

        A system without regimes counts as having one.
        """
        if not self.regimes:
            return [values]
        tables = (evaluate(row, values) for row in self.regimes.values)
        return [values | dict(zip(self.regimes.names, row, strict=True)) for row in tables]

    def drift_between_jumps(self, state: sp.Symbol) -> sp.Expr:
        """Return the drift of a state less the mean effect of its jumps, Σ rate × size."""
        row = self.equations[state]
        return row[0] - sp.Add(*(rate * row[1 + j] for j, rate in self.jump_rates.items()))

    def log_drift(self, growth: sp.Expr, shares: Iterable[sp.Expr]) -> sp.Expr:
        """Return the drift of ln X by Itô's formula, where dX = X (growth dt + Σ g_j dM_j).

        `shares` are the g_j. A Brownian motion lowers the growth by g²/2, and a counter with the
        rate ν lowers it by ν (g - ln(1 + g)).
        """
        losses = [
            self.jump_rates[j] * (g - sp.log(1 + g)) if j in self.jump_rates else g**2 / 2
            for j, g in enumerate(shares)
            if g
        ]
        return growth - sp.Add(*losses)

    def generator(self, function: sp.Expr) -> sp.Expr:
        """Apply Itô's generator L to a function V of time and the state, within one regime.

            LV = V_t + f·V_x + ½ tr(Gᵀ V_xx G) + Σ_j ν_j (V(x + h_j) - V(x))

        LV is the drift of V(t, X). Here f is the drift between jumps, G the Brownian part of the
        diffusion, and h_j the jump of the counter with the rate ν_j. The first three terms are as
        in the bundled paper elkoufi2018.
        """
        change = function.diff(TIME)
        present = [x for x in self.states if function.has(x)]
        for x in present:
            change += self.drift_between_jumps(x) * function.diff(x)
            for y in present:
                rows = (self.equations[each][1 : 1 + self.n_brownian] for each in (x, y))
                change += sp.Add(*map(sp.Mul, *rows)) * function.diff(x, y) / 2
        for j, rate in self.jump_rates.items():
            after = function.xreplace({x: x + self.equations[x][1 + j] for x in present})
            change += rate * (after - function)
        return change

    def parts(self, *kinds: type) -> frozenset[sp.Expr]:
        """Return the subexpressions of these types, from all equations."""
        return parts_of(sp.Tuple(*self.expressions), *kinds)

    @cached_property
    def depends_on_time(self) -> bool:
        """Whether t itself appears in any equation."""
        return TIME in symbols_of(sp.Tuple(*self.expressions))

    @cached_property
    def carriers(self) -> tuple[sp.Symbol, ...]:
        """The infected states, and the symbols of their delayed values."""
        infected = set(self.infected)
        return tuple(x for x in self.variables if self.undelayed(x) in infected)

    @cached_property
    def equations(self) -> dict[sp.Symbol, tuple[sp.Expr, ...]]:
        """For each state, its drift followed by its row of the diffusion."""
        rows = zip(self.states, self.drift, self.diffusion, strict=True)
        return {state: (drift, *noises) for state, drift, noises in rows}

    @cached_property
    def inputs(self) -> dict[sp.Symbol, set[sp.Symbol]]:
        """For each state, the states that its equation depends on, now or with a delay."""
        return {state: self.states_in(*parts) for state, parts in self.equations.items()}

    @cached_property
    def counters(self) -> frozenset[sp.Symbol]:
        """The uninfected states that only accumulate, such as all cases so far.

        No equation depends on them, not even their own, except those of other counters.
        """
        needed, infected = set(self.states), set(self.infected)
        while (fewer := infected.union(*map(self.inputs.__getitem__, needed))) < needed:
            needed = fewer
        return frozenset(self.states) - needed

    def states_in(self, *expressions: sp.Expr) -> set[sp.Symbol]:
        """Return the states that the expressions depend on, now or with a delay."""
        names = set().union(*(symbols_of(each) for each in expressions if each))
        names |= {delay.state for delay in self.delays if delay.symbol in names}
        return self.equations.keys() & names

    @cached_property
    def place(self) -> Callable[[sp.Symbol], int]:
        """A function that gives the index of a state."""
        return {state: index for index, state in enumerate(self.states)}.__getitem__

    def mask(self, chosen: Collection[sp.Symbol]) -> np.ndarray:
        """For each state in order, whether it is among the `chosen`."""
        return np.array([state in chosen for state in self.states], bool)

    @cached_property
    def is_signed(self) -> np.ndarray:
        """For each state in order, whether it may be negative."""
        return self.mask(self.signed)

    @cached_property
    def is_infected(self) -> np.ndarray:
        """For each state in order, whether it is an infected compartment."""
        return self.mask(self.infected)

    def point(self, values: SymbolValues) -> np.ndarray:
        """The states in `values` as a vector, or as (case, state) if each has one entry a case."""
        return np.array([values[state] for state in self.states], float).T

    def values_at(self, values: SymbolValues, point: np.ndarray) -> SymbolValues:
        """The `values` with the states at `point`, now and in the past. It undoes `point`."""
        return self.with_past(values | dict(zip(self.states, point.T, strict=True)))

    def with_past(self, values: SymbolValues) -> SymbolValues:
        """The `values` with each delayed state, such as I(t - τ), equal to the present one."""
        return values | {delay.symbol: values[delay.state] for delay in self.delays}

    @cached_property
    def without_counters(self) -> "System":
        """The equations of the states that can come to rest: all but the `counters`."""
        return self.restricted(set(self.states) - self.counters)

    @cached_property
    def undelayed(self) -> Callable[[sp.Expr], sp.Expr]:
        """A function that puts each state for its delayed values, as I for I(t - τ)."""
        return substitution({delay.symbol: delay.state for delay in self.delays})

    def mapped(self, change: Callable[[sp.Expr], sp.Expr]) -> "System":
        """Return the system with `change` applied to every drift, and every noise that is not 0."""
        diffusion = tuple(tuple(g and change(g) for g in row) for row in self.diffusion)
        return replace(self, drift=tuple(map(change, self.drift)), diffusion=diffusion)

    def restricted(self, kept: Collection[sp.Symbol]) -> "System":
        """Return the equations of some states alone, with the noises and delays that they use.

        Other states may still appear in them, and then need values like parameters.
        """
        kept = frozenset(kept)
        states = tuple(state for state in self.states if state in kept)
        rows = [self.equations[state] for state in states]
        columns = [j for j in range(len(self.noises)) if any(row[1 + j] for row in rows)]
        used = set().union(*(symbols_of(part) for row in rows for part in row if part))
        return System(
            states=states,
            parameters=self.parameters,
            noises=tuple(self.noises[j] for j in columns),
            drift=tuple(row[0] for row in rows),
            diffusion=tuple(tuple(row[1 + j] for j in columns) for row in rows),
            delays=tuple(delay for delay in self.delays if delay.symbol in used),
            infected=tuple(state for state in self.infected if state in kept),
            signed=tuple(state for state in self.signed if state in kept),
            jumps=self.jumps,
            regimes=self.regimes,
        )


def reach(start: Iterable[Node], neighbours: Callable[[Node], Iterable[Node]]) -> set[Node]:
    """Return all nodes of a graph that can be reached from those in `start`, these included."""
    found = fresh = set(start)
    while fresh := {other for each in fresh for other in neighbours(each)} - found:
        found |= fresh
    return found


def evaluate(expressions: Iterable[sp.Expr], values: SymbolValues) -> np.ndarray:
    """Compute the expressions at the values, as an array with one row for each expression.

    Values may be arrays, which are broadcast. What is undefined is NaN or inf, without a warning.
    """
    with np.errstate(all="ignore"):
        rows = numeric(tuple(expressions), tuple(values))(*values.values())
    shapes = {np.shape(value) for value in values.values() if not isinstance(value, float)}
    result = np.empty((len(rows), *np.broadcast_shapes(*shapes)))
    for index, row in enumerate(rows):
        result[index] = row
    return result


def at_state(system: System, values: NamedValues) -> SymbolValues:
    """Give every symbol of the system its value at time 0, from parameters and states by name.

    A delayed state has its present value, and a parameter that switches has its long-run mean.
    """
    known = {symbol(name): value for name, value in values.items()}
    if system.regimes:
        known |= system.regimes.means(known)
    return system.with_past(known) | {TIME: 0.0}


def replace_in_time(
    node: sp.Expr, accepts: Callable[[sp.Expr], bool], change: Callable[[sp.Expr], sp.Expr]
) -> sp.Expr:
    """Apply `change` to the largest parts of `node` that depend on t and that `accepts` takes.

    The accepted factors of a product, or terms of a sum, are changed together as one part. A sine
    or another wave that is not accepted is left whole.
    """
    if TIME not in symbols_of(node):
        return node
    if accepts(node):
        return change(node)
    if node.is_Symbol or isinstance(node, WAVES):
        return node
    together = node.is_Add or node.is_Mul
    taken = [part for part in node.args if together and part.has(TIME) and accepts(part)]
    rest = [replace_in_time(part, accepts, change) for part in node.args if part not in taken]
    return node.func(*rest, *([change(node.func(*taken))] if taken else []))

"""The symbolic equations of a model, without values."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
import sympy as sp


def symbol(name: str) -> sp.Symbol:
    return sp.Symbol(name, real=True)


TIME = symbol("t")
Node = TypeVar("Node")


class Delay(NamedTuple):
    symbol: sp.Symbol
    state: sp.Symbol
    lag: sp.Expr


@dataclass(frozen=True)
class System:
    """dX_i = drift[i] dt + sum_j diffusion[i][j] dB_j, in Itô's sense."""

    states: tuple[sp.Symbol, ...]
    parameters: tuple[sp.Symbol, ...]
    noises: tuple[str, ...]
    drift: tuple[sp.Expr, ...]
    diffusion: tuple[tuple[sp.Expr, ...], ...]
    delays: tuple[Delay, ...] = ()
    infected: tuple[sp.Symbol, ...] = ()
    signed: tuple[sp.Symbol, ...] = ()
    totals: tuple[tuple[sp.Symbol, ...], ...] | None = None  # None: those that the flows give

    @property
    def variables(self) -> tuple[sp.Symbol, ...]:
        """The states, then their delayed values."""
        return (*self.states, *(delay.symbol for delay in self.delays))

    @property
    def expressions(self) -> tuple[sp.Expr, ...]:
        return (*self.drift, *(entry for row in self.diffusion for entry in row))

    @cached_property
    def exponents(self) -> set[sp.Expr]:
        """The symbolic exponents of powers of a variable."""
        powers = {power for part in self.expressions for power in part.atoms(sp.Pow)}
        return {p.exp for p in powers if p.base in self.variables and not p.exp.is_number}

    @cached_property
    def depends_on_time(self) -> bool:
        return any(expression.has(TIME) for expression in self.expressions)

    @cached_property
    def carriers(self) -> tuple[sp.Symbol, ...]:
        """The infected, and their delayed values."""
        return tuple(x for x in self.variables if self.undelayed(x) in self.infected)

    @cached_property
    def equations(self) -> dict[sp.Symbol, tuple[sp.Expr, ...]]:
        """Each state's drift, followed by its noises."""
        rows = zip(self.states, self.drift, self.diffusion, strict=True)
        return {state: (drift, *noises) for state, drift, noises in rows}

    @cached_property
    def inputs(self) -> dict[sp.Symbol, set[sp.Symbol]]:
        """The states that each state's equation depends on."""
        return {state: self.states_in(*parts) for state, parts in self.equations.items()}

    @cached_property
    def counters(self) -> frozenset[sp.Symbol]:
        """The states that only accumulate: no equation depends on them, but other counters'."""
        found: set[sp.Symbol] = set()
        while True:
            needed = set(self.infected).union(
                *(inputs for state, inputs in self.inputs.items() if state not in found)
            )
            if not (fresh := set(self.states) - needed - found):
                return frozenset(found)
            found |= fresh

    def states_in(self, *expressions: sp.Expr) -> set[sp.Symbol]:
        names = {name for each in expressions for name in each.free_symbols}
        names |= {delay.state for delay in self.delays if delay.symbol in names}
        return names.intersection(self.states)

    def undelayed(self, expression: sp.Expr) -> sp.Expr:
        return expression.xreplace({delay.symbol: delay.state for delay in self.delays})

    def mapped(self, change: Callable[[sp.Expr], sp.Expr]) -> "System":
        """The system with `change` applied to every drift and noise."""
        diffusion = tuple(tuple(map(change, row)) for row in self.diffusion)
        return replace(self, drift=tuple(map(change, self.drift)), diffusion=diffusion)

    def restricted(self, kept: Collection[sp.Symbol]) -> "System":
        """The equations of some states alone, with the noises and delays that they use."""
        states = tuple(state for state in self.states if state in kept)
        rows = [self.equations[state] for state in states]
        columns = [j for j in range(len(self.noises)) if any(row[1 + j] != 0 for row in rows)]
        used = {name for row in rows for part in row for name in part.free_symbols}
        return System(
            states=states,
            parameters=self.parameters,
            noises=tuple(self.noises[j] for j in columns),
            drift=tuple(row[0] for row in rows),
            diffusion=tuple(tuple(row[1 + j] for j in columns) for row in rows),
            delays=tuple(delay for delay in self.delays if delay.symbol in used),
            infected=tuple(state for state in self.infected if state in kept),
            signed=tuple(state for state in self.signed if state in kept),
        )


def reach(start: Iterable[Node], neighbours: Callable[[Node], Iterable[Node]]) -> set[Node]:
    """`start`, and all that is reached from it."""
    found = set(start)
    fresh = set(found)
    while fresh := {other for each in fresh for other in neighbours(each)} - found:
        found |= fresh
    return found


@lru_cache(maxsize=512)
def numeric(
    expressions: tuple[sp.Expr, ...], arguments: tuple[sp.Symbol, ...]
) -> Callable[..., list[Any]]:
    """A NumPy function of `arguments`. It is printed under generated names, never the user's."""
    names = {argument: symbol(f"a{index}") for index, argument in enumerate(arguments)}
    renamed = [sp.S(expression).xreplace(names) for expression in expressions]
    return sp.lambdify(list(names.values()), renamed, "numpy", cse=True, docstring_limit=0)


def evaluate(expressions: Iterable[sp.Expr], values: dict[sp.Symbol, Any]) -> np.ndarray:
    """The expressions at the values, which may be arrays; one row an expression."""
    arrays: Sequence[np.ndarray] = [np.asarray(value, float) for value in values.values()]
    with np.errstate(all="ignore"):
        rows = numeric(tuple(expressions), tuple(values))(*arrays)
    result = np.empty((len(rows), *np.broadcast_shapes(*{array.shape for array in arrays})))
    for index, row in enumerate(rows):
        result[index] = row
    return result


def at_state(system: System, values: Mapping[str, Any]) -> dict[sp.Symbol, Any]:
    """The value of every symbol at time 0, from values by name. The past is like the present."""
    known = {symbol(name): value for name, value in values.items()}
    return known | {delay.symbol: known[delay.state] for delay in system.delays} | {TIME: 0.0}

"""The symbolic equations of a model, without values."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp


def symbol(name: str) -> sp.Symbol:
    return sp.Symbol(name, real=True)


TIME = symbol("t")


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

    def undelayed(self, expression: sp.Expr) -> sp.Expr:
        return expression.xreplace({delay.symbol: delay.state for delay in self.delays})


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

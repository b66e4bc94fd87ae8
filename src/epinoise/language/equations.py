"""A model's equations, read from text into a `System`.

`declarations` finds the names and `scope` gives them their meaning. Here each equation's right side
is parsed and checked against its left side, and `ito` puts the results together.
"""

from collections.abc import Collection
from functools import lru_cache
from itertools import chain
from typing import Any

import sympy as sp

from epinoise.language.ito import in_ito_form, with_white_noise
from epinoise.language.names import WHITE
from epinoise.language.parsed_value import PLAIN, STRATONOVICH, Value
from epinoise.language.scope import Scope
from epinoise.language.tokens import Token
from epinoise.symbolic.errors import ModelWarning, collected
from epinoise.symbolic.remainders import without_remainders
from epinoise.symbolic.system import Jump, Regimes, Switch, System, symbol
from epinoise.symbolic.typeset import latex_name
from epinoise.symbolic.walks import parts_of, symbols_of


class Equations(Scope):
    """The equations in a text, given the names of the parameters and of the initial values.

    Attributes
    ----------
    system
        The equations in Itô's form.
    plain_drift
        The drifts as written, without the terms that ∘ and d ln X add in Itô's form.
    latex
        A line for each equation and definition, as it was understood.
    unused
        The parameters that no right side names.
    logarithms
        The compartments whose equation is for d ln X.
    """

    def __init__(
        self,
        text: str,
        parameters: Collection[str],
        initial: Collection[str],
        counters: tuple[tuple[Jump, bool], ...],  # each with whether it is compensated
        regimes: Regimes | None,
    ) -> None:
        jumps = {jump.noise[1:]: is_compensated for jump, is_compensated in counters}
        switched = [name.name for name in regimes.names] if regimes else []
        super().__init__(text, parameters, initial, jumps, switched)
        lines = self._definitions | {name: self._right_side(name) for name in self._compartments}
        self.latex = [self._latex_line(name, lines[name]) for name in self._heads]
        rows = {
            symbol(name): (head, lines[name].parts) for name, head in self._compartments.items()
        }
        terms, self.plain_drift = in_ito_form(rows, dict(counters))
        self.system = System(
            states=tuple(rows),
            parameters=tuple(map(symbol, sorted(self._parameters))),
            delays=tuple(sorted(self._delays.values(), key=lambda delay: delay.symbol.name)),
            regimes=regimes,
            **terms,
        )
        spelled = set(chain(*self._bodies.values()))
        self.unused = [name for name in self._parameters if name not in spelled]
        self.logarithms = [name for name, head in self._compartments.items() if head.is_log]

    def place(self, name: str) -> Token:
        """Return the token at which a compartment's equation starts, to mark an error there."""
        return self._heads[name]

    def _right_side(self, name: str) -> Value:
        """Parse a compartment's right side into the coefficients of dt and of its noises."""
        value = self._parse(self._bodies[name], self._resolve)
        value = value._replace(parts={k: without_remainders(x) for k, x in value.parts.items()})
        parts, first = value.parts, self._heads[name]
        states = {*map(symbol, self._compartments), *self._delays}
        coefficients = sp.Tuple(*parts.values())
        if any(symbols_of(step) & states for step in parts_of(coefficients, Switch, sp.Mod)):
            raise first.error(
                "A step may depend on time, but not on a compartment. Smooth it, as in "
                "(1 + tanh((I - c)/w))/2, or use min and max."
            )
        is_rate = self._compartments[name].is_rate
        if is_rate and PLAIN not in parts:
            raise first.error(
                f"The left side is d{name}/dt, but the right side has differentials. "
                f"Write d{name} = (...)*dt + (...)*dB."
            )
        if is_rate or parts == {PLAIN: 0}:
            return value._replace(parts=with_white_noise(value))
        if PLAIN in parts:
            raise value.start.error(f"This term has no differential. Add *dt, or write d{name}/dt.")
        if any(x.name.endswith(WHITE) for x in symbols_of(coefficients)):
            raise value.start.error(f"White noise belongs in d{name}/dt. Here, write it as dB.")
        for counter in self._jumps:  # one named like a Brownian motion gets past the parser
            if f"{STRATONOVICH}d{counter}" in parts:
                raise first.error(f"{counter} is a Poisson counter, so no ∘ can stand before it.")
        return value

    def _latex_line(self, name: str, value: Value) -> str:
        """Typeset an equation or a definition as a row of LaTeX's `aligned`."""
        left = self._typeset(name)
        if head := self._compartments.get(name):
            change = rf"d\ln {left}" if head.is_log else f"d{left}"
            below = "dt" if head.is_rate else left
            left = rf"\frac{{{change}}}{{{below}}}" if head.is_rate or head.is_relative else change
        elif self._arguments[name] != ["t"]:
            left += f"({', '.join(map(latex_name, self._arguments[name]))})"
        return f"{left} &= {value.latex}"


@lru_cache(maxsize=128)
def parse(*arguments: Any) -> tuple[Equations, list[ModelWarning]]:
    """Return `Equations(*arguments)`, and the warnings that reading them gave.

    Models that differ only in their values share the result, and each must give the warnings.
    """
    with collected() as found:
        return Equations(*arguments), found

"""A paper's abbreviations, and the long-run quantities that its claims may name."""

from collections.abc import Collection

import sympy as sp

from epinoise.model.errors import ModelError
from epinoise.model.expressions import PLAIN, Reader, Value
from epinoise.model.heads import as_declared, statements
from epinoise.model.parser import Equations
from epinoise.model.system import TIME, symbol
from epinoise.model.tokens import BRACKETS, Token
from epinoise.model.typeset import latex, latex_name

# No name of a user's has a space or a star in it.
R0, INVASION, GROWTH, RETURN = map(symbol, ("the R0", "the invasion", "the growth", "the return"))
WORDS = ("extinction", "persistence", "positivity")
_KNOWN = {
    "R0": (R0, "R_0"),
    "invasion_rate": (INVASION, r"\text{invasion rate}"),
    "growth_rate": (GROWTH, r"\text{growth rate}"),
    "return_rate": (RETURN, r"\text{return rate}"),
}


def star(name: str) -> sp.Symbol:
    """The symbol of a compartment's endemic value."""
    return symbol(f"{name}^*")


class Notation(Equations):
    """The equations' names, with more definitions and with `constants` that have no value.

    `means` and `growths` give, by its symbol, what each mean(...) and growth_rate(...) is of.
    """

    def __init__(self, equations: Equations, text: str, constants: Collection[str]) -> None:
        # The parsed equations are shared by many models, so their tables are copied.
        for key, table in vars(equations).items():
            setattr(self, key, table.copy() if isinstance(table, dict | list) else table)
        self._parameters = (*equations._parameters, *constants)
        self._n_own_readers = len(self._readers)
        self.means: dict[sp.Symbol, sp.Expr] = {}
        self.growths: dict[sp.Symbol, tuple[sp.Symbol, ...]] = {}
        for tokens in statements(text, self._parameters):
            self._declare(tokens, (), set())
            if len(self._compartments) > len(equations._compartments):
                raise tokens[0].error(
                    "An equation belongs in equations; notation only names things."
                )
        own = [name for name in self._heads if name not in equations._heads]
        self._define_all(own)
        self.lines = {name: self._latex_line(name, self._definitions[name]) for name in own}

    def read(self, tokens: list[Token]) -> Value:
        self._readers.append(Reader(self._speller().respelled(tokens), self._resolve))
        return self._readers[-1].read()

    @property
    def spelled(self) -> set[str]:
        """Every word of the equations, the notation and the claims."""
        return {token.text for reader in self._readers for token in reader.tokens}

    def latex_of(self, formula: str | sp.Basic) -> str:
        """Text as it was written; an expression in the order and the brackets of the equations."""
        if isinstance(formula, str):
            return self._reader(formula).read().bare
        readers, states = self._readers[: self._n_own_readers], self.system.variables
        words = [token.text for name in self._compartments for token in self._bodies[name]]
        order = [
            *(word for word in words if word in self._parameters),
            *self._parameters,
            "",
            *self._compartments,
        ]
        brackets = [
            value for reader in readers for value in reader.brackets if set(value.parts) == {PLAIN}
        ]
        sums = {
            value.plain(): value.bare
            for value in brackets
            if value.plain().is_Add
            and value.plain().free_symbols
            and not value.plain().has(*states, TIME)
        }
        return latex(formula, list(dict.fromkeys(order)), sums)

    def names_used(self, tokens: list[Token]) -> set[str]:
        """The abbreviations that the tokens use, directly or not."""
        found: set[str] = set()
        pending = self._speller().respelled(
            [each for each in tokens if each.text.lower() not in WORDS]
        )
        while pending:
            name = pending.pop().text
            if name in self.lines and name not in found:
                found.add(name)
                pending += self._bodies[name]
        return found

    def _resolve(self, reader: Reader, token: Token) -> Value:
        name = token.text
        if name in self._known:
            return super()._resolve(reader, token)
        if name in ("mean", "growth_rate") and reader.peek() in BRACKETS:
            return self._measure(reader, token)
        if name in _KNOWN:
            meaning, latex = _KNOWN[name]
            return Value({PLAIN: meaning}, latex, token)
        if name.endswith("_star") and name.removesuffix("_star") in self._compartments:
            return Value({PLAIN: star(name.removesuffix("_star"))}, latex_name(name), token)
        if name == "mean":
            raise token.error("mean needs its argument next: mean(I).")
        return super()._resolve(reader, token)

    def _offered(self) -> list[str]:
        special = [*_KNOWN, *(f"{name}_star" for name in self._compartments), "mean"]
        return [*self._known, *(name for name in special if not as_declared(name, self._known))]

    def _measure(self, reader: Reader, token: Token) -> Value:
        given, *more = reader.arguments()
        inner = given.plain()
        if more:
            raise more[0].start.error(f"{token.text} takes one argument.")
        if inner.has(INVASION, GROWTH, *self.means, *self.growths):
            raise token.error(f"A long-run quantity cannot stand inside {token.text}(...).")
        name = symbol(f"{token.text} of {inner}")
        if token.text == "mean":
            if inner.has(*self._delays):
                raise token.error("A mean is over the present state. Leave the delay out.")
            self.means[name] = inner
            return Value({PLAIN: name}, rf"\left\langle {given.bare}\right\rangle ", token)
        members = sp.Add.make_args(inner)
        if not set(members) <= set(self.system.states):
            raise given.start.error("growth_rate is of a compartment, or of a sum such as L + I.")
        self.growths[name] = members
        return Value({PLAIN: name}, rf"\text{{growth rate of }} {given.latex}", token)


def read_notation(equations: Equations, text: str, constants: Collection[str]) -> Notation:
    try:
        return Notation(equations, text, constants)
    except ModelError as error:
        raise ModelError(f"In notation: {error}") from None

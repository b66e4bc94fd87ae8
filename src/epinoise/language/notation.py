"""A paper's abbreviations, and the long-run quantities that its claims may name.

Every model has a `Notation`, even without abbreviations. It reads all text other than the equations
and the values, and it collects the doubts about the whole model.
"""

import math
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import chain
from string import Template
from typing import NamedTuple

import sympy as sp

from epinoise.language.doubts import Doubts, merged_symbols
from epinoise.language.equations import Equations
from epinoise.language.names import as_declared
from epinoise.language.parsed_value import PLAIN, Value
from epinoise.language.parser import Reader
from epinoise.language.statements import statements
from epinoise.language.tokenizer import tokenize
from epinoise.language.tokens import BRACKETS, Token, Tokens, spaced
from epinoise.symbolic.errors import ModelError, collected, prefixed, warn
from epinoise.symbolic.remainders import without_remainders
from epinoise.symbolic.system import TIME, NamedValues, Switch, evaluate, reach, symbol
from epinoise.symbolic.terms import by_monomial
from epinoise.symbolic.typeset import latex, latex_name

# The quantities that we compute for a claim. No name of a user's has a space or a star in it.
R0, INVASION, GROWTH, RETURN = map(symbol, ("the R0", "the invasion", "the growth", "the return"))
# How a claim names each of them, and its LaTeX.
_QUANTITIES = {
    "R0": (R0, "R_0"),
    "invasion_rate": (INVASION, r"\text{invasion rate}"),
    "growth_rate": (GROWTH, r"\text{growth rate}"),
    "return_rate": (RETURN, r"\text{return rate}"),
}
WORDS = ("extinction", "persistence", "positivity", "stationary")  # conclusions of one word
_LIMITS = ("limit", "limsup", "liminf")
# What a claim may take of an expression, and its LaTeX. The expression stands for $bare, and for
# $whole with the brackets that a factor would need.
_FUNCTIONS = {
    "mean": r"\left\langle $bare\right\rangle ",
    "limit": r"\lim_{t \to \infty} $whole",
    "limsup": r"\limsup_{t \to \infty} $whole",
    "liminf": r"\liminf_{t \to \infty} $whole",
    "growth_rate": r"\text{growth rate of } $whole",
    "generator": r"\mathcal{L}\left($bare\right)",
}


def star(name: str) -> sp.Symbol:
    """Return the symbol of a compartment's endemic value, which a claim writes as I_star."""
    return symbol(f"{name}^*")


class Statistic(NamedTuple):
    """What is taken of a path in the long run, as in mean(S + I)."""

    kind: str  # "mean", "limit", "limsup" or "liminf"
    of: sp.Expr


class Notation(Equations):
    """The equations' names, with the definitions in `text` and with `constants` that have no value.

    A call such as mean(I) is parsed into a symbol, "mean of I", whose meaning is kept here.

    Attributes
    ----------
    lines
        The LaTeX of each definition in `text`.
    statistics
        What the symbol of each mean(...), limit(...), limsup(...) and liminf(...) stands for.
    growths
        For the symbol of each growth_rate(...), the compartments whose sum is meant.
    generators
        For the symbol of each generator(V), Itô's generator applied to V.
    """

    def __init__(self, equations: Equations, text: str, constants: Collection[str]) -> None:
        # The parsed equations are shared by many models, so their tables are copied.
        for key, table in vars(equations).items():
            setattr(self, key, table.copy() if isinstance(table, dict | list) else table)
        self._parameters += tuple(constants)
        self._equation_readers = equations._readers
        self.statistics: dict[sp.Symbol, Statistic] = {}
        self.generators: dict[sp.Symbol, sp.Expr] = {}
        self.growths: dict[sp.Symbol, tuple[sp.Symbol, ...]] = {}
        for tokens in statements(text, self._parameters):
            self._declare(tokens, (), ())
            if self._compartments != equations._compartments:
                raise tokens[0].error(
                    "An equation belongs in equations; notation only names things."
                )
        own = [name for name in self._heads if name not in equations._heads]
        self._define_all(own)
        self.lines = {name: self._latex_line(name, self._definitions[name]) for name in own}

    def read(self, tokens: Tokens) -> Value:
        """Parse one side of a comparison in a claim. Its doubts are left for `doubts`."""
        return self._parse(self._speller().respelled(tokens), self._resolve)

    def expression(self, text: str, values: NamedValues) -> sp.Expr:
        """Parse a formula as the equations are parsed, with each mod written as waves and steps."""
        return without_remainders(self.as_written(text, values))

    def as_written(self, text: str, values: NamedValues) -> sp.Expr:
        """Parse a formula in the model's names, and warn of what may have been misread."""
        reader = self._reader(text)
        found = reader.read().plain()
        for message in self._doubter(values).about(reader):
            warn(message)
        return found.xreplace(self.generators)

    def _reader(self, text: str) -> Reader:
        """Make a reader for a formula that is no part of the model."""
        if not (tokens := tokenize(text, self._known)):
            raise ModelError("An expression is empty. Write 0 for nothing.")
        return Reader(self._speller().respelled(tokens), self._resolve)

    @property
    def spelled(self) -> set[str]:
        """Every word on the right sides of the equations and the notation, and in the claims."""
        return {token for reader in self._readers for token in reader.tokens}

    def latex_of(self, formula: str | sp.Basic) -> str:
        """Typeset a text as it was written, or an expression in the style of the equations.

        The expression gets their order of the parameters, and their brackets of constants such as
        (μ + γ).
        """
        if isinstance(formula, str):
            return self._reader(formula).read().bare
        words = chain(*map(self._bodies.__getitem__, self._compartments))
        written = [word.text for word in words if word in self._parameters]
        order = dict.fromkeys([*written, *self._parameters, "", *self._compartments])
        sums = {}
        for reader in self._equation_readers:
            for value in reader.brackets:
                total = value.parts.get(PLAIN, sp.S.Zero)
                if (
                    total.is_Add
                    and total.free_symbols
                    and not total.has(*self.system.variables, TIME)
                ):
                    sums[total] = value.bare
        return latex(formula, list(order), sums)

    def names_used(self, tokens: Tokens) -> set[str]:
        """Return the abbreviations that the tokens of a claim use, directly or through others."""

        def among(tokens: Tokens) -> list[str]:
            return [token.text for token in tokens if token in self.lines]

        respelled = self._speller().respelled([x for x in tokens if x.lower() not in WORDS])
        return reach(among(respelled), lambda name: among(self._bodies[name]))

    def uses_generator(self, tokens: Tokens) -> bool:
        """Tell whether the tokens of a claim, or an abbreviation in them, call generator(...)."""
        words = chain(tokens, *(self._bodies[name] for name in self.names_used(tokens)))
        return "generator" in set(words).difference(self._known)

    def _doubter(self, values: NamedValues) -> Doubts:
        """Make the judge of doubtful spellings, which needs the values of e and pi, if any."""
        lags = [str(delay.lag) for delay in self.system.delays]
        return Doubts({name: values.get(name, 0.0) for name in self._parameters}, self._heads, lags)

    def doubts(self, values: NamedValues) -> Iterator[str]:
        """Yield a message for all that may have been misread, and was not warned of at once."""
        doubter = self._doubter(values)
        for reader in self._readers:
            yield from doubter.about(reader)
        yield from merged_symbols(self._readers)
        used = self.spelled
        for name in self._arguments:
            is_value = self._definitions[name].plain().is_number
            looks_like_equation = re.match(r"d_?[A-Z]|\w+dot$", name)  # dC or Sdot
            if name not in used and (is_value or looks_like_equation or name in self._suspects):
                usual = "An equation starts with dX/dt, and an initial value belongs in initial."
                mend = self._suspects.get(name, usual)
                yield self._heads[name].marked(f"This defines {name}, which nothing uses. {mend}")
        for noise in self.system.noises:
            if f"{noise}_t" in self.system.noises:
                yield f"{noise} and {noise}_t are read as two noises. For one, spell them alike."
        barless = [name for name, head in self._compartments.items() if head.has_lost_bar]
        if barless and not any(self._heads[name].is_code for name in barless):  # as dSdt in code
            yield self._heads[barless[0]].marked(
                f"This is read as d{barless[0]}/dt. If its fraction bar was lost in copying, those "
                "on the right were lost too: check the typeset model, and write them with /."
            )
        for name, tokens in self._starts.items():
            if self._contradicts(tokens, name, values):
                message = f"This is not used: {name} starts at {values[name]:g}, as initial says."
                yield tokens[0].marked(message)

    def _contradicts(self, start: Tokens, name: str, values: NamedValues) -> bool:
        """Tell whether the right side of S(0) = N - I(0) > 0 is not the initial value of S.

        One that cannot be worked out, such as S_0 without a value, contradicts nothing.
        """
        text = re.split("[<>=]", spaced(start).replace(" ( 0 )", ""))[0]
        with suppress(ModelError, KeyError), collected():
            stated = self._reader(text).read().plain()
            (size,) = evaluate([stated], {x: values[x.name] for x in stated.free_symbols})
            return not math.isclose(size, values[name], abs_tol=1e-12)
        return False

    def _offered(self) -> Collection[str]:
        """Return the model's names, and those of claims that it has not taken."""
        special = [*_QUANTITIES, *(f"{name}_star" for name in self._compartments), *_FUNCTIONS]
        return self._known | dict.fromkeys(x for x in special if not as_declared(x, self._known))

    def _resolve(self, reader: Reader, token: Token) -> Value:
        """Give the names of claims their meaning, unless the model has given them another."""
        if token not in self._known:
            if token in _FUNCTIONS and reader.peek() in BRACKETS:
                return self._call(reader, token)
            if token in _QUANTITIES:
                meaning, latex = _QUANTITIES[token]
                return Value({PLAIN: meaning}, latex, token)
            if (stem := token.removesuffix("_star")) in self._compartments:
                return Value({PLAIN: star(stem)}, latex_name(token.text), token)
            if token in _FUNCTIONS:
                raise token.error(f"{token} needs its argument next: {token}(I).")
        return super()._resolve(reader, token)

    def _call(self, reader: Reader, kind: Token) -> Value:
        """Parse a call of one of `_FUNCTIONS` into a symbol, and note what that stands for."""
        given, *more = reader.arguments()
        inner = given.plain()
        if more:
            raise more[0].start.error(f"{kind} takes one argument.")
        long_run = (GROWTH, *self.statistics, *self.growths)
        if kind in _LIMITS and inner in long_run:
            return given  # it is a limit already
        if inner.has(INVASION, *long_run, *self.generators):
            raise kind.error(f"A long-run quantity or a generator cannot stand inside {kind}(...).")
        if inner.has(*self._delays):
            raise kind.error(f"{kind} is of the present state. Leave the delay out.")
        name = symbol(f"{kind} of {inner}")
        if kind == "generator":
            self.generators[name] = self._generator(inner, kind)
        elif kind == "growth_rate":
            self.growths[name] = self._members(inner, given)
        elif kind in _LIMITS and isinstance(inner * TIME, sp.log):  # limsup ln(I)/t, as in papers
            self.growths[name] = self._members((inner * TIME).args[0], given)
        else:
            self.statistics[name] = Statistic(kind.text, inner)
        latex = Template(_FUNCTIONS[kind]).substitute(bare=given.bare, whole=given.latex)
        return Value({PLAIN: name}, latex, kind)

    def _members(self, total: sp.Expr, given: Value) -> tuple[sp.Symbol, ...]:
        """Return the compartments of a sum. Positive weights do not change its growth rate."""
        weights = by_monomial(total, (*self.system.states, TIME))
        positive = {name: sp.Dummy(positive=True) for name in total.free_symbols}
        is_negative = any(weight.xreplace(positive).is_negative for weight in weights.values())
        if is_negative or not weights or set(weights).difference(self.system.states):
            raise given.start.error(
                "A growth rate is of a compartment, or of a positive sum such as k*L + A*I."
            )
        return tuple(weights)

    def _generator(self, function: sp.Expr, token: Token) -> sp.Expr:
        """Apply Itô's generator to a function, which must be smooth and must not switch."""
        kinks = function.atoms(sp.Max, sp.Min, sp.Abs, Switch, sp.Mod)
        if any(kink.has(TIME, *self.system.states) for kink in kinks):
            raise token.error("Itô's formula needs a smooth function, without abs, min or max.")
        if function.has(*self.system.switched):
            raise token.error("The function must be the same in all regimes.")
        return self.system.generator(function)


def read_notation(equations: Equations, text: str, constants: Collection[str]) -> Notation:
    """Return `Notation(...)`. An error says that its line is one of the notation."""
    with prefixed("In notation:"):
        return Notation(equations, text, constants)

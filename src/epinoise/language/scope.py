"""What each name on a right side means: a parameter, a variable, a delay or a differential.

Definitions are written out wherever they are used, so a parsed expression holds only parameters,
compartments, their delayed values and time.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from graphlib import CycleError, TopologicalSorter

import sympy as sp

from epinoise.language.declarations import Declarations
from epinoise.language.names import WHITE, without_time, without_underscore
from epinoise.language.parsed_value import PLAIN, Value, checked
from epinoise.language.parser import Reader, Resolver, listed
from epinoise.language.spelling import Speller
from epinoise.language.tokens import BRACKETS, COMPARISONS, OF_TIME, Token, Tokens
from epinoise.symbolic.errors import unknown
from epinoise.symbolic.system import TIME, Delay, symbol
from epinoise.symbolic.typeset import latex_name
from epinoise.symbolic.walks import symbols_of

Changes = dict[sp.Symbol, sp.Expr]  # what to put in the place of each symbol


class Scope(Declarations):
    """The declared names with their meanings, in which right sides can be parsed.

    `switched` are the parameters that switch with the regime, and are not among `parameters`.
    """

    def __init__(
        self,
        text: str,
        parameters: Collection[str],
        initial: Collection[str],
        jumps: dict[str, bool],
        switched: list[str],
    ) -> None:
        super().__init__(text, (*parameters, *switched), initial, jumps)
        self._switched = switched
        self._definitions: dict[str, Value] = {}
        self._delays: dict[sp.Symbol, Delay] = {}  # by the symbol of each delayed value
        self._readers: list[Reader] = []  # of all that was parsed, to look for doubts later
        self._define_all(self._heads)

    def _speller(self) -> Speller:
        """Make the speller for these names. dB_t is dB in LaTeX, or where S is written S_t."""
        is_printed = any(first.is_latex for first in self._heads.values()) or any(
            without_time(word) in self._heads for word in self._words.difference(self._known)
        )
        return Speller(
            known=self._offered(),
            variables=self._heads,
            labelled=self._labelled,
            switched=self._switched,
            jumps=self._jumps,
            words=self._words,
            reads_t_as_time=is_printed,
        )

    def _offered(self) -> Collection[str]:
        """Return all names that a spelling, or a misspelling, may stand for."""
        return self._known

    def _parse(self, tokens: Tokens, resolve: Resolver) -> Value:
        """Parse respelled tokens, and keep the reader's notes."""
        reader = Reader(tokens, resolve)
        self._readers.append(reader)
        return reader.read()

    def _define_all(self, names: Collection[str]) -> None:
        """Respell the right sides of these variables, and parse the definitions among them."""
        self._known = dict.fromkeys([*self._parameters, *self._heads, "t"])  # an ordered set
        usual = self._speller()
        for name in names:
            head = self._compartments.get(name)
            speller = replace(
                usual,
                known={*usual.known, *self._own_arguments(name)},
                expects_differentials=bool(head and not head.is_rate),
            )
            self._bodies[name] = speller.respelled(self._bodies[name])
        for name in self._definition_order():
            if name in names:
                value = self._parse(self._bodies[name], partial(self._resolve_within, name))
                value.plain()  # refuses a differential
                self._definitions[name] = value

    def _own_arguments(self, name: str) -> list[str]:
        """Return a definition's arguments that mean nothing outside it: x in f(x, I)."""
        return [each for each in self._arguments.get(name, ()) if each not in self._known]

    def _definition_order(self) -> list[str]:
        """Put each definition after those that it uses."""
        uses = {
            name: [token.text for token in self._bodies[name] if token in self._arguments]
            for name in self._arguments
        }
        try:
            return list(TopologicalSorter(uses).static_order())
        except CycleError as cycle:
            name = cycle.args[1][0]
            raise self._heads[name].error(f"{name} is defined in terms of itself.") from None

    def _resolve_within(self, definition: str, reader: Reader, token: Token) -> Value:
        """Give a name its meaning on the right side of a definition."""
        is_argument = token in self._own_arguments(definition)
        return _as_symbol(token) if is_argument else self._resolve(reader, token)

    def _resolve(self, reader: Reader, token: Token) -> Value:
        """Give a name its meaning, and read its arguments. The model's own names come first."""
        name = token.text
        if name in self._parameters and reader.sees(OF_TIME):
            raise token.error(f"{name} is a constant. Write {name}*t, or define {name}(t) = ....")
        if name in self._parameters or name == "t":
            return _as_symbol(token)
        if name in self._heads:
            return self._variable(reader, token)
        if self._is_differential(name):
            reader.skip(OF_TIME)
            return self._differential(token)
        if name.endswith(WHITE):
            motion = latex_name(name.removesuffix(WHITE)[1:])
            return Value({PLAIN: symbol(name)}, rf"\frac{{d{motion}}}{{dt}}", token)
        if found := reader.builtin(token):
            return found
        raise token.error(
            f"{unknown('name', name, self._offered())} {self._speller().advice(token)}"
        )

    def _differential(self, token: Token) -> Value:
        """Return the value of dt, or of a noise's differential."""
        of = token[1:]
        if of not in self._jumps:
            if of in self._compartments:
                raise token.error(
                    f"{of} is a compartment, so {token} is no Brownian motion. "
                    f"Give the noise another name, such as {token}_noise."
                )
            of = without_underscore(of)
        return Value({f"d{of}": sp.S.One}, f"d{latex_name(of)}", token)

    def _variable(self, reader: Reader, token: Token) -> Value:
        """Read a compartment or a definition, with its arguments if a bracket holds any.

        S(N - S) is a product, and S(t - tau) a delay. f(I) is a call only if f was defined with
        arguments other than t.
        """
        name = token.text
        meaning = symbol(name) if name in self._compartments else self._definitions[name].plain()
        formal = self._arguments.get(name, ["t"])
        is_function = formal != ["t"]
        if reader.peek() == "^" and reader.peek(1) not in self._heads:
            if name in self._arguments and reader.sees(r"\^ ([({] )?- 1 ([)}] )?\("):  # f^{-1}(
                raise token.error(f"Write 1/{name}(x), or else the formula of its inverse.")
            reader.defer_power(always=is_function)
        has_bracket = not reader.skip(OF_TIME) and reader.peek() in BRACKETS
        inside = set(reader.group(reader.position)[1]) if has_bracket else set()
        has_time = "t" in inside and inside.isdisjoint(COMPARISONS)
        if not (has_time or (has_bracket and is_function)):
            if any(symbol(each) in meaning.free_symbols for each in self._own_arguments(name)):
                raise token.error(f"{name} needs its arguments: {name}({', '.join(formal)}).")
            return Value({PLAIN: meaning}, self._typeset(name), token)
        given = reader.arguments()
        if len(given) != len(formal):
            raise token.error(f"Write {name}({', '.join(formal)}), with as many arguments.")
        changes = dict(zip(map(symbol, formal), map(Value.plain, given), strict=True))
        self._check_call(token, changes)
        if not is_function:
            changes |= self._delayed(meaning, TIME - changes[TIME], token)
        latex = rf"{latex_name(name)}\left({listed(given)}\right)"
        return Value({PLAIN: _substituted(meaning, changes, token)}, latex, token)

    def _check_call(self, call: Token, changes: Changes) -> None:
        """Warn where a function uses a definition that its arguments may or may not change.

        With N = S + I, the call f(2*I) of f(I) = I/N also changes the I within N. The call f(I)
        of f(N) = 1/N leaves N as it is.
        """
        body = self._bodies[call] if call in self._arguments else []
        for name in sorted({x.text for x in body if self._arguments.get(x) == ["t"]}):
            meaning = self._definitions[name].plain()
            mend = f"Give the argument of {call} a name of its own."
            if moved := [x for x in symbols_of(meaning) - {TIME} if changes.get(x, x) != x]:
                call.warn(f"This call changes {moved[0]} within {name} too. {mend}")
            elif changes.get(symbol(name), meaning) != meaning:
                call.warn(f"This call leaves {name} as defined. {mend}")

    def _delayed(self, meaning: sp.Expr, lag: sp.Expr, token: Token) -> Changes:
        """Make a symbol such as "I(t - tau)" for each compartment in an expression."""
        used, lag_uses = _names_in(meaning), _names_in(lag)
        if lag_uses.intersection(self._switched):
            raise token.error("A delay cannot switch with the regime. Give it one value.")
        if lag_uses.difference(self._parameters) or symbols_of(meaning).intersection(self._delays):
            raise token.error(f"Only one constant delay is possible, as in {token.raw}(t - tau).")
        if lag == 0:
            return {}
        if switched := used.intersection(self._switched):
            token.warn(
                f"{min(switched)} is taken in the present regime here: the past of the regimes is "
                "not kept. To delay it too, use a chain of compartments in the place of the delay."
            )
        shown = f"({lag})" if lag.is_Add else lag
        changes = {symbol(x): symbol(f"{x}(t - {shown})") for x in used if x in self._compartments}
        self._delays = self._delays | {x: Delay(x, state, lag) for state, x in changes.items()}
        return changes

    def _typeset(self, name: str) -> str:
        """Return a variable's LaTeX. One that was defined as R_0^s keeps its label raised."""
        stem, _, label = name.rpartition("_")
        is_raised = name in self._labelled and name in self._arguments
        return f"{{{latex_name(stem)}}}^{{{label}}}" if is_raised else latex_name(name)


def _as_symbol(token: Token) -> Value:
    """Return the value of a name that stands for itself."""
    return Value({PLAIN: symbol(token.text)}, latex_name(token.text), token)


def _names_in(expression: sp.Expr) -> set[str]:
    """Return the names of the symbols in an expression."""
    return {each.name for each in symbols_of(expression)}


def _substituted(body: sp.Expr, changes: Changes, place: Token) -> sp.Expr:
    """Act like `xreplace`, but check the limits at each level, so that no huge power is formed."""
    if not body.args:
        return changes.get(body, body)
    arguments = [_substituted(argument, changes, place) for argument in body.args]
    if body.is_Pow and arguments[1].is_number and not body.exp.is_number:
        arguments[1] = sp.Float(float(arguments[1]))
    return checked(body.func(*arguments), place)

"""What the statements and names of a model's equations mean."""

import re
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from graphlib import CycleError, TopologicalSorter

import sympy as sp

from epinoise.model.doubts import Doubts
from epinoise.model.errors import ModelError, unknown
from epinoise.model.expressions import PLAIN, Reader, Value, checked
from epinoise.model.system import TIME, Delay, System, symbol
from epinoise.model.tokens import BRACKETS, Token, plain_name, statements, tokenize
from epinoise.model.typeset import latex_name

MAX_COMPARTMENTS = 200
_BROWNIAN = re.compile(r"d[BW]([0-9]+|_\w+)?")


def _without_underscore(name: str) -> str:
    return re.sub(r"_(?=[0-9]+$)", "", name)


class Equations:
    """Parsed equations: `system`, their `latex` lines, and `expression` for more text in them."""

    def __init__(self, text: str, parameters: Collection[str], initial: Collection[str]) -> None:
        self._parameters = parameters
        self._heads: dict[str, Token] = {}
        self._bodies: dict[str, list[Token]] = {}
        self._compartments: dict[str, bool] = {}  # is it written dX/dt?
        self._arguments: dict[str, list[str]] = {}  # of each definition
        self._definitions: dict[str, Value] = {}
        self._delays: dict[sp.Symbol, Delay] = {}
        self._readers: list[Reader] = []
        found = statements(text)
        free = {token.text for tokens in found for token in tokens}
        free -= {*parameters, *(tokens[0].text for tokens in found)}
        for tokens in found:
            self._declare(tokens, {*initial, *free})
        if not self._compartments:
            raise ModelError("There is no equation. Write one like dI = (beta*S*I - gamma*I)*dt.")
        self._known = dict.fromkeys([*parameters, *self._heads, "t"])
        for name in self._definition_order():
            self._definitions[name] = self._define(name)
        lines = {name: self._read(name) for name in self._bodies}
        self.latex = [self._latex_line(name, value) for name, value in lines.items()]
        for name in self._compartments:
            if name not in initial:
                raise self._heads[name].error(f"{name} has no initial value. Add it to initial.")
        rows = [lines[name].parts for name in self._compartments]
        noises = sorted({key for row in rows for key in row} - {"dt"}, key=lambda n: (len(n), n))
        self.system = System(
            states=tuple(map(symbol, self._compartments)),
            parameters=tuple(map(symbol, sorted(parameters))),
            noises=tuple(noises),
            drift=tuple(row.get("dt", sp.S.Zero) for row in rows),
            diffusion=tuple(tuple(row.get(key, sp.S.Zero) for key in noises) for row in rows),
            delays=tuple(sorted(self._delays.values(), key=lambda delay: delay.symbol.name)),
        )
        spelled = {_without_underscore(token.text) for tokens in found for token in tokens}
        self.unused = [name for name in parameters if _without_underscore(name) not in spelled]

    def expression(self, text: str) -> sp.Expr:
        return self._reader(text).read().plain()

    def doubts(self, parameters: Mapping[str, float], expressions: Iterable[str]) -> list[str]:
        """What may have been misread, in the equations and in more `expressions`."""
        more = [self._reader(text) for text in expressions]
        for reader in more:
            reader.read()
        lags = [str(delay.lag) for delay in self.system.delays]
        doubts = Doubts(parameters, self._heads, lags)
        return [
            message
            for reader in (*self._readers, *more)
            for message in doubts.about(reader.tokens, reader.joins)
        ]

    def _reader(self, text: str) -> Reader:
        tokens = list(tokenize(" ".join(text.splitlines())))
        if not tokens:
            raise ModelError("An expression is empty. Write 0 for nothing.")
        return Reader(tokens, self._resolve)

    def place(self, name: str) -> Token:
        """Where a compartment's equation starts."""
        return self._heads[name]

    def _declare(self, tokens: list[Token], possible_compartments: set[str]) -> None:
        head, texts = tokens[0], [token.text for token in tokens]
        if "=" not in texts or texts[-1] == "=":
            raise head.error("Expected an equation, dX = ..., or a definition, name = ....")
        split = texts.index("=")
        left = re.fullmatch(
            r"(d )?(\w+)(?: \( (\w+(?: , \w+)*) \))?( / d ?t)?", " ".join(texts[:split])
        )
        if not left or head.kind != "name":
            raise head.error("The left side must be dX, dX/dt, or a name to define.")
        name, arguments = ("d" if left[1] else "") + left[2], (left[3] or "t").split(" , ")
        body = tokens[split + 1 :]
        has_differential = any(self._is_differential(token.text) for token in body)
        is_equation = left[1] or left[4] or has_differential or name[1:] in possible_compartments
        if is_equation and re.match(r"d[^\W\d_]", name) and arguments == ["t"]:
            name = name[1:]
            self._compartments[name] = bool(left[4])
        elif left[1] or left[4]:
            raise head.error("The left side must be dX, dX/dt, or a name to define.")
        else:
            self._arguments[name] = arguments
        if name in self._heads:
            raise head.error(f"{name} is defined twice; first on line {self._heads[name].number}.")
        if name in self._parameters or name in ("t", "dt"):
            taken = "has a value in parameters" if name in self._parameters else "stands for time"
            raise head.error(f"{name} {taken}, so it cannot be defined too. Rename one of them.")
        if len(self._compartments) > MAX_COMPARTMENTS:
            raise head.error(f"The model is over the limit of {MAX_COMPARTMENTS} compartments.")
        self._heads[name], self._bodies[name] = head, body

    def _is_differential(self, name: str) -> bool:
        return name not in self._parameters and (name == "dt" or bool(_BROWNIAN.fullmatch(name)))

    def _read(self, name: str) -> Value:
        if name not in self._compartments:
            return self._definitions[name]
        self._readers.append(Reader(self._bodies[name], self._resolve))
        value = self._readers[-1].read()
        if self._compartments[name] or value.parts == {PLAIN: 0}:
            return Value({"dt": value.plain()}, value.latex, value.start)
        if PLAIN in value.parts:
            raise value.start.error(f"This term has no differential. Add *dt, or write d{name}/dt.")
        return value

    def _definition_order(self) -> list[str]:
        """Each definition after those that it uses, so that their order does not matter."""
        uses = {
            name: [
                used
                for token in self._bodies[name]
                if token.kind == "name" and not self._is_argument(token, name)
                if (used := self._spelled(token.text)) in self._arguments
            ]
            for name in self._arguments
        }
        try:
            return list(TopologicalSorter(uses).static_order())
        except CycleError as cycle:
            name = cycle.args[1][0]
            raise self._heads[name].error(f"{name} is defined in terms of itself.") from None

    def _is_argument(self, token: Token, definition: str) -> bool:
        return token.text in self._arguments[definition] and token.text not in self._known

    def _define(self, name: str) -> Value:
        def resolve(reader: Reader, token: Token) -> Value:
            if self._is_argument(token, name):
                return Value({PLAIN: symbol(token.text)}, latex_name(token.text), token)
            return self._resolve(reader, token)

        self._readers.append(Reader(self._bodies[name], resolve))
        value = self._readers[-1].read()
        value.plain()
        return value

    def _spelled(self, name: str) -> str:
        """The name as it was declared: `sigma_1` may stand for `sigma1`."""
        if name in self._known or not name[-1].isdigit():
            return name
        alike = [n for n in self._known if _without_underscore(n) == _without_underscore(name)]
        return alike[0] if len(alike) == 1 else name

    def _resolve(self, reader: Reader, token: Token) -> Value:
        name = self._spelled(token.text)
        if name in self._heads and reader.peek() == "^" and reader.peek(1) not in self._heads:
            reader.defer_power()
        of_time = [reader.peek(ahead) for ahead in range(3)] == ["(", "t", ")"]
        if name in self._parameters and of_time:
            raise token.error(f"{name} is a constant. Write {name}*t, or define {name}(t) = ....")
        if name in self._parameters or name == "t":
            return Value({PLAIN: symbol(name)}, latex_name(name), token)
        if of_time and (name in self._heads or self._is_differential(name)):
            reader.position += 3
        if name in self._heads:
            return self._variable(reader, token, name, may_be_called=not of_time)
        if self._is_differential(name):
            if name[1:] in self._compartments:
                raise token.error(
                    f"{name[1:]} is a compartment, so {name} is no Brownian motion. "
                    f"Give the noise another name, such as {name}_noise."
                )
            name = _without_underscore(name)
            return Value({name: sp.S.One}, f"d{latex_name(name[1:])}", token)
        if found := reader.builtin(token):
            return found
        if factors := self._as_product(token.raw):
            raise token.error(f"{token.raw!r} reads as one unknown name. Write {factors}.")
        message = unknown("name", name, self._offered())
        raise token.error(f"{message} If it is a parameter, it is missing a value.")

    def _offered(self) -> list[str]:
        """What a misspelt name may have been."""
        return list(self._known)

    def _variable(self, reader: Reader, token: Token, name: str, may_be_called: bool) -> Value:
        is_state = name in self._compartments
        meaning = symbol(name) if is_state else self._definitions[name].plain()
        formal = self._arguments.get(name, ["t"])
        is_call = may_be_called and reader.peek() in BRACKETS
        # S(N - S) is a product; S(t - tau) is a delay; f(I) is a call only if f was defined so.
        if not is_call or (formal == ["t"] and "t" not in reader.group()[1]):
            if not meaning.free_symbols.isdisjoint(
                map(symbol, (x for x in formal if x not in self._known))
            ):
                raise token.error(f"{name} needs its arguments: {name}({', '.join(formal)}).")
            return Value({PLAIN: meaning}, latex_name(name), token)
        given = reader.arguments()
        if len(given) != len(formal):
            raise token.error(f"Write {name}({', '.join(formal)}), with as many arguments.")
        changes = {symbol(key): value.plain() for key, value in zip(formal, given, strict=True)}
        if formal == ["t"]:
            changes |= self._delayed(meaning, TIME - given[0].plain(), token)
        latex = rf"{latex_name(name)}\left({', '.join(value.bare for value in given)}\right)"
        return Value({PLAIN: self._substituted(meaning, changes, token)}, latex, token)

    def _substituted(self, body: sp.Expr, changes: dict, token: Token) -> sp.Expr:
        """`xreplace`, with the limits checked at each level so that no huge power is formed."""
        if not body.args:
            return changes.get(body, body)
        arguments = [self._substituted(argument, changes, token) for argument in body.args]
        if body.is_Pow and arguments[1].is_number and not body.exp.is_number:
            arguments[1] = sp.Float(float(arguments[1]))
        return checked(body.func(*arguments), token)

    def _delayed(self, meaning: sp.Expr, lag: sp.Expr, token: Token) -> dict[sp.Symbol, sp.Symbol]:
        constant = all(name.name in self._parameters for name in lag.free_symbols)
        if not constant or meaning.free_symbols & set(self._delays):
            raise token.error(f"Only one constant delay is possible, as in {token.raw}(t - tau).")
        states = meaning.free_symbols & set(map(symbol, self._compartments)) if lag != 0 else ()
        changes = {state: symbol(f"{state}(t - {lag})") for state in states}
        self._delays |= {past: Delay(past, state, lag) for state, past in changes.items()}
        return changes

    def _as_product(self, raw: str) -> str | None:
        """`β*S*I` for `βSI`, if the name splits into known ones."""
        splits: dict[int, list[str]] = {0: []}
        for end in range(1, min(len(raw), 40) + 1):
            for start in list(splits):
                piece = raw[start:end]
                name = plain_name(piece) if piece.isalnum() and piece[0].isalpha() else piece
                if name in self._known or self._is_differential(name):
                    splits.setdefault(end, [*splits[start], piece])
        return "*".join(splits.get(len(raw), [])) or None

    def _latex_line(self, name: str, value: Value) -> str:
        left = latex_name(name)
        if name in self._compartments:
            left = rf"\frac{{d{left}}}{{dt}}" if self._compartments[name] else f"d{left}"
        elif self._arguments[name] != ["t"]:
            left += f"({', '.join(map(latex_name, self._arguments[name]))})"
        return f"{left} &= {value.latex}"


@lru_cache(maxsize=128)
def parse(text: str, parameters: tuple[str, ...], initial: tuple[str, ...]) -> Equations:
    return Equations(text, parameters, initial)

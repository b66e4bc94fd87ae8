"""Equations as people type or paste them, cut into statements of tokens."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, replace

from epinoise.model.errors import ModelError

MAX_CHARACTERS = 200_000
BRACKETS = {"(": ")", "[": "]", "{": "}"}

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻ʰᵏᵐⁿᵖ"
_LETTER = rf"[^\W\d_{_SUPERSCRIPTS}₀-₉¼-¾]"
_NAME = rf"{_LETTER}(?:{_LETTER}|[0-9₀-₉]|_\{{[A-Za-z0-9]+\}}|_)*"
_TOKEN = re.compile(
    r"(?P<skip>[\s\u200b-\u200d\u2061\u2062\ufeff]+|#.*|\\+\s*$)"
    r"|(?P<number>(?:[0-9]+\.[0-9]+|[0-9]+(?:\.(?![\w.]))?|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)"
    rf"|(?P<name>{_NAME}|√)"
    rf"|(?P<superscript>[{_SUPERSCRIPTS}]+)"
    r"|(?P<operator>\*\*|[-+*/^=,;()\[\]{}−–‐·⋅∙×∗÷∕]|\.(?=\s*(?:#|$)))"
)
_COMPARISON = re.compile(r"(?P<operator><=|>=|==|[<>≤≥⩽⩾])")
_SPELLINGS = {"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "**": "^", "√": "sqrt", ".": ";"}
_SPELLINGS |= dict.fromkeys("−–‐", "-") | dict.fromkeys("·⋅∙×∗", "*") | dict.fromkeys("÷∕", "/")


@dataclass(frozen=True)
class Token:
    kind: str
    text: str  # in plain spelling: `beta` for `β`
    raw: str
    line: str
    number: int
    column: int

    def touches(self, following: "Token") -> bool:
        return self.number == following.number and self.column + len(self.raw) == following.column

    def error(self, message: str) -> ModelError:
        return ModelError(self.marked(message))

    def marked(self, message: str) -> str:
        """The message, with this token's line quoted and its place marked."""
        start = max(0, self.column - 90)
        quoted = self.line[start : self.column + 90].replace("\t", " ")
        marker = " " * (self.column - start) + "^" * min(len(self.raw), 90)
        return f"{message}\n  line {self.number}:\n    {quoted}\n    {marker}"


def plain_name(name: object) -> str:
    """A name in plain spelling: `σ₁` is `sigma1`."""
    if not isinstance(name, str) or not re.fullmatch(_NAME, name.strip()):
        raise ModelError(f"{name!r} is not a name. Use a letter, then letters, digits or _.")
    letters = unicodedata.normalize("NFKC", name.strip()).replace("{", "").replace("}", "")
    return "".join(map(_spell_greek, letters))


def _spell_greek(letter: str) -> str:
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, ""))
    if not greek:
        return letter
    word = greek[2].lower().replace("lamda", "lambda")
    return word.capitalize() if greek[1] == "CAPITAL" else word


def tokenize(line: str, number: int = 1, comparisons: bool = False) -> Iterator[Token]:
    column = 0
    while column < len(line):
        match = (comparisons and _COMPARISON.match(line, column)) or _TOKEN.match(line, column)
        if not match:
            hint = " Write beta or β, and a/b, in place of LaTeX." if line[column] == "\\" else ""
            raise Token("", "", line[column], line, number, column).error(
                f"{line[column]!r} has no meaning here: equations are mathematics, not code.{hint}"
            )
        raw, kind = match[0], str(match.lastgroup)
        token = Token(kind, _SPELLINGS.get(raw, raw.replace("−", "-")), raw, line, number, column)
        if kind == "superscript":
            inner = tokenize(f"^({unicodedata.normalize('NFKC', raw)})")
            yield from (replace(token, kind=part.kind, text=part.text) for part in inner)
        elif kind == "name":
            yield replace(token, text=plain_name(token.text))
        elif kind != "skip":
            yield token
        column = match.end()


def statements(text: str) -> list[list[Token]]:
    """One list of tokens for each `left = right`. A line with no `=` continues the last."""
    if len(text) > MAX_CHARACTERS:
        raise ModelError(f"The equations are over the limit of {MAX_CHARACTERS:,} characters.")
    found: list[list[Token]] = [[]]
    depth = 0
    lines: list[list[Token]] = []
    for number, line in enumerate(text.splitlines(), start=1):
        if tokens := list(tokenize(line, number)):
            lines.append((lines.pop() if lines and tokens[0].text == "=" else []) + tokens)
    for tokens in lines:
        if any(token.text == "=" for token in tokens):
            found.append([])
            depth = 0
        elif found[-1] and depth == 0:
            _check_continuation(found[-1][-1], tokens[0])
        for token in tokens:
            depth += (token.text in BRACKETS) - (token.text in BRACKETS.values())
            if depth == 0 and token.text in (",", ";"):
                found.append([])
            else:
                found[-1].append(token)
    return [statement for statement in found if statement]


def _check_continuation(last: Token, first: Token) -> None:
    # Otherwise a stray line would silently multiply the equation above it.
    joined = last.text in "+-*/^=" or first.text in "+-*/^=,;"
    if not joined and not re.match(r"d(t$|[BW])", first.text):
        raise first.error("This line has no '='. To continue an equation, start it with + or -.")

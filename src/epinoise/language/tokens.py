"""Tokens, and the vocabulary with which all later stages look at lists of them.

A token is a string, so `token == "("` and `"=" in tokens` mean what they say. To recognize several
tokens at once, they are joined by single spaces and matched by a regular expression: I(t-tau) is
"I ( t - tau )".
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from epinoise.language.source import Source, Stretch

BRACKETS = {"(": ")", "[": "]", "{": "}"}
CLOSING = tuple(BRACKETS.values())
COMPARISONS = ("<", "<=", ">", ">=")
OF_TIME = r"\( t \)"  # the pattern of the (t) in S(t)
_PRODUCT_STAR = re.compile(r"(?<![{^])\*")  # that of a*b, not of S^* or S^{*}
_LOOKAHEAD = 14  # tokens that a pattern can see: more than any spelling has, and few to join


@dataclass(frozen=True, eq=False, repr=False)
class Token(str, Stretch):
    """A name, a number or an operator in plain spelling, which knows where it was typed.

    It compares and hashes as its text. A name that leaves this package must be `token.text`, since
    a token holds on to its whole source.
    """

    text: str  # in plain spelling: `beta` for `β`, and `*` for `×`
    kind: str  # "name", "number" or "operator"
    raw: str  # as typed, but with `β` for `\beta`
    offset: int  # of `raw`, in the text without LaTeX
    source: Source
    start: int  # `source.text[start:end]` is what was typed
    end: int

    def __new__(cls, text: str, *_: object, **__: object) -> "Token":
        return super().__new__(cls, text)

    @property
    def is_name(self) -> bool:
        """Whether it is a name. Functions and the words `and` and `or` count as names."""
        return self.kind == "name"

    @property
    def is_number(self) -> bool:
        """Whether it is a number, which never has a sign."""
        return self.kind == "number"

    @property
    def ends_operand(self) -> bool:
        """Whether a term may end here: in a name, a number or a closing bracket."""
        return self.kind != "operator" or self in CLOSING

    @property
    def is_code(self) -> bool:
        """Whether its line writes products with a star, as a program does."""
        return bool(_PRODUCT_STAR.search(self.source.lines[self.line].partition("#")[0]))

    def touches(self, following: "Token") -> bool:
        """Tell whether another token follows it with no space between."""
        return self.offset + len(self.raw) == following.offset

    def gap_to(self, following: "Token") -> str:
        r"""Return what was typed between it and a later token, such as " \quad "."""
        return self.source.text[self.end : following.start]

    def read_as(self, text: str, kind: str = "name") -> "Token":
        """Make another token in its place."""
        return replace(self, text=str(text), kind=kind)


Tokens = list[Token]


def spaced(tokens: Iterable[str]) -> str:
    """Join tokens by single spaces, for a pattern to match."""
    return " ".join(tokens)


def captured(found: re.Match[str]) -> str:
    """Return what was captured by a pattern that has one group in each of its alternatives."""
    return "".join(found.groups(""))


def nesting(token: str) -> int:
    """Return how a token changes the depth of brackets: by 1, -1 or 0."""
    return (token in BRACKETS) - (token in CLOSING)


def partners(numbered: Iterable[tuple[int, str]]) -> dict[int, int]:
    """Map the place of each opening bracket to that of its partner, given (place, text) pairs."""
    found, opened = {}, []
    for at, token in numbered:
        if token in BRACKETS:
            opened.append(at)
        elif token in CLOSING and opened:
            found[opened.pop()] = at
    return found


class Cursor:
    """A place in a list of tokens, from which the parser and the rules of spelling read on."""

    def __init__(self, tokens: Tokens) -> None:
        self.tokens = tokens
        self.position = 0  # the index of the next token

    @property
    def last(self) -> Token:
        """The token that was last read."""
        return self.tokens[self.position - 1]

    def peek(self, ahead: int = 0) -> str:
        """Return the next token, or a later one, without reading it; "" beyond the end."""
        index = self.position + ahead
        return self.tokens[index] if index < len(self.tokens) else ""

    def take(self) -> Token:
        """Read the next token, which must be there."""
        if not self.peek():
            raise self.last.error(
                "The expression ends too early. For I* write I_star, and for a positive part "
                "max(x, 0)."
            )
        self.position += 1
        return self.last

    def accept(self, *texts: str) -> Token | None:
        """Read the next token if it is one of these."""
        return self.take() if self.peek() in texts else None

    def sees(self, pattern: str) -> re.Match[str] | None:
        """Match a pattern against the next few whole tokens, spaced, without reading them."""
        coming = self.tokens[self.position : self.position + _LOOKAHEAD]
        return re.match(pattern + " ", spaced(coming) + " ")

    def skip(self, pattern: str) -> Tokens:
        """Read and return the next tokens if they match a pattern; none if they do not."""
        start = self.position
        if found := self.sees(pattern):
            self.position += found[0].count(" ")
        return self.tokens[start : self.position]

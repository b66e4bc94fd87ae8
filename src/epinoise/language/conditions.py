"""The hypotheses and conclusions of claims: comparisons joined by `and` and `or`.

"R0 < 1 and (a <= b or extinction)" is parsed into a tree of `Junction`s, whose leaves are
`Comparison`s and words. It is never run as code. The first functions walk such a tree, and
`StatementReader` makes one.
"""

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from itertools import zip_longest

import sympy as sp

from epinoise.language.brackets import with_bars_read
from epinoise.language.notation import Notation
from epinoise.language.parser import RELATIONS
from epinoise.language.refusals import EXTREMUM, MAX_NESTING, TOO_DEEP
from epinoise.language.tokenizer import tokenize
from epinoise.language.tokens import BRACKETS, Tokens, nesting, spaced
from epinoise.symbolic.errors import ModelError
from epinoise.symbolic.system import System
from epinoise.symbolic.walks import substitution

MAX_CHARACTERS = 5000  # of a hypothesis or a conclusion; the work of a search grows with it
_OPPOSITES = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}
_ALMOST_SURELY = re.compile(r"(\\text\w*\{ ?)?\ba\. ?s\.\}?\s*$")  # a.s., or \text{ a.s.}
_SHARED_BOUNDS = re.compile(r"[^<>]+ ([<>])=? [^\W\d]\w* , [^\W\d]\w* \1=? [^<>]+")  # 0 < p , q < 1


@dataclass(frozen=True)
class Comparison:
    """An equation or an inequality between two expressions."""

    left: sp.Expr
    relation: str  # <, <=, >, >= or ==; also != once it is negated
    right: sp.Expr


@dataclass(frozen=True)
class Junction:
    """Statements of which all must hold, or at least one."""

    word: str  # "and" or "or"; an "and" of nothing is true
    parts: tuple["Statement", ...]


Statement = Comparison | Junction | str  # a str is one of `notation.WORDS`


def leaves(statement: Statement) -> Iterator[Comparison | str]:
    """Yield all comparisons and words of a statement."""
    if isinstance(statement, Junction):
        for part in statement.parts:
            yield from leaves(part)
    else:
        yield statement


def conjuncts(statement: Statement) -> list[Statement]:
    """Return the parts that must all hold: A, B and "C or D" for "A and (B and (C or D))"."""
    if isinstance(statement, Junction) and statement.word == "and":
        return [each for part in statement.parts for each in conjuncts(part)]
    return [statement]


def sides_of(statement: Statement) -> list[sp.Expr]:
    """Return the left and the right side of each comparison."""
    return [
        side
        for each in leaves(statement)
        if isinstance(each, Comparison)
        for side in (each.left, each.right)
    ]


def symbols_in(statement: Statement) -> set[sp.Symbol]:
    """Return the symbols that a statement uses."""
    return {name for side in sides_of(statement) for name in side.free_symbols}


def mapped(statement: Statement, change: Callable[[sp.Expr], sp.Expr]) -> Statement:
    """Return the statement with `change` applied to both sides of each comparison."""
    if isinstance(statement, Junction):
        return Junction(statement.word, tuple(mapped(part, change) for part in statement.parts))
    if isinstance(statement, str):
        return statement
    return Comparison(change(statement.left), statement.relation, change(statement.right))


def negated(statement: Statement) -> Statement:
    """Return the opposite of a statement that has no words, by De Morgan's laws."""
    if isinstance(statement, Junction):
        word = "or" if statement.word == "and" else "and"
        return Junction(word, tuple(map(negated, statement.parts)))
    assert isinstance(statement, Comparison)
    return Comparison(statement.left, _OPPOSITES[statement.relation], statement.right)


def in_every_regime(statement: Statement, system: System) -> Statement:
    """Turn a statement about parameters that switch into one that it holds in all regimes."""
    if not system.regimes or system.switched.isdisjoint(symbols_in(statement)):
        return statement
    tables = (dict(zip(system.regimes.names, row, strict=True)) for row in system.regimes.values)
    return Junction("and", tuple(mapped(statement, substitution(table)) for table in tables))


def tokens_of(text: str) -> Tokens:
    """Return the tokens of a claim, less a closing "a.s." or full stop and the comma of ", or"."""
    if len(text) > MAX_CHARACTERS:
        raise ModelError(f"It is over the limit of {MAX_CHARACTERS:,} characters. Split the claim.")
    tokens = with_bars_read(tokenize(_ALMOST_SURELY.sub("", text)))
    spare = ((",", "and"), (",", "or"), (";", None))
    return [x for x, after in zip_longest(tokens, tokens[1:]) if (x, after) not in spare]


def _split(tokens: Tokens, *marks: str) -> tuple[list[Tokens], Tokens]:
    """Return the pieces between the marks that stand outside all brackets, and those marks."""
    pieces: list[Tokens] = [[]]
    found, depth = [], 0
    for token in tokens:
        depth += nesting(token)
        if depth == 0 and token in marks:
            found.append(token)
            pieces.append([])
        else:
            pieces[-1].append(token)
    for piece, mark in zip(pieces, found + found[-1:], strict=False):
        if not piece:
            raise mark.error(f"{mark.raw!r} needs something on both sides.")
    return pieces, found


def _check_commas(tokens: Tokens) -> None:
    """Warn of a comma that may mean more than `and`, as in "0 < p, q < 1" and "A, B or C"."""
    pieces, marks = _split(tokens, ",", "or")
    for before, mark, after in zip(pieces, marks, pieces[1:], strict=False):
        if _SHARED_BOUNDS.fullmatch(spaced([*before, mark, *after])) and before[0].is_number:
            mark.warn("Each name gets only the bound beside it. Write all bounds out.")
        elif mark == "," and "or" in marks:
            mark.warn("This is read as an 'and' that binds before 'or'. Use brackets.")


@dataclass(frozen=True)
class StatementReader:
    """Parses hypotheses or conclusions. A comma is an `and`, and `and` binds before `or`."""

    notation: Notation
    words: Collection[str]  # those that may stand for a statement, such as "extinction"
    refuse: Callable[[sp.Symbol], str | None]  # why a symbol may not appear; None if it may

    def read(self, tokens: Tokens, depth: int = 0) -> tuple[Statement, str]:
        """Return the statement and its LaTeX. `depth` counts the brackets around the tokens."""
        first = tokens[0]
        if depth > MAX_NESTING:
            raise first.error(TOO_DEEP)
        _check_commas(tokens)
        for word, *synonyms in (["or"], ["and", ","]):
            pieces, marks = _split(tokens, word, *synonyms)
            if marks:
                parts, texts = zip(*(self.read(piece, depth) for piece in pieces), strict=True)
                return Junction(word, parts), rf" \quad\text{{{word}}}\quad ".join(texts)
        sides, marks = _split(tokens, *RELATIONS, "=")
        if marks:
            return self._chain(sides, marks)
        if len(tokens) > 2 and BRACKETS.get(first) == tokens[-1]:
            statement, latex = self.read(tokens[1:-1], depth + 1)
            return statement, rf"\left({latex}\right)"
        if (word := spaced(tokens).lower()) in self.words:
            return word, rf"\text{{{word}}}"
        others = f", or one of {', '.join(self.words)}" if self.words else ""
        raise first.error(
            f"Expected a comparison, such as R0 < 1{others}. Each name needs its own."
        )

    def _chain(self, sides: list[Tokens], marks: Tokens) -> tuple[Statement, str]:
        """Parse one comparison or a chain of them: a < b <= c is a < b and b <= c."""
        values = list(map(self.notation.read, sides))
        for value in values[1:-1]:
            if value.is_extremum:  # in a < b ∧ c < d, the sign was meant as `and`
                raise value.start.error(EXTREMUM)
        for side, value in zip(sides, values, strict=True):
            for name in sorted(value.plain().free_symbols, key=str):
                if message := self.refuse(name):
                    raise next((x for x in side if x == name.name), side[0]).error(message)
        if marks[0].line != marks[-1].line:
            marks[-1].warn("This continues the line above. If it is not to, write 'and'.")
        parts, latex = [], values[0].latex
        for left, mark, right in zip(values, marks, values[1:], strict=False):
            relation = "==" if mark == "=" else mark.text
            parts.append(Comparison(left.plain(), relation, right.plain()))
            latex += f" {RELATIONS[relation]} {right.latex}"
        return parts[0] if len(parts) == 1 else Junction("and", tuple(parts)), latex

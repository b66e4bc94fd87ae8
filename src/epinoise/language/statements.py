"""Cutting a text into statements of the form `left = right`.

A line with an = starts a statement, and one without continues the last. A comma, a semicolon or a
new left side parts statements within a line. Linking words such as "where" and remarks such as
t ≥ 0 are taken away, with a warning if the remark may have been meant to change the model.
"""

import re
from collections.abc import Collection, Iterator
from itertools import accumulate, pairwise, takewhile

from epinoise.language.left_sides import read_definition, read_head
from epinoise.language.names import looks_like_dt_or_brownian
from epinoise.language.tokenizer import token_lines
from epinoise.language.tokens import COMPARISONS, Token, Tokens, nesting, spaced

_LINKS = ("where", "and", "with", "for")
# The tokens before an = among which its left side may start. \frac{d}{dt} \ln I(t) has 14.
_LONGEST_LEFT = 24


def statements(text: str, names: Collection[str]) -> list[Tokens]:
    r"""Return one list of tokens for each statement. `names` are those that have a value.

    >>> from epinoise.language.statements import statements
    >>> statements("dI/dt = a*I\n - I, where a = 2, t ≥ 0", ["I"])
    [['dI', '/', 'dt', '=', 'a', '*', 'I', '-', 'I'], ['a', '=', '2']]
    """
    kept: list[Tokens] = []
    for clause in _clauses(token_lines(text, names)):
        for part in _parted(clause, names):
            part = _without_links(part, names)
            start = _start_of_remark(part)
            if statement := _without_links(part[:start], names):
                kept.append(statement)
            if remark := part[start:]:
                _check_remark(remark, kept[-1] if kept else [], names)
    return kept


def _clauses(lines: list[Tokens]) -> list[Tokens]:
    """Join lines that continue one another, and cut at commas and semicolons outside brackets."""
    joined: list[Tokens] = []
    for line in lines:
        # A left side may be broken before its =, and in a PDF also before its dt.
        while joined and (line[0] == "=" or line[:2] == ["dt", "="]):
            line = joined.pop() + line
        joined.append(line)
    clauses: list[Tokens] = [[]]
    depth = 0
    for line in joined:
        if "=" in line and line[0] not in ("+", "-"):
            clauses.append([])
            depth = 0
        elif clauses[-1] and depth == 0:
            line = _continuation(clauses[-1][-1], line)
        for token in line:
            depth += nesting(token)
            if depth == 0 and token in (",", ";"):
                clauses.append([])
            else:
                clauses[-1].append(token)
    return clauses


def _continuation(last: Token, line: Tokens) -> Tokens:
    """Return a line that continues after the token `last`, less an operator that print repeats.

    An operator, a differential or a linking word must join the two. Otherwise a stray line would
    silently multiply the equation above it.
    """
    first = line[0]
    has_operator = last in "+-*/^=∘" or first in "+-*/^=,;∘"
    if not (has_operator or looks_like_dt_or_brownian(first) or first in ("d", *_LINKS)):
        raise first.error(
            "This line has no '='. An equation is dX/dt = ..., without <-, ~ or ==. To continue "
            "one, start the line with + or -; if it is below the bar of a fraction, with /."
        )
    is_repeated = last == first and last in "-*" and (first.is_latex or first.raw == "−")
    return line[1:] if is_repeated else line


def _parted(tokens: Tokens, names: Collection[str]) -> Iterator[Tokens]:
    """Part equations that follow one another with only space between them.

    Before each = but the first, the longest left side of an equation is cut off, or else that of
    a definition.
    """
    signs = [at for at, token in enumerate(tokens) if token == "="]
    start = 0
    for previous, sign in pairwise(signs):
        places = [
            at
            for at in range(max(previous + 2, sign - _LONGEST_LEFT), sign)
            if _ends_a_term(tokens[at - 1]) and _may_be_left_side(tokens[at:sign])
            if not _stands_apart(tokens[at - 2], tokens[at - 1])
        ]
        cuts = [at for at in places if read_head(tokens[at:sign], names)]
        if cuts := cuts or [at for at in places if read_definition(tokens[at:sign])]:
            yield tokens[start : cuts[0]]
            start = cuts[0]
    yield tokens[start:]


def _ends_a_term(token: Token) -> bool:
    """Tell whether a right side may end in this token. Bars have not been read yet."""
    return token.ends_operand or token == "|"


def _stands_apart(before: Token, token: Token) -> bool:
    r"""Tell whether a \quad sets a token apart, so that it is no factor of the term before it."""
    return _ends_a_term(before) and "quad" in before.gap_to(token) and token not in _LINKS


def _may_be_left_side(tokens: Tokens) -> bool:
    """Tell whether all brackets are paired, and the first is no (t) of what stands before."""
    depths = list(accumulate(map(nesting, tokens)))
    return min(depths) == depths[-1] == 0 and tokens[:2] != ["(", "t"]


def _without_links(tokens: Tokens, names: Collection[str]) -> Tokens:
    """Remove a word such as "where" from either end, unless it is one of the model's `names`."""
    words = [word for word in _LINKS if word not in names]
    if tokens and tokens[-1] in words:
        tokens = tokens[:-1]
    return tokens[1:] if len(tokens) > 1 and tokens[0] in words and tokens[1].is_name else tokens


def _start_of_remark(tokens: Tokens) -> int:
    """Return the index at which a remark starts, or the length if there is none.

    It may be the whole clause, as S(0) > 0 is, or close one, as t ≥ 0 and a far (t > t_0) do.
    """
    is_about_time = "t" in tokens[:3] or tokens[1:4] == ["(", "0", ")"]
    if is_about_time and "=" not in tokens and set(tokens).intersection(COMPARISONS):
        return 0
    is_bracketed = len(tokens) > 6 and spaced(tokens[-5:-2]) in ("( t >", "( t >=")
    if is_bracketed and _stands_apart(tokens[-6], tokens[-5]):
        return len(tokens) - 5
    return len(tokens) - 3 * (spaced(tokens[-3:]) in ("t > 0", "t >= 0"))


def _check_remark(remark: Tokens, statement: Tokens, names: Collection[str]) -> None:
    """Warn of a remark, unless it says that something is positive or where a whole run ends."""
    text = spaced(remark).strip("( )")
    # t ≥ 0 or S(t) > 0; also t > t_0, if t_0 has no value and so is only the start of time.
    lower = re.fullmatch(r"(?:t|\w+ \( t \)) >=? (0|t\w*)", text)
    is_about_start = re.fullmatch(r"\w+ \( 0 \) [<>]=? [^<>-][^<>]*", text)  # S(0) > 0
    # 0 ≤ t ≤ T is harmless after an equation. After a definition it would make a pulse.
    is_span = re.fullmatch(r"(t >=? 0 and|0 <=?) t <=? [\w.]+", text)
    left = list(takewhile(lambda token: token != "=", statement))
    if (lower and lower[1] not in names) or is_about_start or (is_span and read_head(left, names)):
        return
    remark[0].warn(
        "This condition is not used. To switch a term, multiply it by one like (t > 30)."
    )

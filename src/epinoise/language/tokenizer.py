"""Cutting text, as people type or paste it, into tokens.

LaTeX is first converted to plain text. Signs are then put into one spelling (× is *, and ² is ^(2))
and names into their plain spelling. A character that has no meaning is refused.
"""

import re
import unicodedata
from collections.abc import Collection, Iterator
from itertools import groupby, pairwise

from epinoise.language.escapes import with_backslashes
from epinoise.language.latex import plain_pieces
from epinoise.language.latex_commands import FUNCTION_WORDS, REFUSED
from epinoise.language.latex_scanner import text_of
from epinoise.language.names import NAME, SUPERSCRIPTS, plain_name
from epinoise.language.refusals import ANGLES, FRACTIONAL, NEGATION, PAST, PERCENT, UNEQUAL
from epinoise.language.source import Source
from epinoise.language.tokens import Token, Tokens
from epinoise.symbolic.errors import ModelError

MAX_CHARACTERS = 200_000  # bounds the time that a file from a stranger can take to load

_TOKEN = re.compile(
    r"(?P<skip>[^\S\n]+|[\u200b-\u200d\u2061\u2062\ufeff]+)|(?P<break>\n)"  # also invisible spaces
    r"|(?P<number>(?:[0-9]+\.[0-9]+|[0-9]+(?:\.(?![\w.]))?|\.[0-9]+)"  # 0.5, 2, 2. or .5
    r"(?:[eE][-+−]?[0-9]++(?!\.[0-9]))?)"  # with e-3, but not with the E−0 of 2E−0.5I
    rf"|(?P<name>{NAME.pattern}|√)"
    rf"|(?P<superscript>[{SUPERSCRIPTS}]+)"
    r"|(?P<operator>\*\*|[<>=]=|[-+*/^=,;()\[\]{}−–‐·⋅∙×∗÷∕<>≤≥⩽⩾∘◦○∫|∧∨]|\.(?=\s|$))"
)
# The plain spelling of signs. A new one is also added to the operators of `_TOKEN`.
_SIGNS = {
    **dict.fromkeys("−–‐", "-"),
    **dict.fromkeys("·⋅∙×∗", "*"),
    **dict.fromkeys("÷∕", "/"),
    **dict.fromkeys("◦○", "∘"),
    "≤": "<=",
    "⩽": "<=",
    "≥": ">=",
    "⩾": ">=",
    "**": "^",
    "√": "sqrt",
    ".": ";",  # a full stop ends an equation
}
# Characters without a meaning for which there is better advice than the usual.
_REFUSED_SIGNS = {
    "∑": REFUSED["sum"],
    "∂": REFUSED["partial"],
    "∇": REFUSED["nabla"],
    "∞": PAST,
    "%": PERCENT,
    "!": NEGATION,
    "≠": UNEQUAL,
    "½": "Write (1/2).",
    "⟨": ANGLES,
    ".": "Equations are mathematics, not code: write exp(x) for np.exp(x), and a*b for a.*b.",
    "¼": "This PDF's text has ¼ for = and ð Þ for brackets, and has lost its minus signs. Type it.",
}
# (2), (1.3a) or (A.1): at the end of a line, or before a left side such as "dS =".
_EQUATION_NUMBER = re.compile(
    r"\( *(?:[A-Z]\.)?(?!0 *\))\d{1,3}(?:[.-]\d{1,3}){0,2}[a-z]? *\)"
    r"(?=(?P<end>[ \t,.]*$)|[ {]*(?:(?:d|\w\u0307)[^-−+*=\n,;]{0,30}|\w+ *)(?<![<>])=)",
    re.MULTILINE,
)
# A page's text may run on into the next equation. This is the place before dI in ...−μSdI/dt=....
_RUN_ON = re.compile(r"(?<=\w)(?=d[A-Z]\w{0,3}?(\(t\))?(/?dt)? *=)")
_LONGEST_RUN_ON = 12  # characters after a name that hold the rest of such a left side
# A left side with a raised order: D_t^α I =, or d^2S/dt^2 =.
_FRACTIONAL = re.compile(
    r"^[^=\n,+\-−]{0,30}?(D|(?<![^\W\d])d)(_\{?\w+\}?|\([^()]*\))? *\^[^=\n]{1,40}=", re.MULTILINE
)


def tokenize(text: str, names: Collection[str] = ()) -> Tokens:
    r"""Return the tokens of one expression, which may take several lines.

    `names` are those that have a value. They only serve to mend a \nu that lost its backslash.

    >>> from epinoise.language.tokenizer import tokenize
    >>> tokenize(r"\frac{\beta I²}{2}")
    ['{', '{', 'beta', 'I', '^', '(', '2', ')', '}', '/', '{', '2', '}', '}']
    """
    return [token for token in _PlainText(text, names).tokens() if token != "\n"]


def token_lines(text: str, names: Collection[str]) -> list[Tokens]:
    """Return the tokens of equations by the lines that a reader would see, less their numbers."""
    plain = _PlainText(text, names)
    if fractional := _FRACTIONAL.search(plain.text):
        raise plain.token("", "", *fractional.span(1)).error(FRACTIONAL)
    is_printed = not plain.text.isascii() or "\\" in text
    plain.text = _EQUATION_NUMBER.sub(lambda found: _blanked(found, is_printed), plain.text)
    runs = groupby(plain.tokens(), lambda token: token == "\n")
    return [list(line) for is_break, line in runs if not is_break]


def _blanked(found: re.Match[str], is_printed: bool) -> str:
    """Return spaces for what is an equation's number, and a factor such as (2) as it is.

    It is a number if it stands apart, follows a differential, or ends a line that was copied from
    print. In text that was typed, a (2) after a factor and one space stays a factor. The stretches
    of text that are looked at are cut short, so that the work is not quadratic.
    """
    before = found.string[max(found.start() - 2000, 0) : found.start()]
    line, visible = before.rpartition("\n")[2], before.rstrip()
    if visible.endswith((*"+-−*/^=([{·×", "sqrt", *FUNCTION_WORDS)):
        return found[0]
    stands_apart = not line.strip() or line.endswith("  ") or visible.endswith((",", ".", ";"))
    goes_on = found["end"] is not None and re.match(r"\s*[-+−]", found.string[found.end() :][:99])
    ends_a_term = re.search(r"d(t|[BWw]\w*(\(t\))?) $", line) or (  # "dt " or "dB_1(t) "
        is_printed and "*" not in line and line.endswith((" ", "(t)")) and not goes_on
    )
    may_be_factor = re.search(r"-|\( *0", found[0])  # (3-1) or (0.5)
    return " " * len(found[0]) if stands_apart or (ends_a_term and not may_be_factor) else found[0]


class _PlainText:
    """A source without its LaTeX, and the way back from each character to what was typed."""

    def __init__(self, text: str, names: Collection[str]) -> None:
        if len(text) > MAX_CHARACTERS:
            raise ModelError(f"The text is over the limit of {MAX_CHARACTERS:,} characters.")
        self.source = Source("\n".join(with_backslashes(text, names).splitlines()))
        pieces = plain_pieces(self.source)
        self.text = text_of(pieces)
        # For each plain character, the start and the end of what gave it in the source.
        self._origins: list[tuple[int, int]] = []
        for plain, start, end in pieces:
            if plain == self.source.text[start:end]:
                self._origins += pairwise(range(start, end + 1))
            else:
                self._origins += [(start, end)] * len(plain)

    def token(self, text: str, kind: str, first: int, last: int) -> Token:
        """Make a token of the plain characters from `first` up to `last`."""
        start, end = self._origins[first][0], self._origins[last - 1][1]
        return Token(text, kind, self.text[first:last], first, self.source, start, end)

    def tokens(self) -> Iterator[Token]:
        """Yield all tokens, with one for each line break."""
        text, at = self.text, 0
        while at < len(text):
            if not (match := _TOKEN.match(text, at)):
                usual = f"{text[at]!r} has no meaning here: equations are mathematics, not code."
                raise self.token("", "", at, at + 1).error(_REFUSED_SIGNS.get(text[at], usual))
            kind, first, at = str(match.lastgroup), at, match.end()
            run_on = kind == "name" and _RUN_ON.search(text, first + 1, at + _LONGEST_RUN_ON)
            if run_on and run_on.start() < at and "=" in text[:first].rpartition("\n")[2]:
                at = (_TOKEN.match(text, first, run_on.start()) or match).end()
            raw = text[first:at]
            spelled = _SIGNS.get(raw, raw.replace("−", "-"))
            if kind == "superscript":
                for part in tokenize(f"^({unicodedata.normalize('NFKC', raw)})"):
                    yield self.token(part.text, part.kind, first, at)
            elif kind != "skip":
                yield self.token(
                    plain_name(spelled) if kind == "name" else spelled, kind, first, at
                )

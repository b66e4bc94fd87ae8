"""The loop that turns LaTeX into plain text, and the tools that its rules work with.

The scanner copies ordinary characters. At any other it calls a rule, which may read on and returns
what to put in the place of all that it has read. The rules are in `latex_marks` and `latex`.
"""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

from epinoise.language.refusals import MAX_NESTING, TOO_DEEP
from epinoise.language.source import Source, Stretch
from epinoise.language.tokens import partners
from epinoise.symbolic.errors import ModelError

_NO_ARGUMENT = "This lacks an argument, or a closing brace."
# An argument without braces: \mathbb{Y}, \infty or 0.
_BARE_ARGUMENT = r"\\(?:math\w+|Bbb)\s*(\{\w*\}|\w)|\\[A-Za-z]+|[^\s{}]"
# A brace; or what hides one from LaTeX, which is an escape such as \{ or a comment.
_BRACE = re.compile(r"\\.|[#%].*|[{}]")


class Piece(NamedTuple):
    """Plain text that stands for `source.text[start:end]`, where an error in it is marked."""

    text: str
    start: int
    end: int


Pieces = list[Piece]
Replacement = str | Pieces  # a string stands for all that the rule has read
Rule = Callable[["Scanner", str], Replacement]  # is given the mark, or the command's name


def text_of(pieces: Pieces) -> str:
    """Join pieces into their plain text."""
    return "".join(piece.text for piece in pieces)


class Scanner(Stretch):
    """A place in a source, and the plain text that has been made of it so far.

    As a stretch it is what the rule at work has read so far, and that is what a message marks.
    `rules` has a rule, or a fixed text, for each character that is not to be copied.
    """

    def __init__(self, source: Source, rules: Mapping[str, Rule | str]) -> None:
        self.source, self.text, self._rules = source, source.text, rules
        self._ordinary = re.compile(f"[^{re.escape(''.join(rules))}]+")
        self.start = 0  # where the mark or command stands whose rule is at work
        self.end = 0  # the next character to read
        self.out: Pieces = []  # the plain text before it, within the same braces
        self.depth = 0  # 1 outside all braces and arguments
        self.environments = 0  # how many \begin are open
        self.is_in_cases = False
        # The place of each }, by that of its {.
        self.closing = partners((found.start(), found[0]) for found in _BRACE.finditer(self.text))

    def convert(self, stop: int) -> Pieces:
        """Read up to the place `stop`, and return the plain text of that stretch."""
        if self.depth > MAX_NESTING:
            raise self.error_at_start(TOO_DEEP)
        outer = self.out, self.start, self.depth
        self.out = []
        self.depth += 1
        while self.end < stop:
            self.start = self.end
            if ordinary := self._ordinary.match(self.text, self.end, stop):
                self.end = ordinary.end()
                self.write(ordinary[0])
            else:
                mark = self.take(r"[\s\S]")
                rule = self._rules[mark]
                self.write(rule(self, mark) if callable(rule) else rule)
        pieces = self.out
        self.out, self.start, self.depth = outer
        return pieces

    def sees(self, pattern: str) -> re.Match[str] | None:
        """Match a regular expression against what comes next, without reading it."""
        return re.compile(pattern).match(self.text, self.end)

    def take(self, pattern: str) -> str:
        """Read and return what a regular expression matches next; "" if it does not."""
        taken = found[0] if (found := self.sees(pattern)) else ""
        self.end += len(taken)
        return taken

    def argument(self) -> Pieces:
        """Read and convert an argument: a group without its braces, a command or a character."""
        self.take(r"\s*")
        if brace := self.closing.get(self.end):
            self.end += 1
            inside = self.convert(brace)
            self.end = max(self.end, brace + 1)
            return inside
        if self.sees(r"[{}&$]|\\\\|\Z"):  # a brace without a partner, or the end of a cell
            raise self.error_at_start(_NO_ARGUMENT)
        return self.convert(self.end + 1)

    def raw_argument(self) -> str:
        r"""Read an argument that is no mathematics, as that of \label, and return it as typed."""
        self.take(r"\*?\s*")
        if brace := self.closing.get(self.end):
            inside, self.end = self.text[self.end + 1 : brace], brace + 1
            return inside
        if bare := self.take(_BARE_ARGUMENT):
            return bare
        raise self.error_at_start(_NO_ARGUMENT)

    @property
    def last(self) -> str:
        """The last character written that is no space; a line break if there is none."""
        visible = (piece.text.rstrip(" \t") for piece in reversed(self.out))
        return next(filter(None, visible), "\n")[-1]

    def piece(self, text: str, width: int = 0) -> Piece:
        """Make a piece for all that the rule has read, or for its first `width` characters."""
        return Piece(text, self.start, self.start + width if width else self.end)

    def wrapped(self, inside: Pieces, brackets: str = "{}") -> Pieces:
        """Put pieces between two brackets, or between two spaces."""
        return [self.piece(brackets[0], 1), *inside, Piece(brackets[1], self.end - 1, self.end)]

    def write(self, replacement: Replacement) -> None:
        """Add to the plain text."""
        self.out += [self.piece(replacement)] if isinstance(replacement, str) else replacement

    def attached(self, suffix: str) -> str:
        """Remove the spaces last written, so that the suffix, which is returned, joins a name."""
        while self.out:
            text, start, end = self.out.pop()
            if kept := text.rstrip(" \t"):
                is_copy = len(text) == end - start
                self.out.append(Piece(kept, start, start + len(kept) if is_copy else end))
                break
        return suffix

    def error_at_start(self, message: str, width: int = 1) -> ModelError:
        """Make an error that marks only the first `width` characters that the rule has read."""
        self.end = self.start + width
        return self.error(message)

"""A text as it was typed, so that a message can quote the user's own line and mark a place."""

import re
from bisect import bisect_right

from epinoise.symbolic.errors import ModelError, warn

_QUOTED = 90  # characters on each side of a marked place, so that it does not fill the screen
_SIGN_OF_LATEX = re.compile(r"\\[A-Za-z]|\$")  # \beta, or $


class Source:
    """A text and its lines. Places in it are counted in characters from its start.

    Plain text and LaTeX may be mixed, and some characters, such as % and ~, differ between them.
    So each line counts as one or the other: it is LaTeX if it has a command or a $, or lies
    within an environment.
    """

    def __init__(self, text: str) -> None:
        self.text, self.lines = text, text.split("\n")
        self.starts, self.is_latex = [], []  # of each line
        start = environments = 0
        for line in self.lines:
            self.starts.append(start)
            start += len(line) + 1
            code = line.partition("#")[0]
            self.is_latex.append(environments > 0 or bool(_SIGN_OF_LATEX.search(code)))
            environments += code.count(r"\begin") - code.count(r"\end")


class Stretch:
    """The part `source.text[start:end]` of what was typed, which a message can mark."""

    source: Source
    start: int
    end: int

    @property
    def line(self) -> int:
        """The index of the line on which it starts."""
        return bisect_right(self.source.starts, self.start) - 1

    @property
    def is_latex(self) -> bool:
        """Whether its line is LaTeX, in which spaces and line breaks mean nothing."""
        return self.source.is_latex[self.line]

    def marked(self, message: str) -> str:
        """Return the message, followed by the line in which this stretch is underlined."""
        line, column = self.source.lines[self.line], self.start - self.source.starts[self.line]
        first = max(0, column - _QUOTED)
        quoted = line[first : column + _QUOTED].replace("\t", " ")
        width = max(min(self.end - self.start, _QUOTED, len(line) - column), 1)
        marker = " " * (column - first) + "^" * width
        return f"{message}\n  line {self.line + 1}:\n    {quoted}\n    {marker}"

    def error(self, message: str) -> ModelError:
        """Make an error that marks this stretch."""
        return ModelError(self.marked(message))

    def warn(self, message: str) -> None:
        """Give a warning that marks this stretch."""
        warn(self.marked(message))

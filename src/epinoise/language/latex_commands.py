"""Lists of LaTeX's commands, by what is done with them. Names are without the backslash.

A command that acts like one of these needs only its name added here. One that needs a rule of its
own goes into `latex`. Commands that are treated alike form a group, with spaces between the names.
"""

import unicodedata
from collections.abc import Mapping
from typing import TypeVar

from epinoise.language.refusals import ANGLES, PERCENT, UNEQUAL

DOT, TILDE, BAR, HAT = "\u0307", "\u0303", "\u0304", "\u0302"  # Unicode's combining accents
GAP = "  "  # a wide space, which may set an equation's number apart
Meaning = TypeVar("Meaning")

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega"
)


def _letters() -> dict[str, str]:
    r"""Map each letter's command to the letter. \varphi stays a word, to be told from \phi."""
    letters = {"ell": "ℓ"}
    for word in _GREEK.split():
        small = unicodedata.lookup(f"GREEK SMALL LETTER {word.replace('lambda', 'lamda')}")
        letters |= {word: small, f"up{word}": small, f"var{word}": f"var{word}"}
        letters |= dict.fromkeys((word.title(), f"var{word.title()}"), small.upper())
    return letters


def by_name(groups: Mapping[str, Meaning]) -> dict[str, Meaning]:
    """Give each command the meaning of its group. White space alone is the name of one command."""
    return {name: meaning for group, meaning in groups.items() for name in group.split() or [group]}


LETTERS = _letters()
FUNCTION_WORDS = ("exp", "ln", "log", "sin", "cos", "tan", "tanh", "min", "max", "mod")
# Commands that stand for a fixed text.
REPLACED = {
    **{word: f" {letter}" for word, letter in LETTERS.items()},
    **{word: f" {word} " for word in FUNCTION_WORDS},
    "d dd rd ud dif diff rmd mathd differentialD": " d ",
    "e ee rme": " e",
    "cdot times ast star cdotp centerdot bullet *": "*",
    "div slash": "/",
    "le leq leqslant leqq": "<=",
    "ge geq geqslant geqq": ">=",
    "equiv triangleq coloneqq doteq": "=",
    "} rbrace": ")",
    "vert lvert rvert mid": "|",
    "& land": " and ",
    "quad qquad hfill": GAP,
    "] ) cr newline": "\n",
    ", ; : ! > thinspace enspace medspace thickspace negthinspace space": " ",
    "displaystyle textstyle scriptstyle nonumber notag limits nolimits allowbreak": " ",
    "rm it bf cal sf tt small normalsize footnotesize strut mathstrut relax eqno": " ",
    "smallskip medskip bigskip noindent centering": " ",
    " ": " ",
    "\t": " ",
    "_": "_",
    "lt": "<",
    "gt": ">",
    "lbrack": "[",
    "rbrack": "]",
    "prime": "'",
    "circ": "∘",
    "lor": " or ",
    "wedge": "∧",
    "vee": "∨",
}
# Sizes of the bracket that follows, which are passed over.
SIZES = (
    "big bigl bigr bigm Big Bigl Bigr Bigm bigg biggl biggr biggm Bigg Biggl Biggr Biggm "
    "middle mleft mright"
)
# Fonts and boxes, whose one argument is kept.
STYLES = (
    "mathrm mathit mathbf mathsf mathcal mathscr mathbb mathfrak mathds mathbbm mathnormal "
    "mathop mathord mathopen mathclose mathrel mathbin "
    "text textrm textit textbf textsf textnormal textup mbox hbox "
    "operatorname boldsymbol bm pmb ensuremath boxed smash eqalign matrix cases displaylines"
)
# Accents, which become part of the name in their argument.
ACCENTS = by_name({"dot": DOT, "tilde widetilde": TILDE, "bar overline": BAR, "hat widehat": HAT})
# Commands that are passed over together with their argument.
DROPPED = (
    "label tag color textcolor noalign documentclass usepackage "
    "hspace vspace mspace phantom hphantom vphantom setlength"
)
# Environments with an argument that is no mathematics, as in \begin{array}{ll}.
ENVIRONMENTS_WITH_ARGUMENT = [
    "array",
    "alignat",
    "alignedat",
    "numcases",
    "subnumcases",
    "IEEEeqnarray",
    "empheq",
]
# Commands for what a model cannot hold, with the message for each.
REFUSED = by_name(
    {
        "sum": "A sum over an index is not supported. Write out its terms: b1*I1 + b2*I2.",
        "langle": ANGLES,
        "%": PERCENT,
        "ddot": "Second derivatives are not supported. Give the first one an equation of its own.",
        "ne neq": UNEQUAL,
        "lim limsup liminf": "In a claim, write limit(S), limsup(ln(I)/t) or liminf(I).",
        "partial nabla triangle": (
            "Partial derivatives are not supported. Divide space or age into compartments."
        ),
    }
)

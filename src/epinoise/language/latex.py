r"""LaTeX, and text copied from a page, as the plain text that it stands for.

`plain_pieces` turns \frac{\beta SI}{N} into {{ β SI}/{N}}. Each piece remembers where it came
from, so that a later error can mark what the user typed. This file has the rules for commands
that take arguments or depend on their surroundings, and the table `_COMMANDS` of them. Commands
that stand for a fixed text are listed in `latex_commands`, and single characters in `latex_marks`.
"""

import re

from epinoise.language import latex_commands
from epinoise.language.escapes import RAW_HINT
from epinoise.language.latex_commands import ACCENTS, GAP, REFUSED, REPLACED, by_name
from epinoise.language.latex_marks import MARKS, OVER, group, integral, membership
from epinoise.language.latex_scanner import Pieces, Replacement, Rule, Scanner, text_of
from epinoise.language.source import Source

_LENGTH = r"\s*-?[\d.]+\s*[a-z]{2}"  # 2mm
# The most characters in which an environment is searched for conditions. It keeps a text with
# many \begin from being searched to its end for each.
_LONGEST_CASES = 5000


def plain_pieces(source: Source) -> Pieces:
    """Convert a whole source into plain text."""
    return Scanner(source, MARKS | {"\\": _command}).convert(len(source.text))


def _command(scan: Scanner, _: str) -> Replacement:
    """Read the name after a backslash, and apply that command's rule."""
    doubled = scan.sees(r"\\([A-Za-z]{2,})")  # \\beta, as a JSON string has it
    if doubled and doubled[1] in _COMMANDS:
        scan.end += 1
    if scan.sees("d[A-Z][a-z]*(?![A-Za-z])"):  # \dI was \\dI, in a string that took \\ for \
        return "\n"
    name = scan.take(r"[A-Za-z]+|[\s\S]")
    rule = _COMMANDS.get(name, _unknown)
    return rule(scan, name) if callable(rule) else rule


def _unknown(scan: Scanner, name: str) -> Replacement:
    """Refuse a command that has no rule, such as an author's own macro."""
    hint = f" If it was a \\\\ that lost a backslash: {RAW_HINT}" * (len(name) == 1)
    raise scan.error(f"The command \\{name} is not known here. Write out what it stands for.{hint}")


def _refused(scan: Scanner, name: str) -> Replacement:
    r"""Refuse a command for something that a model cannot hold, such as \sum."""
    raise scan.error(REFUSED[name])


def _end_of_row(scan: Scanner, _: str) -> Replacement:
    r"""Read \\ and \\[2mm] as a line break."""
    scan.take(rf"\*?\[{_LENGTH}\s*\]")
    return "\n"


def _formula(scan: Scanner, name: str) -> Replacement:
    r"""Read \[ and \( as a new line, with a warning where they seem to be meant as brackets."""
    if name == "[" and scan.take(rf"{_LENGTH}\s*\]"):  # \\[2mm] that lost a backslash
        return _end_of_row(scan, name)
    if scan.last != "\n" and scan.sees(r"[^=<>\]]{0,200}?[-+][^=<>]{1,200}?\\[\])]"):  # I - 1\]
        scan.warn(f"\\{name} opens a formula, and is no bracket. For one, write {name}.")
    return "\n"


def _printed_brace(scan: Scanner, _: str) -> Replacement:
    r"""Read \{ as a bracket, unless it is the tall brace that opens a system of equations."""
    is_before_equation = scan.last == "\n" and scan.sees(r"[^=+\-−]*=")  # \{ dS =
    return [] if is_before_equation or scan.sees(r"[\s{]*\\(begin|eqalign)") else "("


def _left_or_right(scan: Scanner, _: str) -> Replacement:
    r"""Pass over \left and \right, and over the invisible bracket of \right."""
    scan.take(r"\s*\.")
    return []


def _dropped(scan: Scanner, name: str) -> Replacement:
    r"""Pass over a command with its option and its argument, as in \color[rgb]{0,0,1}."""
    scan.take(r"\[[^\]]*\]")
    scan.raw_argument()
    if name == "setlength":
        scan.raw_argument()
    return " "


def _kern(scan: Scanner, _: str) -> Replacement:
    r"""Read \kern 2pt as a space."""
    return " " if scan.take(_LENGTH) else ""


def _styled(scan: Scanner, name: str) -> Replacement:
    r"""Keep the argument of a font's command, such as \mathrm{d}.

    A remark such as \text{(a)} is passed over, and so is the symbol of an indicator whose
    condition follows in brackets, as in \mathbb{1}(t > 3).
    """
    scan.take(r"\*")
    inside = scan.argument()
    text, is_text = text_of(inside).strip(), name.startswith(("text", "mbox", "hbox"))
    if is_text and re.fullmatch(r"\((?!t\))[\w .-]+\)", text):  # (a) or (1.2), but not (t)
        is_apart = text_of(scan.out[-3:]).endswith(GAP) or scan.last in ",.\n"
        if not is_apart and re.search(r"\b\w\b|-", text):  # (1-p) may be mathematics
            scan.warn(
                "This text is passed over as a remark. If it is a factor, take it out of there."
            )
        return " "
    is_indicator = (text == "1" and not is_text) or (text, name) == ("I", "mathbb")
    if is_indicator and scan.sees(r"\s*(\\left)?[(\[][^)\]]*([<>]|\\[lg]e)"):
        return " "
    # "where", "if t < 3", and a differential such as "d S", are no group.
    if re.fullmatch(r"[A-Za-z .,]*|(if|for|when) .*", text) or "d" in text.split():
        return scan.wrapped(inside, "  ")
    return group(scan, inside, is_latex=True)


def _annotated(scan: Scanner, name: str) -> Replacement:
    r"""Read \underbrace{βSI}_{infection} as βSI."""
    scan.take(r"\*")
    inside = scan.argument()
    if scan.take(r"\s*_" if name == "underbrace" else r"\s*\^"):
        scan.raw_argument()
    return scan.wrapped(inside, "  ")


def _accented(scan: Scanner, name: str) -> Replacement:
    r"""Read \bar{\beta_1} as the name with a combining bar after its letters."""
    text = text_of(scan.argument()).strip()
    letters = re.match(r"[^\W\d_]+", text)
    if not letters or re.search(r"[-+*/]|\w +\w", text):  # a sum or a product
        raise scan.error("An accent belongs on a name.")
    return f" {letters[0]}{ACCENTS[name]}{text[letters.end() :]}"


def _overset(scan: Scanner, name: str) -> Replacement:
    r"""Read \overset{.}{S} as \dot{S}. Nothing else may be set over a symbol."""
    is_dot = scan.take(r"\s*\{\s*(\.|\\\w*dot|\\bullet)\s*\}")
    return _accented(scan, "dot") if is_dot else _unknown(scan, name)


def _fraction(scan: Scanner, _: str) -> Replacement:
    r"""Read \frac{a}{b} as {{a}/{b}}."""
    above = scan.wrapped(scan.argument())
    below = scan.wrapped(scan.argument())
    return scan.wrapped([*above, scan.piece("/", len(r"\frac")), *below])


def _over(scan: Scanner, name: str) -> Replacement:
    r"""Mark the bar of {a \over b}, which has a meaning only within a group."""
    return OVER if scan.depth > 1 else _unknown(scan, name)


def _root(scan: Scanner, _: str) -> Replacement:
    r"""Read \sqrt{x} as sqrt{x}, and \sqrt[3]{x} as {{x}^(1/3)}."""
    degree = scan.take(r"\s*\[\s*\d+\s*\]").strip("[] ")
    radicand = scan.wrapped(scan.argument())
    before, after = ("{", f"^(1/{degree})}}") if degree else (" sqrt", "")
    return [scan.piece(before, len(r"\sqrt")), *radicand, scan.piece(after)]


def _derivative(scan: Scanner, _: str) -> Replacement:
    r"""Read \dv{S}{t} as d S/d t."""
    above, below = scan.argument(), scan.argument()
    return [scan.piece(" d "), *above, scan.piece("/d "), *below]


def _environment_name(scan: Scanner) -> str:
    r"""Read the argument of \begin or \end, such as align*."""
    name = scan.raw_argument()
    if not re.fullmatch(r" *[A-Za-z]+\*? *", name):
        raise scan.error("This is no name of an environment.")
    return name


def _begin(scan: Scanner, _: str) -> Replacement:
    """Start an environment on a new line. One with conditions and no equation holds cases."""
    name = _environment_name(scan)
    if scan.last != "\n" and re.fullmatch("[pbBvV]matrix", name):
        scan.warn("The brackets of a matrix are passed over. Write ( ), and one equation a row.")
    scan.take(r"\s*\[([tbc]|left\s*=[^\]]*)\]")  # [t], or [left=\empheqlbrace]
    if name.rstrip("*") in latex_commands.ENVIRONMENTS_WITH_ARGUMENT:
        scan.raw_argument()
    scan.environments += 1
    body = scan.text[scan.end : scan.end + _LONGEST_CASES].partition(r"\end")[0]
    has_conditions = re.search(r"(?s)&.*([<>≤≥∈]|\\(le|ge|lt|gt|in))", body)  # a & t < 30
    has_equation = re.search(r"(?<![<>])=", body)
    return _cases(scan) if has_conditions and not has_equation and not scan.is_in_cases else "\n"


def _end(scan: Scanner, _: str) -> Replacement:
    r"""End an environment, with the \right. that closes its tall brace."""
    _environment_name(scan)
    scan.environments = max(scan.environments - 1, 0)
    scan.take(r"\s*\\right\s*(\\\}|[.)\]])")
    return "\n"


def _cases(scan: Scanner) -> str:
    """Read rows of `value & condition` as a sum, in which the first row that holds counts.

    The rows "a & t < 3" and "b & otherwise" give (a)*(t < 3) + (b)*(1 - (t < 3)).
    """
    stop = scan.text.find(r"\end", scan.end)
    scan.is_in_cases = True
    rows = [row.split("&") for row in text_of(scan.convert(stop)).split("\n") if row.strip()]
    scan.is_in_cases = False
    if stop < 0 or any(len(row) != 2 for row in rows):
        message = "Each row of these cases needs a value, an & and a condition on t."
        raise scan.error_at_start(message, len(r"\begin"))
    scan.end = stop + len(r"\end")
    _end(scan, "end")
    terms, none_earlier = [], ""
    for value, condition in rows:
        condition = re.sub(r"^(if|for|when)\b", "", condition.strip(" ,.;"))
        holds = "" if condition in ("otherwise", "else") else f"*({condition})"
        terms.append(f"({value.strip(' ,;')}){holds}{none_earlier}")
        none_earlier += f"*(1 - ({condition}))"
    return f"{{({' + '.join(terms)})}}"


# Every command that is known, with its rule or with the text that it stands for.
_COMMANDS: dict[str, Rule | Replacement] = by_name(
    {
        **REPLACED,
        **dict.fromkeys(REFUSED, _refused),
        **dict.fromkeys(ACCENTS, _accented),
        latex_commands.SIZES: [],
        latex_commands.DROPPED: _dropped,
        latex_commands.STYLES: _styled,
        "left right": _left_or_right,
        "frac dfrac tfrac cfrac nicefrac": _fraction,
        "kern hskip mkern mskip": _kern,
        **dict.fromkeys(("\\", "\n", ""), _end_of_row),
        "[ (": _formula,
        "{ lbrace": _printed_brace,
        "underbrace overbrace": _annotated,
        "overset stackrel": _overset,
        "over": _over,
        "sqrt": _root,
        "dv": _derivative,
        "in": membership,
        "int": integral,
        "begin": _begin,
        "end": _end,
    }
)

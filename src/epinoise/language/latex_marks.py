"""Rules for single characters with a special meaning: { _ ^ ' & % ~ ∈ ∫ and the like.

They apply to plain text too, since a copy from a page has primes, accents and intervals. Each rule
gets the scanner just after its character, and returns the plain text for what it has read. The
table `MARKS` at the end says which character has which rule.
"""

import re

from epinoise.language.latex_commands import BAR, DOT, GAP, HAT, TILDE
from epinoise.language.latex_scanner import Piece, Pieces, Replacement, Rule, Scanner, text_of
from epinoise.language.refusals import INFINITE_ACTIVITY, NEGATION, PERCENT

OVER = "÷÷"  # holds the place of an \over until its group is complete
# The following match what was typed.
_COMPARISON = r"([<>≤≥⩽⩾∈]|==|\\([lg](e|eq|t|eqslant)|in)(?![a-z]))"  # <, \leq, \in
_BRACKETED_COMPARISON = rf"\([^()]*{_COMPARISON}"  # (t > 10
# The start of a factor: I, ( or \beta, but not \right or \end.
_FACTOR = r" *([\w({]|\\(?!end|right|[Bb]ig+r|cr|label|nonumber|hfill)[,;a-zA-Z])"
_INTERVAL = r"\s*(?:\\left)?[\[(]([^,]{1,99}),([^\])]{1,99}?)(\\right)?[\])]"  # [30, 60)
# What follows a ^ and may be no exponent: {A}, \prime, *, A_t, -) or +(t).
_RAISED_IN_LATEX = r"\s*([{\\*∗'′]|\w\s*_|[-−+]\s*(\\right|\\big)?[)}]|[-+](\(t\)|\s))"
# This matches plain text: one name or number with its index and exponent, as in σ_{1}^2.
_ATOM = r"[\w\u0302-\u0307.]+(_\{[\w\u0302-\u0307]+\}[\w\u0307]*)*(\^(\w|\{[^{}]*\}))?"
_SPACING_ACCENTS = {"˜": TILDE, "ˆ": HAT, "¯": BAR}
_INDICATORS = "1𝟙χ"


def _follows(scan: Scanner, pattern: str) -> re.Match[str] | None:
    """Match a regular expression against the end of the few characters before the mark."""
    return re.search(pattern + "$", scan.text[max(scan.start - 9, 0) : scan.start])


def _comment(scan: Scanner, _: str) -> Replacement:
    """Pass over the rest of the line."""
    scan.take(r".*")
    return []


def _percent(scan: Scanner, mark: str) -> Replacement:
    """Read % as a comment of LaTeX or MATLAB, with a warning where it may mean something else."""
    is_percentage = _follows(scan, r"(?<![\w^.])[\d.]+") or scan.sees(r"\S{1,3}%")  # 10%, R's %*%
    is_remainder = _follows(scan, r"(?<![a-z])t\)? *") and scan.sees(r"%? *[\d\\T]")  # t % 7
    if scan.is_latex and (is_percentage or is_remainder):
        scan.warn(f"The rest of this line is read as a comment of LaTeX. {PERCENT}")
    return _comment(scan, mark) if scan.is_latex or scan.last in ";\n" else mark


def _tilde(scan: Scanner, _: str) -> Replacement:
    """Read ~ as LaTeX's space, but never the "not" of a program, as in ~= and ~(t > 10)."""
    if not scan.is_latex and scan.sees(rf"=(?!~)|{_BRACKETED_COMPARISON}"):
        raise scan.error(NEGATION)
    if not scan.is_latex or scan.sees(rf"\s*{_BRACKETED_COMPARISON}"):
        scan.warn(f"The ~ is read as a space. {NEGATION} For a tilde on a name, write x_tilde.")
    return " "


def _dollar(scan: Scanner, _: str) -> Replacement:
    """Read $ as a space, with a warning where it may be R's p$beta."""
    if _follows(scan, r"\w") and scan.sees(r"\w"):
        scan.warn("The $ is read as a space, so this is a product. Write a parameter's name alone.")
    return " "


def _ampersand(scan: Scanner, mark: str) -> Replacement:
    """Read & or && as `and` between comparisons, and else as the space that aligns LaTeX's rows.

    Outside an environment there is nothing to align, so between any two operands it is `and`.
    """
    if scan.is_in_cases:
        return mark
    scan.take("&")
    row = text_of(scan.out[-200:]).rpartition("\n")[2]  # no row has as many pieces in practice
    goes_on = scan.sees(rf"(?!\s*{_COMPARISON})((?!\\\\)[^&=\n])*{_COMPARISON}")  # t < 40
    joins_comparisons = goes_on and re.search(_COMPARISON, row)
    joins_operands = not scan.environments and scan.sees(r"\s*(?!\\(\\|end))[\w(\[{|\\]")  # I, (
    if re.match(r"[\w)\]}|\u0302-\u0307]", scan.last) and (joins_comparisons or joins_operands):
        return f"{GAP}and{GAP}"
    if not (scan.is_latex or scan.last in "\n=," or scan.sees(r" *([=\n]|$)")):
        scan.warn("This & is read as a space. It is 'and' only between two comparisons.")
    return GAP


def _line_break(scan: Scanner, mark: str) -> Replacement:
    """Keep a line break, except within braces or an environment, where LaTeX prints none."""
    return " " if scan.environments or scan.depth > 1 else mark


def _colon(scan: Scanner, mark: str) -> Replacement:
    """Read := as =."""
    return scan.take("=") or mark


def _brace(scan: Scanner, mark: str) -> Replacement:
    """Read a group in braces. A brace without a partner may open a system, as in "{dS = ..."."""
    if scan.start not in scan.closing:
        return " " if scan.last in "\n)" and scan.sees(r"[^=+\-−*]*=") else mark
    scan.end = scan.start
    inside = scan.argument()
    return group(scan, inside, is_latex=bool(scan.is_latex or scan.sees(r"\s*_")))


def group(scan: Scanner, inside: Pieces, is_latex: bool) -> Pieces:
    r"""Keep the braces of a group as brackets, unless they only hold LaTeX's typesetting together.

    That is so around one symbol, a bracket, an operator, a whole equation, or terms that continue
    a sum. {a \over b} becomes {(a)/(b)}.
    """
    text, texts = text_of(inside).strip(), [piece.text for piece in inside]
    if OVER in texts:
        bar = texts.index(OVER)
        above, below = scan.wrapped(inside[:bar], "()"), scan.wrapped(inside[bar + 1 :], "()")
        return scan.wrapped([*above, inside[bar]._replace(text="/"), *below])
    is_raised_twice = "^" in text and scan.sees(r"\s*\^")  # {I^2}^3
    is_atom = re.fullmatch(_ATOM, re.sub(r" *\^ *", "^", text)) and not is_raised_twice
    is_whole = re.fullmatch(r"\([^()]*\)|\[[^][]*\]|.|[<>]=", text)  # (a + b), [a + b], + or <=
    is_factor = re.search(r".[-+−]", text) and scan.sees(_FACTOR)  # {-a + b}I
    continues_sum = text[:1] in "+-−" and scan.last not in "*/^" and not is_factor
    has_equation = re.search(r"(?<![<>])=|\n", text)  # dS = ..., or several rows
    is_spare = is_latex and (is_atom or is_whole or continues_sum or has_equation)
    return scan.wrapped(inside, "  " if is_spare else "{}")


def _compact(pieces: Pieces) -> str:
    """Return the text of an index or an exponent without its spaces and braces."""
    return re.sub(r"[\s{}]", "", text_of(pieces)).replace("−", "-")


def _subscript(scan: Scanner, mark: str) -> Replacement:
    """Read an index such as _{1}, or the condition of an indicator such as 1_{t > 30}."""
    # _{1}, the _-) of a left limit, and in LaTeX also _\beta and "_ 1".
    if not scan.sees(r"\s*[{\\]|\s+\w|-\s*\)" if scan.is_latex else r"\{|-\s*\)"):
        return scan.attached(mark) if scan.is_latex or scan.sees(r"\w") else mark
    if scan.last in _INDICATORS and scan.take(r"\s*\{(?=\s*(\\left)?[\[(][^,{}]*,)"):  # 1_{[3, 6]}
        condition = _interval(scan, "t")
        scan.take(r"\s*\}")
        return _indicator(scan, condition)
    inside = scan.argument()
    if re.search(r"[<>≤≥]", text_of(inside)) and scan.last in _INDICATORS + "I":
        return _indicator(scan, inside)
    return _index(scan, inside)


def _index(scan: Scanner, inside: Pieces) -> Replacement:
    """Join an index to the name before it: B_{1,t} is B_{1_t}, and β_{-1} is β_{minus1}."""
    label = _compact(inside).replace(",", "_")
    if label == "t-" or (label == "-" and scan.last == "t"):
        label = label[:-1]  # the limit from the left
    if re.search(r"(?<![^\W\d])t[-+)]", label):  # an argument, as in I_{t - τ} and β_{r(t)}
        return scan.wrapped(inside, "()")
    label = label.replace("+", "plus").replace("-", "minus")
    return scan.attached(f"_{{{label}}}" + " " * scan.is_latex) if label else []


def _indicator(scan: Scanner, condition: Pieces) -> Pieces:
    """Replace the 1 that was last written, and a (t) after its index, by (condition)."""
    scan.take(r"\s*(\\left)?\(\s*t\s*(\\right)?\)")
    scan.attached("")
    text, start, _ = scan.out.pop()
    return [Piece(text[:-1], start, scan.end), *scan.wrapped(condition, "()")]


def membership(scan: Scanner, _: str) -> Replacement:
    """Read x ∈ [a, b) as x >= a and x < b. The first x is written already."""
    name = re.search(r"\w+(_\{\w+\})?\s*$", text_of(scan.out[-9:]))  # σ_{1}, in a few pieces
    return _interval(scan, name[0] if name else "t")[1:]


def _interval(scan: Scanner, name: str) -> Pieces:
    """Read [a, b) as "name >= a and name < b".

    An interval of time always lacks its upper end, so that [0, 3] and [3, 6] do not overlap.
    """
    if not (found := scan.sees(_INTERVAL)):
        raise scan.error_at_start("Expected an interval, such as [30, 60).")
    scan.end = found.start(1)
    relation = " > " if scan.text[scan.end - 1] == "(" else " >= "
    pieces = [scan.piece(name), scan.piece(relation), *scan.convert(found.end(1))]
    if not re.search("infty|∞", found[2]):
        scan.end = found.start(2)
        below = "<=" if found[0].endswith("]") and name.strip() != "t" else "<"
        pieces += [scan.piece(f" and {name} {below} "), *scan.convert(found.end(2))]
    scan.end = found.end()
    return pieces


def _superscript(scan: Scanner, mark: str) -> Replacement:
    """Read an exponent, or a raised mark that belongs to the name: S^* is S_star."""
    if scan.take(r"\s*(\{\s*(\.|\\cdot|\\bullet)\s*\}|\\cdot|\\bullet)"):  # S^{.} for dS/dt
        return scan.attached(DOT)
    if not scan.sees(_RAISED_IN_LATEX if scan.is_latex else r"[{*∗]|[-−]\)"):
        return mark
    inside = scan.argument()
    raised, exponent = _compact(inside), scan.wrapped(inside)
    if scan.take(r"\s*_"):  # in B^1_t the index belongs to the name, so it goes first
        scan.write(_index(scan, scan.argument()))
    if raised in ("'", DOT):
        return scan.attached(DOT)
    if re.fullmatch(r"[*∗]+", raised):
        return scan.attached("_star" * len(raised) + " ")
    if raised in ("+", "-") and scan.last != "t":
        return scan.attached("_plus " if raised == "+" else "_minus ")
    return [] if raised in ("", "-") else [scan.piece(mark, 1), *exponent]  # t^- is t


def _prime(scan: Scanner, mark: str) -> Replacement:
    """Read S' and S˙ as a dot on the S. A PDF may have the dot before its letter, as in ˙S."""
    follows_name = _follows(scan, r"\S(?!\n)") and re.match(r"[\w}]", scan.last)
    if mark == "˙" and not follows_name and (letter := scan.take(r" ?[^\W\d]")):
        return letter + DOT
    return scan.attached(DOT) if re.match(r"[\w}\u0302-\u0307]", scan.last) else "'"


def _spacing_accent(scan: Scanner, mark: str) -> Replacement:
    """Put an accent that a PDF has after its letter, as in β˜, on that letter."""
    return scan.attached(_SPACING_ACCENTS[mark]) if scan.last.isalpha() else mark


def integral(scan: Scanner, _: str) -> Replacement:
    """Keep ∫ without its limits: only an integral over all sizes of jumps has a meaning."""
    sign = scan.piece(" ∫ ")
    scan.take(r"\s*\\(no)?limits")
    while scan.take(r"\s*[_^]"):
        if re.search(r"(\||vert).*(<|\\le|\\lt|≤)", scan.raw_argument()):  # small jumps, |u| < 1
            raise scan.error(INFINITE_ACTIVITY)
    return [sign]


MARKS: dict[str, Rule | str] = {
    "#": _comment,
    "%": _percent,
    "~": _tilde,
    "$": _dollar,
    "&": _ampersand,
    "\n": _line_break,
    ":": _colon,
    "{": _brace,
    "_": _subscript,
    "^": _superscript,
    "∈": membership,
    "∫": integral,
    **dict.fromkeys("'′’˙", _prime),
    **dict.fromkeys(_SPACING_ACCENTS, _spacing_accent),
    **dict.fromkeys("≡≔", "="),
    **dict.fromkeys("⎧⎨⎩⎪⎫⎬⎭\uf8f1\uf8f2\uf8f3\uf8f4", " "),  # parts of a tall brace in a PDF
}

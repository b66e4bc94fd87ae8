"""Names and expressions as LaTeX, in the subset that GitHub and matplotlib both render."""

import re

import sympy as sp

_GREEK = re.compile(
    "alpha|beta|epsilon|zeta|eta|iota|kappa|mu|nu|rho|tau|chi|[Gg]amma|[Dd]elta|[Tt]heta"
    "|[Ll]ambda|[Xx]i|[Pp]i|[Ss]igma|[Uu]psilon|[Pp]hi|[Pp]si|[Oo]mega"
)


def _word(word: str) -> str:
    if _GREEK.fullmatch(word):
        return r"\varepsilon" if word == "epsilon" else f"\\{word}"
    return word if len(word) <= 1 or word.isdigit() else rf"\mathrm{{{word}}}"


def latex_name(name: str) -> str:
    """`sigma1` and `beta_h` get subscripts; `S^*` keeps its mark and `I(t - tau)` its delay."""
    base, rest = re.split(r"(?=[(^]|$)", name, maxsplit=1)
    stem, *subscripts = filter(None, re.split(r"_|(?<=[^\W\d])(?=[0-9]+$)", base))
    subscript = f"_{{{','.join(map(_word, subscripts))}}}" if subscripts else ""
    if rest.startswith("("):
        rest = re.sub(r"[^\W\d]\w*", lambda found: latex_name(found[0]), rest).replace("*", " ")
    return _word(stem) + subscript + rest.replace("*", r"\ast ")  # Markdown would take a star


def latex(expression: sp.Basic) -> str:
    names = {name: f"{{{latex_name(name.name)}}}" for name in expression.atoms(sp.Symbol)}
    # The parser keeps 0.37 exact, as 37/100; the reader wants the decimal back.
    decimals = {n: sp.Float(n, 6) for n in expression.atoms(sp.Rational) if n.q > 4}
    times = "dot" if any(name.startswith(r"{\mathrm") for name in names.values()) else None
    text = sp.latex(
        expression.xreplace(decimals), symbol_names=names, ln_notation=True, mul_symbol=times
    )
    return text.replace(r"\operatorname", r"\mathrm")


def markdown_text(text: object) -> str:
    """Users' text, safe to set in Markdown: no markup, HTML or math survives."""
    line = " ".join(str(text).split())
    line = re.sub(r"[&<>\\`*_\[\]|#~]", lambda found: f"&#{ord(found[0])};", line)
    # MathJax reads the rendered page, but never across elements.
    return line.replace("$", "<span>&#36;</span>").replace("&#92;", "<span>&#92;</span>")

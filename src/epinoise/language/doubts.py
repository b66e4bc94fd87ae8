"""Warnings about spellings that have a meaning, but likely not the one that their writer meant.

A doubt never changes how a text is read. Its message says how it was read, and how to write either
meaning. Most doubts come from copying: a PDF's text loses fraction bars and flattens exponents.
This file has the rules for a few tokens in a row, and `doubtful_products` those for two factors.
"""

import re
import unicodedata
from collections.abc import Iterable, Iterator

from epinoise.language.doubtful_products import ProductDoubts, shown
from epinoise.language.parser import FUNCTIONS, Reader
from epinoise.language.tokens import Token, Tokens, partners, spaced

# The tokens that a rule sees from its own on, and before it. More would only cost time.
_AHEAD, _BEHIND = 9, 12
# Doubts that need only the look of the text from one token on, as `shown` writes it. The first
# that matches counts.
_LOOKS = {
    # a/1 + b
    r"/ ?1 ?[-+]": "This divides by 1 alone. If more is below the bar, put it in brackets.",
    # (a - b)^+ I
    r"\^ ?(\+|- )": "This is read as a power. For a positive part, write max(x, 0).",
    # I^2^3
    r"\^ ?-?[\w.]+ ?\^": "a^b^c is read as a^(b^c). Write that, or (a^b)^c.",
    # a--b
    r"-(-| - )": "Two minus signs are read as a plus. Write a plus, or one minus.",
    # 3 +- 1
    r"\+-": "+- is read as a minus. Write that; a value has no error bar.",
    # E^(-x), as Mathematica has it
    r"E ?\^ ?[({]?-": "This is read as a power of your E. For 2.718..., write exp(...).",
    # 1d-3, as Fortran has it
    r"[\d.]+[dD]-\d+(?!\w)": "This is read as a product and a difference. Write 1e-3 for 1d-3.",
    # 2×10−3 and 2×106
    r"\* ?10( ?- ?\d|[1-9]\d?\b(?!\.))": "For a power of ten, write 10^(-3); this has none.",
    # 2e^-3 and 3.10^-4
    r"[\d.]+e\^[({]?-?\d+[)}]?(?![\w.*/])|\d+\.10\^": "This is a power as it stands. Write 2e-3.",
    # 0.3^[12] and 0.25¹²
    r"\d*\.\d+\^(\{?\[|\(\d\d\))": "This is read as a power. Leave a reference out.",
    # 1/tau+gamma
    r"/\w+\+[A-Za-z]\w*$": "What follows the plus is not below the bar. If it is, use brackets.",
    # 12σ², from a half
    r"12 ?sigma": "This is read as twelve. If it was a half, write 1/2.",
    # R_0^S
    r"R_?0 ?\^ ?[({]?[A-Za-z]": "This is read as a power of R0. If it is a name, define it.",
    # H(t - 30)
    r"H\(t ?- ?([Tt](?!au)|\d)": "This is read as your own H. For Heaviside's, write step(...).",
}
_ANY_LOOK = re.compile("|".join(_LOOKS))  # spares most tokens the search for the first
_SCRIPT = re.compile(r"\\math(cal|scr|frak|bb) ?\{? ?\w$|\\mathcal\{\w\}_t$")  # \mathcal{R


class Doubts(ProductDoubts):
    """The judge of parsed expressions, given the model's parameters, variables and lags."""

    def about(self, reader: Reader) -> Iterator[str]:
        """Yield a message for each doubt about one expression, with its line quoted."""
        yield from self.about_products(reader)
        tokens = reader.tokens
        for at, token in enumerate(tokens):
            ahead, behind = tokens[at : at + _AHEAD], tokens[max(at - _BEHIND, 0) : at]
            if message := self._about_token(token, ahead, behind):
                yield token.marked(message)
        yield from _unprinted_braces(reader)

    def _about_token(self, token: Token, ahead: Tokens, behind: Tokens) -> str | None:
        """Return the first doubt about a token, with which `ahead` starts, and its neighbours."""
        words, look = spaced(ahead) + " ", shown(ahead)
        # S^0
        if token.is_name and re.match(r"\S+ \^ (0|[({] 0 [)}]) ", words):
            return (
                f"{token}^0 is read as a power, which is 1. For a value, use a name like {token}0."
            )
        # I** - I
        if token.raw == "**" and re.match(r"\^ ?[-+] ", look):
            return "The stars are read as a power. For a value marked **, use a name like S_star."
        # min(I, 1,000)
        if token.is_number and re.fullmatch(r"\d+,\d+", shown(ahead[:3])):
            has_third = "," in (behind[-1], ahead[3])
            if has_third and _is_within("min|max", behind):
                return "The comma is read as parting two numbers. Write one like 1000 or 0.5."
        # 2E-1I, where E is known
        letter = re.match(r"[\d.]+([eE])[-+]\d+ [^\W\d]", words)
        if letter and token.touches(ahead[1]) and self._has_value(letter[1]):
            return f"{token} is read as one number. If {letter[1]} is a name here, add spaces."
        if _ANY_LOOK.match(look):
            return next(message for pattern, message in _LOOKS.items() if re.match(pattern, look))
        # 1\frac12
        if re.match(r"\d+ \{ (\{ )?\d+ (\} )?/ (\{ )?\d+ \}", words) and token.is_latex:
            return "This is read as a product. For a mixed number write a decimal, or else a *."
        # (1 + Iα)
        is_joined = re.match(r"1 \+ \w+ \w\w+ \) ", words) and ahead[2].touches(ahead[3])
        if (
            is_joined
            and not token.is_latex
            and ahead[2] in self.variables
            and ahead[3] in self.parameters
        ):
            return "This is read as a product. If it was a power, write the ^; else the *."
        # 0·25, but not 2·10^3
        if re.match(r"\d+\*(?!10 ?\^)\d", look) and ahead[1].raw in "·⋅∙":
            return "The dot is read as a product. Write a decimal point as in 0.25, or else a *."
        # SI/S + I
        if token in self.variables and re.match(r"(\S+) ((\* )?\w+ )+(/ )?\1 \+ ", words):
            return (
                f"{token} is twice in this term. If a sum is below a bar, write /({token} + ...)."
            )
        # e−μτ
        if re.match(r"e-(\w*|\([^()]*\))(tau|t\b)", look) and ahead[1].raw == "−":
            return "This is read as e minus the rest. If that was its exponent, write exp(-...)."
        # e^x and cos(2 pi t), where the model has its own e or pi
        if re.match(r"e \^ \D", words) and self._is_redefined("e"):
            return "e is read as your own e, not as 2.718.... Write exp(...), or rename yours."
        if token == "pi" and _is_within("sin|cos", behind) and self._is_redefined("pi"):
            return "pi is read as your own pi, not as 3.14.... Rename yours."
        return None


def _is_within(functions: str, behind: Tokens) -> re.Match[str] | None:
    """Tell whether the tokens end in an open call of a function, such as "min ( I ,"."""
    return re.search(rf"\b({functions}) \([^)]*$", spaced(behind))


def _unprinted_braces(reader: Reader) -> Iterator[str]:
    """Doubt `{a + b}c` and `-{a + b}` in LaTeX, which prints no braces and so shows another sum."""
    tokens = reader.tokens
    texts = [*tokens, "+"]  # the + stands after the last token, and as texts[-1] before the first
    for start in partners(enumerate(tokens)):
        first = tokens[start]
        if first != "{" or not first.is_latex or first.source.text[first.start] != "{":
            continue
        end, outermost = reader.group(start)
        is_sum = not {"+", "-"}.isdisjoint(outermost[2:])  # the first term may have a sign anyway
        is_a_term = texts[start - 1] in "+([{," and texts[end] in "+-)]},"
        if is_sum and not is_a_term and texts[start - 1] not in ("^", *FUNCTIONS):
            yield first.marked(
                f"The braces of {shown(tokens[start:end])} are read as brackets, though "
                "LaTeX does not print them. Write ( ) if you mean brackets, or else remove them."
            )


def merged_symbols(readers: Iterable[Reader]) -> Iterable[str]:
    """Doubt each name for which print has two symbols, such as ε and ϵ, or R and a script R."""
    fonts: dict[str, tuple[bool, bool]] = {}
    messages = {}
    for token in (each for reader in readers for each in reader.tokens if each.is_name):
        typed = token.source.text[max(token.start - len(r"\mathfrak { "), 0) : token.end]
        letter = unicodedata.name(token.raw[0], "")
        font = (bool(_SCRIPT.search(typed) or "SCRIPT" in letter), "SYMBOL" in letter)
        if fonts.setdefault(token, font) != font:
            message = f"Two symbols are both read as {token}. If they differ, rename one."
            messages[token] = token.marked(message)
    return messages.values()

"""A right side as papers print it, respelled in the names that the model knows.

The table `_RULES` lists the rules in the order in which they are applied, each to the whole
expression. After them every name is one that has a value, a function or a differential, or else the
parser will refuse it. The rules for products are in `products`, and those for noise in `noises`.
"""

import re
from dataclasses import replace

from epinoise.language import noises, products
from epinoise.language.brackets import with_bars_read, without_doubled_brackets
from epinoise.language.escapes import RAW_HINT
from epinoise.language.known_names import LABEL, KnownNames, Rule, rewritten
from epinoise.language.names import as_declared
from epinoise.language.parser import FUNCTIONS
from epinoise.language.refusals import INFINITE_ACTIVITY, PAST
from epinoise.language.tokens import CLOSING, Cursor, Token, Tokens

# Names from programs that have no meaning here, with what to write instead.
_FOREIGN_NAMES = {
    "pow|power": "A power is I^h.",
    "int|integral|integrate|Integral": PAST,
    "H|[Hh]eaviside|indicator|Piecewise|ifelse|if|not|floor": (
        "A step in time is step(t - 30) or (t > 30), and (mod(t, 7) < 5) repeats."
    ),
}


class Speller(KnownNames):
    """Respells expressions in the names of one model.

    >>> from epinoise.language.spelling import Speller
    >>> from epinoise.language.tokenizer import tokenize
    >>> Speller(["sigma1", "S", "I"]).respelled(tokenize("σ_1SI d B"))
    ['sigma1', 'S', 'I', 'dB']
    """

    def respelled(self, tokens: Tokens) -> Tokens:
        """Apply all rules to an expression."""
        tokens = without_doubled_brackets(with_bars_read(tokens))
        for rule, kind in _RULES.items():
            tokens = rewritten(tokens, rule, kind, self)
        return tokens

    def advice(self, token: Token) -> str:
        """Say what to do about a name that has no meaning."""
        for pattern, advice in _FOREIGN_NAMES.items():
            if re.fullmatch(pattern, token):
                return advice
        noise = re.search(r"d([A-ZÑ]\w*|w|omega|xi)$", token)  # dJ, or the end of σIdξ
        if noise and noise[1] not in self.variables:
            return (
                f"A Brownian motion is dB or dW. A Poisson counter needs a [jumps] table: "
                f'{noise[1]} = {{ rate = "nu", compensated = true }}. {INFINITE_ACTIVITY}'
            )
        if token == "u" and token.source.text[token.start - 1] == "\n":
            return f"If it was \\nu, its \\n became a line break. {RAW_HINT}"
        if factor := products.missing_factor(self, token):
            return f"If it is a parameter, it is missing a value; if a product, {factor} is."
        return "If it is a parameter, it is missing a value."


def _left_limit(_: KnownNames, token: Token, cursor: Cursor) -> Tokens | None:
    """Read I(t⁻) and I(t-) as I(t): a jump always acts on the state before it."""
    return [token] if token == "t" and cursor.skip(r"(\^ \( - \)|-)(?= \) )") else None


def _parted_index(names: KnownNames, token: Token, cursor: Cursor) -> Tokens | None:
    """Read `σ 1` and `B 1` as one name each, as the text of a page has σ₁ and B₁."""
    if not cursor.skip(r"\d"):
        return None
    name = token + cursor.last
    is_meant = as_declared(name, names.known) or re.fullmatch(r"d?[BW]\d", name)
    return [replace(token, text=name, raw=name)] if is_meant else None


def _raised_label(names: KnownNames, token: Token, cursor: Cursor) -> Tokens | None:
    """Read I^A as the known name I_A, with a warning if the equations have both S^0 and S_0."""
    if not (name := names.with_label(token, cursor)):
        return None
    if name in names.words and name not in names.labelled and name.endswith("0"):
        token.warn(f"Two symbols are both read as {name}. If they differ, rename one.")
    cursor.skip(LABEL)
    return [token.read_as(name)]


def _bare_argument(names: KnownNames, token: Token, cursor: Cursor) -> Tokens | None:
    """Give ln β(t) and cos ωt the brackets that papers leave out, if the term ends there."""
    if token not in FUNCTIONS or token in names.known:
        return None
    wave = token in ("sin", "cos") and cursor.skip(r"([\w.]+ ){0,4}t")  # 2 pi omega t
    if not (argument := wave or cursor.skip(r"[\w.]+( \( t( - \w+)? \))?")):  # b, or I(t - tau)
        return None
    following = cursor.peek()
    if following not in ("", *"+-,<>", *CLOSING) and not names.is_differential(following):
        return None  # how far the argument reaches is unclear, and the parser will say so
    return [token, token.read_as("(", "operator"), *argument, token.read_as(")", "operator")]


# Each rule, with the kind of token at which it is tried. Names are cut into factors before the
# rules that look for a differential or a function, since that may be the last factor: σIdB.
_RULES: dict[Rule, str] = {
    _left_limit: "name",
    products.false_exponent: "number",
    _parted_index: "name",
    products.factors: "name",
    noises.jump_integral: "operator",
    noises.poisson_measure: "name",
    noises.differential: "name",
    _raised_label: "name",
    noises.regime: "name",
    _bare_argument: "name",
}

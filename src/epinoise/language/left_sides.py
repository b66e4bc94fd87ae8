"""What the left side of a statement says: the change of a compartment, or a name to define."""

import re
import unicodedata
from collections.abc import Collection
from typing import NamedTuple

from epinoise.language.latex_commands import DOT
from epinoise.language.names import as_declared, without_time
from epinoise.language.refusals import CORRELATED, FRACTIONAL, HISTORY, IMPULSE
from epinoise.language.tokens import Tokens, spaced


class Head(NamedTuple):
    """The left side of the equation of a compartment X. With no flag set, it is dX."""

    name: str = ""
    is_rate: bool = False  # dX/dt
    is_log: bool = False  # d ln X
    is_relative: bool = False  # dX/X
    has_lost_bar: bool = False  # dX dt, as a PDF gives dX/dt
    has_label: bool = False  # X^a, which is named X_a


_X = r"(?P<name>[^\W\d]\w*)(?: \^ (?P<label>\w+))?"  # I or I^A
# The forms of a left side, as spaced tokens without (t) and without brackets. X stands for the
# pattern above. The first form counts whose X is a compartment.
_FORMS = {
    r"d ?X": Head(),  # dX
    r"d ?X / d ?t": Head(is_rate=True),  # dX/dt
    r"d / d ?t ?X": Head(is_rate=True),  # d/dt X
    r"d ?(?:ln|log) ?X": Head(is_log=True),  # d ln X
    r"d ?(?:ln|log) ?X / d ?t": Head(is_rate=True, is_log=True),  # d ln X/dt
    r"d / d ?t (?:ln|log) X": Head(is_rate=True, is_log=True),  # d/dt ln X
    r"d ?X / (?P=name)": Head(is_relative=True),  # dX/X
    r"d ?X ?d ?t": Head(is_rate=True, has_lost_bar=True),  # dX dt
}
# Left sides that mean nothing here, as tokens without spaces. X stands for any compartment.
_REFUSED_FORMS = {
    r".*d[BWw].*d[BWw].*|(?i:corr|cov)\(d?[BWw].*": CORRELATED,  # dW1 dW2, or corr(W1, W2)
    r"DeltaX(\(.*\))?": IMPULSE,  # ΔS
    r"X(_plus|\(.*(\+|plus).*\)|\([\d.]+\))": IMPULSE,  # S^+, S(t^+) or S(10)
    r"X_prime_prime.*": FRACTIONAL,  # S''
    r"X\(-?\w+\)": HISTORY,  # S(θ)
}
_DEFINITION = re.compile(r"([^\W\d]\w*)(?: \( (\w+(?: , \w+)*) \))?")  # N, or f(S, I)
# I^{(M)}, S^0 or R_0^{s}
_LABELLED = re.compile(r"(\w+) \^ (?:\{ \( (\w+) \) \}|(?:[{(] )?(0|[^\W\d]\w*)(?: [)}])?)")


def read_head(left: Tokens, compartments: Collection[str]) -> Head | None:
    """Read a left side as a derivative or a differential of one of the `compartments`, if it is."""
    text = re.sub(r" \( t \)| ?[][(){}]", "", spaced(left)).strip()
    attempts = [(re.fullmatch(form.replace("X", _X), text), head) for form, head in _FORMS.items()]
    if unicodedata.normalize("NFD", spaced(token.raw for token in left)).count(DOT) == 1:  # Ẋ, X'
        undotted = re.sub(f"{DOT}|_prime", "", unicodedata.normalize("NFD", text))
        attempts.append((re.fullmatch(_X, undotted), Head(is_rate=True)))
    for found, head in attempts:
        if not found:
            continue
        label = f"_{found['label']}" if found["label"] else ""
        for stem in (found["name"], without_time(found["name"])):
            if name := as_declared(stem + label, compartments):
                return head._replace(name=name, has_label=bool(label))
    return None


def read_definition(left: Tokens) -> re.Match[str] | None:
    """Match a left side as a name (group 1), perhaps with its arguments (group 2: "S , I")."""
    return _DEFINITION.fullmatch(spaced(left))


def as_one_name(left: Tokens, names: Collection[str]) -> Tokens:
    """Rewrite S^0 as S_0, and I^{(M)} as I_M. If base and exponent are `names`, it is a power."""
    found = _LABELLED.match(spaced(left))
    if not found or (found[1] in names and found[3] in names):
        return left
    return [left[0].read_as(f"{found[1]}_{found[2] or found[3]}"), *left[found[0].count(" ") + 1 :]]


def why_no_equation(left: Tokens, compartments: Collection[str]) -> str | None:
    """Return the message for a left side that is known from papers, but means nothing here."""
    state = f"({'|'.join(map(re.escape, compartments)) or '$^'})"  # without any, it never matches
    for form, reason in _REFUSED_FORMS.items():
        if re.fullmatch(form.replace("X", state), "".join(left)):
            return reason
    return None

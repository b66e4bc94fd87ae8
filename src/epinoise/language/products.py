"""Rules of spelling for factors that are written together, as in βSI and 3E1.

A name is cut into known names if that can be done in exactly one way. If there are several ways it
is refused, and if there is none, `missing_factor` finds the part that lacks a value.
"""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, pairwise

from epinoise.language.known_names import KnownNames
from epinoise.language.latex_commands import LETTERS
from epinoise.language.names import BROWNIAN, NAME, as_declared, plain_name
from epinoise.language.noises import MEASURE
from epinoise.language.parser import FUNCTIONS
from epinoise.language.tokens import Cursor, Token, Tokens

_KEYWORDS = ("and", "or", "not", "if", "else")  # never a product of their letters
_LONGEST_PRODUCT = 80  # characters; the work of cutting grows with the square of the length
_MAX_READINGS = 4  # enough to show that a name is ambiguous; all of them could be millions


def false_exponent(names: KnownNames, token: Token, _: Cursor) -> Tokens | None:
    """Read 3E1 as 3 times a known E1, and in print 0.5E-2I as 0.5 E - 2 I.

    It stays one number if it starts with 1, or is on a line of code. Only a product with a
    variable, in print, is sure enough to get no warning.
    """
    if not (parts := re.fullmatch(r"([\d.]+)([eE])([-+]?)(\d+)", token)):
        return None
    size, letter, sign, digits = parts.groups()
    if not sign and (name := as_declared(letter + digits, names.known)):
        rest = [token.read_as(name)]
    elif sign and letter in names.known and (token.is_latex or "−" in token.raw):
        rest = [
            token.read_as(letter),
            token.read_as(sign, "operator"),
            token.read_as(digits, "number"),
        ]
    else:
        return None
    is_number = float(size) == 1 or token.is_code
    if is_number or rest[0] not in names.variables or not (sign or token.is_latex):
        product = f"{size}*{letter}{sign}{digits}"
        reading = "one number" if is_number else product
        token.warn(f"This is read as {reading}. Write {product} or {size}*10^({sign}{digits}).")
    return None if is_number else [token.read_as(size, "number"), *rest]


def factors(names: KnownNames, token: Token, cursor: Cursor) -> Tokens:
    """Read a name as the known one that it stands for, or as a product: βSI is beta S I."""
    if variant := _variant(names, token.raw):
        token = token.read_as(variant)
    if token in names.known or token in _KEYWORDS:
        return [token]
    if meant := names.meaning(token):
        return [token.read_as(meant)]
    motion = re.fullmatch(r"d([BW])([A-Z]\w?)", token)  # dBS, as a page's text has dB_S
    if motion and motion[2] in names.variables and motion[1] not in names.known:
        return [token.read_as(f"d{motion[1]}_{motion[2]}")]
    if _is_one_word(token) or _has_own_meaning(names, token, cursor):
        return [token]
    if not (readings := _readings(names, token, cursor)):
        return [token]
    shown = " or ".join("*".join(each.raw for each in reading) for reading in readings)
    if len(readings) > 1:
        raise token.error(f"{token.raw!r} may be {shown}. Write the one that you mean.")
    (product,) = readings
    for first, second in pairwise(product):
        if first in names.variables and second == "t":
            raise token.error(
                f"{first.raw}t may be {first.raw}(t) that has lost its brackets in copying, or "
                f"{first.raw}*t. Write the one that you mean."
            )
    # Whoever writes stars elsewhere on the line more likely meant a word, such as gam.
    is_word = token.is_code and not token.is_latex and re.fullmatch("[a-z]+", token.raw)
    if is_word and all(each in names.known for each in product):
        token.warn(f"This is read as {shown}. Write that, or give it a value.")
    return product


def _is_one_word(token: Token) -> bool:
    """Tell whether a name is never cut: eta is a Greek letter, even if e, t and a are known."""
    return token in LETTERS or len(token.raw) > _LONGEST_PRODUCT


def _variant(names: KnownNames, raw: str) -> str | None:
    """Return `vartheta` for ϑ if that has a value; otherwise ϑ is theta. But ϖ is never 3.14."""
    letter = re.search(r"(PI|THETA|RHO|KAPPA) SYMBOL", unicodedata.name(raw[0], ""))
    if not letter or not NAME.fullmatch(raw):
        return None
    name = plain_name(raw)
    would_be_pi = letter[1] == "PI" and not as_declared(name, names.known)
    return as_declared(f"var{name}", names.known) or (f"var{name}" if would_be_pi else None)


def _has_own_meaning(names: KnownNames, name: str, cursor: Cursor) -> object:
    """Tell whether a name that has no value gets a meaning from a later rule or from the parser.

    That depends on what comes next, so only the last factor of a product can be such a name.
    """
    return (
        name in FUNCTIONS
        or (name == "e" and cursor.peek() == "^")
        or names.is_differential(name)
        or (name == "d" and names.is_differential(f"d{cursor.peek()}"))
        or (name.endswith("_prime") and BROWNIAN.fullmatch(f"d{name}"))  # white noise
        or (re.fullmatch(r"[A-ZÑ](\d+|_\w+)?", name) and cursor.sees(MEASURE))  # N_1(dt, du)
        or names.with_label(name, cursor)
    )


def _readings(names: KnownNames, token: Token, cursor: Cursor) -> list[Tokens]:
    """Return the first few ways to cut a name into names that have a meaning."""
    length = len(token.raw)
    found: dict[int, list[Tokens]] = {0: [[]]}  # by n, the readings of the first n characters
    for start, end, name in _parts(token.raw):
        raw = token.raw[start:end]
        name = _variant(names, raw) or name
        meant = names.meaning(name)
        if meant or name == "pi" or (end == length and _has_own_meaning(names, name, cursor)):
            part = replace(token, text=meant or name, raw=raw, offset=token.offset + start)
            # dt is never d times t.
            longer = [[*x, part] for x in found.get(start, ()) if (*x[-1:], part) != ("d", "t")]
            found[end] = (found.get(end, []) + longer)[:_MAX_READINGS]
    return found.get(length, [])


def _parts(raw: str) -> Iterator[tuple[int, int, str]]:
    """Yield the start, end and plain spelling of each name within a name, from left to right.

    Indices and accents stay with their letter, and so do Unicode's raised and lowered letters,
    which have the category Lm.
    """
    starts = [at for at, x in enumerate(raw) if NAME.match(x) and unicodedata.category(x) != "Lm"]
    for start, end in combinations((*starts, len(raw)), 2):
        if NAME.fullmatch(raw, start, end):
            yield start, end, plain_name(raw[start:end])


def missing_factor(names: KnownNames, token: Token) -> str | None:
    """Return what is left of a name without the known ones at its ends: κ for κSI."""
    if _is_one_word(token):
        return None
    known = [(start, end) for start, end, name in _parts(token.raw) if names.meaning(name)]
    first, last = 0, len(token.raw)
    while starts := [start for start, end in known if end == last]:
        last = min(starts)
    while ends := [end for start, end in known if start == first and end < last]:
        first = max(ends)
    rest = token.raw[first:last]
    return rest if rest != token.raw and NAME.fullmatch(rest) else None

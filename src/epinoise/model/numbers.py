"""Numbers that arrive as such, or as text."""

import math
import re

from epinoise.model.errors import ModelError, warn
from epinoise.model.expressions import Reader, Value
from epinoise.model.tokens import Token, tokenize

_FIGURE = r"[\d./]+(?:[eE][-−]?\d+)?"
# What a table of values has beside a number: 0.2-0.5; 0.3 (0.1), 0.3 [12], 0.3 +- 0.1; 2*10-3.
_RANGE = re.compile(rf"[(\[ ]*(-?{_FIGURE}) *(--?|[–−‐]) *{_FIGURE}[)\] ]*")
_REMARK = re.compile(
    rf" *{_FIGURE} *(\[|\+ ?[-−]|\((?={_FIGURE}( *[-–−] *{_FIGURE})?\) *$))|.*[*·] *10[-−]\d"
)


def number(value: object, what: str) -> float:
    """A finite number, given as such or as text like "1e-3" or "1/14"."""

    def constant(reader: Reader, token: Token) -> Value:
        if found := reader.builtin(token):
            return found
        raise ValueError

    try:
        if isinstance(value, str):
            result = float(Reader(tokenize(value[:1000]), constant).read().plain())
        else:
            result = float(value)  # type: ignore[arg-type]
    except (ValueError, TypeError, IndexError, OverflowError):
        result = math.nan
    if isinstance(value, str) and re.search(r"×\s*10[−-]\d", value):  # its exponent was flattened
        result = math.nan
    if isinstance(value, bool) or not math.isfinite(result) or len(str(value)) > 1000:
        raise ModelError(
            f"{what} must be a finite number, like 0.5, 1e-3 or '1/14', not {str(value)[:60]!r}."
        )
    if isinstance(value, str) and _looks_tabulated(value, result):
        warn(
            f"{what} is {value[:60]!r}, which is worked out as {result:g}. If it is a range, or "
            "has a remark or a power of ten, give one number."
        )
    return result


def _looks_tabulated(text: str, result: float) -> bool:
    """A difference is taken for one only as what is left of a whole: 1 - 0.01, or 1000 - 1."""
    if pair := _RANGE.fullmatch(text):
        whole = number(pair[1], "A value")
        return pair[2] in ("--", "–") or result <= 0 or not (whole == 1 or whole >= 100)
    return bool(_REMARK.match(text))


def whole_number(value: object, what: str, least: int = 1, bits: int = 63) -> int:
    """An integer of at least `least`, also when it arrives as 1e3 or as text."""
    exact = not isinstance(value, bool) and str(value).isascii() and str(value).isdigit()
    result = int(str(value)) if exact else number(value, what)
    if result != int(result) or not least <= result < 2**bits:
        raise ModelError(f"{what} must be a whole number from {least} to 2^{bits}, not {value!r}.")
    return int(result)


def positive_number(value: object, what: str) -> float:
    if (result := number(value, what)) <= 0:
        raise ModelError(f"{what} must be above 0, not {value!r}.")
    return result

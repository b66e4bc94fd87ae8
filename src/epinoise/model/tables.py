"""Checks of the texts, lists and tables that a user gives, in a file or as arguments.

Each reader takes what was `given`, and `what` it is in words, such as "parameters" or "scenario
fig1", for the message of a refusal. Names come back in plain spelling, so β and beta are one name.
"""

from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType
from typing import Any

import pandas as pd

from epinoise.language.names import plain_name
from epinoise.symbolic.errors import ModelError

Convert = Callable[[Any, str], Any]  # from a value, and what it is in words, to the value to keep


def check_text(given: object, what: str) -> None:
    """Refuse what was given, unless it is text."""
    if not isinstance(given, str):
        raise ModelError(f"{what} must be text, in quotes.")


def is_list(given: object) -> bool:
    """Tell whether it is a list, tuple, array or the like, and neither text nor a table."""
    return isinstance(given, Iterable) and not isinstance(given, str | Mapping)


def name_list(given: Any, what: str) -> tuple[str, ...]:
    """Read a list of compartments, which may also be one text such as "E, I"."""
    if given is None:
        return ()
    names = given.replace(",", " ").split() if isinstance(given, str) else given
    if not is_list(names):
        raise ModelError(f'{what} must be a list of compartments, like ["I"].')
    return tuple(dict.fromkeys(map(plain_name, names)))


def text_table(given: object, what: str, form: str = "of name = value") -> dict[str, Any]:
    """Read a dict, or a row of a DataFrame, whose keys are any text."""
    if not isinstance(given, Mapping | pd.Series):
        raise ModelError(f"{what} must be a table {form}, not {str(given)[:60]!r}.")
    return {str(key): value for key, value in given.items()}


def renamed(
    table: Mapping[str, Any] | pd.DataFrame,
    what: str,
    rename: Callable[[str], str],
    convert: Convert | None = None,
) -> dict[str, Any]:
    """Rename the keys and convert the values. Two keys that come to the same name are refused."""
    result: dict[str, Any] = {}
    for key, value in table.items():
        if (name := rename(key)) in result:
            raise ModelError(f"{name} is given twice in {what}. Keep one.")
        result[name] = convert(value, f"{key} in {what}") if convert else value
    return result


def name_table(given: object, what: str, convert: Convert | None = None) -> dict[str, Any]:
    """Read a table whose keys are names, of parameters or compartments for example."""
    return renamed(text_table(given, what), what, plain_name, convert)


def as_texts(table: Mapping[str, Any]) -> dict[str, str]:
    """Turn the values into text, so that the number 1 and the formula "1" are read alike."""
    return {key: str(value) for key, value in table.items()}


def read_only(value: Any) -> Any:
    """Make a dict read-only, and the dicts inside it. Anything else is returned as it is."""
    if not isinstance(value, dict):
        return value
    return MappingProxyType({key: read_only(entry) for key, entry in value.items()})

"""Reads the `ranges` and `claims` tables of a model, which docs/claims.md describes.

A claim is read in two stages. `claim_table` checks its form, and the Model keeps the result as
plain data. Once the equations and the notation are known, `read_claim` parses its text. Trying a
claim is the work of the package `claims`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import sympy as sp

from epinoise.language.conditions import (
    Junction,
    Statement,
    StatementReader,
    in_every_regime,
    mapped,
    symbols_in,
    tokens_of,
)
from epinoise.language.notation import GROWTH, WORDS, Notation
from epinoise.language.numbers import number
from epinoise.model.tables import check_text, is_list, name_table, text_table
from epinoise.symbolic.errors import ModelError, check_known, prefixed
from epinoise.symbolic.system import TIME

KINDS = ("theorem", "proof", "example", "typo", "ours")  # the first is the default
_KEYS = ("source", "kind", "statement", "when", "then", "ranges", "examples", "at")


@dataclass(frozen=True)
class Claim:
    """A theorem of the form "if `when`, then `then`", parsed in the names of its model."""

    id: str
    source: str  # where the paper makes it, such as "Theorem 3.1"
    kind: str  # one of KINDS
    statement: str  # the claim in words
    when: Statement  # the hypothesis
    then: Statement  # the conclusion
    when_latex: str
    then_latex: str
    names: frozenset[str]  # the abbreviations of the notation that it uses
    is_pointwise: bool  # it has a generator, so a compartment stands for any positive state


def read_range(given: Any, what: str) -> tuple[float, float]:
    """Read the [low, high] over which claims are tried for one value."""
    ends = list(given) if is_list(given) else []
    if len(ends) != 2:
        raise ModelError(f"{what} must be [low, high], not {str(given)[:60]!r}.")
    low, high = (number(end, what) for end in ends)
    if low > high:
        raise ModelError(f"{what} is [{low:g}, {high:g}]. Put the lower end first.")
    return low, high


def claim_table(given: object) -> dict[str, dict[str, Any]]:
    """Check the form of the claims, and return them as plain data, by id."""
    claims = {id: _entry(entry, id) for id, entry in text_table(given, "claims").items()}
    ids = [*claims, *(key for claim in claims.values() for key in claim.get("examples", ()))]
    for id in ids:
        if ids.count(id) > 1:
            raise ModelError(f"The id {id} is used twice in claims. Rename one.")
    return claims


def _entry(given: object, id: str) -> dict[str, Any]:
    """Check each key of one claim."""
    table = text_table(given, f"Claim {id}")
    for key, value in table.items():
        # TOML reads [claims.3.1] as a table 1 inside the claim 3.
        if isinstance(value, Mapping) and "then" in value and key != "examples":
            raise ModelError(f'An id with a dot needs quotes: [claims."{id}.{key}"].')
        if key == "ranges":
            table[key] = name_table(value, f"the ranges of claim {id}", read_range)
        elif key == "at":
            table[key] = _example(value, id)
        elif key == "examples":
            examples = text_table(value, f"examples in claim {id}")
            table[key] = {name: _example(place, name) for name, place in examples.items()}
        elif key in _KEYS:
            check_text(value, f"{key} in claim {id}")
    with prefixed(f"In claim {id}:"):
        check_known(table, _KEYS, "key")
        check_known([table.get("kind", KINDS[0])], KINDS, "kind")
    return table


def _example(place: object, id: str) -> str | dict[str, float]:
    """Read the place of a paper's example: the name of a scenario, or a table of numbers."""
    return place if isinstance(place, str) else name_table(place, f"example {id}", number)


def read_claim(id: str, table: Mapping[str, Any], notation: Notation) -> Claim:
    """Parse the hypothesis and the conclusion of one entry of `claim_table`."""
    system, tokens, plain = notation.system, {}, {}
    for key in ("when", "then"):
        text = table.get(key, "")
        with prefixed(f"In {key} of claim {id}:"):
            tokens[key], plain[key] = tokens_of(text), " ".join(text.split())
    if not tokens["then"]:
        raise ModelError(f'Claim {id} has no conclusion. Add one like then = "extinction".')
    used = tokens["when"] + tokens["then"]
    is_pointwise = notation.uses_generator(used)

    def switches(name: sp.Symbol) -> str | None:
        """Object to a name that is, or is a statistic of, a parameter that switches."""
        inner = notation.statistics[name].of if name in notation.statistics else name
        for found in sorted(system.switched & inner.free_symbols, key=str):
            return (
                f"{found} switches, so it has no one value. Make its values parameters, as in "
                f'{found} = ["{found}0", "{found}1"], and use those.'
            )
        return None

    def is_long_run(name: sp.Symbol) -> bool:
        """Tell whether a name is a growth rate, or a statistic such as a mean or a limit."""
        return name == GROWTH or name in notation.statistics or name in notation.growths

    def in_hypothesis(name: sp.Symbol) -> str | None:
        """Say why a name cannot stand in the hypothesis, or return None if it can."""
        if is_long_run(name):
            return "A hypothesis is about the values of the model. This belongs in then."
        if name == TIME and not is_pointwise:
            return "Time cannot stand here: a claim is about the long run."
        return switches(name)

    def in_conclusion(name: sp.Symbol) -> str | None:
        """Say why a name cannot stand in the conclusion, or return None if it can."""
        if is_pointwise:
            return (
                "A generator is about one state, not the long run." if is_long_run(name) else None
            )
        if name == TIME or name in notation._delays or name in system.states:
            return f"{name} changes with time. Compare its mean(...) or its limit(...)."
        return switches(name)

    def read(key: str, reader: StatementReader) -> tuple[Statement, str]:
        """Parse `when` or `then`, to a statement with its generators written out, and to LaTeX."""
        if not tokens[key]:
            return Junction("and", ()), ""  # an empty "and" always holds
        with prefixed(f"In {key} of claim {id}:"):
            statement, latex = reader.read(tokens[key])
        return mapped(statement, lambda side: side.xreplace(notation.generators)), latex

    when, when_latex = read("when", StatementReader(notation, (), in_hypothesis))
    then, then_latex = read(
        "then", StatementReader(notation, () if is_pointwise else WORDS, in_conclusion)
    )
    if system.switched & symbols_in(when):
        raise ModelError(f"In when of claim {id}: a generator that switches belongs in then.")
    wording = "If {when}, then {then}." if when_latex else "Always {then}."
    return Claim(
        id=id,
        source=table.get("source", id),
        kind=table.get("kind", KINDS[0]),
        statement=table.get("statement") or wording.format(**plain),
        when=when,
        then=in_every_regime(then, system),
        is_pointwise=is_pointwise,
        when_latex=when_latex,
        then_latex=then_latex,
        names=frozenset(notation.names_used(used)),
    )

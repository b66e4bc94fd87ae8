"""Reads the `jumps` and `regimes` tables of a model, which docs/events.md describes.

Both are events at exponential times. They are read in three stages. `jump_table` and
`regime_table` check their form, and the Model keeps the results as plain data. `read_jumps` and
`read_regimes` turn that into SymPy for the System. `check_events` judges the numbers, and runs
again whenever the values change.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import sympy as sp

from epinoise.language.names import BROWNIAN, plain_name
from epinoise.language.numbers import whole_number
from epinoise.language.refusals import INFINITE_ACTIVITY
from epinoise.model.tables import is_list, name_table, text_table
from epinoise.model.values import Formula, read_value
from epinoise.symbolic.errors import ModelError, check_known, prefixed
from epinoise.symbolic.system import Jump, Regimes, SymbolValues, System, evaluate, symbol
from epinoise.symbolic.terms import quotient
from epinoise.symbolic.typeset import latex, latex_name
from epinoise.symbolic.walks import symbols_of

MAX_REGIMES = 50  # the generator has the square of this many entries, each read as a formula
_ROUNDING = 1e-9  # a row's sum under this share of the sizes of its entries is taken for 0
# Words in a jump's table that show a Lévy process with infinitely many jumps in a unit of time.
_INFINITE = {"inf", "∞", "infinity", "alpha_stable", "stable", "levy"}
# Examples for the messages.
_JUMP = 'J = { rate = "nu", compensated = true }'
_REGIMES = "generator = [[-1, 1], [2, -2]], values = { beta = [0.1, 0.5] }"


def _expression(entry: float | Formula) -> sp.Expr:
    """Turn a value into SymPy. A number becomes the fraction of its decimals: 0.1 is 1/10."""
    return entry.expression if isinstance(entry, Formula) else sp.Rational(repr(entry))


def _keyed(given: object, what: str, keys: tuple[str, ...], example: str) -> dict[str, Any]:
    """Check a table that may have only these `keys`, and must have the first two."""
    table = text_table(given, what, f"like {example}")
    with prefixed(f"In {what}:"):
        check_known(table, keys, "key")
    for key in keys[:2]:
        if key not in table:
            raise ModelError(f"{what} lacks the key {key}. Write it like {example}.")
    return table


def _listed(given: Any, what: str) -> list:
    """Check a list in the table of regimes."""
    if not is_list(given):
        raise ModelError(f"{what} must be a list, as in {_REGIMES}.")
    return list(given)


def jump_table(given: object, names: Collection[str]) -> dict[str, dict[str, Any]]:
    """Check the jumps, and return them as plain data. A rate may use the `names`."""
    table = {}
    for key, entry in text_table(given, "jumps", f"like {_JUMP}").items():
        name, what = plain_name(key), f"{key} in jumps"
        if name in table or name == "t" or (name[0] != "w" and BROWNIAN.fullmatch(f"d{name}")):
            raise ModelError(f"d{name} has a meaning already. Give the counter another name.")
        said = " ".join(map(str, (*entry, entry.get("rate")))) if isinstance(entry, Mapping) else ""
        if _INFINITE.intersection(said.lower().split()):
            raise ModelError(f"In {what}: {INFINITE_ACTIVITY}")
        entry = _keyed(entry, what, ("rate", "compensated"), _JUMP)
        if not isinstance(is_compensated := entry["compensated"], bool | np.bool_):
            raise ModelError(f"compensated of {what} must be true or false, without quotes.")
        try:
            rate = read_value(entry["rate"], f"The rate of {what}", names)
        except ModelError as error:
            reason = "A rate may depend on parameters, but not on time or on a compartment."
            raise ModelError(f"{error}\n{reason}") from None
        table[name] = {"rate": rate, "compensated": bool(is_compensated)}
    return table


def regime_table(given: object, names: Collection[str]) -> dict[str, Any]:
    """Check the regimes, and return them as plain data. Entries may use the `names`."""
    if isinstance(given, Mapping) and not given:
        return {}
    table = _keyed(given, "regimes", ("generator", "values", "start"), _REGIMES)
    rows, values = _listed(table["generator"], "The generator"), table["values"]
    if not 0 < (count := len(rows)) <= MAX_REGIMES:
        raise ModelError(f"The generator must have from 1 to {MAX_REGIMES} rows.")
    if not isinstance(values, Mapping) or not values:
        raise ModelError(f"values in regimes must name what switches, as in {_REGIMES}.")
    constants = sorted(set(names).difference(map(plain_name, values)))

    def entries(row: object, what: str) -> tuple[float | Formula, ...]:
        """Check a list that has one entry for each regime."""
        if len(listed := _listed(row, what)) != count:
            raise ModelError(f"{what} has {len(listed)} entries, but there are {count} regimes.")
        return tuple(read_value(x, f"Each entry of {what}", constants) for x in listed)

    values = name_table(values, "regimes", entries)
    start = whole_number(table.get("start", 0), "start in regimes", least=0)
    if start >= count:
        raise ModelError(f"start in regimes is {start}, but they count from 0 to {count - 1}.")
    generator = tuple(entries(row, "a row of the generator") for row in rows)
    return {"generator": generator, "values": values, "start": start}


def read_jumps(table: Mapping) -> tuple[tuple[Jump, bool], ...]:
    """Turn a `jump_table` into counters, each with whether it is compensated.

    They are sorted by name, so the order in the file does not change the paths.
    """
    return tuple(
        (Jump(f"d{name}", _expression(entry["rate"])), entry["compensated"])
        for name, entry in sorted(table.items())
    )


def read_regimes(table: Mapping) -> Regimes | None:
    """Turn a `regime_table` into a Markov chain; None if the table is empty."""
    if not table:
        return None

    def matrix(rows: Iterable) -> tuple[tuple[sp.Expr, ...], ...]:
        return tuple(tuple(map(_expression, row)) for row in rows)

    switched = sorted(table["values"])
    by_regime = zip(*map(table["values"].get, switched), strict=True)
    return Regimes(
        matrix(table["generator"]), tuple(map(symbol, switched)), matrix(by_regime), table["start"]
    )


def check_events(system: System, values: SymbolValues) -> None:
    """Refuse rates and jumps that mean nothing at the values, which may be arrays."""
    if regimes := system.regimes:
        _check_generator(regimes, values)
    for each in system.in_each_regime(values):
        for column, rate in system.jump_rates.items():
            _check_jump(system, column, rate, each)


def _check_generator(regimes: Regimes, values: SymbolValues) -> None:
    """Refuse a matrix that is no generator: its rates must not be negative, and rows sum to 0."""
    for index, row in enumerate(regimes.generator):
        rates = evaluate(row, values).reshape(len(row), -1)
        if not (np.delete(rates, index, axis=0) >= 0).all():
            raise ModelError(
                f"Row {index} of the generator, counted from 0, has a negative rate off the "
                "diagonal. Entry (i, j) is the rate of switching from regime i to regime j."
            )
        sums = rates.sum(axis=0)
        if not (np.abs(sums) <= _ROUNDING * np.abs(rates).sum(axis=0)).all():
            worst = sums[np.abs(sums).argmax()]
            hint = " These look like probabilities; give rates." if abs(worst - 1) < 1e-6 else ""
            raise ModelError(
                f"Each row of the generator must sum to zero, but row {index}, counted from 0, "
                f"sums to {worst:g}. Put minus the sum of the others on the diagonal.{hint}"
            )
    if not np.isfinite(evaluate(sum(regimes.values, ()), values)).all():
        raise ModelError("A value in regimes is not a finite number at these values.")


def _check_jump(system: System, column: int, rate: sp.Expr, values: SymbolValues) -> None:
    """Refuse a negative rate, and a jump that takes away more than all of a compartment.

    Only a jump in proportion to its compartment can be judged now. The kernel watches the others.
    """
    counter = system.noises[column][1:]
    if not (least := evaluate([rate], values).min()) >= 0:
        raise ModelError(f"The rate of {counter} in jumps is {least:g}. It must not be negative.")
    for state, row in zip(system.states, system.diffusion, strict=True):
        share = None if state in system.signed else quotient(row[column], state)
        if share is None or not symbols_of(share) <= set(system.parameters):
            continue
        if (least := evaluate([share], values).min()) < -1 - 1e-12:  # -1 itself may be rounded
            raise ModelError(
                f"A jump of {counter} would make {state} negative: it changes "
                f"{state} by {least:g} times itself. Keep that above -1, or list {state} in signed."
            )


def latex_lines(system: System, jumps: Mapping) -> list[str]:
    """Typeset the jumps and the regimes, as lines to stand under the equations."""
    lines = []
    for noise, rate in system.jumps:
        kind = "compensated Poisson" if jumps[noise[1:]]["compensated"] else "Poisson"
        lines.append(rf"{latex_name(noise[1:])} &: \text{{{kind}, at the rate }} {latex(rate)}")
    if regimes := system.regimes:
        for name, values in zip(regimes.names, zip(*regimes.values, strict=True), strict=True):
            listed = ", ".join(map(_decimal, values))
            lines.append(rf"{latex_name(name.name)} &= ({listed}) \text{{ by regime}}")
        rows = r" \\ ".join(" & ".join(map(_decimal, row)) for row in regimes.generator)
        lines.append(rf"\text{{generator}} &= \begin{{pmatrix}} {rows} \end{{pmatrix}}")
    return lines


def _decimal(entry: sp.Expr) -> str:
    """Typeset an entry, with a number as a decimal and not as a fraction."""
    return f"{float(entry):g}" if entry.is_Number else latex(entry)

"""How a Model is made from its arguments, and how new values get into a copy of it.

`build` is the body of the constructor. It reads the values first, since the parser needs their
names; then the equations; then the claims, which are written in the model's names. A Model is
frozen, so these functions fill it in through `Model._set`, and only before anyone else sees it.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from epinoise.flows.roles import drivers
from epinoise.language.equations import parse
from epinoise.language.notation import read_notation
from epinoise.model.claim_tables import claim_table, read_claim, read_range
from epinoise.model.event_tables import (
    check_events,
    jump_table,
    read_jumps,
    read_regimes,
    regime_table,
)
from epinoise.model.tables import as_texts, check_text, name_list, name_table, text_table
from epinoise.model.values import Formula, in_order, read_value, worked_out, would_vary
from epinoise.symbolic.errors import ModelError, check_known, collected, unknown, warn
from epinoise.symbolic.system import NamedValues, evaluate, symbol

if TYPE_CHECKING:
    from epinoise.model.model import Model

_MAX_DOUBTS = 10  # warnings about one model's text; one habit of spelling can cause many
# The tables for which None means that they are empty.
_TABLES = ("parameters", "initial", "ranges", "claims", "jumps", "regimes")


def build(model: Model) -> None:
    """Check the arguments that a new Model holds, and derive its other fields from them."""
    with collected() as doubts:
        _read_tables(model)
        _read_values(model)
        _read_equations(model)
        _read_claims(model)
        _check_names(model)
        with_drivers = model._with_system(signed=model.system.signed + drivers(model.system))
        model._set(system=with_drivers._admitting(model.initial).system)
        check_values(model, model.values)
        warn_of_frozen(model, known=())
        for values in model.scenarios.values():
            model.with_values(values)  # so that a bad scenario is refused now
        for message in model._names.doubts(model.values):
            warn(message)
    for message in [*dict.fromkeys(map(str, doubts))][:_MAX_DOUBTS]:
        warn(message)
    _warn_of_unused(model)


def _read_tables(model: Model) -> None:
    """Check the form of each argument that can be read by itself, and respell its names."""
    model._set(**{key: {} for key in _TABLES if getattr(model, key) is None})
    for key in ("equations", "name", "citation", "notation"):
        check_text(getattr(model, key), key)
    model._set(
        infected=name_list(model.infected, "infected"),
        signed=name_list(model.signed, "signed"),
        new_infections=as_texts(name_table(model.new_infections, "new_infections")),
        disease_free=as_texts(name_table(model.disease_free, "disease_free")),
        printed=as_texts(text_table(model.printed, "printed")),
        ranges=name_table(model.ranges, "ranges", read_range),
        claims=claim_table(model.claims),
        parameters=name_table(model.parameters, "parameters"),
        initial=name_table(model.initial, "initial"),
    )


def _read_values(model: Model) -> None:
    """Read the regimes, jumps and scenarios, and turn parameters and starts into numbers."""
    model._set(regimes=regime_table(model.regimes, model.parameters))
    parameters = dict(model.parameters)
    for name in model._switched:
        if name in parameters:
            del parameters[name]
            warn(f"{name} switches with the regime, so its value in parameters is not used.")
    names = [*parameters, *model._switched]
    if reserved := {"t", "dt"}.intersection(names):
        raise ModelError(f"{min(reserved)} stands for time. Give the parameter another name.")
    model._set(jumps=jump_table(model.jumps, names), parameters=parameters)
    scenarios = {
        key: value_table(model, values, f"scenario {key}")
        for key, values in text_table(model.scenarios, "scenarios").items()
    }
    model._set(scenarios=scenarios, _formulas={})
    given = value_table(model, parameters, "parameters")
    set_values(model, given | value_table(model, model.initial, "initial"))


def value_table(model: Model, given: object, what: str) -> dict[str, float | Formula]:
    """Read a table of values, each a number or a formula in the model's other values."""
    names = dict.fromkeys([*model.values, *model._switched])
    table = name_table(given, what, partial(read_value, names=names, states=model.initial))
    for name, value in table.items():
        if isinstance(value, Formula) and value.expression.has(*map(symbol, model._switched)):
            mend = f"Define it in the equations instead: {name} = {value}."
            mend = "Use its value in the first regime." if name in model.initial else mend
            raise ModelError(f"{name} in {what} depends on a value that switches. {mend}")
    return table


def set_values(model: Model, changes: Mapping[str, float | Formula]) -> None:
    """Put new values in place, and work out the formulas. A number ends its name's formula."""
    given = {**model._formulas, **changes}
    formulas = in_order({name: x for name, x in given.items() if isinstance(x, Formula)})
    values = worked_out(formulas, {**model.values, **changes})
    model._set(
        _formulas=formulas,
        parameters={name: values[name] for name in model.parameters},
        initial={name: values[name] for name in model.initial},
    )


def _read_equations(model: Model) -> None:
    """Parse the equations into the model's System."""
    parsed, doubts = parse(
        model.equations,
        tuple(model.parameters),
        tuple(model.initial),
        read_jumps(model.jumps),
        read_regimes(model.regimes),
    )
    for doubt in doubts:
        warn(str(doubt))
    infected, signed = (tuple(map(symbol, names)) for names in (model.infected, model.signed))
    model._set(_parsed=parsed, system=replace(parsed.system, infected=infected, signed=signed))


def _read_claims(model: Model) -> None:
    """Parse the notation and the claims, and check the names in their ranges and examples.

    A name that has a range and no value is a constant of the claims, such as an order p.
    """
    tables = [model.ranges, *(claim.get("ranges", {}) for claim in model.claims.values())]
    ranges = [entry for table in tables for entry in table.items()]
    constants = {name: None for name, _ in ranges if name not in model.values}
    names = read_notation(model._parsed, model.notation, constants)
    claims = {id: read_claim(id, table, names) for id, table in model.claims.items()}
    model._set(_names=names, _claims=claims)
    for name, (low, _) in ranges:
        if name in constants and (name not in names.spelled or name in model._parsed._heads):
            raise ModelError(unknown("parameter in ranges:", name, model.values))
        is_negative = low < 0 and name in model.initial and name not in model.signed
        if is_negative and symbol(name) not in drivers(model.system):
            raise ModelError(
                f"The range of {name} goes below 0. Raise it, or list {name} in signed."
            )
    for id, table in model.claims.items():
        for place in (table.get("at", {}), *table.get("examples", {}).values()):
            if isinstance(place, str):
                check_known([place], model.scenarios, f"scenario in claim {id}:")
            else:
                check_known(place, model.values | constants, f"name in claim {id}:")


def _check_names(model: Model) -> None:
    """Refuse a list or table that names a compartment or a value which the model lacks."""
    for key in ("initial", "infected", "signed", "disease_free"):
        check_known(getattr(model, key), model.compartments, f"compartment in {key}:")
    check_known(model.new_infections, model.infected, "infected compartment in new_infections:")
    for text in model.new_infections.values():
        model.expression(text)  # so that a bad one is refused now
    for name, text in model.disease_free.items():
        if not model.expression(text).free_symbols <= set(model.system.parameters):
            raise ModelError(f"{name} in disease_free may depend on parameters only.")


def check_values(model: Model, values: NamedValues) -> None:
    """Refuse values at which the model means nothing. For a sweep, they are arrays."""
    for name, formula in model._formulas.items():
        if not np.isfinite(values[name]).all():
            raise ModelError(f"{name} = {formula!r} is not a finite number at these values.")
    for name in model.initial:
        least = np.min(values[name])
        if least <= 0 and name in model._parsed.logarithms:
            message = f"{name} has a logarithm, so its initial value must be above 0."
            raise model._parsed.place(name).error(message)
        if least < 0 and symbol(name) not in model.system.signed:
            raise model._parsed.place(name).error(
                f"The initial value {name} = {least:g} is negative. "
                f"Correct it, or list {name} in signed."
            )
    known = {symbol(name): value for name, value in values.items()}
    for delay in model.system.delays:
        if not evaluate([delay.lag], known).min() >= 0:
            raise ModelError(f"{delay.symbol} looks ahead: its delay must not be negative.")
    check_events(model.system, known)


def warn_of_frozen(model: Model, known: Collection[str]) -> None:
    """Warn of parameters such as lam = "beta*I/N", whose author likely expects them to vary.

    The model remembers them, so that a copy need not warn again of those that are `known`.
    """
    frozen = {
        name: formula
        for name, formula in model._formulas.items()
        if name in model.parameters and would_vary(formula, model.system, model.values)
    }
    model._set(_frozen=frozen)
    for name, text in frozen.items():
        if name not in known:
            warn(
                f"{name} is a parameter, so it keeps its value of time 0, {model.values[name]:g}. "
                f"To let it follow the compartments, move {name} = {text} to the equations. "
                "If you mean their initial values, write them as S(0)."
            )


def _warn_of_unused(model: Model) -> None:
    """Warn of parameters and jumps that nothing uses, which usually means a slip of the pen."""
    system = model.system
    others = [formula.expression for formula in model._formulas.values()]
    others += [jump.rate for jump in system.jumps]
    if system.regimes:
        others += chain(*system.regimes.generator, *system.regimes.values)
    used = model._names.spelled | {name.name for each in others for name in each.free_symbols}
    if parameters := [name for name in model._parsed.unused if name not in used]:
        warn(f"No equation uses the parameter {', '.join(parameters)}.")
    if counters := [f"d{name}" for name in model.jumps if f"d{name}" not in system.noises]:
        warn(f"No equation uses the jumps {', '.join(counters)}.")

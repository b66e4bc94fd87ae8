"""The equations to first order in the infected."""

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from epinoise.analysis.kinks import one_sided, undecided_kink
from epinoise.model.errors import ModelError
from epinoise.model.flows import flows, is_linear
from epinoise.model.model import Model, require_model
from epinoise.model.roles import closure
from epinoise.model.system import TIME, System, at_state, evaluate, reach, symbol
from epinoise.model.terms import at_zero, expanded

_UNDEFINED = (sp.nan, sp.zoo, sp.oo, -sp.oo)


def require_infected(model: Model) -> None:
    require_model(model)
    if not model.system.infected:
        raise ModelError('The model does not say who is infected. Add infected = ["I"].')


def require_autonomous(system: System, what: str) -> None:
    if any(drift.has(TIME) for drift in system.drift):
        raise ModelError(
            f"The model depends on time, so it has no {what}. invasion_rate still applies."
        )


def at(model: Model, state: dict[str, Any]) -> dict[sp.Symbol, Any]:
    """The value of every symbol at time 0, with `state` in place of the initial one."""
    return at_state(model.system, model.values | state)


@lru_cache(maxsize=512)
def derivatives(expressions: tuple[sp.Expr, ...], by: tuple[sp.Symbol, ...]) -> tuple[sp.Expr, ...]:
    """The Jacobian, row by row."""
    return tuple(
        expression.diff(name) if name in free else sp.S.Zero
        for expression, free in ((each, each.free_symbols) for each in expressions)
        for name in by
    )


def jacobian(expressions: Iterable[sp.Expr], by: tuple[sp.Symbol, ...], values: dict) -> np.ndarray:
    """As (expression, variable, *the shape of the values)."""
    expressions = tuple(expressions)
    entries = evaluate(derivatives(expressions, by), values)
    return entries.reshape(len(expressions), len(by), *entries.shape[1:])


def linearised(model: Model, noise: bool = True, system: System | None = None) -> System:
    """The system near its disease-free states: linear in the infected, who affect nobody else.

    Derivatives are taken from the side on which the infected are positive.
    """
    require_infected(model)
    system = one_sided(system or model.system, model)
    exponents = _exponents(system)
    zeros = {symbol(name) for name, value in model.parameters.items() if value == 0}
    try:
        return _linearised(system, _pinned(model, exponents), noise)
    except ModelError:
        # A term that is in the way may be switched off by a parameter.
        return _linearised(system, _pinned(model, exponents | zeros), noise)


@lru_cache(maxsize=128)
def relevant(system: System) -> System:
    """Without the compartments and noises that cannot reach the infected."""
    return system.restricted(reach(system.infected, system.inputs.__getitem__))


def uninfected(system: System) -> System:
    """The background of a linearised system: all but the infected."""
    return system.restricted(set(system.states) - set(system.infected))


@lru_cache(maxsize=128)
def _exponents(system: System) -> frozenset[sp.Symbol]:
    """The parameters in powers of the infected, whose values decide what vanishes."""
    powers = {
        power for each in system.expressions for power in system.undelayed(each).atoms(sp.Pow)
    }
    names = {
        x for power in powers if power.base.has(*system.infected) for x in power.exp.free_symbols
    }
    return frozenset(names.intersection(system.parameters))


def _pinned(model: Model, names: Iterable[sp.Symbol]) -> frozenset:
    values = ((name, model.parameters[name.name]) for name in names)
    return frozenset((name, sp.S(int(v) if v in range(-100, 101) else v)) for name, v in values)


@lru_cache(maxsize=128)
def _linearised(system: System, pinned: frozenset, noise: bool) -> System:
    system = system.mapped(lambda expression: expression.xreplace(dict(pinned)))
    absent = system.carriers

    def first_order(state: sp.Symbol, expression: sp.Expr, part: str) -> sp.Expr:
        rest = at_zero(expression, absent)
        if rest.has(*_UNDEFINED):
            if state in system.counters:
                return sp.S.Zero
            raise ModelError(f"The {part} of {state} is undefined when nobody is infected.")
        if state not in system.infected:
            return rest
        if kink := undecided_kink(expression, system):
            raise ModelError(
                f"The {part} of {state} is not linear in a rare infection, because of {kink}: "
                "which side holds depends on the state. Simulate it instead."
            )
        if expanded(rest) != 0:
            raise ModelError(
                unlisted_infected(system)
                or f"There is no disease-free state: the {part} of {state} is not zero when "
                "nobody is infected."
            )
        slopes = [at_zero(each, absent) for each in derivatives((expression,), system.carriers)]
        if any(slope.has(*_UNDEFINED) for slope in slopes):
            raise ModelError(
                f"The {part} of {state} vanishes more slowly than the infected do, like a square "
                "root. Small outbreaks then end or take off in finite time, not at an exponential "
                "rate: simulate them instead."
            )
        return sp.Add(*(slope * x for slope, x in zip(slopes, system.carriers, strict=True)))

    drift = tuple(first_order(x, row[0], "drift") for x, row in system.equations.items())
    diffusion = tuple(
        tuple(first_order(x, entry, "noise") for entry in row[1:] if noise)
        for x, row in system.equations.items()
    )
    return replace(system, drift=drift, diffusion=diffusion, noises=system.noises if noise else ())


def unlisted_infected(system: System) -> str | None:
    """The advice for a model whose `infected` leaves out a class that carries the infection."""
    missing = (closure(system, system.infected) or set()) - set(system.infected)
    infections = [f for f in flows(system) if f.is_transfer and not is_linear(system, f.monomial)]
    fed = reach(system.infected, lambda x: [y for y in missing if x in system.inputs[y]])
    # Infection from outside, at a rate ιS, does not make the susceptibles carriers.
    takes_all = infections and all(flow.source in missing for flow in infections)
    if not missing or not missing <= fed or takes_all:
        return None
    names = ", ".join(state.name for state in system.states if state in missing)
    return (
        f"{names} can bring the infection back when all of {', '.join(map(str, system.infected))} "
        f"are zero, so there is no disease-free state without it. Add {names} to infected."
    )


def is_small(expressions: Iterable[sp.Expr]) -> bool:
    """Is exact algebra on these sure to be quick?"""
    whole = sp.Tuple(*expressions)
    tame = all(
        abs(power.exp) <= (2 if power.base.is_Add else 4)
        for power in whole.atoms(sp.Pow)
        if power.exp.is_Number
    )
    return tame and len(whole.free_symbols) <= 20 and sp.count_ops(whole) <= 70


def tidy(expression: sp.Expr) -> sp.Expr:
    """Factored, if that is quick and shorter."""
    if not is_small([expression]):
        return expression
    factors = []
    for factor in sp.Mul.make_args(min(expression, sp.factor(expression), key=sp.count_ops)):
        base, power = factor.as_base_exp()
        minuses = sum(term.could_extract_minus_sign() for term in base.args)
        turn = base.is_Add and power.is_Integer and 2 * minuses > len(base.args)
        factors += [sp.S(-1) ** power, (-base) ** power] if turn else [factor]
    return sp.Mul(*factors)

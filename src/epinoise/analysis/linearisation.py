"""The equations to first order in the infected, and the Jacobians that all analysis uses.

While an infection is rare, the uninfected move as if it were not there, and the infected follow
linear equations whose coefficients depend on the uninfected. So

    dS = (Λ - βSI/(1 + I) - μS) dt,    dI = (βSI/(1 + I) - γI) dt + σI dB

becomes dS = (Λ - μS) dt and dI = (βS - γ)I dt + σI dB. R0, the disease-free state and the
invasion rate are all read off this `linearised` system. A model that has none is refused here,
with the reason.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from epinoise.analysis.kinks import one_sided, undecided_kink
from epinoise.flows.canonical_terms import turned_factors
from epinoise.flows.roles import closure
from epinoise.flows.transfers import flows, is_linear
from epinoise.model.model import Model, require_model
from epinoise.symbolic.errors import ModelError
from epinoise.symbolic.system import (
    TIME,
    NamedValues,
    SymbolValues,
    System,
    at_state,
    evaluate,
    reach,
    symbol,
)
from epinoise.symbolic.terms import is_undefined, is_zero
from epinoise.symbolic.walks import derivative, shortened, substitution, symbols_of


class UnlistedInfected(ModelError):
    """A class that carries the infection is missing from `infected`."""


def require_infected(model: Model) -> None:
    """Refuse what is no model, or one that does not say who is infected."""
    require_model(model)
    if not model.system.infected:
        raise ModelError('The model does not say who is infected. Add infected = ["I"].')


def require_autonomous(system: System, what: str) -> None:
    """Refuse a drift that depends on time. `what` is the thing it then lacks, such as "R0"."""
    if TIME in symbols_of(sp.Tuple(*system.drift)):
        raise ModelError(
            f"The model depends on time, so it has no {what}. invasion_rate allows for time."
        )


def at(model: Model, state: NamedValues) -> SymbolValues:
    """Give the value of every symbol at time 0, with `state` in place of the initial one."""
    return at_state(model.system, {**model.values, **state})


def value_of(expression: sp.Expr, values: SymbolValues) -> float:
    """Evaluate one expression for one case."""
    return evaluate([expression], values).item()


def top_eigenvalue(matrix: np.ndarray) -> float:
    """Give the largest real part of an eigenvalue: the growth rate of x' = Ax."""
    return np.linalg.eigvals(matrix).real.max(initial=-np.inf).item()


@lru_cache(maxsize=512)
def derivatives(expressions: tuple[sp.Expr, ...], by: tuple[sp.Symbol, ...]) -> tuple[sp.Expr, ...]:
    """Give the entries of the Jacobian as formulas, row after row."""
    # Most entries of a large model are 0, and would crowd the others out of the cache.
    return tuple(
        derivative(expression, name) if name in symbols_of(expression) else sp.S.Zero
        for expression in expressions
        for name in by
    )


@lru_cache(maxsize=256)
def is_affine(system: System) -> bool:
    """Tell whether the drift has the form Ax + b, with A and b free of the states x."""
    return not system.states_in(*derivatives(system.drift, system.states))


@lru_cache(maxsize=512)
def _sparse_jacobian(
    expressions: tuple[sp.Expr, ...], by: tuple[sp.Symbol, ...]
) -> tuple[dict[tuple[int, int], sp.Expr], dict[sp.Symbol, sp.Expr]]:
    """Give the derivatives that are not 0 by (row, column), and the long sums by their symbols.

    The rows are the long sums and then the expressions. The columns are `by` and then the sums.
    """
    short, sums = shortened(expressions)
    columns = {name: column for column, name in enumerate((*by, *sums))}
    return {
        (row, columns[name]): derivative(expression, name)
        for row, expression in enumerate((*sums.values(), *short))
        for name in sorted(columns.keys() & symbols_of(expression), key=columns.__getitem__)
    }, sums


def jacobian(
    expressions: Iterable[sp.Expr], by: tuple[sp.Symbol, ...], values: SymbolValues
) -> np.ndarray:
    """Evaluate the exact Jacobian, as (expression, variable, *the shape of the values).

    A long sum, such as a force of infection over many groups, is differentiated once, and enters
    each equation by the chain rule.
    """
    entries, sums = _sparse_jacobian(expressions := tuple(expressions), by)
    values = dict(values)
    for name, total in sums.items():
        values[name] = evaluate([total], values)[0]
    sizes = evaluate(entries.values(), values)
    rows = np.zeros((len(sums) + len(expressions), len(by), *sizes.shape[1:]))
    with np.errstate(all="ignore"):
        for (row, column), size in zip(entries, sizes, strict=True):
            if column < len(by):
                rows[row, column] = size
            else:
                rows[row] += size * rows[column - len(by)]
    return rows[len(sums) :]


def drift_jacobians(system: System, values: SymbolValues) -> np.ndarray:
    """Evaluate the Jacobian of the drift for many cases, as (case, equation, state)."""
    return np.moveaxis(jacobian(system.drift, system.states, values), 2, 0)


def linearised(model: Model, noise: bool = True, system: System | None = None) -> System:
    """Give the system near its disease-free states: linear in the infected, who affect nobody else.

    Derivatives are taken from the side on which the infected are positive. The result depends on
    the model's values where they decide what vanishes: I^p is linear if p is 1, and negligible if
    p is 2. `system` takes the place of the model's own, and without `noise` only drifts are kept.
    """
    require_infected(model)
    system = one_sided(system or model.system, model)
    exponents = _exponents(system)
    try:
        return _linearised(system, _pinned(model, exponents), noise)
    except ModelError:
        # A term that is in the way, such as imported cases, may be switched off by a parameter.
        zeros = {symbol(name) for name, value in model.parameters.items() if value == 0}
        return _linearised(system, _pinned(model, exponents | zeros), noise)


def linearised_as_written(system: System) -> System:
    """Linearise for all values at once. There must be no kink, and no power I^p with a symbol p."""
    return _linearised(system, frozenset(), True)


def with_equations(system: System, rows: Mapping[sp.Symbol, tuple], **changes: Any) -> System:
    """Return the system with other states and equations, given as in `System.equations`."""
    drift, diffusion = zip(*((row[0], row[1:]) for row in rows.values()), strict=True)
    return replace(system, states=tuple(rows), drift=drift, diffusion=diffusion, **changes)


@lru_cache
def relevant(system: System) -> System:
    """Leave out the compartments and noises that cannot affect the infected."""
    return system.restricted(reach(system.infected, system.inputs.__getitem__))


@lru_cache
def uninfected(system: System) -> System:
    """Leave out the infected. Of a linearised system, what is left is closed in itself."""
    return system.restricted(set(system.states) - set(system.infected))


@lru_cache
def _exponents(system: System) -> frozenset[sp.Symbol]:
    """Find the parameters in powers of the infected, such as the p of I^p."""
    powers = [
        x.exp for x in system.parts(sp.Pow) if symbols_of(x.base).intersection(system.carriers)
    ]
    return symbols_of(sp.Tuple(*powers)).intersection(system.parameters)


def _pinned(model: Model, names: Iterable[sp.Symbol]) -> frozenset[tuple[sp.Symbol, sp.Expr]]:
    """Pair parameters with their values. A small whole number is exact, so that I^1.0 is I."""
    values = ((x, model.parameters[x.name]) for x in names if x not in model.system.switched)
    return frozenset((name, sp.S(int(v) if v in range(-100, 101) else v)) for name, v in values)


@lru_cache
def _linearised(system: System, pinned: frozenset, noise: bool) -> System:
    """Linearise with numbers in the place of the `pinned` parameters."""
    system = system.mapped(substitution(dict(pinned)))
    short, sums = shortened(system.expressions)
    shorter = dict(zip(system.expressions, short, strict=True))
    # Each long sum is expanded once, and then treated as one more variable.
    constants = dict.fromkeys(system.carriers, sp.S.Zero)
    linears = {carrier: carrier for carrier in system.carriers}

    def constant_part(expression: sp.Expr) -> sp.Expr:
        """Give the term of order zero in the infected; NaN if a min or max is undefined there."""
        try:
            return expression.xreplace(constants)
        except ValueError:
            return sp.nan

    def linear_part(expression: sp.Expr) -> sp.Expr:
        """Give the terms of order one: Σ x ∂/∂x over the infected x, the derivatives at zero."""
        moving = filter(linears.get, symbols_of(expression))
        return sp.Add(*(constant_part(derivative(expression, x)) * linears[x] for x in moving))

    for name, total in sums.items():
        constants[name] = constant_part(total)
        linears[name] = linear_part(total)

    def first_order(state: sp.Symbol, expression: sp.Expr, part: str) -> sp.Expr:
        """Expand one drift or noise of `state`. `part` is the word for it in a refusal."""
        constant = constant_part(shorter[expression])
        if is_undefined(constant):
            if state in system.counters:
                return sp.S.Zero
            raise ModelError(f"The {part} of {state} is undefined when nobody is infected.")
        if state not in system.infected:
            return constant
        if kink := undecided_kink(expression, system):
            raise ModelError(
                f"The {part} of {state} is not linear in a rare infection, because of {kink}: "
                "which side holds depends on the state. Simulate it instead."
            )
        if not is_zero(constant):
            _refuse_unlisted_infected(system)
            raise ModelError(
                f"There is no disease-free state: the {part} of {state} is not zero when "
                "nobody is infected."
            )
        if is_undefined(linear := linear_part(shorter[expression])):
            raise ModelError(
                f"The {part} of {state} vanishes more slowly than the infected do, like a square "
                "root. Small outbreaks then end or take off in finite time, not at an exponential "
                "rate: simulate them instead."
            )
        return linear

    drift = tuple(first_order(x, row[0], "drift") for x, row in system.equations.items())
    diffusion = tuple(
        tuple(entry and first_order(x, entry, "noise") for entry in row[1:] if noise)
        for x, row in system.equations.items()
    )
    return replace(system, drift=drift, diffusion=diffusion, noises=system.noises if noise else ())


def _refuse_unlisted_infected(system: System) -> None:
    """Raise if `infected` leaves out a class that carries the infection, as the E of SEIR does."""
    missing = (closure(system, system.infected) or set()) - set(system.infected)
    infections = [f for f in flows(system) if f.is_transfer and not is_linear(system, f.monomial)]
    fed = reach(system.infected, lambda x: [y for y in missing if x in system.inputs[y]])
    # Infection from outside, at a rate ιS, does not make the susceptibles carriers.
    takes_all = infections and all(flow.source in missing for flow in infections)
    if missing and missing <= fed and not takes_all:
        names = ", ".join(state.name for state in system.states if state in missing)
        raise UnlistedInfected(
            f"{names} can bring the infection back when all of "
            f"{', '.join(map(str, system.infected))} are zero, so there is no disease-free state "
            f"without it. Add {names} to infected."
        )


def is_small(expressions: Iterable[sp.Expr]) -> bool:
    """Tell whether exact algebra on these is sure to be quick.

    The cost of factoring grows steeply with the powers, the symbols and the operations. The limits
    are a judgement, which trades a tidy formula against a wait that has no bound.
    """
    whole = sp.Tuple(*expressions)
    tame = all(
        abs(power.exp) <= (2 if power.base.is_Add else 4)
        for power in whole.atoms(sp.Pow)
        if power.exp.is_Number
    )
    return tame and len(whole.free_symbols) <= 20 and sp.count_ops(whole) <= 70


def tidy(expression: sp.Expr) -> sp.Expr:
    """Factor an expression, if that is quick and makes it shorter.

    A factor with mostly minus signs is turned around, so -(p - q - 1) reads (1 + q - p).
    """
    if not is_small([expression]):
        return expression

    def is_backward(total: sp.Expr) -> bool:
        return 2 * sum(term.could_extract_minus_sign() for term in total.args) > len(total.args)

    shortest = min(expression, sp.factor(expression), key=sp.count_ops)
    return sp.Mul(*turned_factors(shortest, is_backward))

"""The disease-free state that a model settles to, as numbers and as formulas.

Many models have a whole family of disease-free equilibria: in a closed SIR model, any S and R
will do. We mean the one that the model's own initial state leads to. So the infected are first
counted back into the compartments that they came from (`uninfected_start`), and the uninfected
then move without infection until they rest. A model's `disease_free` table fixes any of them.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from epinoise.analysis.attractors import State, far_states, rest_state, subsystem
from epinoise.analysis.linearisation import (
    at,
    derivatives,
    is_small,
    linearised,
    relevant,
    tidy,
    value_of,
)
from epinoise.analysis.steady_states import all_terms, imbalance
from epinoise.flows.structure import structure
from epinoise.model.model import Model
from epinoise.ode.averaging import noise_free
from epinoise.ode.progress import shows_wait
from epinoise.ode.rates import sup_norm
from epinoise.symbolic.errors import ModelError, warn
from epinoise.symbolic.system import SymbolValues, System, evaluate, reach, symbol

_UNSETTLED = "There is no disease-free state: without infection the model does not settle"
_SEASONS = f"{_UNSETTLED}, since it depends on time. invasion_rate allows for time."
_GROWS = f"{_UNSETTLED}: the population grows without bound. r0 and invasion_rate still apply."
_MAX_EXACT_STATES = 4  # a budget for solving linear equations in symbols
_TABLE_TOLERANCE = 5e-7  # in a rounded disease_free table, gain and loss may differ by a millionth


class Rest(NamedTuple):
    """The disease-free state, as the infected meet it."""

    values: SymbolValues  # of every symbol: the parameters, the states and their past
    drifts: bool = False  # does the population grow or shrink for ever? Then it is far on its way.


class Unsettled(ModelError):
    """Without infection, the uninfected keep moving within bounds, as on a cycle."""


@shows_wait
def disease_free_state(model: Model) -> dict[str, float]:
    """Find the disease-free equilibrium of the noise-free model.

    It is where the model settles from its initial state, once the infected are counted back into
    the compartments that they came from. The model's `disease_free` table overrides that.

    Parameters
    ----------
    model : Model
        It must say which compartments are infected.

    Returns
    -------
    dict of str to float
        The value of every compartment. One that cannot affect the infected and never settles,
        such as a count of all deaths, keeps its initial value.

    Raises
    ------
    ModelError
        If the uninfected cycle, grow without bound, go negative or depend on time.

    Examples
    --------
    >>> sis = en.Model(
    ...     "dS/dt = -b*S*I + g*I, dI/dt = b*S*I - g*I",
    ...     ["I"], {"b": 0.005, "g": 0.2}, {"S": 90, "I": 10},
    ... )
    >>> en.disease_free_state(sis)
    {'S': 100.0, 'I': 0.0}
    """
    return resting_free_state(noise_free(model, "The disease-free state"))


def resting_free_state(model: Model) -> dict[str, float]:
    """Find the `free_state`, and refuse it if hosts grow that a rare infection does not feel.

    In an SIS model S/N is 1 while the infection is rare, so its rate does not show a growing S.
    """
    state, system = free_state(model), linearised(model, noise=False)
    unfelt = set(relevant(model.system).states) - set(relevant(system).states)
    hosts = free_part(model, system).restricted(unfelt)
    if hosts.states and imbalance(hosts.drift, at(model, state), _TABLE_TOLERANCE).any():
        raise ModelError(_SEASONS if hosts.depends_on_time else _GROWS)
    return state


def free_state(model: Model) -> dict[str, float]:
    """Find the disease-free state of the drift. A state that has no limit keeps its start."""
    system = linearised(model, noise=False)
    if free_part(model, relevant(system)).depends_on_time:
        raise ModelError(_SEASONS)
    start = uninfected_start(model)
    if (state := _equilibrium(model, relevant(system), start)) is None:
        rest(model, relevant(system), start)  # it raises, unless the population drifts
        raise ModelError(_GROWS)
    found = start | _bystanders(free_part(model, system), start, state) | state
    return {x.name: float(found[x]) for x in system.states}


def prescribed(model: Model) -> dict[sp.Symbol, sp.Expr]:
    """Read the model's `disease_free` table, as an expression for each state in it."""
    return {symbol(name): model.expression(text) for name, text in model.disease_free.items()}


def uninfected_start(
    model: Model, values: SymbolValues | None = None, reservoir: sp.Symbol | None = None
) -> SymbolValues:
    """Give the initial values with the infected counted back where their infection came from.

    In an SIR model, (S, I, R) = (90, 10, 0) becomes (100, 0, 0). `values` are the model's own by
    default, and may have one entry a case. An infected compartment that is named as `reservoir`
    is emptied, but not counted back.
    """
    values = values or at(model, {})
    start = dict(values)
    table = prescribed(model)
    for infected in model.system.infected:
        if np.any(values[infected]) and infected != reservoir:
            for source, share in _shares(model, infected, values).items():
                start[source] = start[source] + share * values[infected]
    start |= zip(table, evaluate(table.values(), values), strict=True)
    return model.system.with_past(start | {x: 0.0 * values[x] for x in model.system.infected})


def _shares(model: Model, infected: sp.Symbol, values: SymbolValues) -> SymbolValues:
    """Give the share of an infected compartment that came from each uninfected one.

    Several sources, such as S and the vaccinated V, share it as they share the new infections at
    the start. A source that has no equation, as N - I has none, is left out of the result.
    """
    origins = structure(model.system, model.values).origins(infected)
    sources = [source for source, _ in origins]
    weights: SymbolValues = dict.fromkeys(sources, 1.0)
    if len(weights) > 1:
        # An empty compartment gets a trace, so that the flows have a ratio even if I starts at 0.
        point = model.system.point(values)
        point = np.where(point, point, 1e-9 * point.max(axis=-1, keepdims=True))
        rates = evaluate([flow.rate for _, flow in origins], model.system.values_at(values, point))
        rates = np.nan_to_num(rates)
        rates += ~rates.any(axis=0)  # if nothing flows, all flows count alike
        weights = {x: abs(rates[[x == each for each in sources]].sum(axis=0)) for x in weights}
    return {x: weight / sum(weights.values()) for x, weight in weights.items() if x}


def free_part(model: Model, system: System) -> System:
    """Keep the uninfected of a linearised system, but for those that `disease_free` fixes."""
    fixed = {*system.infected, *map(symbol, model.disease_free)}
    return subsystem(system, frozenset(system.states) - fixed)


def rest(model: Model, system: System, start: SymbolValues) -> Rest:
    """Find where the uninfected of a linearised, `relevant` system go from the values `start`.

    A population that grows or shrinks for ever will do if the rates of the infected settle, as
    βS/N does. Otherwise this raises a `ModelError`, which for a cycle is `Unsettled`.
    """
    # Term by term, so that rates which cancel still have a size.
    parts, _ = all_terms(system.restricted(system.infected).expressions)

    def rates(state: State) -> np.ndarray:
        return evaluate(
            parts, system.with_past(start | state) | dict.fromkeys(system.carriers, 1.0)
        )

    state = _equilibrium(model, system, start)
    if state is not None and np.isfinite(rates(state)).all():
        return Rest(system.with_past(start | state))
    # A population that shrinks has the equilibrium 0, at which S/N has no value. It drifts too.
    free = free_part(model, system)
    if far := free.states and far_states(free, start):
        early, late = map(rates, far)
        if sup_norm(late - early) <= 1e-7 * sup_norm(late):
            _require_positive(system, far[1])
            return Rest(system.with_past(start | far[1]), drifts=True)
    if state is not None:
        raise ModelError("A rate of the infected is not finite at the disease-free state.")
    if not far:
        raise Unsettled(
            f"{_UNSETTLED} to an equilibrium. If it has one, give it in a disease_free table. "
            "If it cycles, invasion_rate allows for time."
        )
    raise ModelError(
        f"{_UNSETTLED}: the population grows without bound, and the rates of the infected do not "
        "level off. Give a size for it in a disease_free table."
    )


def _equilibrium(model: Model, system: System, start: SymbolValues) -> State | None:
    """Find where the `free_part` comes to rest, if it does, and check that state."""
    free = free_part(model, system)
    if (state := rest_state(free, start)) is not None:
        _require_positive(system, state)
        _check_reservoirs(model, free, start, state)
        _check_table(model, start | state)
    return state


def _require_positive(system: System, state: State) -> None:
    for name, value in state.items():
        if not value >= 0 and name not in system.signed:
            raise ModelError(
                "There is no disease-free state with all compartments non-negative: without "
                f"infection {name} goes to {value:.3g}. If it may be negative, list it in signed."
            )


def _check_reservoirs(model: Model, free: System, start: SymbolValues, state: State) -> None:
    """Warn if the state depends on whether a compartment holds hosts or, say, bacteria.

    Hosts are counted back among the uninfected, and a reservoir is not.
    """
    found = structure(model.system, model.values)
    for name in model.system.infected:
        is_counted_back = model.initial[name.name] and any(x for x, _ in found.origins(name))
        if not is_counted_back or not found.may_be_reservoir(name):
            continue
        without = uninfected_start(model, reservoir=name)
        other = rest_state(free, start | {x: without[x] for x in state}) or state
        if changed := [x for x in state if not np.isclose(other[x], state[x], rtol=1e-3, atol=0)]:
            warn(
                f"{name} is taken for a class of hosts, so the disease-free {changed[0]} is "
                f"{state[changed[0]]:.6g}. If it is a reservoir, that is {other[changed[0]]:.6g}. "
                f"Say which in a disease_free table, or give the rates of {name} names."
            )


def _check_table(model: Model, values: SymbolValues) -> None:
    """Warn if a compartment that the `disease_free` table fixes would not stay there."""
    if model.disease_free:
        system = linearised(model, noise=False).without_counters
        given = system.restricted(prescribed(model))
        is_moving = imbalance(given.drift, system.with_past(values), _TABLE_TOLERANCE)
        if is_moving.any() and not given.depends_on_time:
            warn("The disease_free table is no equilibrium.")


def _bystanders(free: System, start: SymbolValues, state: State) -> State:
    """Find the limits of the states that cannot affect the infected, for those that have one.

    Usually all settle together, which is quick to see. Otherwise each is tried with only the
    states that feed it, so that a count of all deaths does not keep R from its limit.
    """

    def limit(part: System) -> State:
        return {} if part.depends_on_time else rest_state(part, start) or {}

    others = [x for x in free.states if x not in state]
    if others and (whole := limit(free)):
        return whole
    parts = {x: subsystem(free, frozenset(reach([x], free.inputs.__getitem__))) for x in others}
    return {x: (start | limit(part))[x] for x, part in parts.items()}


@lru_cache
def exact_limit(
    drift: tuple[sp.Expr, ...], free: tuple[sp.Symbol, ...]
) -> dict[sp.Symbol, sp.Expr]:
    """Solve a few linear equations for their equilibrium in symbols; empty if that fails.

    Where a total is conserved, a state's own symbol stands for its start. So S' = wR, R' = -wR
    gives {S: S + R, R: 0}. Whether the equilibrium is stable is not looked at.
    """
    entries = derivatives(drift, free)
    is_linear = not sp.Tuple(*entries).has(*free)
    if not (0 < len(free) <= _MAX_EXACT_STATES and is_linear and is_small(drift)):
        return {}
    limits = {x: sp.Dummy() for x in free}
    equations = [sp.expand(each).xreplace(limits) for each in drift]
    laws = sp.Matrix(len(free), len(free), entries).T.to_DM().to_field().nullspace().to_Matrix()
    equations += laws * sp.Matrix([y - x for x, y in limits.items()])
    for solution in sp.linsolve(equations, *limits.values()):
        if not solution.has(*limits.values()):
            return dict(zip(free, solution, strict=True))
    return {}


def with_disease_free(model: Model, expression: sp.Expr, values: SymbolValues) -> sp.Expr:
    """Put the disease-free state, whose numbers are in `values`, into an expression.

    A state gets its formula, such as Λ/μ, if it has a short one that gives its number. Otherwise
    S is written as the symbol S^0.
    """
    free = free_part(model, relevant(linearised(model, noise=False)))
    table = prescribed(model)
    start = uninfected_start(model)
    starts = {x: sp.Rational(f"{start[x]:.14g}") for x in free.states}
    formulas = {x: symbol(f"{x}^0") if values[x] else sp.S.Zero for x in free.states}
    for x, limit in () if free.depends_on_time else exact_limit(free.drift, free.states).items():
        formula = tidy(limit.xreplace(starts | table))
        if np.isclose(value_of(formula, values), values[x], rtol=1e-8, atol=0):
            formulas[x] = formula
    return model.system.undelayed(expression).xreplace(formulas | table)

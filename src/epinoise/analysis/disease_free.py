"""The disease-free state that a model settles to, as numbers and as formulas."""

import warnings
from functools import lru_cache

import numpy as np
import sympy as sp

from epinoise.analysis.linear import at, derivatives, is_small, jacobian, linearised, tidy
from epinoise.model.errors import ModelError, ModelWarning
from epinoise.model.model import Model
from epinoise.model.system import System, evaluate, symbol
from epinoise.model.terms import populations

_MAX_EVALUATIONS = 30_000
_UNSETTLED = (
    "There is no disease-free state: without infection the model does not settle to an "
    "equilibrium. If it has one, give it in a disease_free table."
)


@lru_cache(maxsize=128)
def _homes(system: System) -> dict[str, str]:
    """Where each infected compartment is counted: the first uninfected one of its population."""
    noise_free = System(system.states, (), (), system.drift, ((),) * len(system.states))
    groups = populations(noise_free)
    homes = {}
    for state in system.infected:
        kin = next((group for group in groups if state in group), ())
        others = [x for x in (*kin, *system.states) if x not in system.infected + system.signed]
        if others:
            homes[state.name] = others[0].name
    return homes


def uninfected_start(model: Model) -> dict[str, float]:
    """The initial state with the infected made well, under the `disease_free` table."""
    state = dict(model.initial)
    for name, home in _homes(model.system).items():
        state[home] += state[name]
    given = {name: model.evaluate(text) for name, text in model.disease_free.items()}
    return state | given | dict.fromkeys(model.infected, 0.0)


def _free_part(model: Model) -> tuple[tuple[sp.Symbol, ...], tuple[sp.Expr, ...]]:
    system = linearised(model, noise=False)
    drifts = dict(zip(system.states, map(system.undelayed, system.drift), strict=True))
    free = tuple(x for x in drifts if x not in system.infected and x.name not in model.disease_free)
    return free, tuple(drifts[x] for x in free)


def disease_free_state(model: Model) -> dict[str, float]:
    """Every compartment's value at the disease-free equilibrium."""
    free, drift = _free_part(model)
    state = uninfected_start(model)
    if free:
        is_linear = not any(slope.has(*free) for slope in derivatives(drift, free))
        start = np.array([state[x.name] for x in free])
        found = (_linear_limit if is_linear else _limit)(drift, free, at(model, state), start)
        tiny = np.abs(found) < 1e-13 * max(np.abs(found).max(), np.abs(start).max())
        for x, value, is_tiny in zip(free, found, tiny, strict=True):
            state[x.name] = 0.0 if is_tiny and x not in model.system.signed else float(value)
    if any(not value >= 0 for name, value in state.items() if name not in model.signed):
        raise ModelError("There is no disease-free state with all compartments non-negative.")
    if model.disease_free:
        system, values = linearised(model, noise=False), at(model, state)
        size = np.abs(jacobian(system.drift, system.states, values)).sum() * max(state.values())
        if np.abs(evaluate(system.drift, values)).max() > 1e-6 * size:
            warnings.warn("The disease_free table is no equilibrium.", ModelWarning, stacklevel=3)
    return {name: state[name] for name in model.compartments}


def _linear_limit(drift: tuple, free: tuple, values: dict, start: np.ndarray) -> np.ndarray:
    matrix, slope = jacobian(drift, free, values), evaluate(drift, values)
    if not np.isfinite(matrix).all() or not np.isfinite(slope).all():
        raise ModelError(_UNSETTLED)
    left, sizes, _ = np.linalg.svd(matrix)
    conserved = left[:, sizes <= 1e-13 * sizes[0]]
    change = np.linalg.lstsq(matrix + (sizes[0] or 1) * conserved @ conserved.T, -slope)[0]
    noise = 1e-9 * (np.abs(slope).max() + sizes[0] * np.abs(start).max())
    grows = np.linalg.eigvals(matrix).real.max() > 1e-12 * sizes[0] and slope.any()
    if grows or np.abs(matrix @ change + slope).max() > noise:
        raise ModelError(_UNSETTLED)
    return start + change


def _limit(drift: tuple, free: tuple, values: dict, start: np.ndarray) -> np.ndarray:
    from scipy.integrate import LSODA

    def slope(_: float, point: np.ndarray) -> np.ndarray:
        return evaluate(drift, values | dict(zip(free, point, strict=True)))

    size = np.abs(start).max() or 1.0
    solver = LSODA(slope, 0, start, 1e14, first_step=1e-9, rtol=1e-10, atol=1e-16 * size)
    while solver.status == "running" and solver.nfev < _MAX_EVALUATIONS:
        solver.step()
        if not np.abs(solver.y).max() < 1e12 * size:
            break
    if solver.status != "finished" or not np.abs(slope(0, solver.y)).max() < 1e-9 * size:
        raise ModelError(_UNSETTLED)
    return solver.y


@lru_cache(maxsize=128)
def _exact_limit(drift: tuple, free: tuple) -> tuple[sp.Expr, ...] | None:
    """The limit of small, linear equations, in which each state's symbol stands for its start."""
    slopes = derivatives(drift, free)
    if not 0 < len(free) <= 4 or any(s.has(*free) for s in slopes) or not is_small(drift):
        return None
    limits = [sp.Dummy() for _ in free]
    equations = [sp.expand(each).xreplace(dict(zip(free, limits, strict=True))) for each in drift]
    for law in (
        sp.Matrix(len(free), len(free), slopes)
        .T.to_DM()
        .to_field()
        .nullspace()
        .to_Matrix()
        .tolist()
    ):
        equations.append(sum(w * (y - x) for w, y, x in zip(law, limits, free, strict=True)))
    solutions = [row for row in sp.linsolve(equations, limits) if not row.has(*limits)]
    return tuple(solutions[0]) if solutions else None


def with_disease_free(model: Model, expression: sp.Expr) -> sp.Expr:
    """The expression at the disease-free state: by formulas where they are simple, else as X^0."""
    state, (free, drift) = disease_free_state(model), _free_part(model)
    given = {symbol(name): model.expression(text) for name, text in model.disease_free.items()}
    start = {x: sp.Rational(f"{uninfected_start(model)[x.name]:.14g}") for x in free}
    formulas = {x: symbol(f"{x}^0") for x in free}
    for x, limit in zip(free, _exact_limit(drift, free) or (), strict=False):
        formula = tidy(limit.xreplace(start | given))
        if np.isclose(model.evaluate(formula), state[x.name], rtol=1e-8, atol=0):
            formulas[x] = formula
    return model.system.undelayed(expression).xreplace(formulas | given)

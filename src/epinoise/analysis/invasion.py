"""The invasion rate: the top Lyapunov exponent of the infected at the disease-free state."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy as sp
import xarray as xr

from epinoise.analysis.disease_free import disease_free_state, uninfected_start, with_disease_free
from epinoise.analysis.linear import at, derivatives, linearised, tidy
from epinoise.analysis.quadrature import circle_exponent, line_average
from epinoise.analysis.statistics import BURN_IN, Estimate, after_burn_in, log_infected, path_mean
from epinoise.analysis.timescales import frequencies, rates
from epinoise.engine.grid import TimeGrid, round_down
from epinoise.engine.runner import Job
from epinoise.engine.simulate import default_threads
from epinoise.model.errors import ModelError, unknown
from epinoise.model.expressions import positive_number, whole_number
from epinoise.model.model import Model
from epinoise.model.system import System, evaluate
from epinoise.model.terms import terms
from epinoise.model.typeset import latex

METHODS = ("formula", "eigenvalue", "quadrature", "simulation")  # from the most explicit down
_MAX_STEPS = 200_000


@dataclass(frozen=True)
class InvasionRate(Estimate):
    """A rare infection grows like exp(value * t). `method` is one of `METHODS`."""

    method: str = "simulation"
    _derive: Callable[[], sp.Expr] | None = field(default=None, repr=False, compare=False)

    @cached_property
    def formula(self) -> sp.Expr | None:
        return self._derive() if self._derive else None

    def _repr_markdown_(self) -> str:
        formula = "" if self.formula is None else f"{latex(self.formula)} = "
        value = str(self).replace("±", r"\pm")
        return rf"$$\lambda = {formula}{value} \quad \text{{(by {self.method})}}$$"


def invasion_rate(
    model: Model,
    method: str | None = None,
    *,
    t_end: float | None = None,
    dt: float | None = None,
    n_paths: int = 256,
    seed: int = 0,
) -> InvasionRate:
    """The rate at which a rare infection grows; it invades if that is positive.

    The most explicit method that applies is used; `method="simulation"` forces the last resort,
    whose settings are the other arguments. A `method` that does not apply is refused.
    """
    if method is not None and method not in METHODS:
        raise ModelError(unknown("method", method, METHODS))
    system = _relevant(linearised(model))
    exact = None if method == "simulation" else _exact(model, system)
    if method not in (None, "simulation", exact and exact.method):
        raise ModelError(f"{method!r} does not apply to this model. Leave method out.")
    return exact or _simulated(model, system, t_end, dt, n_paths, seed)


def _reach(start: set, neighbours: Callable[[Any], Any]) -> set:
    found, fresh = set(start), set(start)
    while fresh := {other for each in fresh for other in neighbours(each)} - found:
        found |= fresh
    return found


@lru_cache(maxsize=128)
def _inputs(system: System) -> dict[sp.Symbol, set[sp.Symbol]]:
    """The states that each state's equation depends on."""
    return {
        state: system.undelayed(sp.Tuple(drift, *row)).free_symbols & set(system.states)
        for state, drift, row in zip(system.states, system.drift, system.diffusion, strict=True)
    }


@lru_cache(maxsize=128)
def _relevant(system: System) -> System:
    """Without the compartments and noises that cannot reach the infected."""
    needed = _reach(set(system.infected), _inputs(system).get)
    rows = [index for index, state in enumerate(system.states) if state in needed]
    columns = [
        j for j in range(len(system.noises)) if any(system.diffusion[i][j] != 0 for i in rows)
    ]
    diffusion = tuple(tuple(system.diffusion[i][j] for j in columns) for i in rows)
    states, drift = (tuple(each[i] for i in rows) for each in (system.states, system.drift))
    used = sp.Tuple(*drift, *diffusion).free_symbols
    # One infected compartment can push another below zero, by noise or at a signed rate.
    carriers = {x for x in system.variables if system.undelayed(x) in system.infected}
    crossed = any(
        sp.Tuple(*row, *(term for term in terms(f) if term.has(*system.signed))).free_symbols
        & carriers - {x}
        for x, f, row in zip(states, drift, diffusion, strict=True)
    )
    signed = [x for x in states if x in system.signed or (crossed and x in system.infected)]
    delays = tuple(delay for delay in system.delays if delay.symbol in used)
    noises = tuple(system.noises[j] for j in columns)
    return replace(
        system, states=states, noises=noises, drift=drift, diffusion=diffusion, delays=delays,
        signed=tuple(signed),
    )  # fmt: skip


def _exact(model: Model, system: System) -> InvasionRate | None:
    if system.depends_on_time or any(model.evaluate(delay.lag) for delay in system.delays):
        return None
    values, infected = at(model, disease_free_state(model)), system.infected
    equations = {
        state: tuple(map(system.undelayed, (drift, *row)))
        for state, drift, row in zip(system.states, system.drift, system.diffusion, strict=True)
    }
    others = [state for state in system.states if state not in infected]
    random = {x for x in others if evaluate(equations[x], values)[1:].any()}
    random = _reach(random, lambda x: [y for y in others if _is_moved(equations[y], x, values)])
    # slopes[i, 0, j] is A[i, j], and slopes[i, 1 + k, j] is G_k[i, j].
    slopes = np.array([derivatives(equations[x], infected) for x in infected], object)
    slopes = slopes.reshape(len(infected), -1, len(infected))
    numbers = evaluate(slopes.ravel(), values).reshape(slopes.shape)
    if not np.isfinite(numbers).all():
        raise ModelError(
            "There is no invasion rate: a rate is not finite at the disease-free state."
        )
    depends = np.vectorize(lambda slope: bool(random & slope.free_symbols))(slopes)
    links = [(i, j) for i, j in np.argwhere((depends | (numbers != 0)).any(axis=1)).tolist()]
    results = []
    # The exponent is the largest among the groups of compartments that infect each other.
    for group in sp.utilities.iterables.strongly_connected_components(
        ([*range(len(infected))], links)
    ):
        block = np.ix_(group, range(slopes.shape[1]), group)
        if len(group) == 1:
            growth, *noises = slopes[block].ravel()
            rate = growth - sum(noise**2 for noise in noises) / sp.S(2)
            results.append(_scalar(model, rate, random, equations, values))
        else:
            results.append(None if depends[block].any() else _constant(numbers[block]))
    found = [result for result in results if result is not None]
    if len(found) < len(results):
        return None
    method = max((result.method for result in found), key=METHODS.index)
    derive = (lambda: sp.Max(*(each.formula for each in found))) if method == "formula" else None
    return InvasionRate(max(result.value for result in found), method=method, _derive=derive)


def _is_moved(equation: tuple[sp.Expr, ...], by: sp.Symbol, values: dict) -> bool:
    """Does a compartment leave its disease-free value when another one does?"""
    if not any(part.has(by) for part in equation):
        return False
    shifted = values[by] + (abs(values[by]) or 1) * np.array([0, 0.37, 1.9])
    sizes = evaluate(equation, values | {by: shifted})
    return bool((sizes != sizes[:, :1]).any())


def _scalar(
    model: Model, rate: sp.Expr, random: set, equations: dict, values: dict
) -> InvasionRate | None:
    """One infected compartment: the exponent is the mean of its growth rate."""
    drivers = _reach(
        random & rate.free_symbols, lambda x: random & sp.Tuple(*equations[x]).free_symbols
    )
    if not drivers:

        def derive() -> sp.Expr:
            return sp.Add(
                *(tidy(with_disease_free(model, term)) for term in sp.Add.make_args(rate))
            )

        return InvasionRate(float(evaluate([rate], values)[0]), method="formula", _derive=derive)
    if len(drivers) > 1:
        return None
    (state,) = drivers
    drift, *noises = equations[state]
    rows = (drift, sum(noise**2 for noise in noises), rate)
    signed = state in model.system.signed
    mean = line_average(lambda x: evaluate(rows, values | {state: x}), values[state], signed)
    return None if mean is None else InvasionRate(mean, method="quadrature")


def _constant(numbers: np.ndarray) -> InvasionRate | None:
    """Several infected compartments, with constant coefficients."""
    growth, noises = numbers[:, 0], np.moveaxis(numbers[:, 1:], 1, 0)
    common = noises[:, 0, 0]
    if (noises == common[:, None, None] * np.eye(len(growth))).all():
        value = np.linalg.eigvals(growth).real.max() - common @ common / 2
        return InvasionRate(float(value), method="eigenvalue")
    exponent = circle_exponent(growth, noises) if len(growth) == 2 else None
    return None if exponent is None else InvasionRate(exponent, method="quadrature")


def _grid(model: Model, system: System, start: dict, t_end: Any, dt: Any) -> TimeGrid:
    slowest, fastest = rates(model, system, start)
    dt = round_down(0.05 / fastest) if dt is None else positive_number(dt, "dt")
    t_end = (
        min(200 / slowest, _MAX_STEPS * dt) if t_end is None else positive_number(t_end, "t_end")
    )
    if len(seasons := frequencies(system, at(model, start))):
        # Whole seasons after the burn-in, and at least two.
        season = 2 * math.pi / seasons.min() / (1 - BURN_IN)
        t_end = season * max(round(t_end / season), 2)
    n_saves = 2000 if system.depends_on_time else 5
    stride = math.ceil(t_end / dt / n_saves - 1e-9)
    return TimeGrid.of(t_end, t_end / (n_saves * stride), t_end / n_saves)


def _simulated(
    model: Model, system: System, t_end: Any, dt: Any, n_paths: Any, seed: Any
) -> InvasionRate:
    """The linearised system on the usual engine, whose scales do the renormalising."""
    try:
        start = disease_free_state(model)
    except ModelError:
        if not system.depends_on_time and not system.delays:
            raise
        start = uninfected_start(model)
    start |= dict.fromkeys(model.infected, 1.0)
    grid = _grid(model, system, start, t_end, dt)
    values = {name: np.array([value]) for name, value in (model.values | start).items()}
    n_paths = whole_number(n_paths, "n_paths", least=2) if system.noises else 2
    seed = whole_number(seed, "seed", least=0)
    job = Job.of(system, values, (), grid, n_paths, seed, "positive", linear=True)
    arrays = {
        name: (("path", "time"), x) for name, x in job.run(default_threads()).items() if x.ndim == 2
    }
    logs = after_burn_in(log_infected(xr.Dataset(arrays, {"time": grid.times})), None)
    slopes = logs.diff("time") / (grid.stride * grid.dt)
    # A tapered mean does not care where in a season the run ends.
    count = slopes.sizes["time"]
    weights = np.sin(np.pi * (np.arange(count) + 0.5) / count) ** (2 * system.depends_on_time)
    mean = path_mean((slopes * weights / weights.sum()).sum("time", skipna=False))
    if not math.isfinite(mean.value):
        raise ModelError(
            f"The invasion rate could not be measured with dt = {grid.dt:g}. Lower dt; if that "
            "does not help, the disease-free state has tails so heavy that the rate is not finite."
        )
    return InvasionRate(mean.value, mean.stderr, mean.n_paths)

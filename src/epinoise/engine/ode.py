"""The noise-free model, by SciPy; with delays, by the method of steps."""

import math
from bisect import bisect_left
from typing import Any

import numpy as np
import xarray as xr

from epinoise.engine.grid import check_memory, round_down, tidy_times
from epinoise.model.errors import ModelError
from epinoise.model.expressions import positive_number
from epinoise.model.model import Model, require_model
from epinoise.model.system import TIME, numeric

_MAX_SEGMENTS = 20_000
_MAX_EVALUATIONS = 5_000_000


def solve(model: Model, t_end: float, save_every: float | None = None) -> xr.Dataset:
    """The solution of dX/dt = f, as one variable a compartment with dim time.

    By default it is saved 500 to 1250 times. Before time 0, delays see the initial state.
    """
    require_model(model)
    t_end = positive_number(t_end, "t_end")
    spacing = round_down(t_end / 500) if save_every is None else save_every
    spacing = positive_number(spacing, "save_every")
    check_memory(t_end / spacing * len(model.compartments), "The solution", "Raise save_every.")
    times = tidy_times(np.arange(math.ceil(t_end / spacing - 1e-9) + 1) * spacing, t_end)
    paths = dict(zip(model.compartments, integrate(model, times), strict=True))
    for name, path in paths.items():
        if name not in model.signed and path.min() > -1e-9 * np.abs(path).max():
            np.maximum(path, 0, out=path)
    return xr.Dataset({name: ("time", path) for name, path in paths.items()}, {"time": times})


def integrate(model: Model, times: np.ndarray, budget: int = _MAX_EVALUATIONS) -> np.ndarray:
    """The state at each time, as (compartment, time), within `budget` evaluations of the drift."""
    from scipy.integrate import solve_ivp  # slow to import, and `simulate` does without

    system, t_end = model.system, times[-1]
    drift = numeric(system.drift, (TIME, *system.variables, *system.parameters))
    values = [np.float64(model.parameters[name.name]) for name in system.parameters]
    start = np.array([model.initial[name] for name in model.compartments])
    floor = np.array([-np.inf if state in system.signed else 0 for state in system.states])
    lags = [(system.states.index(d.state), model.evaluate(d.lag)) for d in system.delays]
    segment = min((lag for _, lag in lags if lag > 0), default=t_end)
    if t_end / segment > _MAX_SEGMENTS:
        raise ModelError(f"t_end is over {_MAX_SEGMENTS:,} times the delay. Shorten it.")
    ends = np.append(np.arange(1, math.ceil(t_end / segment - 1e-9)) * segment, t_end)
    pieces: list[Any] = []

    def past(time: float) -> np.ndarray:
        if time <= 0 or not pieces:
            return start
        return pieces[min(bisect_left(ends, time), len(pieces) - 1)](time)

    def slope(time: float, state: np.ndarray) -> np.ndarray:
        nonlocal budget
        budget -= 1
        # An overshoot below zero, within the tolerance, must not reach a square root.
        for point in (state, np.maximum(state, floor)):
            delayed = [max(past(time - lag)[i], floor[i]) if lag else point[i] for i, lag in lags]
            result = np.array(drift(time, *point, *delayed, *values), float)
            if np.isfinite(result).all() and budget > 0:
                return result
        raise failure(time)

    def failure(time: float) -> ModelError:
        return ModelError(
            f"The noise-free model blows up, is undefined or changes too fast near t = {time:.6g}. "
            "Check the equations, or end earlier."
        )

    # The infected keep their relative accuracy while they die out.
    size = np.abs(start).max() or 1.0
    tolerance = [size * (1e-40 if state in system.infected else 1e-14) for state in system.states]
    state, begin = start, 0.0
    for end in ends:
        with np.errstate(all="ignore"):
            solution = solve_ivp(
                slope, (begin, end), state, "LSODA", dense_output=True, rtol=1e-10, atol=tolerance,
                max_step=t_end / 2000 if system.depends_on_time else np.inf,
                first_step=min(1e-8, (end - begin) * 1e-8),
            )  # fmt: skip
        if not solution.success:
            raise failure(solution.t[-1])
        pieces.append(solution.sol)
        state, begin = solution.y[:, -1], end
    groups = np.split(times, np.searchsorted(times, ends[:-1], side="right"))
    result = np.hstack([piece(at) for piece, at in zip(pieces, groups, strict=True) if len(at)])
    result[:, times == 0] = start[:, None]
    return result

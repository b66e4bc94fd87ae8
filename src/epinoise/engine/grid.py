"""Lays out a run: the times at which it steps and saves, and the values that it sweeps."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from epinoise.language.names import plain_name
from epinoise.language.numbers import number, positive_number
from epinoise.model.construction import check_values
from epinoise.model.model import Model
from epinoise.model.tables import renamed
from epinoise.ode.times import round_down, tidy_times
from epinoise.symbolic.errors import ModelError

# The default step before `step_size.refined` divides it, and the fewest steps of a short run.
# Both trade accuracy against time. Changing either would change the paths of a given seed.
_DEFAULT_STEP = 0.01
_FEWEST_STEPS = 100
_FEWEST_SAVES = 100  # by default. Rounding the stride down gives up to 250, enough for a plot.
_MAX_STEPS = 10**12  # no run would finish so many, so it is a slip in dt or t_end
_ROUNDING = 1e-9  # 0.3/0.1 is a whole number of steps, although the floats say otherwise


def _steps(span: float, dt: float, what: str) -> int:
    """Count the steps in a span of time. One that is no whole number of them is refused."""
    if span / dt > _MAX_STEPS:
        raise ModelError(f"{what} = {span:g} is over {_MAX_STEPS:.0e} steps of dt = {dt:g}.")
    count = round(span / dt)
    if count < 1 or not math.isclose(count * dt, span, rel_tol=_ROUNDING):
        below = max(math.floor(span / dt), 1)
        raise ModelError(
            f"{what} = {span:g} is not a whole number of steps of dt = {dt:g}. "
            f"Use {below * dt:.12g} or {(below + 1) * dt:.12g}, or another dt."
        )
    return count


@dataclass(frozen=True)
class TimeGrid:
    """Equal steps from time 0 to `t_end`, of which every `stride`-th and the last are saved."""

    t_end: float
    dt: float
    n_steps: int
    stride: int  # steps from one save to the next; the last save may come sooner

    @classmethod
    def of(cls, t_end: Any, dt: Any, save_every: Any) -> "TimeGrid":
        """Check the arguments of `simulate`, and choose `dt` and `save_every` if they are None."""
        t_end = positive_number(t_end, "t_end")
        if save_every is not None:
            save_every = min(positive_number(save_every, "save_every"), t_end)
        if dt is None:
            span = save_every or t_end
            dt = span / math.ceil(span / min(_DEFAULT_STEP, t_end / _FEWEST_STEPS) - _ROUNDING)
        dt = positive_number(dt, "dt")
        n_steps = _steps(t_end, dt, "t_end")
        if save_every is None:
            stride = int(round_down(max(n_steps / _FEWEST_SAVES, 1)))
        else:
            stride = _steps(save_every, dt, "save_every")
        return cls(t_end, dt, n_steps, stride)

    @property
    def n_saves(self) -> int:
        """The number of saved times, with 0 and `t_end`."""
        return -(-self.n_steps // self.stride) + 1

    @property
    def times(self) -> np.ndarray:
        """The times of the saves, as round numbers, so that `.sel(time=0.3)` finds one."""
        return tidy_times(np.arange(self.n_saves) * self.stride * self.dt, self.t_end)


@dataclass(frozen=True)
class Sweep:
    """The values that differ between the points of a run. Without a sweep there is one point.

    In a grid, each name has a dim of its own, and the points are all combinations. In a table of
    cases, all names change together along the one dim `case`.
    """

    columns: dict[str, np.ndarray]  # the values of each swept name
    coordinates: dict[str, tuple[str, np.ndarray]]  # the same for xarray, as label: (dim, values)
    is_grid: bool

    @classmethod
    def of(cls, model: Model, sweep: Any) -> "Sweep":
        """Check the `sweep` of `simulate`: None, a dict for a grid, or a DataFrame of cases."""
        if not isinstance(sweep, Mapping | pd.DataFrame | None):
            raise ModelError('sweep must be like {"sigma": [0.1, 0.3]}, or a DataFrame of cases.')
        columns = {} if sweep is None else renamed(sweep, "sweep", plain_name, _column)
        model._require_settable(columns)
        is_grid = not isinstance(sweep, pd.DataFrame)
        labelled = renamed(columns, "sweep", partial(coordinate, model))
        coordinates = {label: (label if is_grid else "case", x) for label, x in labelled.items()}
        return cls(columns, coordinates, is_grid)

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each swept dim."""
        return {dim: len(values) for dim, values in self.coordinates.values()}

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the swept dims, in their order."""
        return tuple(self.sizes.values())

    def values(self, model: Model) -> dict[str, np.ndarray]:
        """Return every value of the model at every point, with the points in row-major order."""
        swept = self.columns
        if self.is_grid:
            swept = dict(zip(swept, np.ix_(*swept.values()), strict=True))
        values = model._values_with(swept)
        check_values(model, values)
        return {name: np.broadcast_to(value, self.shape).ravel() for name, value in values.items()}


def _column(given: object, what: str) -> np.ndarray:
    """Read the values that a sweep gives one name."""
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else ()
    if not (values := [number(value, what) for value in listed]):
        raise ModelError(f"{what} needs a list of at least one value.")
    return np.array(values)


def coordinate(model: Model, name: str) -> str:
    """Return the label of a swept name in a Dataset: `initial_I` for I, whose paths are `I`."""
    return f"initial_{name}" if name in model.initial else name

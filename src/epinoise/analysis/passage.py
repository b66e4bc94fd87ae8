"""The time at which the infected first fall below a level, also between two saves.

Between saves, the logarithm of the infected is taken as a Brownian bridge, whose variance is
measured on the paths near the level.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import erfcx

from epinoise.analysis.linearisation import at
from epinoise.analysis.statistics import Estimate, log_infected, path_mean
from epinoise.engine.simulate import model_at, model_of
from epinoise.language.numbers import positive_number
from epinoise.model.model import Model
from epinoise.ode.forcing import frequencies
from epinoise.ode.progress import shows_wait
from epinoise.ode.rates import sup_norm
from epinoise.symbolic.errors import ModelError, collected, warn

_PILOT_PATHS = 4096  # enough to measure the noise, so that a lazy ensemble need not be loaded
_LEAST_SAVES_TO_FALL = 3  # with fewer, the noise near the level cannot be measured
_LEAST_SAVES_IN_A_PERIOD = 4  # two to see a wave at all, and half are left out to check
_MEDIAN_DEVIATION = 0.6745  # of a normal number from its median, in standard deviations
_TOLERANCE = 1e-3  # relative, for a time to a level that has next to no standard error


@dataclass(frozen=True)
class Passage(Estimate):
    """A mean time to a level.

    If `reached`, the share of paths that got there, is under 1, it is a lower bound.
    """

    reached: Any = 1.0


@shows_wait
def time_to_level(ensemble: xr.Dataset, level: float, of: str | None = None) -> Passage:
    """The mean time at which the infected first fall below a level, also between two saves.

    It warns if the result depends on the spacing of the saves.

    Parameters
    ----------
    ensemble
        What `simulate` returned, or a slice of it.
    level
        A positive number, in the units of the compartments.
    of
        A compartment, or a formula as for `observe`; by default the sum of all the infected.

    Returns
    -------
    Passage
        An `Estimate`, with the share of paths that `.reached` the level. A path that stays above
        counts with the horizon, so if that share is under 1, the value is a lower bound.

    Examples
    --------
    Here ln I falls at the rate 1, so it takes 10 to fall by 10.

    >>> fading = en.Model("dI = -0.5*I*dt + I*dB", infected=["I"], initial={"I": 1})
    >>> paths = en.simulate(fading, t_end=50, dt=0.05, n_paths=400, save_every=0.1)
    >>> passage = en.time_to_level(paths, np.exp(-10))
    >>> round(passage.value), passage.reached
    (10, 1.0)
    """
    heights = log_infected(ensemble, of) - np.log(positive_number(level, "level"))
    if heights.sizes.get("path", 1) <= _PILOT_PATHS:
        heights = heights.compute()
    elif heights.chunks:
        heights = heights.chunk(time=-1)
    last = heights.sizes["time"] - 1
    model = _model_if_known(ensemble)
    has_jumps = bool(model and model.jumps)
    fine, reached = _passages(heights, has_jumps)
    coarse, _ = _passages(heights.isel(time=[*range(0, last, 2), last]), has_jumps)
    found = xr.Dataset({"mean": fine, "reached": reached, "shift": coarse - fine}).compute()
    mean = path_mean(found["mean"])
    shift = path_mean(found["shift"])
    allowed = np.fmax(mean.stderr, _TOLERANCE * mean.value) + np.nan_to_num(shift.stderr)
    # Leaving out every second save shows nothing if the rest miss the fall or the season as well.
    spacing = np.diff(heights.time).max(initial=0)
    wait = mean.value - float(heights.time[0])
    is_blind = wait < _LEAST_SAVES_TO_FALL * spacing
    # Across a jump or a switch a path is no bridge, and may be off by a third of the spacing.
    if model and model.system.has_events:
        is_blind |= spacing > 3 * allowed
    misses_season = model and _period(model) < _LEAST_SAVES_IN_A_PERIOD * spacing
    if misses_season or np.any(((wait > 0) & is_blind) | (abs(shift.value) > allowed)):
        warn(
            "The saves are too far apart for the time to this level: it may be off by more than "
            "its standard error. Lower save_every."
        )
    return Passage(mean.value, mean.stderr, mean.n_paths, path_mean(found["reached"]).value)


def _model_if_known(ensemble: xr.Dataset) -> Model | None:
    """The ensemble's model, at its swept point if one was selected; None if the attrs are lost."""
    for read in (model_at, model_of):
        with suppress(ModelError), collected():
            return read(ensemble)
    return None


def _period(model: Model) -> float:
    """The shortest period of the model's seasonal terms."""
    regimes = model.system.in_each_regime(at(model, {}))
    fastest = max(sup_norm(frequencies(model.system, values)) for values in regimes)
    return math.tau / fastest if fastest else math.inf


def _passages(heights: xr.DataArray, has_jumps: bool) -> tuple[xr.DataArray, xr.DataArray]:
    """For each path, the expected time of its first zero, and the chance that it has one."""
    times = heights.time.values
    pilot = heights if "path" in heights.dims else heights.expand_dims("path")
    variance = xr.apply_ufunc(
        partial(_variance_near_zero, has_jumps=has_jumps, times=times),
        pilot.isel(path=slice(_PILOT_PATHS)).compute(),
        input_core_dims=[["path", "time"]],
        vectorize=True,
    )
    return xr.apply_ufunc(
        partial(_first_zero, times=times),
        heights,
        variance,
        input_core_dims=[["time"], []],
        output_core_dims=[[], []],
        dask="parallelized",
        output_dtypes=[float, float],
    )


@np.errstate(all="ignore")
def _variance_near_zero(heights: np.ndarray, times: np.ndarray, has_jumps: bool) -> float:
    """The variance per unit of time, from how the slope changes on paths that are close to zero."""
    spans = np.diff(times)
    moves = np.diff(heights)
    is_above = np.logical_and.accumulate(heights[:, :-1] > 0, axis=1) & np.isfinite(moves)
    # A difference of two slopes has no drift left in it, and is scaled to the variance sought.
    kicks = np.diff(moves / spans) / np.sqrt(1 / spans[:-1] + 1 / spans[1:])
    # They are picked by where they start, since picking those that cross would favour large moves.
    reach = np.sqrt(np.sum(moves[is_above] ** 2) / is_above.sum())
    near = kicks[is_above[:, :-1] & (heights[:, :-2] < 3 * reach) & np.isfinite(kicks)]
    if not near.size:
        return 0.0
    if has_jumps:  # a median does not see them
        return (np.median(np.abs(near - np.median(near))) / _MEDIAN_DEVIATION) ** 2
    return near.var()


@np.errstate(all="ignore")
def _first_zero(
    heights: np.ndarray, variance: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Between saves at heights a > 0 and b, h apart, a path is taken as a Brownian bridge.

    It meets zero with the chance exp(-2ab/vh), or 1 if b < 0, and then on average after
    h a sqrt(π/2vh) erfcx((a + |b|)/sqrt(2vh)). Without noise that is linear interpolation.
    """
    survival = np.where(heights[..., 0] <= 0, 0.0, 1.0)
    expected = np.where(np.isnan(heights[..., 0]), np.nan, times[0])  # a masked path has no time
    for save, span in enumerate(np.diff(times)):
        a = heights[..., save]
        b = heights[..., save + 1]
        spread = np.sqrt(2 * np.maximum(variance * span, 1e-200))
        chance = np.where(b <= 0, 1.0, np.where(a * b > 0, np.exp(-4 * a * b / spread**2), 0.0))
        share = np.sqrt(np.pi) * a / spread * erfcx((a + abs(b)) / spread)
        share = np.where(np.isfinite(b) & (a > 0), share, 0.5)  # the logarithm of 0 tells no more
        expected += np.where(survival > 0, survival * span * (1 - chance * (1 - share)), 0)
        survival = survival * (1 - chance)
        if not survival.any():
            break
    return expected, 1 - survival

"""Statistics of ensembles, each with its standard error.

The values along one path depend on each other, and different paths do not. So each statistic first
reduces every path to one number, and takes its mean and standard error over the paths.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from epinoise.engine.observe import logged, observe, plain_log, saved_log
from epinoise.language.numbers import number
from epinoise.ode.progress import shows_wait
from epinoise.symbolic.errors import ModelError, collected, unknown

BURN_IN = 0.2  # of the horizon: it lets the start fade, and raises a standard error by only 12%


@dataclass(frozen=True)
class Estimate:
    """A mean over `n_paths` independent paths, or an exact value if there are none.

    `value` and `stderr` are floats, or DataArrays over the swept dims.
    """

    value: Any
    stderr: Any = 0.0
    n_paths: int = 0

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        if np.ndim(self.value):
            return repr(self)
        if not self.stderr > 1e-7 * abs(self.value):
            error = 0 if self.stderr < 1e-14 * abs(self.value) else self.stderr  # mere rounding
            return f"{self.value:.6g}" + (f" ± {error:.2g}" if self.n_paths else "")
        places = 1 - math.floor(math.log10(self.stderr))
        return f"{round(self.value, places):.8g} ± {round(self.stderr, places):g}"


def _plain(array: xr.DataArray) -> Any:
    """A float in the place of a DataArray without dims."""
    return array if array.ndim else float(array)


@shows_wait
def path_mean(values: xr.DataArray) -> Estimate:
    """The mean over paths, with its standard error.

    Parameters
    ----------
    values
        A DataArray with the dim `path`. For a single path, the standard error is NaN.

    Returns
    -------
    Estimate
        `.value`, its standard error `.stderr`, and `.n_paths`. After a sweep, the first two are
        DataArrays.

    Examples
    --------
    >>> noisy = en.Model("dX = (1 - X)*dt + 0.5*dB", initial={"X": 1}, signed=["X"])
    >>> paths = en.simulate(noisy, t_end=50, dt=0.05, n_paths=200)
    >>> highest = en.path_mean(paths.X.max("time"))
    >>> highest.n_paths, round(highest.value)
    (200, 2)
    """
    if "path" not in values.dims:
        return Estimate(_plain(values))
    values, count = values.compute(), values.sizes["path"]
    mean = values.mean("path", skipna=False)
    spread = values.std("path", ddof=1, skipna=False) if count > 1 else mean * np.nan
    return Estimate(_plain(mean), _plain(spread / np.sqrt(count)), count)


def _require_ensemble(ensemble: object) -> None:
    if not isinstance(ensemble, xr.Dataset) or "time" not in ensemble.dims:
        raise ModelError("Expected a Dataset with the dim time, as epinoise.simulate returns.")


def _variable(ensemble: xr.Dataset, name: str) -> xr.DataArray:
    """A variable of the ensemble, or else what `observe` makes of the text."""
    _require_ensemble(ensemble)
    if isinstance(name, str) and name in ensemble.data_vars:
        return ensemble[name]
    if "model" not in ensemble.attrs:
        raise ModelError(unknown("variable", name, map(str, ensemble.data_vars)))
    return observe(ensemble, name)


def after_burn_in(series: xr.DataArray, burn_in: float | None) -> xr.DataArray:
    """The part of a series from the time `burn_in` on; by default, its last four fifths."""
    first, last = series.time.values[[0, -1]]
    start = first + BURN_IN * (last - first) if burn_in is None else number(burn_in, "burn_in")
    kept = series.sel(time=slice(start * (1 - 1e-12), None))
    if kept.sizes["time"] < 2:
        raise ModelError(
            f"Fewer than two saves lie after the burn-in at t = {start:g}. "
            "Lower burn_in or save_every."
        )
    return kept


def _span(series: xr.DataArray) -> float:
    return float(series.time[-1] - series.time[0])


def _average(series: xr.DataArray, burn_in: float | None) -> Estimate:
    """The mean over paths of the time average, by the trapezoidal rule on the saves."""
    kept = after_burn_in(series, burn_in)
    return path_mean(kept.integrate("time") / _span(kept))


@shows_wait
def time_average(ensemble: xr.Dataset, name: str, burn_in: float | None = None) -> Estimate:
    """The long-run time average of a compartment or a formula.

    Parameters
    ----------
    ensemble
        What `simulate` returned, or a slice of it.
    name
        A variable of the ensemble, or a formula as for `observe`, such as "I/(S + I + R)".
    burn_in
        The time up to which the paths are left out; by default a fifth of the horizon.

    Returns
    -------
    Estimate
        `.value`, its standard error `.stderr`, and `.n_paths`. After a sweep, the first two are
        DataArrays.

    Examples
    --------
    >>> noisy = en.Model("dX = (1 - X)*dt + 0.5*dB", initial={"X": 1}, signed=["X"])
    >>> paths = en.simulate(noisy, t_end=50, dt=0.05, n_paths=200)
    >>> round(en.time_average(paths, "X").value, 1)
    1.0
    """
    return _average(_variable(ensemble, name), burn_in)


@shows_wait
def moment(ensemble: xr.Dataset, name: str, order: float, burn_in: float | None = None) -> Estimate:
    """The stationary moment E[X^order], as a time average.

    Parameters
    ----------
    ensemble
        What `simulate` returned, or a slice of it.
    name
        A variable of the ensemble, or a formula as for `observe`, such as "I/(S + I + R)".
    order
        The power, which need not be whole.
    burn_in
        The time up to which the paths are left out; by default a fifth of the horizon.

    Returns
    -------
    Estimate
        `.value`, its standard error `.stderr`, and `.n_paths`. After a sweep, the first two are
        DataArrays.

    Examples
    --------
    The variance of this Ornstein-Uhlenbeck process is 0.5²/2.

    >>> noisy = en.Model("dX = (1 - X)*dt + 0.5*dB", initial={"X": 1}, signed=["X"])
    >>> paths = en.simulate(noisy, t_end=50, dt=0.05, n_paths=200)
    >>> abs(en.moment(paths, "X - 1", 2).value - 0.125) < 0.01
    True
    """
    return _average(_variable(ensemble, name) ** number(order, "order"), burn_in)


@shows_wait
def mean_square_distance(
    ensemble: xr.Dataset,
    state: Mapping[str, Any],
    weights: Mapping[str, Any] | None = None,
    burn_in: float | None = None,
) -> Estimate:
    """The time average of Σ weights[X] (X - state[X])², which many theorems bound.

    Parameters
    ----------
    ensemble
        What `simulate` returned, or a slice of it.
    state
        The centre, by compartment or formula. What it leaves out is not counted.
    weights
        By the same keys; 1 by default.
    burn_in
        The time up to which the paths are left out; by default a fifth of the horizon.

    Returns
    -------
    Estimate
        `.value`, its standard error `.stderr`, and `.n_paths`. After a sweep, the first two are
        DataArrays.

    Examples
    --------
    >>> noisy = en.Model("dX = (1 - X)*dt + 0.5*dB", initial={"X": 1}, signed=["X"])
    >>> paths = en.simulate(noisy, t_end=50, dt=0.05, n_paths=200)
    >>> round(en.mean_square_distance(paths, {"X": 1}, {"X": 8}).value, 1)
    1.0
    """
    if not state:
        raise ModelError('state must name at least one compartment, like {"I": 0.2}.')
    squares = [
        (_variable(ensemble, name) - centre) ** 2 * (weights or {}).get(name, 1)
        for name, centre in state.items()
    ]
    return _average(sum(squares[1:], squares[0]), burn_in)


def log_infected(ensemble: xr.Dataset, of: str | None = None) -> xr.DataArray:
    """The logarithm of all the infected together, or of the compartment or formula `of`.

    It uses the variables `log_X`, which go on where X is too small for a float.
    """
    _require_ensemble(ensemble)
    names = list(logged(ensemble).values())
    if of is not None and of not in names:
        with collected():  # the formula itself may overflow where its logarithm does not
            series = _variable(ensemble, of)
        if of not in ensemble.data_vars:  # a formula, whose logarithm is kept from underflow
            return observe(ensemble, f"ln({of})")
        return plain_log(series)
    if not names:
        raise ModelError("There is no log_ variable. List infected in the model, or pass of=.")
    add: Any = np.logaddexp
    with np.errstate(all="ignore"):
        return reduce(add, [saved_log(ensemble, name) for name in ([of] if of else names)])


@shows_wait
def growth_rate(
    ensemble: xr.Dataset, burn_in: float | None = None, of: str | None = None
) -> Estimate:
    """The long-run slope of the logarithm of the infected. It is 0 if they persist.

    Parameters
    ----------
    ensemble
        What `simulate` returned, or a slice of it.
    burn_in
        The time up to which the paths are left out; by default a fifth of the horizon.
    of
        A compartment, or a formula as for `observe`; by default the sum of all the infected.

    Returns
    -------
    Estimate
        `.value`, its standard error `.stderr`, and `.n_paths`. After a sweep, the first two are
        DataArrays.

    Examples
    --------
    By Itô's formula, this slope is -0.5 - 1/2.

    >>> fading = en.Model("dI = -0.5*I*dt + I*dB", infected=["I"], initial={"I": 1})
    >>> paths = en.simulate(fading, t_end=50, dt=0.05, n_paths=400, save_every=0.1)
    >>> round(en.growth_rate(paths).value, 1)
    -1.0
    """
    logs = after_burn_in(log_infected(ensemble, of), burn_in)
    slopes = ((logs.isel(time=-1) - logs.isel(time=0)) / _span(logs)).compute()
    if lacking := int((~np.isfinite(slopes)).sum()):
        raise ModelError(
            f"{lacking} of {slopes.size} paths are at zero or lost, so they have no growth rate. "
            "A negative value counts as lost, and so does underflow in an Euler or a scaled run. "
            "time_to_level measures an extinction that happens in finite time."
        )
    return path_mean(slopes)


@shows_wait
def stationary_density(
    ensemble: xr.Dataset, name: str, bins: int | Sequence[float] = 40, burn_in: float | None = None
) -> xr.Dataset:
    """The long-run distribution of a compartment or a formula, as a histogram.

    Parameters
    ----------
    ensemble
        What `simulate` returned, at one swept point.
    name
        A variable of the ensemble, or a formula as for `observe`, such as "I/(S + I + R)".
    bins
        Their edges, or their number. In that case they span the middle 99.8% of the values.
    burn_in
        The time up to which the paths are left out; by default a fifth of the horizon.

    Returns
    -------
    xarray.Dataset
        `density` and its `stderr`, along the centres of the bins.

    Examples
    --------
    >>> noisy = en.Model("dX = (1 - X)*dt + 0.5*dB", initial={"X": 1}, signed=["X"])
    >>> paths = en.simulate(noisy, t_end=50, dt=0.05, n_paths=200)
    >>> histogram = en.stationary_density(paths, "X", bins=[0.5, 0.9, 1.1, 1.5])
    >>> histogram.density.round(1).values
    array([0.8, 1.1, 0.8])
    """
    kept = after_burn_in(_variable(ensemble, name), burn_in)
    if set(kept.dims) != {"path", "time"}:
        raise ModelError("A density needs the dims path and time alone. Select one swept point.")
    samples = kept.transpose("path", "time").values
    edges = np.histogram_bin_edges(samples, bins, tuple(np.nanquantile(samples, [0.001, 0.999])))
    counts = np.array([np.histogram(path, edges)[0] for path in samples])
    densities = counts / np.diff(edges) / np.mean(np.sum(~np.isnan(samples), axis=1))
    dim = f"{name}_bin" if name in ("density", "stderr") else name
    dim = dim if name in ensemble else "value"  # a file cannot hold every formula as a name
    mean = path_mean(xr.DataArray(densities, {dim: (edges[1:] + edges[:-1]) / 2}, ("path", dim)))
    return xr.Dataset({"density": mean.value, "stderr": mean.stderr})

"""Statistics of ensembles. Each path gives one number, so standard errors are honest."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from epinoise.model.errors import ModelError, unknown
from epinoise.model.expressions import number, positive_number

BURN_IN = 0.2  # of the horizon, unless a time is given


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
            return f"{self.value:.6g}" + (f" ± {self.stderr:.2g}" if self.n_paths else "")
        places = 1 - math.floor(math.log10(self.stderr))
        return f"{round(self.value, places):.8g} ± {round(self.stderr, places):g}"


@dataclass(frozen=True)
class Passage(Estimate):
    reached: Any = 1.0  # the share of paths that fell below the level


def _plain(array: xr.DataArray) -> Any:
    return array if array.ndim else float(array)


def path_mean(values: xr.DataArray) -> Estimate:
    """The mean over paths, with its standard error; that is NaN for a single path."""
    if "path" not in values.dims:
        return Estimate(_plain(values))
    values, count = values.compute(), values.sizes["path"]
    mean = values.mean("path", skipna=False)
    spread = values.std("path", ddof=1, skipna=False) if count > 1 else mean * np.nan
    return Estimate(_plain(mean), _plain(spread / np.sqrt(count)), count)


def _variable(ensemble: xr.Dataset, name: str) -> xr.DataArray:
    if not isinstance(ensemble, xr.Dataset) or "time" not in ensemble.dims:
        raise ModelError("Expected a Dataset with the dim time, as epinoise.simulate returns.")
    if name not in ensemble.data_vars:
        raise ModelError(unknown("variable", name, map(str, ensemble.data_vars)))
    return ensemble[name]


def after_burn_in(series: xr.DataArray, burn_in: float | None) -> xr.DataArray:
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
    kept = after_burn_in(series, burn_in)
    return path_mean(kept.integrate("time") / _span(kept))


def time_average(ensemble: xr.Dataset, name: str, burn_in: float | None = None) -> Estimate:
    """The time average of a compartment, from `burn_in` (a fifth of the horizon) on."""
    return _average(_variable(ensemble, name), burn_in)


def moment(ensemble: xr.Dataset, name: str, order: float, burn_in: float | None = None) -> Estimate:
    """The stationary moment E[X^order], as a time average."""
    return _average(_variable(ensemble, name) ** number(order, "order"), burn_in)


def mean_square_distance(
    ensemble: xr.Dataset,
    state: Mapping[str, Any],
    weights: Mapping[str, Any] | None = None,
    burn_in: float | None = None,
) -> Estimate:
    """The time average of the sum of weight * (X - state[X])², over the compartments of `state`."""
    if not state:
        raise ModelError('state must name at least one compartment, like {"I": 0.2}.')
    squares = [
        (_variable(ensemble, name) - centre) ** 2 * (weights or {}).get(name, 1)
        for name, centre in state.items()
    ]
    return _average(sum(squares[1:], squares[0]), burn_in)


def log_infected(ensemble: xr.Dataset, of: str | None = None) -> xr.DataArray:
    """The logarithm of all the infected together, or of the compartment `of`."""
    names = [str(name) for name in getattr(ensemble, "data_vars", ())]
    logs = [name for name in names if name.startswith("log_") and name[4:] in names]
    with np.errstate(all="ignore"):
        if of is not None and f"log_{of}" not in logs:
            return xr.apply_ufunc(np.log, _variable(ensemble, of), dask="allowed")
        if not logs:
            raise ModelError("There is no log_ variable. List infected in the model, or pass of=.")
        add: Any = np.logaddexp
        return reduce(add, [_variable(ensemble, n) for n in ([f"log_{of}"] if of else logs)])


def growth_rate(
    ensemble: xr.Dataset, burn_in: float | None = None, of: str | None = None
) -> Estimate:
    """The slope of the logarithm of the infected, from `burn_in` (a fifth of the horizon) on."""
    logs = after_burn_in(log_infected(ensemble, of), burn_in)
    slopes = ((logs.isel(time=-1) - logs.isel(time=0)) / _span(logs)).compute()
    if lacking := int((~np.isfinite(slopes)).sum()):
        raise ModelError(
            f"{lacking} of {slopes.size} paths are at zero or lost, so they have no growth rate. "
            "time_to_level measures an extinction that happens in finite time."
        )
    return path_mean(slopes)


def time_to_level(ensemble: xr.Dataset, level: float, of: str | None = None) -> Passage:
    """The mean time of the first save at which the infected are below `level`.

    A path that stays above counts with the horizon, so if `reached` < 1 this is a lower bound.
    """
    below = (log_infected(ensemble, of) < np.log(positive_number(level, "level"))).compute()
    mean = path_mean(below.time.where(below, float(below.time[-1])).min("time"))
    return Passage(mean.value, mean.stderr, mean.n_paths, path_mean(below.any("time") * 1.0).value)


def stationary_density(
    ensemble: xr.Dataset, name: str, bins: int | Sequence[float] = 40, burn_in: float | None = None
) -> xr.Dataset:
    """The histogram of a compartment after the burn-in: `density` and `stderr` by bin centre."""
    kept = after_burn_in(_variable(ensemble, name), burn_in)
    if set(kept.dims) != {"path", "time"}:
        raise ModelError("A density needs the dims path and time alone. Select one swept point.")
    samples = kept.transpose("path", "time").values
    edges = np.histogram_bin_edges(samples, bins, tuple(np.nanquantile(samples, [0.001, 0.999])))
    counts = np.array([np.histogram(path, edges)[0] for path in samples])
    densities = counts / np.diff(edges) / samples.shape[1]
    dim = f"{name}_bin" if name in ("density", "stderr") else name
    mean = path_mean(xr.DataArray(densities, {dim: (edges[1:] + edges[:-1]) / 2}, ("path", dim)))
    return xr.Dataset({"density": mean.value, "stderr": mean.stderr})

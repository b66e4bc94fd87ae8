"""The pictures that the notebooks share. Each returns a Figure, or draws on the axes given."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epinoise.analysis.statistics import after_burn_in, log_infected, stationary_density
from epinoise.engine.ode import solve
from epinoise.engine.simulate import model_of
from epinoise.model.typeset import latex_name
from epinoise.report.diagram import flow_diagram
from epinoise.report.ledger import Claim
from epinoise.report.style import BLUE, GREY, PALETTE, RED, colour, panels

__all__ = [
    "against_limits", "approach", "colour", "curves", "density", "ensemble", "flow_diagram",
    "log_paths", "panels", "running_average", "single_paths", "tightness",
]  # fmt: skip
_DASHES = ("--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)))


def label(name: str) -> str:
    return f"${latex_name(name)}$"


def _fan(axes: Axes, series: xr.DataArray, shade: str) -> None:
    """A few paths over the median and the middle 90%."""
    paths, time = series.transpose("path", "time").values, series.time.values
    with np.errstate(invalid="ignore"):
        low, median, high = np.quantile(paths, [0.05, 0.5, 0.95], axis=0)
    axes.fill_between(time, low, high, color=shade, alpha=0.2, lw=0, label="middle 90% of paths")
    axes.plot(time, median, color=shade, lw=1.8, label="median")
    axes.plot(time, paths[:3].T, color=shade, lw=0.5, alpha=0.8)[0].set_label("single paths")
    axes.set_xlabel("$t$")


def _solution(paths: xr.Dataset) -> xr.Dataset:
    return solve(model_of(paths), float(paths.time[-1]))


def single_paths(ensembles: Mapping[str, xr.Dataset], columns: int = 3) -> Figure:
    """As papers draw it: one path of each compartment, and the noise-free solution."""
    columns = min(columns, len(ensembles))
    figure, grid = panels(math.ceil(len(ensembles) / columns), columns, squeeze=False)
    for axes, (title, paths) in zip(grid.flat, ensembles.items(), strict=False):
        solution, names = _solution(paths), model_of(paths).compartments
        for name in names:
            shade = colour(name, names)
            axes.plot(paths.time, paths[name].isel(path=0), color=shade, lw=0.9, label=label(name))
            axes.plot(solution.time, solution[name], "--", color=shade)
        axes.plot([], [], "--", color=GREY, label="without noise")
        axes.set(title=title, xlabel="$t$", ylabel="population")
    return figure


def ensemble(
    ensembles: xr.Dataset | Mapping[str, xr.Dataset], names: Sequence[str] | None = None
) -> Figure:
    """One panel a compartment, against the noise-free solution; one row an ensemble."""
    rows = {"": ensembles} if isinstance(ensembles, xr.Dataset) else ensembles
    compartments = model_of(next(iter(rows.values()))).compartments
    shown = names or compartments
    columns = len(shown) if len(shown) <= 4 else 3
    figure, grid = panels(len(rows) * math.ceil(len(shown) / columns), columns, squeeze=False)
    for (title, paths), line in zip(rows.items(), grid.reshape(len(rows), -1), strict=True):
        solution = _solution(paths)
        for axes, name in zip(line, shown, strict=False):
            _fan(axes, paths[name], colour(name, compartments))
            axes.plot(solution.time, solution[name], "k--", lw=1, label="without noise")
            axes.set(title=title, ylabel=label(name))
        for axes in line[len(shown) :]:
            axes.remove()
    return figure


def log_paths(
    axes: Axes,
    paths: xr.Dataset,
    slopes: Mapping[str, float],
    title: str = "",
    of: str | None = None,
) -> None:
    """The logarithm of the infected, with straight lines of the given slopes."""
    logs, time = log_infected(paths, of), paths.time.values
    _fan(axes, logs, colour(of or "I"))
    for (name, slope), dashes in zip(slopes.items(), _DASHES, strict=False):
        axes.plot(time, float(logs[0, 0]) + slope * time, color="k", ls=dashes, lw=1, label=name)
    names = [of] if of else list(model_of(paths).infected)
    total = "+".join(map(latex_name, names)) if len(names) < 5 else r"\mathrm{infected}"
    axes.set(title=title, ylabel=rf"$\ln({total})$")


def running_average(
    axes: Axes, series: xr.DataArray, levels: Mapping[str, float], ylabel: str, title: str = ""
) -> None:
    """The average of each path from time 0 to t, with horizontal lines at the given levels."""
    average = series.cumulative_integrate("time").isel(time=slice(1, None)) / series.time[1:]
    _fan(axes, average, colour(str(series.name)))
    for (name, level), dashes in zip(levels.items(), _DASHES, strict=False):
        axes.axhline(level, color="k", ls=dashes, lw=1, label=name)
    axes.set(title=title, ylabel=ylabel)


def density(
    axes: Axes, paths: xr.Dataset, name: str, exact: Any = None, long_path: xr.Dataset | None = None
) -> None:
    """The stationary density, against an `exact` density function or one long path."""
    histogram = stationary_density(paths, name)
    (dim,) = histogram.dims
    centres, heights, error = histogram[dim].values, histogram.density, 2 * histogram.stderr
    width = centres[1] - centres[0]
    shade = colour(name, model_of(paths).compartments)
    axes.bar(centres, heights, width, color=shade, alpha=0.35, label="ensemble")
    axes.errorbar(
        centres, heights, error, fmt="none", color=shade, lw=1, label="± 2 standard errors"
    )
    if long_path is not None:
        samples = after_burn_in(long_path[name], None).values.ravel()
        counts, _ = np.histogram(samples, np.append(centres, centres[-1] + width) - width / 2)
        axes.plot(centres, counts / width / len(samples), "k.", ms=3, label="one long path")
    if exact is not None:
        fine = np.linspace(centres[0], centres[-1], 300)
        axes.plot(fine, exact(fine), "k--", lw=1, label="exact law")
    axes.set(xlabel=label(name), ylabel="density")


def against_limits(axes: Axes, claim: Claim, quantity: str, title: str = "") -> None:
    """Each case of a claim: what was measured against what the bound allows."""
    cases = claim.cases
    assert cases is not None
    looks = {"holds": (BLUE, "o"), "fails": (RED, "X"), "undecided": (GREY, "s")}
    for outcome, group in cases.groupby("outcome"):
        shade, marker = looks[str(outcome)]
        axes.errorbar(
            group.limit, group.value, 2 * group.stderr, fmt=marker, color=shade, ms=3.5, lw=0.8,
            label=f"{outcome} (± 2 standard errors)" if cases.stderr.any() else outcome,
        )  # fmt: skip
    both = cases[["limit", "value"]].to_numpy()
    if np.isfinite(both).any():
        ends = [np.nanmin(both), np.nanmax(both)]
        axes.plot(ends, ends, "k--", lw=1, label="equality")
        if ends[0] > 0 and ends[1] > 30 * ends[0]:
            axes.set(xscale="log", yscale="log")
    axes.set(title=title or claim.source, xlabel="the bound", ylabel=quantity)


def tightness(claims: Mapping[str, Claim], quantity: str) -> Figure:
    """`against_limits` for several claims, by title."""
    figure, grid = panels(1, len(claims), squeeze=False)
    for axes, (title, claim) in zip(grid.flat, claims.items(), strict=True):
        against_limits(axes, claim, quantity, title)
    return figure


def approach(distances: Mapping[str, xr.DataArray]) -> Figure:
    """Each case's distance to its equilibrium over time, by title."""
    figure, grid = panels(1, len(distances), squeeze=False)
    for axes, (title, distance) in zip(grid.flat, distances.items(), strict=True):
        shown = distance.sel(time=slice(500))
        axes.semilogy(shown.time, np.maximum(shown.T, 1e-9), color=BLUE, lw=0.5, alpha=0.5)
        axes.set(title=title, xlabel="$t$", ylabel="relative distance to the equilibrium")
    return figure


def curves(
    axes: Axes, x: Any, lines: Mapping[str, Any], xlabel: str, ylabel: str, **options: Any
) -> None:
    """Lines by label; an Estimate, or an `(x, Estimate)` pair, is drawn as points with errors."""
    known = dict.fromkeys(
        line for other in axes.figure.axes for line in other.get_legend_handles_labels()[1]
    )
    for name, line in lines.items():
        shade = PALETTE[list(known := known | {name: None}).index(name) % len(PALETTE)]
        places, line = line if isinstance(line, tuple) else (x, line)
        if hasattr(line, "stderr"):
            axes.errorbar(
                places, line.value, 2 * line.stderr, fmt="o", color=shade, lw=1, label=name
            )
        else:
            axes.plot(places, line, color=shade, label=name)
    axes.set(xlabel=xlabel, ylabel=ylabel, **options)

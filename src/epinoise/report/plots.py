"""The pictures that the notebooks share. Each returns a Figure, or draws on the axes given."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epinoise.analysis.statistics import after_burn_in, log_infected, stationary_density
from epinoise.claims.finding import listed
from epinoise.engine.simulate import model_at, model_of
from epinoise.model.model import Model
from epinoise.ode.averaging import averaged
from epinoise.ode.solve import solution_of_drift
from epinoise.report.claim_plots import against_limits, finding, tightness
from epinoise.report.diagram import flow_diagram
from epinoise.report.style import BLUE, GREY, PALETTE, RED, colour, label, panels, wrapped_panels
from epinoise.symbolic.typeset import latex_name

__all__ = [
    "against_limits", "approach", "colour", "curves", "density", "elasticities", "ensemble",
    "finding", "flow_diagram", "heat_map", "joint_density", "label", "log_paths", "panels",
    "running_average", "single_paths", "tightness", "title", "wrapped_panels",
]  # fmt: skip
_REGIME_SHADES = ("#e4e4e4", "#f5ecc4", "#dcefe8", "#f3e0ec", "#dfeefa")
_FADED = 1e-4  # of its peak: a path that falls so low is a flat line on a linear scale
_DASHES = ("--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)))


def title(model: Model, *names: str) -> str:
    """Some of a model's values as a title, such as "β = 0.4, σ = 0.1" for "beta" and "sigma"."""
    return listed({name: model.values[name] for name in names}, typeset=True)


def _shade_regimes(axes: Axes, regime: xr.DataArray) -> None:
    """Shade the background by the regime of one path. Regime 0 stays white."""
    look: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "step": "mid", "lw": 0}
    for index in np.setdiff1d(regime.values, [0]):
        shade = _REGIME_SHADES[(index - 1) % len(_REGIME_SHADES)]
        is_there = (regime.values == index).astype(float)
        name = f"its regime is {index}"
        axes.fill_between(regime.time, is_there, color=shade, label=name, zorder=0, **look)


def _regimes_of(paths: xr.Dataset) -> xr.DataArray | None:
    """The regime of the first path over time; None if the model has no regimes."""
    return paths["regime"].isel(path=0) if model_of(paths).regimes else None


def _fan(axes: Axes, series: xr.DataArray, shade: str, regime: xr.DataArray | None = None) -> None:
    """A few paths over the median and the middle 90%; or the first alone, over its `regime`."""
    paths, time = series.transpose("path", "time").values, series.time.values
    with np.errstate(invalid="ignore"):
        low, median, high = np.quantile(paths, [0.05, 0.5, 0.95], axis=0)
    axes.fill_between(time, low, high, color=shade, alpha=0.2, lw=0, label="middle 90% of paths")
    axes.plot(time, median, color=shade, lw=1.8, label="median at each time")
    if regime is None:
        axes.plot(time, paths[:3].T, color=shade, lw=0.5, alpha=0.8)[0].set_label("single paths")
    else:
        axes.plot(time, paths[0], color=shade, lw=0.8, label="one path")
        _shade_regimes(axes, regime)
    axes.set_xlabel("$t$")


def _solution(paths: xr.Dataset) -> xr.Dataset:
    """The noise-free solution over the same time. Of an averaged model, it gives no warning."""
    return solution_of_drift(model_at(paths)._without_noise(), float(paths.time[-1]))


def _solution_name(paths: xr.Dataset) -> str:
    """What the legend calls that solution: jumps and regimes enter it by their means."""
    return "averaged model" if averaged(model_of(paths)) else "without noise"


def _typical(paths: xr.Dataset) -> xr.Dataset:
    """An ensemble of one path: the median one, by the time average of the log of the infected."""
    if not model_of(paths).infected:
        return paths.isel(path=[0])
    levels = log_infected(paths).mean("time").values.ravel()
    return paths.isel(path=[np.argsort(levels)[len(levels) // 2]])


def _is_dwarfed(paths: xr.Dataset) -> bool:
    """Are the infected too few to see beside the others, while they last?"""
    model, first = model_of(paths), paths.isel(path=0)
    typical = max((float(first[name].median()) for name in model.infected), default=0)
    largest = max(float(first[name].max()) for name in model.compartments)
    return bool(model.infected) and typical < largest / 10


def single_paths(
    ensembles: Mapping[str, xr.Dataset],
    columns: int = 3,
    names: Sequence[str] | None = None,
    share: bool = True,
) -> Figure:
    """One path of each compartment against the noise-free solution, as papers draw it.

    The path is the median one, by the time average of the logarithm of the infected.

    Parameters
    ----------
    ensembles
        By the title of its panel.
    columns
        The most ensembles that stand side by side.
    names
        Compartments that get a row each. By default all share one panel, and where the infected
        are too few to see there, a panel below shows them alone.
    share
        Whether the panels in a row have the same vertical axis.
    """
    ensembles = {title: _typical(paths) for title, paths in ensembles.items()}
    has_close_up = not names and any(map(_is_dwarfed, ensembles.values()))
    columns, levels = min(columns, len(ensembles)), len(names or ()) or 1 + has_close_up
    rows = levels * math.ceil(len(ensembles) / columns)
    figure, grid = panels(
        rows, columns, squeeze=False, sharex=share or "col", sharey=share and "row"
    )
    if names:
        figure.set_figheight(1.2 + 1.5 * rows)
    for index, (title, paths) in enumerate(ensembles.items()):
        solution, model, path = _solution(paths), model_of(paths), paths.isel(path=0)
        stack = grid[levels * (index // columns) :, index % columns][:levels]
        together = {"population": model.compartments, "the infected alone": model.infected}
        groups = {label(name): [name] for name in names} if names else together
        for axes, (ylabel, members) in zip(stack, groups.items(), strict=False):
            for name in members:
                shade = colour(name, model.compartments)
                entry = "a typical path" if names else label(name)
                axes.plot(path.time, path[name], color=shade, lw=0.9, label=entry)
                axes.plot(solution.time, solution[name], "--", color="k" if names else shade)
            if (regime := _regimes_of(paths)) is not None:
                _shade_regimes(axes, regime)
            axes.set(xlabel="$t$", ylabel=ylabel)
            axes.label_outer()
            if not share:
                axes.tick_params(labelleft=True)
                axes.yaxis.offsetText.set_visible(True)
        stack[0].plot([], [], "--", color="k" if names else GREY, label=_solution_name(paths))
        stack[0].set_title(title)
        if has_close_up and all(path[x].min() < _FADED * path[x].max() for x in model.infected):
            stack[1].set_yscale("log")
    return figure


def ensemble(
    ensembles: xr.Dataset | Mapping[str, xr.Dataset], names: Sequence[str] | None = None
) -> Figure:
    """The median and the middle 90% of the paths, against the noise-free solution.

    Parameters
    ----------
    ensembles
        One ensemble, or several by title, which get a row each.
    names
        The compartments, which get a panel each; all by default.

    Examples
    --------
    >>> from epinoise.report import plots
    >>> paths = en.simulate(en.load("zhao2019"), t_end=10, n_paths=8)
    >>> len(plots.ensemble(paths, ["S", "I"]).axes)
    2
    """
    rows = {"": ensembles} if isinstance(ensembles, xr.Dataset) else ensembles
    compartments = model_of(next(iter(rows.values()))).compartments
    shown = names or compartments
    columns = len(shown) if len(shown) <= 4 else 3
    lines = len(rows) * math.ceil(len(shown) / columns)
    figure, grid = panels(lines, columns, squeeze=False, sharey=lines == len(rows) and "col")
    for (title, paths), line in zip(rows.items(), grid.reshape(len(rows), -1), strict=True):
        solution = _solution(paths)
        paths = paths.squeeze([dim for dim in paths.dims if dim not in ("path", "time")])
        for axes, name in zip(line, shown, strict=False):
            _fan(axes, paths[name], colour(name, compartments), _regimes_of(paths))
            axes.plot(solution.time, solution[name], "k--", lw=1, label=_solution_name(paths))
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
    """Draw the logarithm of the infected, with straight lines to compare its slope with.

    Parameters
    ----------
    axes, paths, title
        Where to draw, the ensemble, and the panel's title.
    slopes
        Of up to four lines from the start, by label.
    of
        One compartment, in the place of all the infected.
    """
    logs, time = log_infected(paths, of), paths.time.values
    _fan(axes, logs, colour(of or "I"), _regimes_of(paths))
    for (name, slope), dashes in zip(slopes.items(), _DASHES, strict=False):
        axes.plot(time, float(logs[0, 0]) + slope * time, color="k", ls=dashes, lw=1, label=name)
    names = [of] if of else list(model_of(paths).infected)
    total = "+".join(map(latex_name, names)) if len(names) < 5 else r"\mathrm{infected}"
    axes.set(title=title, ylabel=rf"$\ln({total})$")


def running_average(
    axes: Axes,
    series: xr.DataArray,
    levels: Mapping[str, float],
    ylabel: str,
    title: str = "",
    compartments: Sequence[str] = (),
) -> None:
    """Draw the average of each path from time 0 to t.

    Parameters
    ----------
    axes, ylabel, title
        Where to draw, and the panel's labels.
    series
        One variable of an ensemble, such as `paths.I`.
    levels
        The heights of up to four horizontal lines, by label.
    compartments
        The model's, so that the variable has the colour that other figures give it.
    """
    average = series.cumulative_integrate("time").isel(time=slice(1, None)) / series.time[1:]
    _fan(axes, average, colour(str(series.name), compartments))
    for (name, level), dashes in zip(levels.items(), _DASHES, strict=False):
        axes.axhline(level, color="k", ls=dashes, lw=1, label=name)
    axes.set(title=title, ylabel=ylabel)


def density(
    axes: Axes, paths: xr.Dataset, name: str, exact: Any = None, long_path: xr.Dataset | None = None
) -> None:
    """Draw the stationary density of a compartment as a histogram, with its standard errors.

    Parameters
    ----------
    axes, paths, name
        Where to draw, the ensemble, and the compartment.
    exact
        A function that gives the density at an array of values, to draw over it.
    long_path
        An ensemble of one long path, whose histogram is the same if the model is ergodic.
    """
    histogram = stationary_density(paths, name)
    (dim,) = histogram.dims
    centres, heights, error = histogram[dim].values, histogram.density, 2 * histogram.stderr
    width = centres[1] - centres[0]
    shade = colour(name, model_of(paths).compartments)
    edges = np.append(centres, centres[-1] + width) - width / 2
    axes.stairs(heights, edges, fill=True, color=shade, alpha=0.35, lw=0, label="many paths")
    axes.errorbar(
        centres, heights, error, fmt="none", color=shade, lw=1, label="± 2 standard errors"
    )
    if long_path is not None:
        samples = after_burn_in(long_path[name], None).values.ravel()
        shares = np.histogram(samples, edges)[0] / len(samples)
        axes.stairs(shares / width, edges, color="k", lw=0.7, label="one long path")
    if exact is not None:
        fine = np.linspace(centres[0], centres[-1], 300)
        axes.plot(fine, exact(fine), "k--", lw=1, label="exact density")
    axes.set(xlabel=label(name), ylabel="density")


def joint_density(
    axes: Axes,
    paths: xr.Dataset,
    names: Sequence[str],
    centre: Sequence[float],
    covariance: np.ndarray,
) -> None:
    """Draw the stationary law of two compartments, under the ellipses of a Gaussian one.

    Parameters
    ----------
    axes, paths, names
        Where to draw, the ensemble, and the two compartments.
    centre, covariance
        Of the Gaussian law, whose ellipses hold 50% and 95% of it.
    """
    x, y = (after_burn_in(paths[name], None).values.ravel() for name in names)
    spans = [tuple(np.quantile(each, [0.0005, 0.9995])) for each in (x, y)]
    heights, *edges = np.histogram2d(x, y, 50, spans, density=True)
    # Empty cells stay white.
    mesh = axes.pcolormesh(*edges, np.ma.masked_equal(heights.T, 0), cmap="GnBu", rasterized=True)
    mesh.set_clim(0)
    axes.use_sticky_edges = False
    axes.figure.colorbar(mesh, label="density")
    sizes, directions = np.linalg.eigh(covariance)
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = directions * np.sqrt(np.maximum(sizes, 0)) @ [np.cos(angles), np.sin(angles)]
    # In two dimensions, the share within r standard deviations is 1 - exp(-r²/2).
    for share, dashes in ((0.5, "-"), (0.95, "--")):
        ellipse = np.c_[list(centre)] + np.sqrt(-2 * np.log(1 - share)) * circle
        axes.plot(*ellipse, color=RED, ls=dashes, label=f"Gaussian approximation, {share:.0%}")
    axes.plot(*centre, "+", color=RED, label="endemic equilibrium")
    axes.set(xlabel=label(names[0]), ylabel=label(names[1]))


def elasticities(table: pd.DataFrame) -> Figure:
    """Bars by `parameter`, with a panel for each other column that is no standard error."""
    shown = [name for name in table.columns[1:] if name != "stderr"]
    figure, grid = panels(1, len(shown), squeeze=False, sharey=True)
    figure.set_figheight(1.2 + 0.24 * len(table))
    rows = np.arange(len(table))
    for axes, column in zip(grid.flat, shown, strict=True):
        axes.barh(rows, table[column], color=BLUE)
        axes.axvline(0, color="k", lw=0.6)
        axes.set_xlabel(f"elasticity of {column}".replace("R0", "$R_0$"))
    axes.set_yticks(rows, map(label, table.parameter))
    axes.set_ylim(len(rows) - 0.5, -0.5)  # the first row is on top
    if "stderr" in table:
        axes.errorbar(table[shown[-1]], rows, xerr=2 * table.stderr, fmt="none", color="k")
    return figure


def heat_map(axes: Axes, table: pd.DataFrame, quantity: str) -> None:
    """A signed quantity over two parameters, which name the index and the columns."""
    import seaborn as sns  # it takes a second, and no other picture needs it

    sns.heatmap(
        table[::-1],
        center=0,
        cmap="vlag",
        annot=True,
        fmt=".2f",
        cbar_kws={"label": quantity},
        ax=axes,
    )
    axes.tick_params(axis="y", rotation=0)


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
    """Draw lines and points with errors. A label keeps its colour in all panels of the figure.

    Parameters
    ----------
    axes, xlabel, ylabel, **options
        Where to draw, and what `axes.set` takes.
    x
        The values along the horizontal axis.
    lines
        By label: an array, for a line, or an `Estimate`, for points with ± 2 standard errors.
        A pair `(x, y)` brings its own x.
    """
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

"""Simulates ensembles of paths, and returns them as xarray Datasets that can be run again.

A path is made like this:

1. `grid` lays out the steps, the saves and the swept values, and `step_size` chooses the step.
2. `Job.of` has the package `kernel` write one step of the scheme for this model, as source code.
   The values are not in that source, but in a table with a row for each swept point.
3. `Job.run` compiles the source, or finds it in the cache, and shares the paths among threads.
4. On each thread, the kernel's driver takes a block of paths from time 0 to the end. For each step
   it draws the Brownian increments and calls the compiled step. Every `stride` steps, it copies
   the state into the result.
5. `faults` warns of paths that reached zero or met too coarse a step, and refuses a blow-up.
6. The arrays get their labels, and the attrs get the model and the settings.

Each path draws from a random stream of its own, which depends on the seed and the path's number
alone. So neither threads, chunks nor the number of paths change a path, and all points of a sweep
see the same Brownian motions. docs/numerics.md describes the schemes.
"""

import json
import math
from collections.abc import Mapping
from functools import lru_cache, partial
from importlib.metadata import version
from typing import Any

import numba
import numpy as np
import pandas as pd
import xarray as xr

from epinoise.engine.dask_arrays import lazy_arrays
from epinoise.engine.earlier_releases import structure_attr
from epinoise.engine.grid import Sweep, TimeGrid, coordinate
from epinoise.engine.job import Job
from epinoise.engine.seeds import as_attribute, chosen_seed
from epinoise.engine.step_size import check_step, refined
from epinoise.kernel.loop.layout import N_FAULTS
from epinoise.kernel.schemes import scheme_named
from epinoise.language.numbers import whole_number
from epinoise.model.files import from_table, require_format
from epinoise.model.model import FORMAT, Model, require_model
from epinoise.ode.blas import one_thread
from epinoise.ode.memory import check_memory, refusing_shortage
from epinoise.symbolic.errors import ModelError, ModelWarning, collected, warn

VERSION = version("epinoise")
_DEFAULT_PATHS = 1000  # a mean over them has a standard error of 3% of the paths' spread
_WAY_OUT = 'Pass chunks={"path": 10_000} to compute it piece by piece, or save less.'


def simulate(
    model: Model,
    t_end: float,
    dt: float | None = None,
    n_paths: int | None = None,
    save_every: float | None = None,
    seed: int | None = 0,
    scheme: str = "positive",
    sweep: Mapping[str, Any] | pd.DataFrame | None = None,
    chunks: Mapping[str, int] | str | None = None,
    *,
    increments: np.ndarray | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Simulate paths of a model's stochastic differential equations, dX = f dt + G dB.

    Parameters
    ----------
    model : Model
        The equations, with their parameters and initial state. They may have jumps, regimes and
        delays.
    t_end : float
        The time at which the paths end. They start at 0.
    dt : float, optional
        The step. By default it is at most 0.01, and less where the rates or the forcing ask for
        it. `t_end` and `save_every` must be whole numbers of steps.
    n_paths : int, optional
        The number of paths: 1000 by default, or as many as `increments` has.
    save_every : float, optional
        The time between saves. By default there are about 100 to 250. `t_end` is always saved.
    seed : int or None, default 0
        The noise of path k depends on `seed` and k alone. None draws a fresh seed, which
        `attrs["seed"]` keeps.
    scheme : {"positive", "euler"}, default "positive"
        The default keeps compartments from going negative. "euler" is plain Euler-Maruyama, for
        comparison.
    sweep : dict or pandas.DataFrame, optional
        Lists of values by name. A dict adds a dim for each name, where a swept compartment I is
        called `initial_I`. The rows of a DataFrame make the one dim `case`.
    chunks : dict or "auto", optional
        Sizes by dim, such as {"path": 4096}. The result is then lazy, on Dask, and has the same
        numbers.
    increments : numpy.ndarray, optional
        Brownian increments to use in place of seeded ones, as (path, step, noise), with the
        noises in the order of `model.noises`.
    threads : int, optional
        How many threads to run on; all cores by default.
    progress : bool, optional
        Whether to show a progress bar. By default, one appears after two seconds.

    Returns
    -------
    xarray.Dataset
        A variable for each compartment, with dims (*swept, path, time). For each infected X,
        `log_X` holds ln X, which by the default scheme goes on where X is too small for a float.
        With regimes, `regime` holds the index of each path's, from 0. `lost` marks the paths that
        "euler" made negative or NaN, and `reached_zero` those that noise took to zero, where it
        can. The attrs hold the model and the settings.

    Raises
    ------
    ModelError
        If a setting cannot be used, the result would not fit in memory, or paths blow up.

    See Also
    --------
    solve : The solution without noise.
    rerun : Run an ensemble again from its attrs.

    Examples
    --------
    >>> model = en.load("zhao2019")
    >>> paths = en.simulate(model, t_end=10, n_paths=8, save_every=1)
    >>> paths.I.dims, paths.I.shape
    (('path', 'time'), (8, 11))
    >>> swept = en.simulate(model, 10, n_paths=8, save_every=1, sweep={"sigma": [0.1, 0.3]})
    >>> swept.I.mean("path").dims
    ('sigma', 'time')
    """
    require_model(model)
    method = scheme_named(scheme)

    # Lay out the run. A result that would not fit is refused before any work is done.
    grid, swept = TimeGrid.of(t_end, dt, save_every), Sweep.of(model, sweep)
    model = model._admitting(swept.columns)
    if n_paths is None:
        n_paths = _DEFAULT_PATHS if increments is None else len(np.atleast_1d(increments))
    n_paths, seed = whole_number(n_paths, "n_paths"), chosen_seed(seed)
    threads = whole_number(default_threads() if threads is None else threads, "threads")
    sizes = swept.sizes | {"path": n_paths}
    n_variables = len(model.compartments) + len(model.system.infected) + bool(model.regimes)
    n_values = n_variables * grid.n_saves + N_FAULTS  # the numbers kept for each path
    if chunks is None:
        check_memory(math.prod(sizes.values()) * n_values, "The result", _WAY_OUT)
    values = swept.values(model)

    # Divide the default step until it resolves the model's rates, or check the user's step.
    with one_thread(model.system):
        if dt is None and increments is None:
            grid = refined(grid, model, values)
        else:
            check_step(grid, model, values, method)

    # Write the scheme's step for this model as source, with a table of its values.
    job = Job.of(
        model.system,
        values,
        shape=swept.shape,
        grid=grid,
        n_paths=n_paths,
        seed=seed,
        scheme=scheme,
    )
    names = [*job.variables, job.flag, *{*swept.sizes, *swept.coordinates}, "path", "time"]
    if clash := [name for name in names if names.count(name) > 1]:
        raise ModelError(f"The result needs the name {clash[0]!r} itself. Rename it in the model.")
    if increments is not None:
        increments = _checked_increments(increments, (n_paths, grid.n_steps, len(model.noises)))

    # Step the paths: now, or one chunk at a time when Dask is asked for them.
    if chunks is None:
        with refusing_shortage("The result", _WAY_OUT):
            arrays = job.run(threads, progress, increments)
    elif increments is None:
        arrays = lazy_arrays(job, sizes, chunks, n_values)
    else:
        raise ModelError("increments and chunks cannot be combined. Leave one out.")

    # Label the arrays, and note in the attrs all that `rerun` needs. Without fastpath, xarray
    # spends half a second importing Dask to see what an array is.
    variable = partial(xr.Variable, fastpath=True)
    labels = {"path": ("path", np.arange(n_paths)), "time": ("time", grid.times)}
    return xr.Dataset(
        {name: variable((*sizes, "time")[: array.ndim], array) for name, array in arrays.items()},
        {name: variable(*each) for name, each in (swept.coordinates | labels).items()},
        {
            "format": FORMAT,
            "epinoise_version": VERSION,
            "model": json.dumps(model.to_dict()),
            "t_end": grid.t_end,
            "dt": grid.dt,
            "save_every": float(f"{grid.stride * grid.dt:.15g}"),  # 0.3, not 0.30000000000000004
            "n_paths": n_paths,
            "seed": as_attribute(seed),
            "scheme": scheme,
            "sweep": json.dumps(swept.columns, default=list),
            "sweep_kind": "grid" if swept.is_grid else "cases",
            "noise": "seeded" if increments is None else "supplied",
            **structure_attr(model),
        },
    )


def default_threads() -> int:
    """Return the number of cores that we may use, or what NUMBA_NUM_THREADS says."""
    return numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]


def _checked_increments(increments: Any, shape: tuple[int, int, int]) -> np.ndarray:
    """Return the user's increments as an array that the kernel can take, or refuse them."""
    try:
        # Contiguous, writable, aligned and a plain ndarray: any other is another type to Numba.
        array = np.require(increments, float, ["C", "W", "A", "E"])
    except (TypeError, ValueError):
        raise ModelError("increments must be an array of numbers.") from None
    if array.shape != shape or not np.isfinite(array).all():
        raise ModelError(
            f"increments must be finite, with shape (path, step, noise) = {shape}; "
            f"they have shape {array.shape}."
        )
    return array


def saved_model(ensemble: xr.Dataset, unread: tuple[str, ...] = ()) -> Model:
    """Make the model again from the attrs of an ensemble, without the keys that are `unread`."""
    attrs = getattr(ensemble, "attrs", {})
    if "model" not in attrs or "format" not in attrs:
        raise ModelError("This is not a Dataset from epinoise.simulate, or it lost its attrs.")
    require_format(attrs["format"])
    model, warnings = _read(attrs["model"], unread)
    for warning in warnings:
        warn(str(warning))
    return model


@lru_cache(maxsize=32)
def _read(text: str, unread: tuple[str, ...]) -> tuple[Model, list[ModelWarning]]:
    """A saved model with its warnings. It is kept, since each plot and statistic asks for it."""
    table = {key: value for key, value in json.loads(text).items() if key not in unread}
    with collected() as warnings:
        return from_table(table), warnings


def model_of(ensemble: xr.Dataset) -> Model:
    """Return the model that made an ensemble, without its claims or the warnings it gave then."""
    with collected():
        return saved_model(ensemble, unread=("claims", "notation", "ranges"))


def model_at(point: xr.Dataset) -> Model:
    """Return the model with the values of the one swept point that was selected in an ensemble."""
    model, values = model_of(point), {}
    for name in json.loads(point.attrs.get("sweep", "{}")):
        if (label := coordinate(model, name)) not in point.coords:
            warn(f"The swept {name} was dropped from this ensemble, so its base value is used.")
        elif point[label].size > 1:
            raise ModelError(
                f"Select one swept point first, as in .isel({point[label].dims[0]}=0)."
            )
        else:
            values[name] = point[label].item()
    return model.with_values(values)

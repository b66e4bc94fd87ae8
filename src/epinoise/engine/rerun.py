"""Runs an ensemble again, from the model and the settings in its attrs.

xarray keeps the attrs of the whole run when a Dataset is sliced or joined. So the whole is run
again, and the labels of the given Dataset say which part of it to return.
"""

import json
from collections import Counter
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epinoise.engine.earlier_releases import as_read_by
from epinoise.engine.simulate import saved_model, simulate
from epinoise.symbolic.errors import ModelError, warn

_DIM_OF = {"n_paths": "path", "t_end": "time", "save_every": "time"}  # that each argument sets
# A rerun may differ by this share. Another processor rounds otherwise, but by far less.
_TOLERANCE = 1e-4
_MEND = "The attrs describe one run, so rerun each part of a joined ensemble by itself."


def rerun(ensemble: xr.Dataset, **changes: Any) -> xr.Dataset:
    """Run an ensemble again, as it was or with some settings changed.

    Parameters
    ----------
    ensemble : xarray.Dataset
        A result of `simulate`, or a slice of one. It may come from a file, and from an earlier
        release.
    **changes
        Arguments of `simulate` to use in place of the saved ones, such as `dt` or `seed`.

    Returns
    -------
    xarray.Dataset
        The same slice of the new run, but whole along a dim that `changes` sets anew. If nothing
        was changed and the numbers come out otherwise, there is a warning.

    Raises
    ------
    ModelError
        If the attrs were lost, or ensembles were joined.

    Examples
    --------
    >>> paths = en.simulate(en.load("zhao2019"), t_end=1, n_paths=4)
    >>> en.rerun(paths).identical(paths)
    True
    >>> en.rerun(paths, n_paths=6).sizes["path"]
    6
    """
    model, attrs = saved_model(ensemble), ensemble.attrs
    keys = ("t_end", "dt", "n_paths", "save_every", "seed", "scheme")
    if lost := [key for key in (*keys, "noise", "sweep", "sweep_kind") if key not in attrs]:
        raise ModelError(f"The attrs lack {lost[0]}. If runs were joined, rerun each by itself.")
    if attrs["noise"] == "supplied" and "increments" not in changes:
        raise ModelError("This ensemble ran on increments that were passed in. Pass them again.")
    sweep = json.loads(attrs["sweep"])
    settings = {key: attrs[key] for key in keys}
    settings["sweep"] = pd.DataFrame(sweep) if attrs["sweep_kind"] == "cases" else sweep
    whole = simulate(as_read_by(attrs.get("structure"), model), **settings | changes)
    changed: set[Hashable] = {_DIM_OF[key] for key in changes if key in _DIM_OF}
    if "sweep" in changes:
        changed |= {*whole.dims, *ensemble.dims} - {"path", "time"}
    again = _same_part(whole, ensemble, changed)
    if set(changes) <= {"threads", "progress"}:
        _warn_if_different(again, ensemble)
    return again


def _same_part(whole: xr.Dataset, given: xr.Dataset, changed: Collection[Hashable]) -> xr.Dataset:
    """Select the part of `whole` that has the labels of `given`, in all dims but the `changed`."""
    dims = {dim for name in whole.data_vars if name in given for dim in given[name].dims}
    if added := dims - {*whole.dims, *changed}:
        raise ModelError(f"The run had no dim {min(map(str, added))}. {_MEND}")
    positions = {}
    for dim in whole.dims:
        names = [name for name, labels in whole.coords.items() if labels.dims == (dim,)]
        if dim in changed or set(names).difference(given.coords):
            continue
        known, wanted = _labels(whole, names), _labels(given, names)
        if Counter(wanted) - Counter(known):
            raise ModelError(f"The labels along {dim} repeat, or are not the run's own. {_MEND}")
        shape = given[names[0]].shape  # it is () where one label was selected
        if wanted != known or not shape:
            index = {label: position for position, label in enumerate(known)}
            positions[dim] = np.array([index[label] for label in wanted], int).reshape(shape)
    return whole.isel(positions)


def _labels(ensemble: xr.Dataset, names: list[Hashable]) -> list[tuple]:
    """List the labels along one dim, as tuples, since `case` has a coordinate for each name."""
    return list(zip(*(np.ravel(ensemble[name]).tolist() for name in names), strict=True))


def _warn_if_different(again: xr.Dataset, given: xr.Dataset) -> None:
    """Compare the last values, since labels cannot show that halves of two runs were joined."""
    for name, new in again.data_vars.items():
        if name in given and not given[name].chunks and not _ends_alike(new, given[name]):
            warn(
                f"The rerun's {name} is not the one that was given, which was reduced, edited or "
                f"joined, or made by another version. {_MEND}"
            )
            return


def _ends_alike(new: xr.DataArray, old: xr.DataArray) -> bool:
    """Tell whether the sizes and the last values agree. A path's end depends on all before it."""
    if new.sizes != old.sizes:
        return False
    old = old.transpose(*new.dims)
    if "time" in new.dims:
        new, old = new.isel(time=-1), old.isel(time=-1)
    return np.allclose(new, old, rtol=_TOLERANCE, equal_nan=True)

"""An ensemble to a file, whole or not at all."""

import warnings
from importlib.util import find_spec
from pathlib import Path

import xarray as xr

from epinoise.engine.atomic import replacing
from epinoise.engine.lazy import INSTALL_HINT
from epinoise.model.errors import ModelError


def check_target(path: Path) -> None:
    """Refuse now what could not be saved after a long run."""
    if path.suffix not in (".nc", ".zarr", ".csv"):
        raise ModelError(f"Cannot tell the format of {path.name}. End it in .nc, .zarr or .csv.")
    if path.suffix == ".zarr" and not find_spec("zarr"):
        raise ModelError(f"Saving to .zarr needs Zarr. {INSTALL_HINT}")
    is_store = path.suffix == ".zarr" and any((path / n).exists() for n in ("zarr.json", ".zgroup"))
    if path.is_dir() and not is_store and (path.suffix != ".zarr" or any(path.iterdir())):
        raise ModelError(f"{path} is a folder that holds no Zarr store. Choose another name.")


def save(ensemble: xr.Dataset, path: Path) -> None:
    check_target(path)
    with replacing(path) as draft:
        if path.suffix == ".nc":
            ensemble.to_netcdf(draft, engine="h5netcdf")
        elif path.suffix == ".zarr":
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Consolidated metadata")
                ensemble.to_zarr(draft)
        else:
            dims = next(iter(ensemble.data_vars.values())).dims
            size = max(1, 10**6 * ensemble.sizes[dims[0]] // next(iter(ensemble.values())).size)
            for first in range(0, ensemble.sizes[dims[0]], size):
                part = ensemble.isel({dims[0]: slice(first, first + size)})
                part.to_dataframe(list(dims)).to_csv(draft, mode="a", header=not first)

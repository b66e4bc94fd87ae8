"""A model to a generated Numba kernel to an xarray Dataset."""

"""Stochastic epidemic models, from their equations. docs/reference.md lists the public names."""

from importlib.metadata import version

import lazy_loader

__version__ = version("epinoise")
# SymPy, Numba and xarray take seconds to import, so each name is imported when it is first used.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

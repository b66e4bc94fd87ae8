"""Plots, the verdicts on a paper, and running notebooks."""

import lazy_loader

# What only starts a notebook need not wait for matplotlib.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

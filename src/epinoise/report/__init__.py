"""Plots, the claims ledger, and running notebooks."""

from epinoise.report import checks, plots
from epinoise.report.study import Study

__all__ = ["Study", "checks", "plots"]

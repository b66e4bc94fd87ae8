"""Stochastic epidemic models, from their equations. docs/reference.md lists the public names."""

from typing import Any

from epinoise.analysis.critical import critical_value
from epinoise.analysis.disease_free import disease_free_state
from epinoise.analysis.equilibria import equilibria
from epinoise.analysis.invasion import invasion_rate
from epinoise.analysis.reproduction import next_generation, r0
from epinoise.analysis.statistics import (
    growth_rate,
    mean_square_distance,
    moment,
    path_mean,
    stationary_density,
    time_average,
    time_to_level,
)
from epinoise.claims.check import check
from epinoise.engine.ode import solve
from epinoise.engine.simulate import VERSION, rerun, simulate
from epinoise.model.errors import ModelError, ModelWarning
from epinoise.model.files import load, papers
from epinoise.model.model import Model

__version__ = VERSION
__all__ = [
    "Model",
    "ModelError",
    "ModelWarning",
    "check",
    "critical_value",
    "disease_free_state",
    "equilibria",
    "explore",
    "growth_rate",
    "invasion_rate",
    "load",
    "mean_square_distance",
    "moment",
    "next_generation",
    "papers",
    "path_mean",
    "r0",
    "rerun",
    "simulate",
    "solve",
    "stationary_density",
    "time_average",
    "time_to_level",
]


def __getattr__(name: str) -> Any:
    # matplotlib and IPython take a second to import, and only `explore` needs them.
    if name == "explore":
        from epinoise.report.explore import explore

        return explore
    raise AttributeError(f"module 'epinoise' has no attribute {name!r}")

"""A horizon and a step for a model that we have not seen before."""

import warnings
from contextlib import suppress

from epinoise.analysis.equilibria import equilibria
from epinoise.analysis.invasion import invasion_rate
from epinoise.analysis.timescales import rates
from epinoise.engine.grid import round_down
from epinoise.model.errors import ModelError
from epinoise.model.model import Model


def horizon_and_step(model: Model, max_steps: int = 100_000) -> tuple[float, float]:
    """Round values: long enough for the slowest rate to play out, and fine for the fastest."""
    found = []
    with suppress(ModelError):
        found = equilibria(model)
    states = [each.state for each in found] + [dict(model.initial)]
    slow, fast = zip(*(rates(model, model.system, state) for state in states), strict=True)
    decays = [-each.eigenvalues[0].real for each in found if each.stable and each.eigenvalues.size]
    slowest = min(decays or slow[:-1] or slow)
    with suppress(ModelError), warnings.catch_warnings(action="ignore"):
        if (rate := invasion_rate(model, n_paths=16).value) < 0:
            slowest = min(slowest, -rate)
    dt = round_down(0.05 / max(fast))
    return round_down(min(max(40 / slowest, 1000 * dt), max_steps * dt)), dt

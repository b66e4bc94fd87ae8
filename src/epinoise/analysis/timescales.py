"""How fast and how slow a model is, for choosing a step and a horizon."""

import numpy as np
import sympy as sp

from epinoise.analysis.linear import at, jacobian
from epinoise.model.model import Model
from epinoise.model.system import TIME, System, evaluate


def frequencies(system: System, values: dict) -> np.ndarray:
    """The angular frequencies of the seasonal terms."""
    waves = {wave for each in system.expressions for wave in each.atoms(sp.sin, sp.cos)}
    found = np.abs(evaluate([wave.args[0].diff(TIME) for wave in waves], values))
    return found[found > 0]


def rates(model: Model, system: System, state: dict[str, float]) -> tuple[float, float]:
    """The slowest and the fastest rate of `system` at a state: relaxation, seasons and noise."""
    values = at(model, {name: value or 1e-30 for name, value in state.items()})
    drift = np.nan_to_num(jacobian(map(system.undelayed, system.drift), system.states, values))
    lags = evaluate([delay.lag for delay in system.delays], values)
    speeds = np.abs([*np.diag(drift), *frequencies(system, values), *(1 / lags[lags > 0])])
    speeds = speeds[(speeds > 1e-9 * speeds.max()) & (speeds < 1e12)]
    spread = [
        np.nansum(jacobian(map(system.undelayed, row), (x,), values) ** 2)
        for x, row in zip(system.states, system.diffusion, strict=True)
        if row and abs(values[x]) > 1e-30
    ]
    fastest = max([*speeds, *spread, np.abs(np.linalg.eigvals(drift)).max() if speeds.size else 0])
    fastest = min(fastest, 1e12) or 1.0
    return float(speeds.min(initial=fastest)), float(fastest)

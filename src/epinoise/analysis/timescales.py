"""How fast and how slow a model is, for choosing a step and a horizon."""

from contextlib import suppress

import numpy as np
import sympy as sp

from epinoise.analysis.equilibria import equilibria
from epinoise.analysis.linear import at, jacobian
from epinoise.engine.grid import round_down
from epinoise.model.errors import ModelError
from epinoise.model.model import Model
from epinoise.model.system import TIME, System, evaluate


def rates(model: Model, system: System, state: dict[str, float]) -> tuple[float, float]:
    """The slowest and the fastest rate of `system` at a state: relaxation, seasons and noise."""
    values = at(model, {name: value or 1e-30 for name, value in state.items()})
    drift = np.nan_to_num(jacobian(map(system.undelayed, system.drift), system.states, values))
    waves = {wave for each in system.expressions for wave in each.atoms(sp.sin, sp.cos)}
    phases = sorted((wave.args[0].diff(TIME) for wave in waves), key=sp.default_sort_key)
    lags = evaluate([delay.lag for delay in system.delays], values)
    speeds = np.abs([*np.diag(drift), *evaluate(phases, values), *(1 / lags[lags > 0])])
    speeds = speeds[(speeds > 1e-9 * speeds.max()) & (speeds < 1e12)]
    spread = [
        np.nansum(jacobian(map(system.undelayed, row), (x,), values) ** 2)
        for x, row in zip(system.states, system.diffusion, strict=True)
        if row and abs(values[x]) > 1e-30
    ]
    fastest = max([*speeds, *spread, np.abs(np.linalg.eigvals(drift)).max() if speeds.size else 0])
    fastest = min(fastest, 1e12) or 1.0
    return float(speeds.min(initial=fastest)), float(fastest)


def horizon_and_step(model: Model, max_steps: int = 100_000) -> tuple[float, float]:
    """Round values: long enough for the slowest rate to play out, and fine for the fastest."""
    states, decays = [dict(model.initial)], []
    with suppress(ModelError):
        for equilibrium in equilibria(model):
            states.append(equilibrium.state)
            decays += [abs(equilibrium.eigenvalues.real.max(initial=-np.inf))] * equilibrium.stable
    slow, fast = zip(*(rates(model, model.system, state) for state in states), strict=True)
    dt = round_down(0.05 / max(fast))
    slowest = min(decays or slow)
    return round_down(min(max(40 / slowest, 1000 * dt), max_steps * dt)), dt

"""Whether the uninfected have one long run at all, as far as their equations show it.

A simulated mean is always a number, even if it tends to no limit. So before a rate is simulated,
a driver that walks at random is refused, and one with two wells gets a warning.
"""

import numpy as np
import sympy as sp

from epinoise.analysis.attractors import rest_state, subsystem
from epinoise.analysis.background import Background
from epinoise.analysis.exact_rate import Block
from epinoise.analysis.linearisation import with_equations
from epinoise.analysis.moments import typical_sizes
from epinoise.analysis.steady_states import conservation_laws
from epinoise.ode.rates import noise_matrix, sup_norm
from epinoise.symbolic.errors import ModelError
from epinoise.symbolic.system import WAVES, SymbolValues, System, evaluate, reach


def require_long_run(block: Block) -> None:
    """Refuse a block that depends on a random walk, or on a null recurrent state.

    A random walk has noise of a fixed size, in a direction in which nothing pulls back. A signed
    state is taken as it is, and another by its logarithm. One that stands only in sines and cosines
    is a phase, which may wander.
    """
    background, system, values = block.background, block.background.system, block.background.values
    no_waves = {wave: sp.Dummy() for wave in system.parts(*WAVES)}

    def inputs(state: sp.Symbol) -> set[sp.Symbol]:
        parts = (background.simplified(x.xreplace(no_waves)) for x in system.equations[state] if x)
        return system.states_in(*parts) & background.varying

    reached = reach(block.states, inputs).difference(block.states)
    if background.drifts or not (group := [x for x in system.states if x in reached]):
        return
    rows = {}
    for state in group:
        rows[state] = tuple(map(system.undelayed, system.equations[state]))
        if state not in system.signed:
            growth, *shares = (part / state for part in rows[state])
            rows[state] = (system.log_drift(growth, shares), *shares)
    part = with_equations(system, rows)
    sizes = typical_sizes(part, values)
    laws = conservation_laws(part, values, sizes)
    # The noise along each law, at two points that are far enough apart to show if it is fixed.
    near, far = (laws.T @ noise_matrix(part, part.values_at(values, k * sizes)) for k in (1, 7))
    is_walk = sup_norm(near) > 1e-12 and np.allclose(near, far, 1e-9, 1e-12)
    if is_walk or (len(group) == 1 and _is_null_recurrent(system, group[0], values)):
        parts = np.abs(laws @ near).max(axis=1) if is_walk else [1]
        movers = [x for x, size in zip(group, parts, strict=True) if size > 1e-9 * max(parts)]
        name = min(movers, key=lambda x: x in system.inputs[x])  # rather one that does not revert
        raise ModelError(
            f"There is no invasion rate, since the model has no long run: {name} wanders ever "
            f"further, and too little pulls it back. Let it revert, as in d{name} = "
            f"k*(m - {name})*dt + ..., or simulate it over a finite time."
        )


def _is_null_recurrent(system: System, state: sp.Symbol, values: SymbolValues) -> bool:
    """Does a signed state with additive noise always come back, but have no stationary law?

    Far out, dx = f dt + g dB with a constant g has a density like |x|^q, where q = 2xf/g².
    Below -1 that is a law, and above 1 the state leaves for good. In between it does neither.
    """
    drift, *noises = map(system.undelayed, system.equations[state])
    variance = sp.Add(*map(sp.Mul, noises, noises, system.intensities))
    if state not in system.signed or variance.has(state):
        return False
    far = (abs(values[state]) + 1) * np.array([-1e9, 1e9])
    return abs(evaluate([2 * state * drift / variance], values | {state: far}).max()) <= 1


def two_wells(background: Background) -> list[str]:
    """Return a warning if a driver has two resting places: a run may never see it change.

    A driver with an equation of its own is let go far above and far below its rest, without noise.
    """
    values = background.values
    system = background.averaged
    for state in (x for x in system.signed if x in background.varying and system.inputs[x] == {x}):
        alone = subsystem(system, (state,))
        far = 10 * abs(values[state]) + 10
        ends = [rest_state(alone, values | {state: side * far}) for side in (-1, 1)]
        low, high = (end[state] if end else np.nan for end in ends)
        # Ends that stay further apart than this were never pulled back.
        if 1e-6 * far < high - low < far:
            return [
                f"{state} may rest at {low:.3g} or at {high:.3g}. If noise rarely takes it from "
                "one to the other, the invasion rate is that of the one near which it starts."
            ]
    return []

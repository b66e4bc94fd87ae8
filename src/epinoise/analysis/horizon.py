"""A horizon and a step for a model that comes with neither, as in a report or an explorer.

The horizon is long beside the slowest time scale: the return to a stable equilibrium, the wait
for an event, or the decay of a dying infection. The step is short beside the fastest one, at the
equilibria and at the initial state.
"""

from contextlib import suppress

import numpy as np

from epinoise.analysis.equilibria import equilibria
from epinoise.analysis.invasion import invasion_rate
from epinoise.analysis.linearisation import at
from epinoise.engine.step_size import resolving_step
from epinoise.model.model import Model
from epinoise.ode.rates import difference_jacobian, fastest_rates, imposed_rates, slow_events
from epinoise.ode.times import round_down
from epinoise.symbolic.errors import ModelError, collected
from epinoise.symbolic.system import NamedValues

_TIME_SCALES = 40  # in a run: its first fifth, which statistics leave out, then holds eight
_LEAST_STEPS = 1000  # so that a picture of the run is smooth
_NEGLIGIBLE = 1e-5  # of the fastest rate; a slower one may be the error of a finite difference
_MARGIN = 1 + 1e-4  # for that error, so that a horizon of 199.999 is not rounded down to 100
_ROUGH_PATHS = 16  # are enough for the order of magnitude of a simulated invasion rate


def _slowest_and_fastest(model: Model, state: NamedValues) -> tuple[float, float]:
    """Return the two extreme rates at a state, among those of its drift, seasons and delays.

    The fastest also covers noise and events. An empty compartment is given a trace, to have a rate.
    """
    system = model.system
    trace = 1e-6 * (max(map(abs, state.values())) or 1)
    values = at(model, {name: value or trace for name, value in state.items()})
    own = np.diag(difference_jacobian(system, system.drift, values)[0])
    speeds = np.abs([*own, *imposed_rates(system, values)])
    fastest = max(*speeds, fastest_rates(system, values)[0]) or 1.0
    return speeds[speeds > _NEGLIGIBLE * fastest].min(initial=fastest), fastest


def horizon_and_step(model: Model, max_steps: int = 100_000) -> tuple[float, float]:
    """Return round values for `t_end` and `dt`. The horizon is cut to `max_steps` steps."""
    found = []
    values = at(model, {})
    with suppress(ModelError), collected():
        found = equilibria(model)
    states = [*(each.state for each in found), model.initial]
    slow, fast = zip(*(_slowest_and_fastest(model, state) for state in states), strict=True)
    decays = [-each.eigenvalues[0].real for each in found if each.stable and each.eigenvalues.size]
    # The stable equilibria tell best, then the others, and the initial state least.
    slowest = min([*(decays or slow[:-1] or slow), *slow_events(model.system, values)])
    with suppress(ModelError), collected():
        if (rate := invasion_rate(model, n_paths=_ROUGH_PATHS).value) < 0:
            slowest = min(slowest, -rate)
    longest = _TIME_SCALES / slowest * _MARGIN
    dt = round_down(resolving_step(model.system, values, longest, max(fast) / _MARGIN))
    return round_down(min(max(longest, _LEAST_STEPS * dt), max_steps * dt)), dt

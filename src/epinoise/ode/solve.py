"""The solution of the noise-free model.

`integrator` takes the steps. This file saves the solution at the times asked for, and watches each
step for what the user should know: a compartment that goes negative, or an infection that comes
back from a trough too deep to resolve.
"""

import json
import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from epinoise.language.numbers import positive_number
from epinoise.model.model import FORMAT, Model
from epinoise.ode.averaging import noise_free
from epinoise.ode.blas import one_thread
from epinoise.ode.integrator import LOOSE, TIGHT, Integrator, Stalled, Tolerance, scales
from epinoise.ode.memory import check_memory
from epinoise.ode.progress import shows_wait
from epinoise.ode.rates import delay_lags
from epinoise.ode.times import round_down, tidy_times
from epinoise.symbolic.errors import ModelError, warn
from epinoise.symbolic.system import SymbolValues, System, at_state

_MAX_DELAYS = 1_000_000  # in one horizon; no step is longer than a delay
_NEGLIGIBLE = 1e-8  # of a compartment's peak: less than that below zero is the solver's error
_LEAST_SAVES = 500  # by default; enough for a smooth picture
_RESOLVED = 1e3  # times the absolute tolerance: a value above it has about three right digits


@shows_wait
def solve(model: Model, t_end: float, save_every: float | None = None) -> xr.Dataset:
    """Solve the model without its noise, dX/dt = f(X, t), from its initial state.

    The method is LSODA, at a relative tolerance of 1e-11. It steps over no pulse or switch, and
    follows an infection through troughs of any depth. Before time 0, delays see the initial state.

    Parameters
    ----------
    model : Model
        Its regimes and uncompensated jumps, if any, are averaged, with a warning.
    t_end : float
        The time at which the solution ends.
    save_every : float, optional
        The time between saved values. It does not affect their accuracy. By default it is a round
        number that gives 500 to 1250 of them.

    Returns
    -------
    xarray.Dataset
        One variable for each compartment, with the dimension `time`.

    Warns
    -----
    ModelWarning
        If a compartment goes negative that is not listed in `signed`.

    Examples
    --------
    >>> sis = en.Model("dI/dt = b*I*(1 - I) - g*I", ["I"], {"b": 0.5, "g": 0.2}, {"I": 0.1})
    >>> en.solve(sis, t_end=30, save_every=10).I.values.round(4)
    array([0.1   , 0.4804, 0.5927, 0.5996])
    """
    solution = solution_of_drift(noise_free(model, "The solution"), t_end, save_every)
    return solution.assign_attrs(format=FORMAT, model=json.dumps(model.to_dict()))


def solution_of_drift(model: Model, t_end: float, save_every: float | None = None) -> xr.Dataset:
    """Solve the model's drift as it stands, with the arguments of `solve`."""
    t_end = positive_number(t_end, "t_end")
    spacing = round_down(t_end / _LEAST_SAVES) if save_every is None else save_every
    spacing = positive_number(spacing, "save_every")
    check_memory(t_end / spacing * len(model.compartments), "The solution", "Raise save_every.")
    times = tidy_times(np.arange(math.ceil(t_end / spacing - 1e-9) + 1) * spacing, t_end)
    with one_thread(model.system):
        solution = integrate(model.system, at_state(model.system, model.values), times)
    for message in solution.troubles():
        warn(message)
    paths = zip(model.compartments, solution.tidied(), strict=True)
    return xr.Dataset({name: ("time", path) for name, path in paths}, {"time": times})


@dataclass
class Solution:
    """The saved values of a solution, with what was seen at the steps between them."""

    system: System
    saved: np.ndarray  # (state, time)
    peaks: np.ndarray  # by state, its largest value, and at least its scale at the start
    negative_from: np.ndarray  # by state, when it first fell clearly below zero; inf if never
    unresolved_from: float = math.inf  # when the infected fell to near the absolute tolerance
    has_rebounded: bool = False  # did they come back after that?

    def tidied(self) -> np.ndarray:
        """Give the saved values, with 0 where only the solver's error made one negative."""
        stays_positive = ~self.system.is_signed & np.isinf(self.negative_from)
        return np.where(stays_positive[:, None], np.maximum(self.saved, 0), self.saved)

    def troubles(self) -> Iterator[str]:
        """Yield the warnings that this solution calls for."""
        if np.isfinite(first := self.negative_from.min()):
            name = self.system.states[self.negative_from.argmin()]
            yield (
                f"{name} goes negative by t = {first:.6g}: its equation takes "
                f"from it while it is empty. Make that loss vanish with {name}, as in "
                f"min(loss, k*{name}), or list {name} in signed."
            )
        if self.has_rebounded:
            yield (
                f"By t = {self.unresolved_from:.6g} the infected fall below what solve resolves in "
                "this model, so the time of their return may be wrong. Compare with simulate."
            )


def integrate(system: System, values: SymbolValues, times: np.ndarray) -> Solution:
    """Solve the drift from the state in `values` at time 0, and save it at the rising `times`."""
    lags = delay_lags(system, values)
    if times[-1] > _MAX_DELAYS * lags[lags > 0].min(initial=math.inf):
        raise ModelError(f"t_end is over {_MAX_DELAYS:,} times the delay. Shorten it.")
    try:
        return _follow(system, values, times, TIGHT)
    except Stalled:
        return _follow(system, values, times, LOOSE)


def _follow(
    system: System, values: SymbolValues, times: np.ndarray, tolerance: Tolerance
) -> Solution:
    """Do what `integrate` does, at one tolerance."""
    integrator, start = Integrator(system, values, tolerance), system.point(values)
    saved = np.repeat(start[:, None], len(times), axis=1)
    solution = Solution(system, saved, scales(system, start), np.full(len(start), math.inf))
    is_infected, is_unsigned = system.is_infected, ~system.is_signed
    limit = _RESOLVED * integrator.resolution(times[-1])[: len(start)][is_infected].max(initial=0)
    # Infected that are followed in logarithms have no trough that is too deep.
    watches_troughs = is_infected.any() and not integrator.is_followed[is_infected].any()
    was_resolved, done = False, int(times[0] == 0)
    try:
        for step in integrator.steps(times[-1]):
            if (due := bisect_right(times, step.time)) > done:
                saved.T[done:due] = list(step.between(times[done:due]))
                done = due
            np.maximum(solution.peaks, step.state, out=solution.peaks)
            if (below := is_unsigned & (step.state < -_NEGLIGIBLE * solution.peaks)).any():
                solution.negative_from[below & np.isinf(solution.negative_from)] = step.time
            if watches_troughs:
                level = step.state[is_infected].max()
                if was_resolved and level < limit:
                    solution.unresolved_from = min(solution.unresolved_from, step.time)
                if level > _RESOLVED * limit:  # far enough above it not to flicker
                    was_resolved = True
                    solution.has_rebounded |= solution.unresolved_from < step.time
    except Stalled as error:
        # A compartment that went negative is often why the solver stalled.
        error.args = (" ".join([str(error), *solution.troubles()]),)
        raise
    return solution

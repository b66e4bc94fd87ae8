"""The noise-free equations, stepped by SciPy's LSODA from one landmark in time to the next.

LSODA changes by itself between a method for stiff equations and one for others (Petzold, SIAM J.
Sci. Stat. Comput. 4, 1983, as cited in `scipy.integrate.LSODA`). Around it we add what epidemic
models need:

- It is restarted at each pulse and switch in time, which it might otherwise step over.
- Delays go by the method of steps: no step is longer than a delay, and the past is read from the
  interpolants of earlier steps.
- An infection is followed in logarithms (see `troughs`), so it can fall by any factor and return.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import count
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from epinoise.kernel.codegen.calculus import with_visible_zeros
from epinoise.ode.forcing import frequencies, landmarks, resolving_grid
from epinoise.ode.rates import delay_lags, fastest_rates
from epinoise.ode.troughs import Coordinates, groups_to_follow
from epinoise.symbolic.errors import ModelError
from epinoise.symbolic.numeric import numeric
from epinoise.symbolic.system import TIME, Switch, SymbolValues, System, evaluate, reach

# A run has stalled if this many steps cover less than this share of the horizon. At that pace it
# would take twenty million.
_PATIENCE = 20_000
_PROGRESS = 1e-3
_MAX_RETRIES = 12  # of one step, each at a sixteenth of the last
# The constant past meets the solution in a kink, which comes back after each delay, smoother every
# time. The solver is restarted at this many of those.
_ECHOES = 4
_LEAST_STEPS = 200  # in a run whose equations depend on time, so that no slow change is missed


class Tolerance(NamedTuple):
    """How closely the solver follows the equations."""

    relative: float
    absolute: float  # as a share of each state's own scale
    follows_troughs: bool  # are the infected solved in logarithms?


TIGHT = Tolerance(1e-11, 1e-16, True)
LOOSE = Tolerance(1e-9, 1e-12, False)  # for what stalls the tight one
ROUGH = Tolerance(1e-4, 1e-9, True)  # to see roughly where the model goes


class Step(NamedTuple):
    """The end of one step of the solver."""

    time: float
    state: np.ndarray
    # Gives the state at each of some times within the step, until the next step is taken.
    between: Callable[[np.ndarray], Iterator[np.ndarray]]


class Stalled(ModelError):
    """The solver cannot get past `time`."""

    def __init__(self, time: float) -> None:
        super().__init__(
            f"The noise-free model blows up, is undefined or changes too fast near t = {time:.6g}. "
            "Check the equations, or end earlier."
        )
        self.time = time


@lru_cache(maxsize=128)
def _drift_alone(system: System) -> System:
    """Drop noises and regimes, which must not count among the rates or the inputs."""
    return replace(system, noises=(), diffusion=((),) * len(system.states), regimes=None)


def scales(system: System, start: np.ndarray) -> np.ndarray:
    """Give a size to each state, against which its absolute error is judged.

    That is its start. An empty state takes the least start among those that feed it, or else 1.
    """
    sizes = dict(zip(system.states, np.abs(start), strict=True))
    return np.array(
        [
            sizes[x]
            or min(filter(None, map(sizes.get, reach([x], system.inputs.__getitem__))), default=1)
            for x in system.states
        ],
        float,
    )


class Integrator:
    """One solution of a system's drift, which `steps` yields step by step.

    `values` has the parameters and the initial state, which is also the past. Within the class, a
    "point" is in the solver's `Coordinates`, and a "state" is in the model's own.
    """

    def __init__(self, system: System, values: SymbolValues, tolerance: Tolerance) -> None:
        self._system = system = _drift_alone(system)
        self._values, self._tolerance = values, tolerance
        exact = tuple(with_visible_zeros(each, system.variables) for each in system.drift)
        self._drift = numeric(exact, (TIME, *system.variables, *system.parameters))
        self._parameters = [np.float64(values[name]) for name in system.parameters]
        self._lags = delay_lags(system, values)
        self._delayed = [system.states.index(delay.state) for delay in system.delays]
        is_signed = [system.undelayed(x) in system.signed for x in system.variables]
        self._floor = np.where(is_signed, -np.inf, 0)
        self._start = system.point(values)
        groups = groups_to_follow(system, values) if tolerance.follows_troughs else []
        self._coordinates = Coordinates(system, groups, self._start)
        self.is_followed: np.ndarray = self._coordinates.is_share  # by state: in logarithms?
        self._leg_ends = (-math.inf, math.inf)
        self._pieces: list[Any] = []  # with delays, the interpolant of each step so far

    def _past(self, time: float) -> np.ndarray:
        """Give the point at an earlier time."""
        if time <= 0 or not self._pieces:
            return self._coordinates.start
        index = bisect_left(self._pieces, time, hi=len(self._pieces) - 1, key=attrgetter("t"))
        return self._pieces[index](time)

    def _derivative(self, time: float, point: np.ndarray) -> np.ndarray:
        """Give the right side of the equations, in the solver's coordinates."""
        coordinates = self._coordinates
        # At a stop the rates may switch, and a leg must see its own side of that.
        within = min(max(time, self._leg_ends[0]), self._leg_ends[1])
        logs = coordinates.logs(point)
        levels = coordinates.levels(logs)
        variables = list(point[: coordinates.size] * levels)
        for index, lag in zip(self._delayed, self._lags, strict=True):
            # The past is scaled like the present, so their ratio is right even in a deep trough.
            past = self._past(time - lag) if lag else point
            shift = coordinates.logs(past)[index] - logs[index]
            variables.append(past[index] * np.exp(shift) * levels[index])
        drift = np.array(self._drift(within, *variables, *self._parameters), float)
        if not np.isfinite(drift).all():
            # An overshoot below zero, within the tolerance, must not reach a square root.
            clipped = np.maximum(variables, self._floor)
            drift = np.array(self._drift(within, *clipped, *self._parameters), float)
        motion = coordinates.motion(point, drift / levels)
        if not np.isfinite(motion).all():
            raise Stalled(time)
        return motion

    def _seeded(self, t_end: float) -> np.ndarray:
        """Give the start, but with an empty state at its inflow over the fastest time scale.

        A few imported cases in a billion people are then resolved like a few initial ones.
        """
        if self._tolerance is not TIGHT or self._start.all():
            return self._start
        system, values = self._system, self._values
        times = resolving_grid(system, values, t_end) if system.depends_on_time else np.zeros(1)
        inflows = np.nan_to_num(evaluate(system.drift, values | {TIME: times})).max(axis=1)
        seeds = inflows / max(fastest_rates(system, values)[0], 1 / t_end)
        return np.where(self._start, self._start, seeds.clip(0, scales(system, self._start)))

    def resolution(self, t_end: float) -> np.ndarray:
        """Give the absolute tolerance of each coordinate."""
        shares, logs = np.split(self._coordinates.start, [len(self._start)])
        least_share = shares.min(where=self.is_followed & (shares > 0), initial=1)
        sizes = np.where(self.is_followed, least_share, scales(self._system, self._seeded(t_end)))
        # An absolute error in a logarithm is a relative one in the total.
        of_logs = np.full_like(logs, self._tolerance.relative)
        return np.append(np.maximum(self._tolerance.absolute * sizes, 1e-300), of_logs)

    def _stops(self, t_end: float) -> np.ndarray:
        """List the times at which the solver is restarted, and the end. Between two is a leg."""
        echoes = np.outer(self._lags, np.arange(1, _ECHOES + 1)).ravel()
        marks = landmarks(self._system, self._values, t_end)
        stops = np.unique([*echoes[(echoes > 0) & (echoes < t_end)], *marks, t_end])
        return stops[np.diff(stops, append=np.inf) > 1e-12 * t_end]

    def _longest_step(self, t_end: float) -> float:
        """Give the limit on a step: the shortest delay, and a radian of the fastest season."""
        limits = [math.inf, *self._lags[self._lags > 0]]
        if self._system.depends_on_time:
            limits += [t_end / _LEAST_STEPS, *(1 / frequencies(self._system, self._values))]
        return min(limits)

    def steps(self, t_end: float, opening: float = math.inf) -> Iterator[Step]:
        """Yield each step up to `t_end`, or raise `Stalled`.

        The first step of each leg is short, and no longer than `opening`.
        """
        self._time, self._point, self._opening = 0.0, self._coordinates.start, opening
        longest, self._atol = self._longest_step(t_end), self.resolution(t_end)
        counter, checked = count(1), 0.0
        for stop in self._stops(t_end):
            if self._system.parts(Switch):
                margin = min(2e-12 * t_end, (stop - self._time) / 4)
                self._leg_ends = (self._time + margin, stop - margin)
            for step in self._leg(stop, longest):
                if next(counter) % _PATIENCE == 0:
                    if step.time - checked < _PROGRESS * t_end:
                        raise Stalled(step.time)
                    checked = step.time
                yield step

    def _leg(self, stop: float, longest: float, retries: int = 0) -> Iterator[Step]:
        """Yield the steps up to `stop`, with a second try where one fails.

        A long trial step out of a trough may overflow. That stretch is tried in shorter ones.
        """
        while self._time < stop:
            try:
                yield from self._lsoda_steps(stop, longest)
            except Stalled as trial:
                end = min(trial.time, stop)
                if retries == _MAX_RETRIES or (stretch := end - self._time) <= 1e-11 * self._time:
                    raise
                yield from self._leg(end, stretch / 16, retries + 1)

    def _lsoda_steps(self, stop: float, longest: float) -> Iterator[Step]:
        """Start LSODA afresh at the present point, and yield its steps up to `stop`."""
        from scipy.integrate import LSODA  # slow to import

        span, state_of = stop - self._time, self._coordinates.state
        solver = LSODA(
            self._derivative,
            self._time,
            self._point,
            stop,
            first_step=min(max(1e-10 * span, 1e-13 * self._time), span, self._opening),
            max_step=longest,
            rtol=self._tolerance.relative,
            atol=self._atol,
        )

        def between(times: np.ndarray) -> Iterator[np.ndarray]:
            return map(state_of, map(solver.dense_output(), times))

        try:
            while solver.status == "running":
                with np.errstate(all="ignore"):
                    solver.step()
                    state = state_of(solver.y)
                if solver.status == "failed" or not np.isfinite(state).all():
                    raise Stalled(self._time)
                self._time, self._point = solver.t, solver.y
                if self._lags.any():
                    self._pieces.append(solver.dense_output())
                yield Step(solver.t, state, between)
        finally:
            _release(solver)


def _release(solver: Any) -> None:
    """Empty the work array of n² floats, to which SciPy 1.17 leaks a reference at each step.

    There is no public way to it, so where a later SciPy has moved it, nothing is done.
    """
    with suppress(AttributeError):
        solver._lsoda_solver._integrator.rwork.resize(0, refcheck=False)

"""One simulation of an invasion rate: its step, horizon and paths, and the rates that it gives.

Two time scales set the horizon. The infected *mix*: their shares, and the regime, forget where they
started. The uninfected *relax* to their stationary law. A run always waits for mixing. Relaxation
may take a lifetime where an infection takes days, so a slow background is first run alone, at a
step of its own, and many paths then sample its law in place of one long one.
"""

import math
from dataclasses import dataclass

import numpy as np

from epinoise.analysis.background import Background
from epinoise.analysis.delays import DelayedMatrix
from epinoise.analysis.exact_rate import Block
from epinoise.analysis.growth_runs import PARTS, Paths, run_paths
from epinoise.analysis.linearisation import uninfected
from epinoise.analysis.rate_equations import control_variate, logarithm_and_excess, rate_equations
from epinoise.analysis.recurrence import two_wells
from epinoise.engine.faults import HeldAtZero, ReachedZero
from epinoise.engine.grid import TimeGrid
from epinoise.engine.step_size import RATE_TIMES_STEP, resolving_step
from epinoise.flows.roles import has_noise_at_zero
from epinoise.ode.forcing import extreme_times, frequencies
from epinoise.ode.rates import delay_lags, fastest_rates, noise_rates, slow_events, sup_norm
from epinoise.symbolic.errors import ModelError, collected
from epinoise.symbolic.system import TIME, System

LANES = 64  # paths that the kernel takes at a time
# Budgets. They trade time against the standard error, which is reported whatever they are.
_PATHS, _MAX_PATHS = 256, 8192
_USUAL_STEPS = 20_000
_WORK = 1e8  # path-steps of a run of up to four states, up to which paths are added
_MAX_SETTLING = 1.5e9  # path-steps of the uninfected alone, for up to two states
# Lengths of a run, in mixing times: what we want, what the budget may cut that to, and the least
# to which a caller's t_end is raised. The fifth that is left out of the shortest still holds six.
_WANTED_TIMES, _BUDGET_TIMES, _LEAST_TIMES = 200, 100, 30
_RELAXATIONS = 10  # after which the uninfected have forgotten their start, to e^-10
_MAX_LOG = 250  # of the factor by which a population may grow: its square is still a float
_LEAST_DAMPING = 0.01  # of a frequency: an undamped oscillation still averages out over its cycles
_MAX_SAVES = 200  # in each part of a run, for a taper


@dataclass(frozen=True)
class Settings:
    """What the caller of `invasion_rate` chose; None leaves it to us."""

    t_end: float | None
    dt: float | None
    n_paths: int | None
    seed: int
    is_plain: bool  # keep the noise of ln X, whose mean is zero: the run then checks Itô's formula


def _relaxation(background: Background) -> tuple[float, float]:
    """Return the slowest rate at which the uninfected relax; inf if they rest.

    Also return how fast the logarithm of their size changes if they grow or shrink for ever, or 0.
    """
    system = uninfected(background.averaged)
    moving = tuple(x for x in system.states if background.drifts or x in background.varying)
    if not moving:
        return math.inf, 0.0
    roots = np.linalg.eigvals(DelayedMatrix.of(system, moving, background.values).at(0))
    variance = noise_rates(system, background.values).max()
    drift = 0.0
    if background.drifts:  # then their shares relax, at rates relative to the total's
        drift = abs(roots.real.max()) + variance / 2
        roots -= roots.real.max()
    speeds = np.maximum(np.abs(roots.real), _LEAST_DAMPING * np.abs(roots))
    is_neutral = speeds <= 1e-9 * speeds.max()
    slowest = speeds[~is_neutral].min(initial=math.inf)
    if is_neutral.any() and variance and not background.drifts:
        # Noise alone wears a total down: under dX = σ X dB, the mean of √X decays at σ²/8.
        slowest = min(slowest, variance / 8)
    return slowest, drift


def _mixing(block: Block) -> float:
    """Return the slowest rate at which a block's shares, or the events, forget their start."""
    background = block.background
    matrix = DelayedMatrix.of(background.averaged, block.states, background.values)
    speeds: list = [*slow_events(background.system, background.values), *1 / matrix.lags]
    if len(block.states) > 1:
        # The gap between the two top eigenvalues, and a rough share for the noise, which mixes too.
        roots = np.sort_complex(np.linalg.eigvals(matrix.at(0)))
        gap = roots[-1].real - roots[-2].real + np.nansum(block.matrices[1:] ** 2) / 4
        speeds.append(max(gap, _LEAST_DAMPING * sup_norm(roots)))
    return min((speed for speed in speeds if speed > 0), default=math.inf)


class Experiment:
    """The system to simulate for some blocks, with the `dt`, `t_end` and `n_paths` to begin with.

    `notes` gathers warnings, and `bias` bounds an error that no later run can show.
    """

    def __init__(self, blocks: list[Block], settings: Settings) -> None:
        self.blocks = blocks
        self.settings = settings
        self.background = background = blocks[0].background
        self.controls = list(map(control_variate, blocks))
        self.system, self._start = rate_equations(blocks, self.controls, settings.is_plain)
        self._values = self._start  # until each path gets a start of its own
        self._is_random = background.is_random(self.system, self._start)
        self._season = background.period if background.system.depends_on_time else None
        self._relaxation, drift = _relaxation(background)
        self.longest = _MAX_LOG / (drift or 1e-300)  # the horizon beyond which a run may overflow
        self.notes = two_wells(background) if self._is_random else []
        self.bias = 0.0
        own_dt = self._step(self.system)
        self.fastest = RATE_TIMES_STEP / own_dt  # the scale of the model's rates
        self.dt = settings.dt or own_dt
        self.t_end, self.n_paths = self._horizon_and_paths(own_dt)
        if not self.relaxes_in(self.t_end):
            self._settle()
            self.dt = settings.dt or min(own_dt, self._step(self.system))

    def relaxes_in(self, t_end: float) -> bool:
        """Do the uninfected forget their start within the first fifth of such a run?"""
        return self._relaxation * t_end / 5 >= _RELAXATIONS

    def _step(self, system: System) -> float:
        """Return a step for the rates of nine paths in ten, in every season, and for each delay."""
        times = self.background.times
        start = self._start
        values = {name: np.ravel(value)[:LANES] for name, value in self._values.items()}
        fastest = max(
            np.quantile(fastest_rates(system, system.with_past(values) | {TIME: time}), 0.9)
            for time in extreme_times(system, start, times) or [0.0]
        )
        lags = delay_lags(system, start)
        # Three periods hold each pulse whole, and a delay gets four steps at least.
        step = min([resolving_step(system, start, 3 * times[-1], fastest), *lags[lags > 0] / 4])
        return step if math.isfinite(step) else 1.0  # where nothing moves, any step will do

    def _horizon_and_paths(self, own_dt: float) -> tuple[float, int]:
        """Return a horizon that outlasts the mixing, and paths that make up for what it lacks."""
        mixing = min(map(_mixing, self.blocks))
        wanted = max(_WANTED_TIMES / min(mixing, self._relaxation), _USUAL_STEPS * own_dt / 2)
        # Without noise two paths will do, and so they can be longer.
        budget = _USUAL_STEPS * (1 if self._is_random else 10) * self.dt
        t_end = self.settings.t_end or min(wanted, max(_BUDGET_TIMES / mixing, budget))
        # Whoever chose it, a run must mix, if ten budgets allow. Each of its parts needs ten steps
        # and a whole season. It must leave room to be doubled before a population overflows.
        to_mix = min(_LEAST_TIMES / mixing, 10 * budget)
        season = math.tau / frequencies(self.system, self._start).min(initial=math.inf)
        t_end = min(max(t_end, to_mix, PARTS * max(10 * self.dt, season)), self.longest / 2)
        affordable = min(_MAX_PATHS, _WORK * self.dt / t_end / max(len(self.system.states) / 4, 1))
        n_paths = self.settings.n_paths or int(
            max(min(_PATHS * wanted / t_end, affordable), _PATHS)
        )
        return t_end, n_paths if self._is_random else 2

    def _paths(self, system: System, grid: TimeGrid, seed: int) -> Paths:
        """Simulate, and note if the scheme had to keep the uninfected from going negative."""
        with collected() as caught:
            paths = run_paths(system, self._values, grid, self.n_paths, seed, linear=True)
        # Square-root noise reaches zero by right, so that counts only if a noise does not vanish.
        unsigned = set(uninfected(system).states).difference(system.signed)
        is_pushed = any(has_noise_at_zero(system, x, [x]) for x in unsigned)
        faults = (HeldAtZero, ReachedZero) if is_pushed else HeldAtZero
        if any(isinstance(each, faults) for each in caught):
            self.notes.append(
                "In the simulation behind the invasion rate, an uninfected compartment would go "
                "below zero, and was kept from it. To take its equation as written, list it in "
                "signed."
            )
        return paths

    def _settle(self) -> None:
        """Start each path from where the uninfected alone get to, at a step of their own."""
        system = uninfected(self.background.system)
        own_dt = self._step(system)
        wanted = _RELAXATIONS / self._relaxation
        steps = _MAX_SETTLING / max(self.n_paths, LANES) / max(len(system.states) / 2, 1)
        # A fifth of their usual step, or what an eighth of the budget buys, but at most twice it.
        dt = min(max(own_dt / 5, 8 * wanted / steps), 2 * own_dt)
        span = min(wanted, steps * dt, self.longest / 2)
        # The scheme moves a steady state by (rate dt)²/12, and the run is too short to mend that.
        self.bias = (self._relaxation * dt) ** 2 / 12 * self.fastest
        if span < wanted / 2:
            self.notes.append(
                f"The uninfected need about t = {wanted:.3g} to settle, and were given {span:.3g}, "
                "so the invasion rate may depend on where they start. Lower n_paths to give "
                "them longer."
            )
        if self._season:  # the run that follows begins at t = 0 again
            span = math.ceil(span / self._season) * self._season
        steps = math.ceil(span / dt)
        grid = TimeGrid(span, span / steps, steps, steps)
        ends = self._paths(system, grid, self.settings.seed + 1)
        self._values = self._start | {state: ends[state.name][:, -1] for state in system.states}

    def run(self, dt: float, t_end: float, seed: int, is_coarse: bool) -> np.ndarray:
        """Simulate at a step of about `dt`, or at exactly twice that if `is_coarse`.

        Returns each path's growth rate and then its average of the control variate. Each of the two
        is (block, window, path), where the windows are the settled run and its two halves.

        A plain average over part of a cycle is off by about 1/t_end. So each part of the run holds
        whole seasons. Where that cannot be, or the cycle may be the model's own, the average is
        weighted by sin⁴, which makes the phase at the ends of a window not matter.
        """
        part = t_end / PARTS
        season = self._season
        is_tapered = not self._is_random or (self.system.depends_on_time and not season)
        if season and season < 1.5 * part:
            part = round(part / season) * season
        elif season:
            is_tapered = True
        saves = min(_MAX_SAVES, max(int(part / dt / 2), 1)) if is_tapered else 1
        interval = part / saves
        stride = math.ceil(interval / dt / 2 - 1e-9) * (1 if is_coarse else 2)
        grid = TimeGrid(PARTS * part, interval / stride, PARTS * saves * stride, stride)
        paths = self._paths(self.system, grid, seed)
        integrals = np.stack([logarithm_and_excess(block, paths) for block in self.blocks], axis=1)
        rates = np.diff(integrals)[..., 2 * saves :] / interval
        if not np.isfinite(rates).all():
            raise ModelError("The infected died out or overflowed.")
        means = []
        for window in (rates, *np.split(rates, 2, axis=-1)):
            places = (np.arange(window.shape[-1]) + 0.5) / window.shape[-1]
            means.append(np.average(window, -1, np.sin(np.pi * places) ** (4 * is_tapered)))
        return np.stack(means, axis=2)

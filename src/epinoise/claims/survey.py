"""A cheap look at many cases of a claim, which finds the ones that may fail.

Nothing here confirms a failure. The cases are chosen as in an evolution strategy: half are drawn
from all over the ranges, and three more generations near those that came closest to failing. The
budgets below trade the time of a check against the chance of missing a narrow region.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from epinoise.claims.cases import Cases
from epinoise.claims.evidence import Reading
from epinoise.claims.long_runs import Effort
from epinoise.claims.outbreaks import is_noisy
from epinoise.claims.sampling import first_points, points_near
from epinoise.claims.shrink import shrink
from epinoise.claims.space import Space
from epinoise.claims.trial import Trial
from epinoise.symbolic.system import NamedValues

_STEP = 0.1  # times the fastest rate
_PATHS = 8
_LENGTHS = (1600, 3200, 6400, 12_800, 25_600, 51_200)  # in steps; cases of one length run together
STEPS_PER_CASE = 3000  # on average, which is the budget of a screen
_GENERATIONS = (0.5, 0.2, 0.15, 0.15)  # the shares of the cases
_PLENTY = 8  # times as many cases, where each costs only a formula
_SHRINK_TRIALS = 32  # in a pass of shrinking, where each takes a run or a quadrature
_PLAIN_SCORE = 0.2  # a failure that scores this much is plain enough to be confirmed


def _fewer(n_cases: int, divisor: int) -> int:
    """Cut down a number of cases that are costly, but not below 32."""
    return max(n_cases // divisor, min(n_cases, 32))


@dataclass(frozen=True)
class Survey:
    """The ways to screen the cases of one claim."""

    space: Space
    trial: Trial
    seeds: Iterator[int]  # a fresh one for each run
    tick: Callable[[], object]  # is called after each generation, for a progress bar

    def screen(
        self, cases: Cases, budget: float = math.inf, n_paths: int = _PATHS, stretch: int = 1
    ) -> Reading:
        """Judge cases exactly, or else by short runs that take at most `budget` steps in all.

        The cases that the budget leaves out, mostly slow ones, stay unknown. `stretch` multiplies
        the length of each run.
        """
        if self.trial.is_exact:
            return self.trial.exact(cases)
        if not is_noisy(cases).any():
            n_paths, budget = 1, budget * n_paths
        needed = self.trial.steps_needed(cases, _STEP, is_screen=True)
        lengths = np.append(_LENGTHS, np.inf)[np.searchsorted(_LENGTHS, needed)]
        # Long cases get their turn too, if less often.
        order = np.argsort(lengths * self.space.random.random(len(cases)))
        lengths[order[np.cumsum(lengths[order]) > budget]] = np.inf
        reading = Reading.unknown(len(cases))
        for length in _LENGTHS:
            if len(chosen := np.flatnonzero(lengths == length)):
                effort = Effort(length * stretch, n_paths, next(self.seeds), _STEP)
                reading.put(chosen, self.trial.simulated(cases.part(chosen), effort, self.seeds))
        return reading

    def run(self, n_cases: int) -> tuple[Cases, Reading]:
        """Screen about `n_cases` cases, or more or fewer by what each costs.

        Returns the distinct cases, and their reading. There may be none.
        """
        space, trial = self.space, self.trial
        if space.is_costly:
            n_cases = _fewer(n_cases, 16)
        plenty = n_cases
        if not space.is_slow:
            plenty *= _PLENTY // 2 if space.needs_equilibria else _PLENTY
        if trial.is_quick:
            if space.is_slow:
                n_cases = _fewer(n_cases, 16)
            elif trial.is_simulated:
                n_cases = plenty
        elif trial.is_exact:  # a quadrature or an analysis for each case
            is_slow = space.model.system.depends_on_time or space.family.is_one_by_one
            n_cases = _fewer(n_cases, 16 if is_slow else 8)
        leads = np.empty((0, len(space.axes)))
        if trial.is_about_rates and not trial.is_quick and not space.family.is_one_by_one:
            # A cheap first search by an approximate rate places about an eighth of the cases.
            cube, rough = self._evolve(plenty, partial(trial.exact, is_rough=True), leads)
            failing = np.argsort(-rough.score)[: min(rough.fails.sum(), n_cases)]
            leads = cube[failing[:: max(8 * len(failing) // n_cases, 1)]]

        def measure(cases: Cases) -> Reading:
            return self.screen(cases, max(len(cases) * STEPS_PER_CASE, _LENGTHS[-1]))

        cube, reading = self._evolve(n_cases, measure, leads)
        distinct = np.sort(np.unique(cube, axis=0, return_index=True)[1])
        return space.cases(cube[distinct]), reading.part(distinct)

    def _evolve(
        self, n_cases: int, measure: Callable[[Cases], Reading], leads: np.ndarray
    ) -> tuple[np.ndarray, Reading]:
        """Measure each generation of points. The `leads` are points that join the first."""
        cube, merits, reading = leads[:0], np.empty((3, 0)), Reading.unknown(0)
        for share in _GENERATIONS:
            count = max(round(share * n_cases), 1)
            if len(cube):
                parents = np.argsort(-merits, kind="stable")[:, : max(count // 32, 1)]
                fresh = points_near(self.space, cube[parents.ravel()], count)
            else:
                fresh = np.vstack([leads, first_points(self.space, max(count - len(leads), 1))])
            if len(fresh):
                cases = self.space.cases(fresh)
                found = measure(cases)
                cube = np.vstack([cube, fresh])
                merits = np.hstack([merits, self._merits(cases, found)])
                reading = Reading(*map(np.append, reading, found))
            elif not len(cube):
                break
            self.tick()
        return cube, reading

    def _merits(self, cases: Cases, reading: Reading) -> np.ndarray:
        """Rate how promising each case is in three ways, as (way, case). Each way gets offspring.

        The score alone would lead to a tie, such as R0 = 1. The second way takes the margin
        relative to the two sides. For a rate it takes the margin relative to the two effects that
        make the rate, that of the drift and that of the noise; and then the third way asks how far
        the noise alone pushes the rate toward failing.
        """
        value, limit, stderr = reading[:3]
        margin = reading.excess - stderr
        relative = by_noise = margin / (np.abs(value) + np.abs(limit) + 1e-300)
        if self.trial.is_about_rates:
            plain = cases.plain_rate
            shift = value - plain
            relative = margin / (np.abs(plain - limit) + np.abs(shift) + stderr + 1e-300)
            side = np.sign(reading.excess * (value - limit))
            by_noise = (side * shift - 2 * stderr + margin / 10) / reading.scale
        return np.nan_to_num([reading.score, relative, by_noise], nan=-np.inf)

    def shrunk(self, point: NamedValues, score: float) -> dict[str, float]:
        """Simplify a failing point. It must keep half its `score`, or no run could confirm it."""
        space, trial, least = self.space, self.trial, min(score / 2, _PLAIN_SCORE)

        def roughly_fails(cases: Cases) -> np.ndarray:
            return trial.exact(cases, is_rough=True).score >= least

        # An approximate rate that sees this failure can sort out the proposals.
        is_guided = (
            trial.is_about_rates and not trial.is_quick and roughly_fails(space.case(point))[0]
        )

        def first_to_fail(cases: Cases) -> int | None:
            chosen = np.flatnonzero(space.room(cases) > 0)
            if len(chosen) and is_guided:
                chosen = chosen[roughly_fails(cases.part(chosen))]
            if not len(chosen):
                return None
            if not trial.is_quick and len(chosen) > _SHRINK_TRIALS:
                # Take them evenly from the simplest to those that change the point least.
                chosen = chosen[np.linspace(0, len(chosen) - 1, _SHRINK_TRIALS, dtype=int)]
            budget = 2 * _SHRINK_TRIALS * STEPS_PER_CASE
            reading = self.screen(cases.part(chosen), budget, 2 * _PATHS)
            # One standard error more than a failure needs, since this is the best of many tries.
            fails = reading.fails & (reading.score >= least) & (reading.excess > 6 * reading.stderr)
            return chosen[fails.argmax()] if fails.any() else None

        return shrink(space, point, first_to_fail)

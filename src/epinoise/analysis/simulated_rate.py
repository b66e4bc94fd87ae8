"""A simulated invasion rate, refined until neither the step nor the horizon moves it.

A run (see `rate_experiment`) is held against one at twice the step, and its second half against
its first. Whichever moves the rate is refined, within a budget. What is left of both differences is
added to the standard error, and gets a warning if it is large.
"""

import math
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from epinoise.analysis.exact_rate import Block
from epinoise.analysis.growth_runs import standard_error
from epinoise.analysis.rate_experiment import LANES, Experiment, Settings
from epinoise.analysis.recurrence import require_long_run
from epinoise.analysis.statistics import Estimate
from epinoise.symbolic.errors import ModelError, warn

_MAX_REFINEMENT = 16  # times the work of the first run
_CHEAP = 2e6  # path-steps; a first run counts as this much work at least
_MISSED = 3  # standard errors by which a run may miss a known mean
_SIGNIFICANT = 3.5  # standard errors, which chance exceeds once in 2000 comparisons
# Shares of the rate by which the step and the horizon may still move it without a warning.
_STEP_TOLERANCE, _HORIZON_TOLERANCE = 0.02, 0.002
_MAX_SKEW = 3  # of the paths' rates; beyond it a standard error says little
_ROUGH = 0.02  # of the rate; with a smaller standard error, bursts are not worth a warning


class _Shift(NamedTuple):
    """How a rate moved between two runs, or between the halves of one."""

    size: float
    stderr: float

    @property
    def bias(self) -> float:
        """Half of what sampling does not explain: the bias left in the finer or longer run."""
        return math.sqrt(max(self.size**2 - self.stderr**2, 0)) / 2

    def exceeds(self, tolerance: float) -> bool:
        """Is it beyond both chance and the tolerance?"""
        return abs(self.size) > max(_SIGNIFICANT * self.stderr, tolerance)


def _coarse_and_fine(
    experiment: Experiment, dt: float, t_end: float, seeds: Iterator[int]
) -> list[np.ndarray]:
    """Return the rates of two runs, each as (block, window, path), less their control variates.

    A control variate is used where the fine run misses its mean by more than chance, or where it
    halves the error. A plain simulation is meant as an independent check, and skips the latter.
    """
    runs = [experiment.run(dt, t_end, next(seeds), is_coarse) for is_coarse in (True, False)]
    rates, excess = runs[-1][:, :, 0]
    is_used = np.abs(excess.mean(axis=-1)) > _MISSED * standard_error(excess)
    if not experiment.settings.is_plain:
        is_used |= 2 * standard_error(rates - excess) < standard_error(rates)
    return [rates - excess * is_used[:, None, None] for rates, excess in runs]


def _doubts(experiment: Experiment, windows: np.ndarray, block: int, t_end: float) -> Iterator[str]:
    """Yield a warning for each sign that the paths are no fair sample of one long run."""
    rates, *halves = windows
    size = abs(rates.mean())
    stderr = standard_error(rates)
    if stderr > max(experiment.fastest, size / 4):
        raise ModelError(
            "The invasion rate could not be measured: the paths differ by more than any rate "
            "of the model. It may have no long run, or tails too heavy for a finite rate."
        )
    if len(rates) < LANES or np.ptp(rates) < 1e-3 * experiment.fastest:
        return  # too few paths to tell, or they all but agree
    # In one long run, a path's two halves are independent, and their rank correlation is near 0.
    # A slow background is sampled across the paths, so there they differ by design.
    ranks = np.argsort(halves).argsort()
    if experiment.relaxes_in(t_end) and np.corrcoef(*ranks)[0, 1] > 0.5:
        yield (
            f"The model may have no one long run: by t = {t_end:g} each path still has a rate "
            "of its own, and the invasion rate is only their mean. Look at simulated paths."
        )
    scores = (rates - rates.mean()) / rates.std()
    # Skew is a worry where the rate follows something whose mean no control variate could fix.
    is_skewed = experiment.controls[block] is None and abs(np.mean(scores**3)) > _MAX_SKEW
    is_one_path = np.max(scores**2) > len(rates) / 2  # it holds over half of the variance
    if (is_skewed or is_one_path) and stderr > _ROUGH * size:
        yield (
            "Rare bursts on a few paths carry the invasion rate, so it may be much further off "
            "than its error says, or infinite. Raise n_paths or t_end, and see if it moves."
        )


def simulated_rate(blocks: list[Block], settings: Settings) -> Estimate:
    """Return the largest growth rate of the blocks, with an error that covers step and horizon."""
    for block in blocks:
        require_long_run(block)
    experiment = Experiment(blocks, settings)
    dt, t_end, notes = experiment.dt, experiment.t_end, experiment.notes
    seeds = count(settings.seed + 2)  # the one before is for settling
    max_steps = _MAX_REFINEMENT * max(t_end / dt, _CHEAP / max(experiment.n_paths, LANES))
    while True:
        is_last = 2 * t_end / dt > max_steps
        try:
            coarse, fine = _coarse_and_fine(experiment, dt, t_end, seeds)
        except ModelError:
            if is_last:
                raise ModelError(
                    f"The invasion rate could not be measured: even with dt = {dt:g} the "
                    "linearised model blows up or is undefined. The disease-free state may have "
                    "tails so heavy that the rate is not finite, or die out itself."
                ) from None
            dt /= 2
            continue
        top = fine[:, 0].mean(axis=1).argmax()
        rates, first, second = fine[top]
        rough = coarse[top, 0]
        value = float(rates.mean())
        stderr = standard_error(rates)
        by_step = _Shift(rough.mean() - value, math.hypot(stderr, standard_error(rough)))
        by_horizon = _Shift(np.mean(second - first), standard_error(second - first))
        # Without noise every shift is significant. Four digits are enough, or less near 0.
        tolerance = 1e-4 * abs(value) + 1e-6 * experiment.fastest
        is_coarse = by_step.exceeds(tolerance)
        is_short = by_horizon.exceeds(tolerance)
        lengthen = is_short and 2 * t_end <= experiment.longest
        if is_last or not (is_coarse or lengthen):
            break
        if is_coarse and (not lengthen or abs(by_step.size) > abs(by_horizon.size)):
            dt /= 2
        else:
            t_end *= 2
    if is_coarse and by_step.exceeds(_STEP_TOLERANCE * abs(value)):
        notes.append(
            f"The invasion rate still moves by {abs(by_step.size):.2g} when the step is halved to "
            f"{dt:g}. Pass a smaller dt."
        )
    if is_short and by_horizon.exceeds(_HORIZON_TOLERANCE * abs(value)):
        notes.append(
            f"The invasion rate has not settled: it moves by {by_horizon.size:.2g} between the "
            f"halves of a run to t = {t_end:g}. Pass a larger t_end; if that does not help, the "
            "disease-free model has no long-run behaviour."
        )
    notes += _doubts(experiment, fine[top], top, t_end)
    for note in dict.fromkeys(notes):
        warn(note)
    error = math.hypot(stderr, by_step.bias, by_horizon.bias, experiment.bias)
    return Estimate(value, error, experiment.n_paths)

"""What a finite run shows of the long run, and what it may hide.

A theorem speaks of t → ∞. A run can look settled and not be: it may wait in a trough for the next
outbreak, hold a rare strain that will take over, or miss the rare values that carry a mean. The
tests here tell such runs. Their thresholds are judgements: a test that fires too often only leaves
cases undecided, while one that fires too seldom may call a true theorem false.

Series are (case, path, save), and `logs` are the logarithms of one population over a whole run,
which has a save at its start and equally many in each of its `PARTS`.
"""

import numpy as np

from epinoise.analysis.growth_runs import PARTS, standard_error

_TROUGH = 14  # the logarithm of a million: how far below its peak a population counts as low
_MANY_PATHS = 0.15  # so many in a trough, or still up in a decline, are no exception
_MAX_TAIL = 0.2  # of a mean; if the top hundredth of the values carry more, unseen ones may too
_HIDDEN = 100  # times a heavy-tailed mean: what we allow that its unseen values add to it
_LEAST_RISE = 1e-3  # of a logarithm; less is the tail of an approach to rest
_ANY_DISTANCE = 1e30  # stands for infinity, in arithmetic that must stay finite
TOLERANCE = 1e-3  # of its usual size, within which an expression has reached a limit


def _marks(logs: np.ndarray) -> np.ndarray:
    """Take the start, the middle and the end of the settled run, as (mark, case, path)."""
    return np.moveaxis(logs, -1, 0)[:: logs.shape[-1] // PARTS][2::4]


def changes_by_half(logs: np.ndarray, to_zero: float) -> np.ndarray:
    """Return the change in each half of the settled run, as (half, case, path).

    A half at whose end the population is 0 counts as the change `to_zero`.
    """
    marks = _marks(logs)
    return np.where(np.isneginf(marks[1:]), to_zero, np.diff(marks, axis=0))


def in_a_trough(logs: np.ndarray) -> np.ndarray:
    """By case: is a population far down on many paths, and not plainly dying out?

    A run that waits for the next outbreak says nothing of a mean. A path is far down if it is low
    for most of the last half. A population is dying if nearly all paths end low, and it falls by
    over two standard errors in each half.
    """
    peak = np.fmax.reduce(logs, axis=(1, 2), keepdims=True)
    is_low = logs[..., logs.shape[-1] // PARTS * 6 :] < peak - _TROUGH
    changes = changes_by_half(logs, -_TROUGH)
    falls = (changes.mean(axis=-1) + 2 * standard_error(changes, ddof=0) < 0).all(axis=0)
    is_dying = falls & (is_low[..., -1].mean(axis=1) > 1 - _MANY_PATHS)
    return ((is_low.mean(axis=-1) > 0.5).mean(axis=1) > _MANY_PATHS) & ~is_dying


def is_invading(logs: np.ndarray, rare: float) -> np.ndarray:
    """By case: does a population that is below `rare` after the first fifth of a run still rise?

    The others may then look settled, at a state that it will one day overturn.
    """
    first, _, last = _marks(logs)
    rises = np.nan_to_num(last - first, posinf=0, neginf=0)
    margin = 3 * standard_error(rises, ddof=0) + _LEAST_RISE
    return (np.median(first, axis=1) < np.log(rare)) & (rises.mean(axis=1) > margin)


def summarised(kind: str, series: np.ndarray, usual: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the statistic "trend", "mean", "limsup" or "liminf" of a settled series.

    It comes first in the tuple, as (half of the run, case, path). For all but a trend there follows
    what a far longer run might add to it, and for a limit its tolerance, each as (1, case, 1).
    `usual` is the series' value at the model's initial state, by case.

    A trend is the change of the mean logarithm between the halves. It is bounded by a tanh, so
    that a longer run gives the same, and is -1 for a path that has reached 0.
    """
    halves = np.array(np.split(series, 2, axis=-1))
    if kind == "trend":
        early, late = np.log(np.abs(halves) + 1e-300).mean(axis=-1)
        return (np.array([np.where(series[..., -1] == 0, -1, np.tanh(late - early))] * 2),)
    sizes = np.abs(series).reshape(len(series), -1)
    if kind == "mean":
        few = max(sizes.shape[1] // 100, 1)
        tail = np.partition(sizes, -few)[:, -few:].sum(axis=1) / (sizes.sum(axis=1) + 1e-300)
        unseen = np.where(tail < _MAX_TAIL, 0, _HIDDEN * series.mean(axis=(1, 2)))
        return halves.mean(axis=-1), unseen[None, :, None]
    tolerance = TOLERANCE * np.fmax(np.median(sizes, axis=1), np.abs(usual))
    # A path still moves if its range in the second half is over the tolerance, or is over half of
    # that in the first and more than rounding.
    before, covered = np.ptp(halves, axis=-1).mean(axis=-1)
    is_moving = covered > np.clip(before / 2, 1e-6 * tolerance, tolerance)
    # It may then one day go much further: a limsup is never seen from below.
    sign = 1 if kind == "limsup" else -1
    unseen = np.where(is_moving, sign * _ANY_DISTANCE, 0)
    return sign * (sign * halves).max(axis=-1), unseen[None, :, None], tolerance[None, :, None]

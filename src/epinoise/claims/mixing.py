"""What a finite run shows of the long run, and what it may hide."""

import numpy as np

_TROUGH = 14  # the logarithm of a million: how far below its peak a population counts as low
_MAX_TAIL = 0.2  # of a mean; if the top hundredth of the values carry more, unseen ones may too
_HIDDEN = 100  # times a heavy-tailed mean
_LEAST_RISE = 1e-3  # of a logarithm; less is the tail of an approach to rest
_ANY_DISTANCE = 1e30
TOLERANCE = 1e-3  # of its usual size, within which an expression has reached a limit
Summary = tuple[np.ndarray, np.ndarray | None, np.ndarray | None]


def in_a_trough(logs: np.ndarray) -> np.ndarray:
    """By case: is a population far down on many paths, and not plainly dying out?

    `logs` is (case, path, save). A run that waits for the next burst says nothing of a mean.
    """
    count = logs.shape[-1] - 1
    early, middle, last = (logs[..., count * tenths // 10] for tenths in (2, 6, 10))
    peak = np.fmax.reduce(logs, axis=(1, 2), keepdims=True)
    is_low = logs[..., count * 6 // 10 :] < peak - _TROUGH
    falls = np.where(np.isneginf([middle, last]), -_TROUGH, [middle - early, last - middle])
    margins = 2 * falls.std(axis=-1) / np.sqrt(falls.shape[-1])
    is_dying = (falls.mean(axis=-1) + margins < 0).all(axis=0) & (
        is_low[..., -1].mean(axis=1) > 0.85
    )
    return ((is_low.mean(axis=-1) > 0.5).mean(axis=1) > 0.15) & ~is_dying


def is_invading(logs: np.ndarray, rare: float) -> np.ndarray:
    """By case: does a population that is below `rare` after the first fifth of a run still rise?

    The others may then look settled, at a state that it will one day overturn.
    """
    first, last = logs[..., (logs.shape[-1] - 1) // 5], logs[..., -1]
    rises = np.nan_to_num(last - first, nan=0, posinf=0, neginf=0)
    margin = 3 * rises.std(axis=1) / np.sqrt(rises.shape[1]) + _LEAST_RISE
    return (np.median(first, axis=1) < np.log(rare)) & (rises.mean(axis=1) > margin)


def summarised(kind: str, series: np.ndarray, usual: np.ndarray) -> Summary:
    """A statistic of a settled (case, path, save) series, as (half of the run, case, path).

    Then what a far longer run might add to it, and the tolerance of a limit. `usual` is its value
    at the model's initial state.
    """
    halves = np.array(np.split(series, 2, axis=-1))
    if kind == "trend":  # of the logarithm, bounded so that a longer run gives the same
        early, late = np.log(np.abs(halves) + 1e-300).mean(axis=-1)
        return np.array([np.where(series[..., -1] == 0, -1, np.tanh(late - early))] * 2), None, None
    sizes = np.abs(series).reshape(len(series), -1)
    if kind == "mean":
        few = max(sizes.shape[1] // 100, 1)
        tail = np.partition(sizes, -few)[:, -few:].sum(axis=1) / (sizes.sum(axis=1) + 1e-300)
        unseen = np.where(tail < _MAX_TAIL, 0, _HIDDEN * series.mean(axis=(1, 2)))
        return halves.mean(axis=-1), unseen[None, :, None], None
    tolerance = TOLERANCE * np.fmax(np.median(sizes, axis=1), np.abs(usual))
    before, covered = np.ptp(halves, axis=-1).mean(axis=-1)
    is_moving = covered > np.clip(before / 2, 1e-6 * tolerance, tolerance)
    # A path that still moves may one day go much further: a limsup is never seen from below.
    sign = 1 if kind == "limsup" else -1
    unseen = np.where(is_moving, sign * _ANY_DISTANCE, 0)
    extremes = sign * (sign * halves).max(axis=-1)
    return extremes, unseen[None, :, None], tolerance[None, :, None]

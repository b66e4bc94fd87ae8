"""A counterexample in round numbers, as near the model's own values as will still fail."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from epinoise.claims.space import Space

_PASSES = 8
_PROPOSALS = 1500  # in a pass
_MAX_DIGITS = 7
Point = dict[str, float]
# Given cases in order of preference, the position of the first that still fails; or None.
Test = Callable[[pd.DataFrame], int | None]


def _rounded(values: np.ndarray, digits: np.ndarray | int) -> np.ndarray:
    power = np.floor(np.log10(np.where(values == 0, 1, np.abs(values)))) - digits + 1
    whole = np.round(values / 10.0**power)
    # Dividing by a power of ten gives the very float that the decimal is read as.
    return np.where(power < 0, whole / 10.0**-power, whole * 10.0**power)


def _costs(points: np.ndarray, own: np.ndarray) -> np.ndarray:
    """A value of the model's costs nothing; another costs its digits, and a little for distance."""
    digits = 1 + sum(_rounded(points, count) != points for count in range(1, _MAX_DIGITS))
    distance = np.nan_to_num(np.abs(np.log(np.abs(points / own))), nan=0, posinf=3)
    return np.where(points == own, 0, 0.5 + digits**1.5 + 0.1 * distance).sum(axis=-1)


def _proposals(point: np.ndarray, own: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Some values go to the model's, some toward it, and others shift to make up for that."""
    shape = (_PROPOSALS, len(point))
    boldness = 10 ** random.uniform(-1.2, 0, (_PROPOSALS, 1))
    pull = np.nan_to_num(np.log(own / point), nan=0, posinf=0, neginf=0) * random.random(shape)
    shifted = point * np.exp(
        boldness * (pull * random.random((_PROPOSALS, 1)) + 0.3 * random.normal(size=shape))
    )
    digits = np.minimum(random.integers(1, 5, shape), random.integers(1, 5, (_PROPOSALS, 1)))
    plain = _rounded(np.where(random.random(shape) < 0.5, point, shifted), digits)
    is_settled = (point == own) & (random.random(shape) < 0.9)
    is_kept = (_rounded(point, 2) == point) & (random.random(shape) > boldness)
    goes_home = np.isfinite(own) & (random.random(shape) < 0.6 * boldness)
    return np.where(goes_home | is_settled, own, np.where(is_kept, point, plain))


def shrink(space: Space, found: Point, first_to_fail: Test) -> Point:
    """At the edge of a hypothesis no value can move alone, so many move at once."""
    point = np.array([found[name] for name in space.names])
    own = np.array([space.own[name] for name in space.names], float)
    low, high = np.array([space.ranges[name] for name in space.names]).reshape(-1, 2).T
    idle = 0
    for _ in range(_PASSES + len(point) // 2):
        singles = np.where(np.eye(len(point), dtype=bool) & np.isfinite(own), own, point)
        points = np.vstack([own, singles, _proposals(point, own, space.random)])
        points = np.unique(points[((low <= points) & (points <= high)).all(axis=1)], axis=0)
        costs = _costs(points, own)
        points = points[np.argsort(costs, kind="stable")][: (costs < _costs(point, own)).sum()]
        frame = space.completed(pd.DataFrame(points, columns=space.names))
        if len(points) and (best := first_to_fail(frame)) is not None:
            point, idle = points[best], 0
        elif (idle := idle + 1) == 2:
            break
    values = space.completed(pd.DataFrame([point], columns=space.names)).iloc[0]
    return {str(name): float(value) for name, value in values.items()}

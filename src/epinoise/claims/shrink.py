"""A counterexample in round numbers, as near the model's own values as will still fail.

A reader should be able to check it by hand, and to see which values matter. So each point has a
cost, for its digits and for its distance from the model. Each pass proposes many cheaper points,
and moves to the cheapest that still fails.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from epinoise.claims.cases import Cases
from epinoise.claims.space import Space
from epinoise.symbolic.system import NamedValues

# These budgets, and the shares in `_proposals`, bear only on how plain a counterexample gets and
# how long that takes. It is confirmed afterwards.
_PASSES = 8  # and one more for every two values
_PROPOSALS = 1500  # in a pass
_MAX_DIGITS = 7  # more digits than this cost no more


def _rounded(values: np.ndarray, digits: np.ndarray | int) -> np.ndarray:
    """Round to so many significant digits."""
    power = np.floor(np.log10(np.where(values == 0, 1, np.abs(values)))) - digits + 1
    whole = np.round(values / 10.0**power)
    # Dividing by a power of ten gives the very float that the decimal is read as.
    return np.where(power < 0, whole / 10.0**-power, whole * 10.0**power)


def _costs(points: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Price each point: the model's own value is free, and another costs more for each digit.

    Its distance from the model's value, in the logarithm, adds a little.
    """
    digits = 1 + sum(_rounded(points, count) != points for count in range(1, _MAX_DIGITS))
    distance = np.nan_to_num(np.abs(np.log(np.abs(points / own))), posinf=3)
    return np.where(points == own, 0, 0.5 + digits**1.5 + 0.1 * distance).sum(axis=-1)


def _proposals(point: np.ndarray, own: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Propose points in which some values are the model's, and others shift to make up for that.

    At the edge of a hypothesis no value can move alone, so many move at once. Each proposal has its
    own step size. A value that is already the model's, or has two digits, mostly stays.
    """
    shape, each = (_PROPOSALS, len(point)), (_PROPOSALS, 1)
    step = 10 ** random.uniform(-1.2, 0, each)
    pull = np.nan_to_num(np.log(own / point), posinf=0, neginf=0) * random.random(shape)
    shifted = point * np.exp(step * (pull * random.random(each) + 0.3 * random.normal(size=shape)))
    digits = np.minimum(random.integers(1, 5, shape), random.integers(1, 5, each))
    rounded = _rounded(np.where(random.random(shape) < 0.5, point, shifted), digits)
    stays_own = (point == own) & (random.random(shape) < 0.9)
    stays_round = (_rounded(point, 2) == point) & (random.random(shape) > step)
    becomes_own = np.isfinite(own) & (random.random(shape) < 0.6 * step)
    return np.select([becomes_own | stays_own, stays_round], [own, point], rounded)


def shrink(
    space: Space, found: NamedValues, first_to_fail: Callable[[Cases], int | None]
) -> dict[str, float]:
    """Simplify a failing point within the ranges, until two passes in a row bring nothing.

    `first_to_fail` gets cases in order of preference, and gives the position of the first that
    still fails, or None. The result lacks the values that the hypothesis gives.
    """
    point = np.array([found[name] for name in space.axes])
    own = np.array([*space.own.values()], float)  # NaN for a constant, which the model lacks
    low, high = np.reshape([*space.axes.values()], (-1, 2)).T
    idle = 0
    for _ in range(_PASSES + len(point) // 2):
        singles = np.where(np.diag(np.isfinite(own)), own, point)  # each puts one value back
        points = np.vstack([own, singles, _proposals(point, own, space.random)])
        points = np.unique(points[((low <= points) & (points <= high)).all(axis=1)], axis=0)
        costs = _costs(points, own)
        points = points[np.argsort(costs, kind="stable")][: (costs < _costs(point, own)).sum()]
        cases = space.completed(pd.DataFrame(points, columns=list(space.axes)))
        if len(points) and (best := first_to_fail(cases)) is not None:
            point, idle = points[best], 0
        elif (idle := idle + 1) == 2:
            break
    return dict(zip(space.axes, point, strict=True))

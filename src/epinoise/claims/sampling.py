"""Points that meet a claim's hypothesis, many of them close to its edge.

A hypothesis that is slightly too weak fails only near its edge, which even draws seldom reach.
Points are rows of an array, in the unit cube of a `Space`. The sizes of batches and steps trade
the time of a search against how small a region it can find.
"""

import numpy as np

from epinoise.claims.space import Space

_CLIMBS = 12  # generations toward a hypothesis that few draws meet
_BISECTIONS = 8  # which find an edge to 1/256 of the way


def first_points(space: Space, count: int) -> np.ndarray:
    """Find up to `count` points from all over the ranges. There may be none.

    If less than an eighth of that many draws meet the hypothesis, the twentieth that come nearest
    are kept and mutated, again and again.
    """
    batch = max(count, 32) if space.is_slow else max(min(4 * count, 16_000), 512)
    cube = space.drawn(batch)
    room = space.room_at(cube)
    for _ in range(_CLIMBS):
        n_inside = (room > 0).sum()
        if n_inside >= max(count // 8, 1):
            break
        best = np.argsort(-room)[: max(batch // 20, n_inside)]
        fresh = np.vstack([_mutated(space, cube[best], batch // 2), space.drawn(batch // 2)])
        cube, room = np.vstack([cube[best], fresh]), np.append(room[best], space.room_at(fresh))
    inside = cube[room > 0]
    if 0 < len(inside) < count:
        inside = np.vstack([inside, _neighbours(space, inside, 3 * count)])
    return _toward_edges(space, inside[:count])


def points_near(space: Space, cube: np.ndarray, count: int) -> np.ndarray:
    """Find up to `count` points around the given ones."""
    return _toward_edges(space, _neighbours(space, cube, 2 * count)[:count])


def _mutated(space: Space, cube: np.ndarray, count: int) -> np.ndarray:
    """Move random copies of the points along some of their axes, by 2% to 60% of the range."""
    random = space.random
    parents = cube[random.integers(len(cube), size=count)]
    is_moved = random.random(parents.shape) < random.uniform(0.15, 0.7, (count, 1))
    reach = 10 ** random.uniform(-1.7, -0.2, (count, 1))
    return np.clip(parents + is_moved * reach * random.normal(size=parents.shape), 0, 1)


def _neighbours(space: Space, cube: np.ndarray, count: int) -> np.ndarray:
    """Make `count` mutations, and keep those that meet the hypothesis."""
    moved = _mutated(space, cube, count)
    return moved[space.room_at(moved) > 0]


def _toward_edges(space: Space, inside: np.ndarray) -> np.ndarray:
    """Send half of the points to an edge of the hypothesis, and half of those on to a corner.

    Each heads for the ends of about two of its ranges. If it would leave the hypothesis on the
    way, bisection finds where. The array is changed in place.
    """
    random = space.random
    for stride in (2, 4) if space.conditions and space.axes else ():
        starts = inside[::stride]
        is_moved = random.random(starts.shape) < 2 / len(space.axes)
        ends = np.where(is_moved, random.integers(2, size=starts.shape), starts)
        crosses = np.flatnonzero(space.room_at(ends) <= 0)
        starts, way = starts[crosses], (ends - starts)[crosses]
        share = np.zeros((len(crosses), 1))  # of the way, as far as it is known to be inside
        for halving in range(1, _BISECTIONS + 1) if len(crosses) else ():
            further = share + 0.5**halving
            share = np.where(space.room_at(starts + further * way)[:, None] > 0, further, share)
        # At the edge itself there is a tie, which decides nothing. So go back by 0.3% to 30%.
        share *= 1 - 10 ** random.uniform(-2.5, -0.5, share.shape)
        points = starts + share * way
        is_inside = space.room_at(points) > 0
        inside[stride * crosses[is_inside]] = points[is_inside]
    return inside

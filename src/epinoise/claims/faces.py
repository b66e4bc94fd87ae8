"""Whether the equations keep every compartment from going negative.

A path can leave the positive orthant only through a face, where some compartment X is 0, or by a
jump. So on each face X must have no Brownian noise and no drift below zero, and no jump may take
more from X than it has. We test that for many cases at once: by the signs of the terms where those
settle it, and otherwise at a fixed set of points.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import chain, product
from typing import NamedTuple

import numpy as np
import sympy as sp

from epinoise.symbolic.system import TIME, SymbolValues, System, evaluate
from epinoise.symbolic.terms import at_zero, by_monomial, is_undefined

_MIXED_POINTS = 12  # a budget: each point is evaluated for every case of a search
_ROUNDING = 1e-9  # a push below it is none


class Face(NamedTuple):
    """The equation of one compartment where that compartment is 0."""

    state: sp.Symbol
    drift: sp.Expr  # between jumps
    noises: tuple[sp.Expr, ...]  # the Brownian ones that do not vanish there
    # The coefficients of the drift, such as (Λ, w) of Λ + wR. If none is negative, the face
    # holds. It is None where signs cannot tell: with noise, or a term that can change its sign.
    constants: tuple[sp.Expr, ...] | None


class Exit(NamedTuple):
    """For each case, the strongest push out of the orthant that was found.

    For a drift the push is its net outflow over the sum of the sizes of its terms, for a noise it
    is 1, and for a jump it is the share of the jump that goes past zero.
    """

    push: np.ndarray  # (case,), from 0 for none to 1
    point: np.ndarray  # (case, state), where it is


@lru_cache(maxsize=128)
def faces(system: System) -> list[Face]:
    """List the face of each compartment that may not be negative."""
    # Positive stand-ins let SymPy see that 0^h is 0, and that S/(1 + I) is not negative.
    positive = {
        name: sp.Dummy(positive=True)
        for name in (*system.variables, *system.parameters)
        if system.undelayed(name) not in system.signed
    }
    back = {stand_in: name for name, stand_in in positive.items()}
    found = []
    for state, row in system.equations.items():
        if state in system.signed:
            continue
        drift, *noises = (
            at_zero(part.xreplace(positive), [positive[state]]).xreplace(back)
            for part in (system.drift_between_jumps(state), *row[1 : 1 + system.n_brownian])
        )
        noises = [noise for noise in noises if noise != 0]
        groups = by_monomial(drift, (*system.variables, TIME))
        signs_tell = not noises and all(each.xreplace(positive).is_nonnegative for each in groups)
        found.append(Face(state, drift, tuple(noises), (*groups.values(),) if signs_tell else None))
    return found


def near_origin(system: System, face: Face) -> Face:
    """Weaken a face's condition to the origin, for a model that keeps to a bounded region.

    With S eliminated, dI = β(N - I - R)(I + εR) dt points outward where R > N, which no path
    reaches. What the drift does in an empty population must still hold.
    """
    drift = at_zero(face.drift, [x for x in system.variables if x not in system.signed])
    return Face(face.state, sp.S.Zero if is_undefined(drift) else drift, (), None)


def exits(system: System, chosen: list[Face], values: SymbolValues, size: float) -> Exit:
    """Find the strongest push by a jump, or through the `chosen` faces in any regime.

    `values` are those of some cases, and `size` is that of the population. Of pushes that are
    equally strong, the first is kept.
    """
    count = len(values[TIME])
    push, point = np.zeros(count), np.zeros((count, len(system.states)))
    for pushes, points, weights in chain(
        _through_faces(system, chosen, values, size), _by_jumps(system, values, size)
    ):
        pushes = np.broadcast_to(pushes, (count, len(points)))
        best = (pushes * weights).argmax(axis=1)
        found = pushes[np.arange(count), best]
        is_stronger = found > np.maximum(push, _ROUNDING)
        push[is_stronger], point[is_stronger] = found[is_stronger], points[best[is_stronger]]
    return Exit(push, point)


def _points(system: System, size: float) -> np.ndarray:
    """Give the points to test, as (point, state).

    The first has all compartments alike. The others are near the origin, at three distances along
    each axis, and at random over five decades.
    """
    count, random = len(system.states), np.random.default_rng(0)
    even = np.outer([1 / count, 1e-9], np.ones(count))
    axes = [np.eye(count) * distance + 1e-9 for distance in (1e-3, 1, 1e3)]
    mixed = 10 ** random.uniform(-3, 2, (_MIXED_POINTS, count))
    mixed *= np.where(system.is_signed, random.choice([-1, 1], mixed.shape), 1)
    return size * np.vstack([even, *axes, mixed])


def _grid(system: System, values: SymbolValues, points: np.ndarray) -> SymbolValues:
    """Lay out the values as (case, point). Each point has a time of its own, to meet seasons."""
    parameters = {name: np.c_[values[name]] for name in system.parameters}
    return system.values_at(parameters, points) | {TIME: np.geomspace(0.1, 1e3, len(points))}


def _by_jumps(system: System, values: SymbolValues, size: float) -> Iterator[tuple]:
    """Yield the pushes of each jump on each compartment, in a population of up to `size`.

    They come as those of `_through_faces` do, and all points weigh the same.
    """
    for state, (j, rate) in product(system.states, system.jump_rates.items()):
        if state in system.signed or not (change := system.equations[state][1 + j]):
            continue
        points = _points(system, size)
        points *= np.minimum(size / np.abs(points).sum(axis=1, keepdims=True), 1)
        for own in system.in_each_regime(values):
            sizes = evaluate([state, change, rate], _grid(system, own, points))
            before, jump, frequency = np.nan_to_num(sizes)
            yield -(before + jump) / (np.abs(jump) + 1e-300) * (frequency > 0), points, 1


def _through_faces(
    system: System, chosen: list[Face], values: SymbolValues, size: float
) -> Iterator[tuple]:
    """Yield the pushes of the drift and the noise on each face, in each regime.

    They are (case, point), and come with the points and a weight for each.
    """
    for own, face in product(system.in_each_regime(values), chosen):
        if face.constants is not None and not (evaluate(face.constants, own) < 0).any():
            continue
        points = _points(system, size) * ~system.mask([face.state])
        # A compartment that is empty now need not have been, and a delayed loss then acts on it.
        past = {delay.symbol: 0.1 * size for delay in system.delays if delay.state == face.state}
        parts = sp.Add.make_args(sp.expand_mul(face.drift))
        sizes = np.nan_to_num(evaluate([*parts, *face.noises], _grid(system, own, points) | past))
        drifts, noises = np.split(sizes, [len(parts)])
        outflow = -drifts.sum(axis=0) / (np.abs(drifts).sum(axis=0) + 1e-300)
        # Of equal pushes, take the point nearest to the size of the population.
        nearness = -np.abs(np.log(np.abs(points).max(axis=1) / size + 1e-300))
        nearness[0] = 0.01  # all compartments alike: the plainest witness
        yield np.maximum(outflow, noises.any(axis=0)), points, 1 + 0.01 * nearness

"""Equilibria of the noise-free model, by Newton's method from many starts, and their stability."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import sympy as sp

from epinoise.analysis.disease_free import disease_free_state
from epinoise.analysis.linear import at, jacobian, require_autonomous, require_infected
from epinoise.model.errors import ModelError
from epinoise.model.model import Model
from epinoise.model.system import evaluate
from epinoise.model.terms import terms

_STARTS = 384
_ITERATIONS = 60
_FLOOR = 1e-200  # stands for 0 where a derivative, such as that of I^h, is taken


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """`eigenvalues` has the rightmost first, and leaves out the zero of each conserved total.

    With delays they are the rightmost roots of the characteristic equation.
    """

    state: dict[str, float]
    eigenvalues: np.ndarray
    stable: bool
    endemic: bool


def equilibria(model: Model) -> list[Equilibrium]:
    """The equilibria with no negative compartment: disease-free first, then by prevalence."""
    require_infected(model)
    require_autonomous(model, "equilibria")
    known = []
    with suppress(ModelError):
        known.append(np.array([*disease_free_state(model).values()]))
    field = _Field(model, np.abs([*model.initial.values(), *np.ravel(known)]).max() or 1.0)
    found: list[Equilibrium] = []
    kept: list[np.ndarray] = []
    seen: list[np.ndarray] = []
    margin = 0.0  # below which an eigenvalue counts as zero
    for point in [*known, *field.roots()]:
        if seen and (np.abs(seen - point) <= 1e-6 * np.abs(point)).all(axis=1).any():
            continue
        seen.append(point)
        eigenvalues = field.eigenvalues(point)
        margin = max(margin, 1e-11 * np.abs(eigenvalues).max(initial=0))
        endemic = bool(point[field.infected].any())
        # Of a continuum of equilibria, one member stands for all.
        in_family = (np.abs(eigenvalues) <= margin).any()
        alike = any(((point != 0) == (other != 0)).all() for other in kept)
        if in_family and (alike or (kept and not endemic)):
            continue
        kept.append(point)
        state = dict(zip(model.compartments, point.tolist(), strict=True))
        found.append(
            Equilibrium(state, eigenvalues, bool((eigenvalues.real < -margin).all()), endemic)
        )
    return sorted(found, key=lambda each: sum(each.state[name] for name in model.infected))


class _Field:
    """The drift, on many points at once; points are rows."""

    def __init__(self, model: Model, size: float) -> None:
        self.model, self.size, system = model, size, model.system
        self.drift = tuple(map(system.undelayed, system.drift))
        self.infected = np.array([state in system.infected for state in system.states])
        self.signed = np.array([state in system.signed for state in system.states])
        self.origin = np.array([model.initial[name] for name in model.compartments])
        self.random = np.random.default_rng(0)
        self.conserved = self._conservation_laws()

    def _values(self, points: np.ndarray) -> dict:
        return at(self.model, dict(zip(self.model.compartments, points.T, strict=True)))

    def _spread(self, count: int, decades: float) -> np.ndarray:
        return self.size * 10 ** self.random.uniform(-decades, 0.5, (count, len(self.origin)))

    def _conservation_laws(self) -> np.ndarray:
        """An orthonormal basis, as columns, of the weights whose sum never changes."""
        from scipy.linalg import null_space, orth

        slopes = evaluate(self.drift, self._values(self._spread(8 * len(self.drift), 5)))
        slopes = slopes[:, np.isfinite(slopes).all(axis=0)]
        slopes /= np.abs(slopes).max(axis=0) + _FLOOR
        sizes = np.abs(slopes).max(axis=1, keepdims=True, initial=0)
        sizes[sizes == 0] = 1
        laws = null_space((slopes / sizes).T, rcond=1e-11) / sizes
        return orth(laws / np.linalg.norm(laws, axis=0)) if laws.size else laws

    def _starts(self) -> np.ndarray:
        points = np.vstack([self._spread(_STARTS // 3, decades) for decades in (1.5, 4, 9)])
        points[:, self.signed] *= self.random.choice([-1, 1], (_STARTS, self.signed.sum()))
        # Every third start lies on a face, where some strain or species is absent.
        absent = self.random.random(points.shape) < self.random.random((_STARTS, 1))
        points[::3] *= ~absent[::3]
        return points

    def _newton_step(self, points: np.ndarray, deflate: np.ndarray) -> np.ndarray:
        values = self._values(np.where(points == 0, _FLOOR, points))
        pull = self.conserved @ self.conserved.T
        residual = evaluate(self.drift, values).T + (points - self.origin) @ pull
        matrix = np.moveaxis(jacobian(self.drift, self.model.system.states, values), 2, 0) + pull
        # Dividing the infected equations by their total hides the disease-free roots.
        weight = deflate / (points @ self.infected + _FLOOR)
        matrix -= (residual * self.infected * weight[:, None])[:, :, None] * self.infected
        usable = np.isfinite(matrix).all(axis=(1, 2)) & np.isfinite(residual).all(axis=1)
        matrix[~usable], residual[~usable] = np.eye(len(pull)), 0
        try:
            return -np.linalg.solve(matrix, residual[..., None])[..., 0]
        except np.linalg.LinAlgError:
            return -(np.linalg.pinv(matrix) @ residual[..., None])[..., 0]

    def roots(self) -> np.ndarray:
        points, moving = self._starts(), np.arange(_STARTS)
        with np.errstate(all="ignore"):
            for _ in range(_ITERATIONS):
                old = points[moving]
                new = old + self._newton_step(old, moving % 2 == 0)
                points[moving] = new = np.where((new < 0) & ~self.signed, old / 10, new)
                unsettled = np.abs(new - old) > 1e-13 * np.abs(old) + 1e-25 * self.size
                # With nobody left infected, a deflated start has nowhere to go.
                alive = (moving % 2 == 1) | (new @ self.infected > 1e-14 * self.size)
                moving = moving[unsettled.any(axis=1) & alive]
                if not len(moving):
                    break
            imbalance = self._imbalance()
            tiny = np.abs(points) < 1e-12 * self.size
            points[tiny & self.infected] = 0
            for _ in range(min(len(self.origin), 30)):
                points[tiny & imbalance(points)] = 0
            shift = np.abs((points - self.origin) @ self.conserved).max(axis=1, initial=0)
            return points[~imbalance(points).any(axis=1) & (shift < 1e-8 * self.size)]

    def _imbalance(self) -> Callable[[np.ndarray], np.ndarray]:
        """Which equations fail at each point, judged against the size of their own terms."""
        parts = [terms(drift) for drift in self.drift]
        owners = np.repeat(np.eye(len(parts)), [len(each) for each in parts], axis=1)
        flat = tuple(term for each in parts for term in each) or (sp.S.Zero,)

        def test(points: np.ndarray) -> np.ndarray:
            sizes = evaluate(flat, self._values(points))[: owners.shape[1]]
            balanced = np.abs(owners @ sizes) <= 1e-10 * (owners @ np.abs(sizes))
            return ~(balanced & np.isfinite(sizes).all(axis=0)).T

        return test

    def eigenvalues(self, point: np.ndarray) -> np.ndarray:
        roots = characteristic_roots(self.model, np.where(point == 0, _FLOOR, point))
        roots = roots[np.argsort(np.abs(roots))[self.conserved.shape[1] :]]
        return roots[np.lexsort((-roots.imag, -roots.real))][: 2 * len(point) + 4]


def characteristic_roots(model: Model, point: np.ndarray) -> np.ndarray:
    """Of the drift at a point. The past is collocated at Chebyshev nodes, if there are delays."""
    system = model.system
    values = at(model, dict(zip(model.compartments, point, strict=True)))
    slopes = np.nan_to_num(
        jacobian(system.drift, system.variables, values), posinf=1e100, neginf=-1e100
    )
    size, lags = len(point), np.array([model.evaluate(delay.lag) for delay in system.delays])
    owners = np.eye(size)[[system.states.index(delay.state) for delay in system.delays]]
    present, delayed = slopes[:, :size], slopes[:, size:]
    if not lags.any():
        return np.linalg.eigvals(present + delayed @ owners).astype(complex)
    from scipy.interpolate import BarycentricInterpolator

    speed = np.abs(np.linalg.eigvals(np.abs(present) + np.abs(delayed) @ owners)).max()
    count = min(20 + math.ceil(speed * lags.max()), 200)
    nodes = lags.max() * (np.cos(np.linspace(0, np.pi, count)) - 1) / 2
    weights = (-1.0) ** np.arange(count) * np.r_[0.5, np.ones(count - 2), 0.5]
    basis = BarycentricInterpolator(nodes, np.eye(count), wi=weights)
    derivative = basis.derivative(nodes)[1:]
    # The state is the present, then each delayed variable's past at the other nodes.
    recalled = basis(-lags)
    top = [present + (delayed * recalled[:, 0]) @ owners]
    top += [np.outer(delayed[:, k], recalled[k, 1:]) for k in range(len(lags))]
    below = [np.kron(owners, derivative[:, :1]), np.kron(np.eye(len(lags)), derivative[:, 1:])]
    return np.linalg.eigvals(np.block([top, below])).astype(complex)

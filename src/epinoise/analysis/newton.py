"""A search for all equilibria of one model, by Newton's method from many starts at once.

Two things are added to the plain equations f(x) = 0.

- Conserved totals would make the Jacobian singular. With their weights as the columns of L, we
  solve f(x) + c L Lᵀ(x - x₀) = 0, which holds only where f = 0 and the totals are those of x₀.
- A disease-free state attracts most starts. So every other start is deflated: the equations of
  the infected are divided by the total of the infected, which takes those roots away. The idea
  is that of Farrell, Birkisson and Funke (2015), as cited in BifurcationKit's manual,
  https://docs.sciml.ai/BifurcationKit/stable/deflatedproblem.

Points are the rows of an array. It is a search, and no proof that nothing is missed.
"""

import numpy as np
import sympy as sp

from epinoise.analysis.attractors import subsystem, trajectory
from epinoise.analysis.delays import DelayedMatrix
from epinoise.analysis.linearisation import drift_jacobians, jacobian
from epinoise.analysis.steady_states import TINY, conservation_laws, imbalance, off_zero
from epinoise.flows.canonical_terms import canonical_terms
from epinoise.ode.integrator import ROUGH
from epinoise.ode.rates import sup_norm
from epinoise.symbolic.system import SymbolValues, System, evaluate

# These three are budgets, which trade time against the chance of missing an equilibrium.
_STARTS = 384
_ITERATIONS = 60
_OUTBREAK_STEPS = 2000
MANY_STATES = 24  # beyond them a start costs much, and a random one rarely leads anywhere
_DECADES = (1.5, 4, 9)  # below the population's size, over which a third of the starts each spread
_PREVALENCES = (1e-4, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7)


def _with_those_on_their_way(system: System, state: sp.Symbol) -> sp.Expr:
    """Add to a state those whom a delayed term will bring it, which at rest is τ times its rate.

    If S gains γI(t - τ) from a fixed time of immunity, S + τγI is what a conserved total counts.
    """
    held = state
    for term in canonical_terms(system)[state] if system.delays else ():
        lags = {delay.lag for delay in system.delays if term.monomial.has(delay.symbol)}
        if len(lags) == 1 and not term.monomial.has(*system.states):
            held += lags.pop() * system.undelayed(term.value)
    return held


def _solved(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Solve many linear systems; by least squares, which is slow, only the singular ones."""
    try:
        return np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        is_singular = np.linalg.slogdet(matrices).sign == 0
        found = np.empty_like(sides)
        found[is_singular] = np.linalg.pinv(matrices[is_singular]) @ sides[is_singular]
        found[~is_singular] = np.linalg.solve(matrices[~is_singular], sides[~is_singular])
        return found


class NewtonSearch:
    """The equations of an equilibrium of `system`, with starts for them and their roots.

    `values` has the parameters and the initial state, whose conserved totals every root keeps.
    The largest entry of `typical` is taken for the size of the population.
    """

    def __init__(self, system: System, values: SymbolValues, typical: np.ndarray) -> None:
        self.system = system
        self._values = values
        self.size = sup_norm(typical) or 1.0
        self.laws = conservation_laws(system, values, np.full(len(system.states), self.size))
        self._undelayed = subsystem(system, system.states)
        self._held = tuple(_with_those_on_their_way(system, x) for x in system.states)

    def _at(self, points: np.ndarray) -> SymbolValues:
        return self.system.values_at(self._values, points)

    def excess(self, points: np.ndarray) -> np.ndarray:
        """Give how far each conserved total is above its initial value, as (point, total)."""
        held = evaluate(self._held, self._at(points)).T
        return (held - evaluate(self._held, self._values)) @ self.laws

    def imbalance(self, points: np.ndarray) -> np.ndarray:
        """Tell which equations are not at rest, as (point, state)."""
        return imbalance(self._undelayed.drift, self._at(points))

    def eigenvalues(self, point: np.ndarray) -> np.ndarray:
        """Give the eigenvalues, rightmost first, without the zero of each conserved total.

        With delays there are infinitely many, of which a few more than the states are kept.
        """
        roots = DelayedMatrix.of(self.system, self.system.states, self._at(off_zero(point))).roots()
        roots = roots[np.argsort(np.abs(roots))[self.laws.shape[1] :]]
        return np.sort(roots)[::-1][: 2 * len(point) + 4]

    def random_starts(self) -> np.ndarray:
        """Draw starts that are log-uniform, since a prevalence may be a half or a billionth."""
        random = np.random.default_rng(0)
        is_signed = self.system.is_signed
        share = min(MANY_STATES / len(is_signed), 1)
        decades = np.repeat(_DECADES, 2 * round(share * _STARTS / 6))[:, None]
        points = self.size * 10 ** random.uniform(-decades, 0.5, (len(decades), len(is_signed)))
        points[:, is_signed] *= random.choice([-1, 1], points[:, is_signed].shape)
        # Every third start lies on a face, where some strain or species is absent.
        is_present = random.random(points.shape) >= random.random(decades.shape)
        points[::3] *= is_present[::3]
        return points

    def outbreak_starts(self, free: np.ndarray) -> np.ndarray:
        """Give starts along a rough outbreak from the disease-free state `free`.

        An outbreak comes near an endemic state or winds around it, so the starts are the means
        of its last 1, 2, 4, ... steps.
        """
        seeds = np.maximum(self.system.point(self._values), 1e-6 * self.size)
        start = np.where(self.system.is_infected, seeds, free)
        _, path = trajectory(self._undelayed, self._at(start), ROUGH, _OUTBREAK_STEPS)
        lengths = np.unique(np.geomspace(1, len(path), 16).astype(int))
        # Each comes twice: once to be deflated, and once not.
        return np.array([path[-length:].mean(axis=0) for length in lengths.repeat(2)])

    def even_starts(self, free: np.ndarray) -> np.ndarray:
        """Give starts at which all groups have one prevalence. They lead to unstable states too."""
        typical = np.mean(free[free > 0]) if (free > 0).any() else self.size
        prevalences = np.repeat(_PREVALENCES, 2)[:, None]
        is_empty = self.system.is_infected | ((free == 0) & ~self.system.is_signed)
        return np.where(is_empty, prevalences * typical, (1 - prevalences) * free)

    def _newton_step(self, points: np.ndarray, is_deflated: np.ndarray) -> np.ndarray:
        """Give Newton's change of each point; 0 where the equations have no value."""
        system = self._undelayed
        is_infected = self.system.is_infected
        values = self._at(off_zero(points))
        matrix = drift_jacobians(system, values)
        projection = self.laws @ self.laws.T
        # This is the c that makes the totals weigh as much as the rates, in any unit of time.
        speed = np.abs(matrix.diagonal(0, 1, 2)).mean(axis=1, keepdims=True) + TINY
        residual = evaluate(system.drift, values).T + speed * self.excess(points) @ self.laws.T
        if self.system.delays:
            projection = projection @ np.moveaxis(jacobian(self._held, system.states, values), 2, 0)
        matrix = matrix + speed[:, :, None] * projection
        # By the quotient rule, f/T has the Newton step of f with the matrix J - f ∇Tᵀ/T.
        weight = is_deflated / (points @ is_infected + TINY)
        matrix -= (residual * is_infected * weight[:, None])[:, :, None] * is_infected
        usable = np.isfinite(matrix).all(axis=(1, 2)) & np.isfinite(residual).all(axis=1)
        matrix[~usable] = np.eye(len(is_infected))
        residual[~usable] = 0
        return -_solved(matrix, residual[..., None])[..., 0]

    @np.errstate(all="ignore")
    def roots(self, points: np.ndarray) -> list[np.ndarray]:
        """Iterate the starts in place, the even rows deflated, and list those that end at rest."""
        system = self.system
        moving = np.arange(len(points))
        for _ in range(_ITERATIONS):
            old = points[moving]
            is_deflated = moving % 2 == 0
            new = old + self._newton_step(old, is_deflated)
            # A compartment that would go negative shrinks instead, and so can still tend to 0.
            points[moving] = new = np.where((new < 0) & ~system.is_signed, old / 10, new)
            has_moved = np.abs(new - old) > 1e-13 * np.abs(old) + 1e-25 * self.size
            # With nobody left infected, a deflated start has nowhere to go.
            is_alive = ~is_deflated | (new @ system.is_infected > 1e-14 * self.size)
            moving = moving[has_moved.any(axis=1) & is_alive]
            if not len(moving):
                break
        # What only tends to 0 is set to it: the infected first, then whatever that unbalances.
        is_tiny = np.abs(points) < 1e-12 * self.size
        points[is_tiny & system.is_infected] = 0
        points[points**2 < TINY] = 0  # or its products would underflow, and seem to be at rest
        for _ in range(min(len(system.states), 30)):
            points[is_tiny & self.imbalance(points)] = 0
        keeps_totals = (np.abs(self.excess(points)) < 1e-8 * self.size).all(axis=1)
        return list(points[~self.imbalance(points).any(axis=1) & keeps_totals])

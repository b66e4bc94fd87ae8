"""Linear equations with delays: their characteristic roots, and stays of a fixed length.

The equations x' = A x(t) + Σ B_k x(t - τ_k) have a solution exp(λt) wherever

    det(A + Σ B_k exp(-λτ_k) - λ) = 0.

These characteristic roots take the place of eigenvalues. There are infinitely many, and the
rightmost decides stability.
"""

import math
from itertools import compress
from typing import NamedTuple

import numpy as np
import sympy as sp

from epinoise.analysis.linearisation import jacobian, top_eigenvalue
from epinoise.flows.structure import structure
from epinoise.model.model import Model
from epinoise.ode.rates import sup_norm
from epinoise.symbolic.system import SymbolValues, System, evaluate

# Chebyshev nodes on the past. Between these bounds there is one more for each fastest time scale
# in the longest delay. The upper one is a budget, since the work grows as the cube.
_LEAST_NODES, _MAX_NODES = 20, 200
_MAX_EXPONENT = 600  # exp overflows near 710
_STAY_TOLERANCE = 1e-4  # a survival exp(-mτ) may have been typed as a rounded number


class DelayedMatrix(NamedTuple):
    """The Jacobian of equations with delays. k counts the delayed variables, such as I(t - τ)."""

    present: np.ndarray  # (equation, state): the derivatives by the present states
    delayed: np.ndarray  # (equation, k): the derivatives by the delayed variables
    owners: np.ndarray  # (k, state): 1 for the state whose past the variable is, and else 0
    lags: np.ndarray  # (k,)

    @classmethod
    def of(
        cls, system: System, states: tuple[sp.Symbol, ...], values: SymbolValues
    ) -> "DelayedMatrix":
        """Linearise the drift of some `states` at `values`, with the other states held fixed."""
        delays = [delay for delay in system.delays if delay.state in states]
        drift = [system.equations[state][0] for state in states]
        matrix = jacobian(drift, (*states, *(delay.symbol for delay in delays)), values)
        matrix = np.nan_to_num(matrix, posinf=1e100, neginf=-1e100)
        present, delayed = np.hsplit(matrix, [len(states)])
        owners = np.eye(len(states))[[states.index(delay.state) for delay in delays]]
        return cls(present, delayed, owners, evaluate([delay.lag for delay in delays], values))

    def at(self, exponent: float) -> np.ndarray:
        """Give A + Σ B_k exp(-λτ_k) for λ = `exponent`. At 0 that ignores the delays."""
        weights = np.exp(np.minimum(-exponent * self.lags, _MAX_EXPONENT))
        return self.present + (self.delayed * weights) @ self.owners

    @property
    def has_memory(self) -> bool:
        """Whether any delay is both above zero and of any effect."""
        return bool(self.delayed[:, self.lags > 0].any())

    def roots(self) -> np.ndarray:
        """Approximate the characteristic roots. Those nearest to 0 are the most accurate.

        The past is replaced by the polynomial through its values at Chebyshev nodes, which makes
        the equations ordinary ones, whose eigenvalues these are. This is the pseudospectral
        method of Breda, Maset and Vermiglio (SIAM J. Sci. Comput. 27, 2005), as cited in the
        Julia package RandomUseful.
        """
        if not self.has_memory:
            return np.linalg.eigvals(self.at(0)).astype(complex)
        from scipy.interpolate import BarycentricInterpolator

        present, delayed, owners, lags = self
        speed = sup_norm(np.linalg.eigvals(np.abs(present) + np.abs(delayed) @ owners))
        count = min(_LEAST_NODES + math.ceil(speed * lags.max()), _MAX_NODES)
        nodes = lags.max() * (np.cos(np.linspace(0, np.pi, count)) - 1) / 2
        weights = (-1.0) ** np.arange(count) * np.r_[0.5, np.ones(count - 2), 0.5]
        basis = BarycentricInterpolator(nodes, np.eye(count), wi=weights)
        derivative = basis.derivative(nodes)[1:]
        # The unknowns are the present, then each delayed variable's past at the other nodes.
        # The top rows are the equations. Those below say that the past only shifts with time.
        recalled = basis(-lags)
        top = [present + (delayed * recalled[:, 0]) @ owners]
        top += map(np.outer, delayed.T, recalled[:, 1:])
        below = [np.kron(owners, derivative[:, :1]), np.kron(np.eye(len(lags)), derivative[:, 1:])]
        return np.linalg.eigvals(np.block([top, below])).astype(complex)

    def growth_rate(self, spurious: list[float]) -> float:
        """Give the largest real part of a root, leaving out the nearest to each of `spurious`.

        Spurious roots come from `fixed_stays`.
        """
        from scipy.optimize import brentq

        def excess(exponent: float) -> float:
            return top_eigenvalue(self.at(exponent)) - exponent

        couplings = np.c_[self.present - np.diag(self.present.diagonal()), self.delayed]
        if self.has_memory and not spurious and (couplings >= 0).all():
            # With gains alone the root is real, and lies between 0 and that of no delay.
            end = excess(0) * (1 + 1e-9)
            return brentq(excess, *sorted((end, 0)), xtol=1e-300, rtol=1e-14) if end else 0.0
        roots = self.roots()
        for root in spurious:
            roots = np.delete(roots, np.abs(roots - root).argmin())
        return float(roots.real.max())


def delayed_losers(system: System, values: SymbolValues) -> list[sp.Symbol]:
    """List the infected compartments that lose in proportion to the past."""
    if not system.delays:
        return []
    matrix = DelayedMatrix.of(system, system.infected, values)
    return list(compress(system.infected, (matrix.delayed * matrix.lags < 0).any(axis=1)))


def fixed_stays(model: Model, system: System, values: SymbolValues) -> dict[sp.Symbol, float]:
    """Find the infected compartments that people leave after a fixed time, with their death rates.

    With a gain g, a stay τ and a death rate m, X = ∫ exp(-ms) g(t - s) ds over 0 < s < τ. Papers
    write its derivative, X' = g(t) - exp(-mτ) g(t - τ) - mX, which has a solution exp(-mt) that
    the integral does not have. We know such an equation by that: its row of the characteristic
    matrix vanishes at λ = -m.
    """
    found = {}
    for state in delayed_losers(system, values):
        matrix = DelayedMatrix.of(system, system.infected, values)
        row = system.infected.index(state)
        flows = structure(model.system, model.values).flows
        deaths = [flow.constant for flow in flows if flow.source == flow.monomial == state]
        mortality = float(evaluate(deaths, values).sum())
        remainder = matrix.at(-mortality)[row]
        remainder[row] += mortality
        if sup_norm(remainder) <= _STAY_TOLERANCE * sup_norm(matrix.delayed[row]):
            found[state] = mortality
    return found

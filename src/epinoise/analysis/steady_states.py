"""What an equilibrium is, for every solver that looks for one.

A point is at rest if in each equation the gains and losses cancel (`imbalance`). Where the drift
conserves a total, as S + I + R in a closed population, there is such a point for every value of
the total, and we mean the one with the total of the start (`conservation_laws`). Each such total
gives the Jacobian an eigenvalue of zero, which says nothing about stability (`without_zeros`).

Three solvers find such points:

- `attractors.rest_state` follows the solution of one case to where it ends;
- `batched_equilibria.settled` does that more coarsely, for thousands of cases at once;
- `newton.NewtonSearch` looks for all equilibria of one case, also the unstable ones.
"""

from functools import lru_cache
from itertools import chain

import numpy as np
import sympy as sp

from epinoise.symbolic.system import TIME, SymbolValues, System, evaluate
from epinoise.symbolic.terms import terms
from epinoise.symbolic.walks import is_long_sum

TINY = 1e-200  # far below any count or rate, and far above underflow


def off_zero(points: np.ndarray) -> np.ndarray:
    """Put a tiny positive number for each 0, at which I^h or S/(S + I) has no derivative."""
    return np.where(points, points, TINY)


@lru_cache
def all_terms(drifts: tuple[sp.Expr, ...]) -> tuple[tuple[sp.Expr, ...], np.ndarray]:
    """List the terms of all drifts, with the matrix (drift, term) that adds them up again."""
    parts = [terms(drift, is_long_sum) for drift in drifts]
    owners = np.repeat(np.eye(len(parts)), list(map(len, parts)), axis=1)
    return tuple(chain(*parts)), owners


def imbalance(
    drifts: tuple[sp.Expr, ...], values: SymbolValues, tolerance: float = 1e-10
) -> np.ndarray:
    """Tell which drifts are not zero, as a mask (point, drift) or, for one point, (drift,).

    A drift counts as zero if it is at most `tolerance` times the sum of the sizes of its terms,
    so the answer depends on no unit of time or of population. Where a term is not finite,
    nothing is at rest.
    """
    parts, owners = all_terms(drifts)
    sizes = evaluate(parts, values)
    is_balanced = np.abs(owners @ sizes) <= tolerance * (owners @ np.abs(sizes))
    return ~(is_balanced & np.isfinite(sizes).all(axis=0)).T


def conservation_laws(system: System, values: SymbolValues, sizes: np.ndarray) -> np.ndarray:
    """Find the weights w for which w·X is conserved, as orthonormal columns.

    For a closed SIR model the one column is ±(1, 1, 1)/√3. Such a w has w·f = 0 at every state
    and time, so it is in the null space of the drifts f at many random points. Those are spread
    over some decades around `sizes`, which has a typical size for each state.
    """
    from scipy.linalg import null_space, orth

    # Several times more points than unknowns, so that no law is found by chance.
    random = np.random.default_rng(0)
    count = 8 * len(sizes) + 32
    points = sizes[:, None] * 10 ** random.uniform(-4, 0.5, (len(sizes), count))
    samples = system.values_at(values, points.T) | {TIME: random.uniform(0, 1000, count)}
    drifts = evaluate(system.drift, samples)
    drifts = drifts[:, np.isfinite(drifts).all(axis=0)]
    # Each point and each equation is scaled to 1, so that a slow one does not pass for 0.
    drifts /= np.abs(drifts).max(axis=0) + TINY
    norms = np.abs(drifts).max(axis=1, keepdims=True, initial=0)
    norms[norms == 0] = 1
    laws = null_space((drifts / norms).T, rcond=1e-11) / norms
    return orth(laws / np.linalg.norm(laws, axis=0)) if laws.size else laws


def without_zeros(eigenvalues: np.ndarray, share: float) -> np.ndarray:
    """Replace by -inf each eigenvalue that is at most a `share` of the largest of its case.

    Then it is neither the rightmost nor the slowest. The array is (case, eigenvalue).
    """
    sizes = np.abs(eigenvalues)
    is_zero = sizes <= share * sizes.max(axis=1, keepdims=True, initial=0)
    return np.where(is_zero, -np.inf, eigenvalues)

"""The equilibria that thousands of cases lead to, by pseudo-transient continuation.

Each step is one of linearly implicit Euler, (1/h - J) Δx = f(x), where J is the Jacobian of the
drift f. A short step h follows the solution, and so picks the equilibrium that the start leads
to. As h grows, the step becomes Newton's. Every step keeps the conserved totals. The method is
described in PETSc's manual, https://petsc.org/release/manualpages/TS/TSPSEUDO; the rule for h
is ours.
"""

from typing import NamedTuple

import numpy as np

from epinoise.analysis.linearisation import drift_jacobians, is_affine
from epinoise.analysis.steady_states import TINY, off_zero, without_zeros
from epinoise.symbolic.system import SymbolValues, System, evaluate

_MAX_STEPS = 80  # a budget: a case that still moves then is taken to have no equilibrium
_STEP_GROWTH = 5  # from one step to the next; more is quicker, and follows the solution less well
# Steps in units of the fastest time scale. Beyond the longest, rounding would move a conserved
# total. Below the other, a small change may only mean that the step was short.
_LONGEST = 1e7
_LONG_ENOUGH = 1e5
# A step is at most this over the rate of a growing mode. Past 1, implicit Euler would turn the
# mode around, and could converge to an unstable state.
_GROWTH_IN_A_STEP = 0.7
_LOSS_IN_A_STEP = 0.95  # of a compartment, at most, so that it stays positive
_ZERO_EIGENVALUE = 1e-9  # times the largest


class Equilibria(NamedTuple):
    """One equilibrium for each case. A case that did not come to rest has NaN."""

    states: np.ndarray  # (case, state)
    eigenvalues: np.ndarray  # of the Jacobian, as (case, eigenvalue), with -inf for each zero

    @property
    def top(self) -> np.ndarray:
        """The largest real part of an eigenvalue, which is negative at a stable state."""
        return self.eigenvalues.real.max(axis=1, initial=-np.inf)

    @property
    def slowest(self) -> np.ndarray:
        """The least size of a real part: the slowest rate at which a deviation fades or grows."""
        return np.abs(self.eigenvalues.real).min(axis=1, initial=np.inf)


def settled(system: System, values: SymbolValues, starts: np.ndarray) -> Equilibria:
    """Find where a `subsystem` comes to rest from `starts`, which is (case, state).

    `values` has the parameters, as numbers or with one entry a case. A solution that cycles
    around an unstable focus ends at that focus, so look at `top`. A case whose time scales are
    over about eight decades apart does not come to rest within the budget.
    """
    count, size = starts.shape
    points, peaks, roots = starts.copy(), np.abs(starts), np.zeros(starts.shape, complex)
    # Linear equations have no other equilibrium to stray to, so they start with the longest step.
    steps = np.full(count, np.inf if is_affine(system) else 0.0)
    scales = np.where(peaks.any(axis=1) & (steps == 0), peaks.max(axis=1, initial=0), np.inf)
    table = np.array([np.broadcast_to(value, count) for value in values.values()])
    is_done = np.full(count, size == 0)
    active = np.flatnonzero(~is_done)
    for _ in range(_MAX_STEPS):
        if not len(active):
            break
        own = dict(zip(values, table[:, active], strict=True))
        here = system.values_at(own, off_zero(points[active]))
        drift = evaluate(system.drift, here).T
        matrices = drift_jacobians(system, here)
        usable = np.isfinite(drift).all(axis=1) & (np.abs(matrices) < 1e100).all(axis=(1, 2))
        active, drift, matrices = active[usable], drift[usable], matrices[usable]
        roots[active] = found = np.linalg.eigvals(matrices)

        # Where the Jacobian happens to be 0, the drift itself still sets a time scale.
        fastest = np.abs(np.c_[found, drift / scales[active, None]]).max(axis=1) + 1e-100
        is_real = np.abs(found.imag) < 1e-9 * fastest[:, None]
        growth = found.real.max(axis=1, where=is_real, initial=TINY)
        longest = np.minimum(_LONGEST / fastest, _GROWTH_IN_A_STEP / growth)
        step = np.clip(_STEP_GROWTH * steps[active], 1 / fastest, longest)
        implicit = np.eye(size) / step[:, None, None] - matrices
        change = np.linalg.solve(implicit, drift[..., None])[..., 0]

        # Only a share of the step is taken where all of it would empty a compartment. One that
        # is as good as empty already holds no step back.
        old = points[active]
        is_held = ~system.is_signed & (old > 1e-15 * peaks[active].max(axis=1, keepdims=True))
        losses = -change / np.where(is_held, old, np.inf)
        share = _LOSS_IN_A_STEP / losses.max(axis=1, initial=_LOSS_IN_A_STEP)
        new = old + share[:, None] * change
        points[active] = new = np.where(system.is_signed, new, np.maximum(new, 0))
        peaks[active] = np.maximum(peaks[active], np.abs(new))
        steps[active] = step * np.maximum(share, 0.1)

        # The second term is for a state that falls to 0, and the third for one that stays there.
        tolerance = 1e-9 * np.abs(new) + 1e-14 * peaks[active] + 1e-100
        is_still = (np.abs(change) <= tolerance).all(axis=1)
        is_done[active] = is_still & (step >= 0.9 * np.minimum(longest, _LONG_ENOUGH / fastest))
        active = active[~is_done[active]]
    points[np.abs(points) < 1e-11 * peaks + 1e-100] = 0
    points[~is_done] = roots[~is_done] = np.nan
    return Equilibria(points, without_zeros(roots, _ZERO_EIGENVALUE))

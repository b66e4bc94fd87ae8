"""Where noise-free equations end up: at rest, growing or shrinking, or on a periodic orbit.

All of this is for one case, from one start. The equations are a `subsystem`, such as that of the
uninfected when nobody is infected. Linear equations are solved by linear algebra, and others are
integrated until they stop moving.
"""

from contextlib import suppress
from functools import lru_cache
from itertools import islice

import numpy as np
import sympy as sp

from epinoise.analysis.linearisation import is_affine, jacobian, with_equations
from epinoise.analysis.steady_states import conservation_laws
from epinoise.flows.roles import Group, independent_groups
from epinoise.ode.integrator import Integrator, Stalled, Tolerance, scales
from epinoise.ode.rates import fastest_rates, sup_norm
from epinoise.ode.solve import integrate
from epinoise.symbolic.system import TIME, SymbolValues, System, evaluate, symbol

_MAX_STEPS = 10_000  # a budget: a solution at rest needs few, and one that cycles would never end
_FOREVER = 1e13  # times the fastest time scale; a still slower process is lost in rounding
_TO_REST = Tolerance(1e-10, 1e-16, follows_troughs=False)
_TO_AFAR = Tolerance(1e-10, 1e-60, follows_troughs=False)  # it resolves a fall by `_FAR`
# Factors by which a population has grown or shrunk: the one at which we stop following it, and
# the least that we take for growth or decline without end.
_FAR = 1e40
_FAR_ENOUGH = 1e6
# Budgets for Newton's method. For a periodic orbit, each round integrates over whole periods.
_FOCUS_ROUNDS = 30
_ORBIT_ROUNDS = 8
_NUDGE = 1e-4  # of a state's size, for a finite difference well above the integrator's error
State = dict[sp.Symbol, float]


def _named(system: System, point: np.ndarray) -> State:
    return dict(zip(system.states, point.tolist(), strict=True))


@lru_cache(maxsize=256)
def subsystem(system: System, kept: Group | frozenset[sp.Symbol]) -> System:
    """Keep the drift of some states, without noise or delays. The others become parameters."""
    part = system.restricted(kept)
    fixed = tuple(state for state in system.states if state not in kept)
    drift = tuple(map(system.undelayed, part.drift))
    return System(
        part.states, system.parameters + fixed, (), drift, ((),) * len(drift), signed=part.signed
    )


@lru_cache(maxsize=256)
def _separate_parts(system: System) -> list[System]:
    """Split a system into the parts that do not touch each other, such as hosts and vectors."""
    return [subsystem(system, group) for group in independent_groups(system)]


def rest_state(system: System, values: SymbolValues) -> State | None:
    """Find the equilibrium that a `subsystem` reaches from the state in `values`; None if none."""
    state: State = {}
    for part in _separate_parts(system):
        point = (_linear_limit if is_affine(part) else _limit)(part, values)
        if point is None:
            return None
        state |= _named(part, point)
    return state


def _linear_limit(system: System, values: SymbolValues) -> np.ndarray | None:
    """Find the limit of x' = Ax + b, or None if the solution grows or cycles.

    The change Δ from the start solves AΔ = -f(start), and leaves each conserved total as it is.
    """
    from scipy.linalg import matrix_balance

    drift = evaluate(system.drift, values)
    matrix = jacobian(system.drift, system.states, values)
    if not np.isfinite(matrix + drift).all():
        return None
    # States may differ by many decades, as people and bacteria do. In balanced units they do not.
    matrix, (units, _) = matrix_balance(matrix, permute=False, separate=True)
    start = system.point(values) / units
    drift /= units
    left, singular_values, _ = np.linalg.svd(matrix)
    norm = singular_values[0]
    conserved = left[:, singular_values <= 1e-13 * norm]
    change = np.linalg.lstsq(matrix + (norm or 1) * conserved @ conserved.T, -drift)[0]
    # Both tests are against rounding. A residual is a steady inflow into a conserved total.
    rounding = 1e-9 * (sup_norm(drift) + norm * sup_norm(start))
    roots = np.linalg.eigvals(matrix) / (norm or 1)
    never_fades = (roots.real > 1e-12) | ((roots.real > -1e-12) & (np.abs(roots) > 1e-6))
    if (never_fades.any() and drift.any()) or sup_norm(matrix @ change + drift) > rounding:
        return None
    found = start + change
    found[np.abs(found) < 1e-13 * np.abs([found, start]).max()] = 0
    return found * units


def trajectory(
    system: System, values: SymbolValues, tolerance: Tolerance, max_steps: int = _MAX_STEPS
) -> tuple[np.ndarray, np.ndarray]:
    """Integrate a `subsystem` for ever, or until it stalls, grows vast or has taken `max_steps`.

    Returns the times, on a scale on which "for ever" is 1, and the path as (time, state).
    """
    times = [0.0]
    path = [system.point(values)]
    vast = _FAR * scales(system, path[0])
    unit = 1 / (fastest_rates(system, values)[0] or 1)
    end = _FOREVER * unit
    with suppress(Stalled):
        for step in islice(
            Integrator(system, values, tolerance).steps(end, 1e-9 * unit), max_steps
        ):
            times.append(step.time / end)
            path.append(step.state)
            if (np.abs(step.state) > vast).any():
                break
    return np.array(times), np.array(path)


def _limit(system: System, values: SymbolValues) -> np.ndarray | None:
    """Find the limit of nonlinear equations. It must not move in the last nine tenths of time."""
    times, path = trajectory(system, values, _TO_REST)
    peaks = np.maximum(np.abs(path).max(axis=0), scales(system, path[0]))
    point: np.ndarray | None = path[-1]
    if times[-1] < 1:
        point = _focus(system, values, path[times >= times[-1] / 2])
    elif (np.abs(point - path[times < 0.1][-1]) > 1e-6 * peaks).any():
        return None
    return None if point is None else np.where(np.abs(point) < 1e-12 * peaks, 0, point)


def _focus(system: System, values: SymbolValues, path: np.ndarray) -> np.ndarray | None:
    """Find the stable equilibrium that a slowly closing spiral winds around, if `path` is one.

    Newton's method starts from the mean of the path, and must end within its range. A limit cycle
    winds around an equilibrium too, but that one is not stable.
    """
    point = path.mean(axis=0)
    margin = 1e-9 * np.abs(path).max(axis=0)
    with suppress(np.linalg.LinAlgError):
        for _ in range(_FOCUS_ROUNDS):
            here = system.values_at(values, point)
            matrix = jacobian(system.drift, system.states, here)
            point -= (change := np.linalg.solve(matrix, evaluate(system.drift, here)))
        outside = point - point.clip(path.min(axis=0), path.max(axis=0))
        roots = np.linalg.eigvals(matrix)
        if (np.abs([change, outside]) <= margin).all() and (roots.real < -1e-7 * abs(roots)).all():
            return point
    return None


def far_states(system: System, values: SymbolValues) -> tuple[State, State] | None:
    """Find two states far along the way of a population that grows or shrinks without end.

    They are decades apart in size, so what is the same at both has reached its limit. The result
    is None for a population that stays within bounds.
    """
    _, path = trajectory(system, values, _TO_AFAR)
    start = scales(system, path[0])
    path[np.abs(path) < 1e-55 * start] = 0  # near the absolute tolerance, it is all error
    sizes = np.abs(path / start)
    factors = sizes.max(axis=1)
    if factors[-1] < _FAR_ENOUGH:  # nothing grows, so take the factor by which some states shrink
        factors = 1 / (sizes[:, sizes[-1] < 1 / _FAR].max(axis=1, initial=0) + 1e-300)
    if not factors[0] < _FAR_ENOUGH < factors[-1]:
        return None
    late = np.argmax(factors >= min(_FAR, factors[-1]))
    early = min(np.argmax(factors >= factors[late] ** 0.8 / 10), late - 1)
    return _named(system, path[early]), _named(system, path[late])


def periodic_mean(
    system: System, values: SymbolValues, integrand: sp.Expr, period: float
) -> float | None:
    """Average `integrand` over the stable periodic orbit of a seasonal `subsystem`.

    This is the shooting method: Newton's method finds the start that one period leads back to,
    however slowly the orbit attracts. The result is None if Newton's method fails or the orbit is
    unstable.
    """
    total = symbol("the integral")
    rows = system.equations | {total: (integrand,)}
    extended = with_equations(system, rows, signed=(*system.signed, total))
    # The integral starts at its typical size and not at 0, which gives its tolerance a scale.
    times = np.linspace(0, period, 97)
    offset = period * (sup_norm(evaluate([integrand], values | {TIME: times})) or 1)

    def around(start: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Integrate one period, for the change and the peak of each state, and the mean."""
        known = system.values_at(values, start) | {total: offset}
        solution = integrate(extended, known, times[[0, -1]])
        *end, integral = solution.saved[:, -1]
        return end - start, solution.peaks[:-1], (integral - offset) / period

    point = system.point(values)
    matrix = None
    with suppress(Stalled, np.linalg.LinAlgError):
        for _ in range(3):  # what is quick settles by itself, and picks the orbit
            change, sizes, mean = around(point)
            if (np.abs(change) <= 1e-13 * sizes).all():
                return mean
            point = point + change
        # Newton's method works in units of `sizes`, and holds the conserved totals fixed.
        laws = np.linalg.qr(conservation_laws(system, values, sizes) * sizes[:, None]).Q
        for _ in range(_ORBIT_ROUNDS):
            change, _, mean = around(point)
            # The Jacobian costs a period for each state, so a large system keeps its first.
            if matrix is None or len(point) <= 6:
                nudged = [around(point + nudge)[0] - change for nudge in _NUDGE * np.diag(sizes)]
                matrix = np.transpose(nudged / sizes) / _NUDGE
            step = np.linalg.solve(matrix + laws @ laws.T, -change / sizes)
            if sup_norm(step) < 1e-8:
                floquet_multipliers = np.linalg.eigvals(matrix) + 1
                return mean if sup_norm(floquet_multipliers) < 1 + 1e-6 else None
            point = np.maximum(
                point + step * sizes, np.where(system.is_signed, -np.inf, point / 10)
            )
    return None

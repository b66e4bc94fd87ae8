"""The long-run mean of a function of the uninfected, where no simulation is needed for it.

`long_run_mean` splits the function into products of independent factors. The mean of a factor
comes from the equations of its moments (`moments`), from the stationary density of one state
(`quadrature`), or, with seasons, from a periodic orbit. Where none applies, the answer is None.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from epinoise.analysis.attractors import periodic_mean, rest_state, subsystem
from epinoise.analysis.background import NEVER_THERE, Background
from epinoise.analysis.linearisation import jacobian, top_eigenvalue, value_of
from epinoise.analysis.moments import moments_of
from epinoise.analysis.quadrature import stationary_average
from epinoise.flows.roles import independent_groups
from epinoise.symbolic.errors import ModelError, warn
from epinoise.symbolic.system import TIME, SymbolValues, System, evaluate, symbol
from epinoise.symbolic.terms import by_monomial

METHODS = ("formula", "eigenvalue", "quadrature", "simulation")  # from the most explicit down
_NEUTRAL = 1e-12  # of a matrix's largest entry; an eigenvalue within it is 0 but for rounding
_VISIBLE = 1e-3  # the relative change of a mean that is worth a warning


class Exact(NamedTuple):
    """A mean or a growth rate that was found without simulation."""

    value: float
    method: str = "formula"  # one of METHODS
    expression: sp.Expr | None = None  # gives the value, with each uninfected state at its rest


def least_explicit(parts: list[Exact]) -> str:
    """Return the method to name for a result that is made of these parts."""
    return max((part.method for part in parts), key=METHODS.index, default="formula")


def long_run_mean(background: Background, expression: sp.Expr) -> Exact | None:
    """Return the time average of an expression in time and the uninfected, or None if unknown."""
    if not background.varies(expression):
        return Exact(value_of(expression, background.values))
    part = background.drivers(expression)
    if not background.has_law(part):
        return None
    if background.is_switched(part):
        return _switched_mean(background, part, expression)
    if background.switches(expression):
        return _mean_over_regimes(background, expression)
    is_steady = not (part.depends_on_time or expression.has(TIME))
    if is_steady and (mean := _by_quadrature(background, part, expression)):
        return mean
    return _mean_of_products(background, part, expression)


def _mean_of_products(background: Background, part: System, expression: sp.Expr) -> Exact | None:
    """Average each term by E[f(X) g(Y)] = E f(X) E g(Y), for independent X and Y in the `part`.

    A factor in states that no season reaches is replaced by its stationary mean. What remains is
    averaged over a period.
    """
    steady = [x for x in independent_groups(part) if not part.restricted(x).depends_on_time]
    drivers = set(part.states)
    seasonal = drivers.difference(*steady)
    remainder, means, values = sp.S.Zero, [], dict(background.values)
    for monomial, constant in by_monomial(expression, (*drivers, TIME)).items():
        if not value_of(constant, values):
            continue
        for group in (each for each in steady if monomial.has(*each)):
            monomial, factor = monomial.as_independent(*group, as_Add=False)
            is_separate = not factor.has(TIME, *drivers.difference(group))
            if not is_separate or not (mean := _stationary_mean(background, factor)):
                return None
            name = symbol(f"factor {len(values)}")
            values[name] = mean.value
            constant *= name
            means.append(mean)
        remainder += constant * monomial
    if remainder.has(TIME, *seasonal):
        return _seasonal_mean(background, part.restricted(seasonal), remainder, values)
    return Exact(value_of(remainder, values), least_explicit(means))


def _mean_over_regimes(background: Background, expression: sp.Expr) -> Exact | None:
    """Return Σ π_i E q_i, where the regime i has the share π_i and does not act on the states."""
    regimes = background.system.regimes
    assert regimes
    total = 0.0
    means = []
    for share, values in zip(background.regime_shares, regimes.values, strict=True):
        own = expression.xreplace(dict(zip(regimes.names, values, strict=True)))
        if share > NEVER_THERE:
            if own.has(sp.zoo, sp.nan, sp.I):  # such as a jump that leaves nobody
                return Exact(np.nan)
            if not (mean := long_run_mean(background, own)):
                return None
            total += share * mean.value
            means.append(mean)
    return Exact(float(total), least_explicit(means))


def _switched_mean(background: Background, part: System, expression: sp.Expr) -> Exact | None:
    """Return the mean of a polynomial in states whose equations change with the regime.

    In the regime i, let the moments follow m' = A_i m + c_i. With the chain's generator q and its
    shares π, the m_i = E[m 1(regime i)] solve A_i m_i + π_i c_i + Σ_j q_ji m_j = 0.
    """
    from scipy.linalg import block_diag

    found = moments_of(background, part, expression)
    if not found or found.system.depends_on_time or found.mean.has(TIME):
        return None
    system, shares, moments = background.system, background.regime_shares, found.system.states
    assert system.regimes
    kept = np.flatnonzero(shares > NEVER_THERE)
    regimes = system.in_each_regime(found.values | dict.fromkeys(moments, 0.0))
    rows = (*found.system.drift, found.mean)  # so the last row of each array is the mean's
    linear = np.array([jacobian(rows, moments, regimes[i]) for i in kept])
    constants = np.array([shares[i] * evaluate(rows, regimes[i]) for i in kept])
    generator = system.regimes.rates(found.values)[np.ix_(kept, kept)]
    matrix = block_diag(*linear[:, :-1]) + np.kron(generator.T, np.eye(len(moments)))
    if not np.isfinite(matrix).all():
        return None
    top = top_eigenvalue(matrix) / np.abs(matrix).max(initial=1e-300)
    if top > _NEUTRAL and constants[:, :-1].any():
        raise _too_heavy(", ".join(map(str, part.states)))
    if top > -_NEUTRAL:
        return None  # a conserved total, whose size the equations do not give
    means = np.linalg.solve(matrix, -constants[:, :-1].ravel())
    return Exact(float(constants[:, -1].sum() + linear[:, -1].ravel() @ means))


def _too_heavy(factor: object) -> ModelError:
    return ModelError(
        f"The invasion rate is not finite: it needs the mean of {factor}, and the noise "
        "gives the disease-free state tails too heavy for that. Lower the noise."
    )


def _by_quadrature(background: Background, part: System, expression: sp.Expr) -> Exact | None:
    """Return the mean under the stationary density, if the part is one state without jumps."""
    if len(part.states) != 1 or part.jump_rates:
        return None
    state = part.states[0]
    values = background.values
    drift, *noises = map(part.undelayed, part.equations[state])
    rows = (drift, sum(noise**2 for noise in noises), expression)

    def at(x: np.ndarray | float) -> np.ndarray:
        return evaluate(rows, values | {state: x})

    # Noise that does not vanish at 0 takes an unsigned state below it. The mean is that of the
    # equation as written, and the one over positive values shows whether that matters.
    is_signed = state in part.signed
    is_pushed = not is_signed and at(0.0)[1] > 0
    if (mean := stationary_average(at, values[state], is_signed or is_pushed)) is None:
        return None
    held = stationary_average(at, values[state], False) if is_pushed else None
    if held is not None and abs(held - mean) > _VISIBLE * (abs(held) + abs(at(values[state])[2])):
        warn(
            f"The noise on {state} does not vanish at zero, so its equation takes it below zero. "
            f"The invasion rate is for the equation as written; simulate keeps {state} from "
            f"going negative unless it is listed in signed."
        )
    return Exact(mean, "quadrature")


def _stationary_mean(background: Background, factor: sp.Expr) -> Exact | None:
    """Return the mean of a function of states without seasons: by moments, or else by density."""
    part = background.drivers(factor)
    if not (found := moments_of(background, part, factor)):
        return _by_quadrature(background, part, factor)
    if (limit := rest_state(found.system, found.values)) is None:
        raise _too_heavy(factor)
    return Exact(value_of(found.mean, found.values | limit))


def _seasonal_mean(
    background: Background, part: System, expression: sp.Expr, values: SymbolValues
) -> Exact | None:
    """Return the mean over the periodic orbit of the part, or of its moments if it is random."""
    factors = [name for name in values if name not in background.values]
    system = subsystem(background.system, part.states)
    if background.is_random(part, values):
        if not (found := moments_of(background, part, expression)):
            return None
        system, expression, starts = found
        values = values | starts
    assert background.period
    system = replace(system, parameters=(*system.parameters, *factors))
    mean = periodic_mean(system, values, expression, background.period)
    # Digits past the ninth are the solver's error.
    return None if mean is None else Exact(float(f"{mean:.9g}"), "quadrature")

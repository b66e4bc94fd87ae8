"""The default scheme, `scheme="positive"`: Heun's method, applied in the exponent.

Itô's equation for a compartment is first written in Stratonovich's form,

    dX = P dt + X (q dt + Σ g_j ∘ dB_j),    q = r - Σ (g_j² + D_j g_j)/2,

where P is its inflow, r is its rate, and D_j is the derivative along the j-th noise. With the
growth a = q Δt + Σ g_j ΔB_j and the addition p = P Δt, a step predicts Y and then corrects it:

    Y  = (X + p(X)/2) exp(a(X)) + p(X)/2
    X' = (X + p(X)/2) exp((a(X) + a(Y))/2) + p(Y)/2

The exponential keeps X positive whatever ΔB is, and the inflow lets it start at 0. A signed state
has a = 0 and all of its change in p, which gives Heun's own step.

The strong order is 1 where the noises commute, and 1/2 where they do not. notebooks/methods.ipynb
measures both, and a weak order above 1 on a linear equation. A noise that holds a delayed state
does not commute with its own past. Three things need more than this step:

- Noise with a root that can reach zero takes Euler's step for ln X, of strong order 1/2.
- Noise that is not proportional to X takes Andersen's quadratic-exponential step, also of 1/2.
- A population whose total has no noise is scaled after each step to fit that total.

Source of Heun's method for Stratonovich equations: Rümelin (1982), and Burrage, Burrage and Tian
(2004), as cited in sdeint's `stratHeun`. For the form above we cite no source; it rests on those
measurements.
"""

from collections import defaultdict
from collections.abc import Collection
from functools import partial
from typing import NamedTuple

import numpy as np
import sympy as sp

from epinoise.flows.roles import has_vanishing_root, is_root, totals
from epinoise.kernel.codegen.calculus import (
    Direction,
    is_root_of_sum,
    with_safe_roots,
    with_visible_zeros,
)
from epinoise.kernel.codegen.switches import Mean
from epinoise.kernel.codegen.tape import STEP, Above, Tape, larger, smaller
from epinoise.kernel.schemes.base import LOWEST, Coefficients, Point, increment, noise_over_step
from epinoise.kernel.schemes.scaled import ScaledScheme
from epinoise.symbolic.system import System, symbol
from epinoise.symbolic.terms import quotient

# Members are not fitted to a total below this, as they may have underflowed in their sum.
_LEAST_TOTAL = sp.Float(1e-200)


class quadratic_exponential(sp.Function):
    """A call of `vector.functions.quadratic_exponential(mean, shock, variance)`."""


class Change(NamedTuple):
    """The change of one state over one step, as formulas in the state."""

    growth: sp.Expr  # a
    added: sp.Expr  # p, over the state's scale


def _relative_noise(state: sp.Symbol, noise: int) -> sp.Symbol:
    """Return the symbol of g_j for a state. Each point computes it once, for all its uses."""
    return symbol(f"{state.name} share {noise}")


class ExponentialHeun(ScaledScheme):
    """Writes the step above."""

    can_go_negative = False

    @staticmethod
    def effective_rate(rate: np.ndarray, dt: float) -> np.ndarray:
        """Return (2/Δt) tanh(q Δt/2): the step is at rest where X is -P over this, and not -P/q."""
        return np.tanh(rate * dt / 2) * 2 / dt

    def __init__(self, system: System, at_least_one: Collection[sp.Expr], linear: bool) -> None:
        super().__init__(system, at_least_one, linear)
        # In a linear system the infected grow without bound, so no total holds them.
        groups = [g for g in totals(system) if not (linear and set(g) & set(system.infected))]
        self.totals = {symbol(f"total {index}"): group for index, group in enumerate(groups)}
        self.sums.varying.update(self.totals)
        # The noise that takes Heun's step: over X for a compartment, as it is for a signed state.
        self.smooth: dict[sp.Symbol, Coefficients] = {state: {} for state in system.states}
        self._shares: Point = {}  # that of the compartments again, by its symbol
        # By noise, how the states move along it. Only those in which it is smooth do.
        relative: dict[int, Point] = defaultdict(dict)
        absolute: dict[int, Point] = defaultdict(dict)
        for state, noises in self.noise.items():
            for j, g in noises.items():
                share = g if state in system.signed else quotient(g, state, at_least_one)
                if share is None:
                    self.nonproportional.setdefault(state, {})[j] = g
                elif self._has_vanishing_root(state, j):
                    self.with_roots.setdefault(state, {})[j] = share
                else:
                    self.smooth[state][j] = share
                    if state in system.signed:
                        absolute[j][state] = g
                    else:
                        relative[j][state] = name = _relative_noise(state, j)
                        self._shares[name] = share
        self.sums.varying.update(self._shares)
        self._directions = {
            j: Direction(relative[j], absolute[j], self.sums) for j in relative | absolute
        }

    def write_step(self, tape: Tape) -> None:
        changes = {state: self._change(state) for state in self.system.states}
        here = self._start(tape)

        # The predictor, Y.
        started, predicted = {}, {}
        for state, change in changes.items():
            added = self._at(tape, here, change.added)
            started[state] = tape.let(state + added / 2)
            value = started[state] * sp.exp(self._at(tape, here, change.growth)) + added / 2
            predicted[state] = self._clipped(tape, state, tape.let(value))
        there = self._point(tape, predicted, at_end=True)

        # The corrector, X', and then the noise that Heun's step cannot take.
        lowest, result = LOWEST, {}
        for state, change in changes.items():
            growth = self._at(tape, here, change.growth) + self._at(tape, there, change.growth)
            added = self._at(tape, there, change.added)
            value = tape.let(started[state] * sp.exp(growth / 2) + added / 2)
            if state in self.with_roots:
                value = self._euler_step_for_roots(tape, state, value, here)
            if state in self.nonproportional:
                value = self._quadratic_exponential_step(tape, state, value, here)
            result[state] = self._clipped(tape, state, value)
            if result[state] != value:
                lowest = tape.let(smaller(lowest, value))

        for total, group in self.totals.items():
            result |= self._fitted(tape, total, {x: result[x] for x in group}, here, there)
        for name, value in (result | {LOWEST: lowest}).items():
            tape.store(name, value)

    def _prepared(self, expression: sp.Expr, mean: Mean | None = None) -> sp.Expr:
        return super()._prepared(with_visible_zeros(expression, self.system.variables), mean)

    def _point(self, tape: Tape, states: Point, at_end: bool = False) -> Point:
        """Return the point with these stored states, and with each g_j there."""
        point = super()._point(tape, states, at_end)
        for name, share in self._shares.items():
            point[name] = self._at(tape, point, share)
        return point

    def _has_vanishing_root(self, state: sp.Symbol, noise: int) -> bool:
        return has_vanishing_root(self.system, state, self.system.equations[state][1 + noise])

    def _change(self, state: sp.Symbol) -> Change:
        """Return a and p for a state, with the correction from Itô's form to Stratonovich's."""
        noises = self.smooth[state].items()
        if state in self.system.signed:
            correction = sum(self._directions[j].of(g) for j, g in noises)
            drift = state * self.rate[state] + self.inflow[state] - correction / 2
            shock = noise_over_step({j: self._in_units(g, state) for j, g in noises})
            return Change(sp.S.Zero, self._in_units(self._over_step(drift), state) + shock)
        growth = self._over_step(self.rate[state])
        for j, g in noises:
            share = _relative_noise(state, j)
            of_log, rest = self._directions[j].split(g)  # D_j g_j = g_j of_log + rest
            growth += share * (increment(j) - STEP / 2 * (share + of_log)) - STEP / 2 * rest
        return Change(growth, self._in_units(self._over_step(self.inflow[state]), state))

    def _clipped(self, tape: Tape, state: sp.Symbol, value: sp.Expr) -> sp.Expr:
        """Return max(value, 0), if a negative inflow or noise can take the state below 0."""
        needs_none = state in self.system.signed or self.inflow[state] == 0
        if needs_none and state not in self.nonproportional:
            return value
        return tape.let(larger(0, value))

    def _euler_step_for_roots(
        self, tape: Tape, state: sp.Symbol, value: sp.Expr, here: Point
    ) -> sp.Expr:
        """Add the noise with a root that can reach zero: X exp(Σ g_j ΔB_j - g_j² Δt/2).

        That is Euler's step for ln X; a signed state takes it for X. Such a root has no derivative
        at its zero, so Stratonovich's form would be biased there.
        """
        sizes = {j: with_safe_roots(g, is_root) for j, g in self.with_roots[state].items()}
        if state in self.system.signed:
            shock = noise_over_step({j: self._in_units(g, state) for j, g in sizes.items()})
            return tape.let(value + self._at(tape, here, shock))
        shares = {j: self._at(tape, here, g) for j, g in sizes.items()}
        growth = sum(g * (increment(j) - STEP / 2 * g) for j, g in shares.items())
        return tape.let(value * sp.exp(growth))

    def _quadratic_exponential_step(
        self, tape: Tape, state: sp.Symbol, mean: sp.Expr, here: Point
    ) -> sp.Expr:
        """Add the noise that is not proportional to X, by a draw that cannot be negative.

        The draw has the given mean, and the variance of Euler's step, Σ g_j² Δt.
        """
        sizes = {}
        for j, g in self.nonproportional[state].items():
            vanishes = self._has_vanishing_root(state, j)
            may_fail = is_root if vanishes else partial(is_root_of_sum, sums=self.sums)
            sizes[j] = self._at(tape, here, with_safe_roots(self._in_units(g, state), may_fail))
        variance = STEP * sum(size**2 for size in sizes.values())
        return tape.let(quadratic_exponential(mean, noise_over_step(sizes), variance))

    def _fitted(
        self, tape: Tape, total: sp.Symbol, group: Point, here: Point, there: Point
    ) -> Point:
        """Step a population's total by its own equation, and scale its members to fit it.

        Noise that only moves people between compartments cancels in the total, but the errors of
        their exponential steps do not. The total has no noise, and takes Heun's step. `group` has
        the members' new values; the result has their fitted ones, and the total's.
        """
        parts = {x: self._rate_and_inflow(self.drift[x], x, opens_sums=False) for x in group}
        drift = sp.Add(*(x * rate + inflow for x, (rate, inflow) in parts.items()))
        # Write -μ(S + I + R) as -μN, so that the members' errors stay out of the total.
        rate = self._coefficient(drift, next(iter(group)))
        change = self._over_step(drift + rate * (total - sp.Add(*group)))
        early = self._at(tape, here, change)
        late = self._at(tape, there | {total: tape.let(total + early)}, change)
        target = tape.let(total + (early + late) / 2)
        actual = tape.let(sp.Add(*(value * self._ratio(x, None) for x, value in group.items())))
        least = tape.let(smaller(actual, target))
        factor = tape.let(Above(least, _LEAST_TOTAL, target / actual, 1))
        fitted = {state: tape.let(value * factor) for state, value in group.items()}
        return fitted | {total: Above(least, _LEAST_TOTAL, target, actual)}

    def _coefficient(self, expression: sp.Expr, state: sp.Symbol) -> sp.Expr:
        """Return the constant c of the term c * state, also inside a named sum, as in μN."""
        found = []
        for monomial, constant in self._by_monomial(expression).items():
            if monomial == state:
                found.append(constant)
            elif state in self.sums.divisors.get(monomial, ()):
                found.append(constant * self._coefficient(self.sums.definitions[monomial], state))
        return sp.Add(*found)

"""What all schemes share: the parts of each equation, the check of a step, and the jumps.

A scheme computes no numbers. It writes formulas to a `Tape`, in symbols that stand for rows of the
kernel: the states, the parameters, and those that are defined here.
"""

from collections.abc import Callable, Collection
from itertools import count
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
import sympy as sp

from epinoise.kernel.codegen.sums import Sums
from epinoise.kernel.codegen.switches import Mean, averaged, mean_drift, mean_noise
from epinoise.kernel.codegen.tape import STEP, Above, RowNumbers, Tape, larger
from epinoise.symbolic.system import TIME, System, symbol
from epinoise.symbolic.terms import at_zero, by_monomial, quotient

# Rows through which a kernel and the driver talk; `Layout` describes them. Each name has a space in
# it, so that none can be a user's.
LOWEST, FASTEST = symbol("the lowest"), symbol("the fastest")
JUMPED_OUT, JUMP_TIME = symbol("the one that jumped out"), symbol("the time of the jump")
_LARGEST = sp.Float(1e308)  # a state that is not below this in size counts as not finite
_ROUNDING = 1e-12  # a jump may overshoot zero by this share of the state, and is then clipped

Point = dict[sp.Symbol, sp.Expr]  # what to put for each symbol, at one end of the step
Coefficients = dict[int, sp.Expr]  # of the noises in one equation, by index, without those of 0
Scale: TypeAlias = sp.Symbol | None  # an infected state, a shared scale, or no scale at all


def increment(noise: int) -> sp.Symbol:
    """Return the symbol of ΔB, the increment of a Brownian motion over the step."""
    return symbol(f"increment {noise}")


def noise_over_step(coefficients: Coefficients) -> sp.Expr:
    """Return Σ g_j ΔB_j."""
    return sp.Add(*(g * increment(j) for j, g in coefficients.items()))


def due(noise: int) -> sp.Symbol:
    """Return the symbol that is 1 in the lanes where a counter is about to jump, and else 0."""
    return symbol(f"due {noise}")


def upcoming(delayed: sp.Symbol) -> sp.Symbol:
    """Return the symbol of X(t + Δt - τ), given that of X(t - τ)."""
    return symbol(f"{delayed.name} next")


def stored(variable: sp.Symbol) -> sp.Symbol:
    """Return the symbol of a variable over its scale, which is what its row holds."""
    return symbol(f"{variable.name} stored")


class Member(NamedTuple):
    """An infected state in a sum whose terms share one power of two. See `loop/scales.py`."""

    scale: sp.Symbol
    state: sp.Symbol
    weight: sp.Expr  # its constant factor in the sum; where that is 0, it does not count
    headroom: int = 0  # powers of two by which the shared scale is put above its own


class Scheme:
    """A system taken apart for stepping. A subclass adds `write_step`.

    Each state's equation is held as

        dX = (X rate + inflow) dt + Σ noise[j] dB_j + Σ jump[j] dJ_j.

    For dI = (βSI + c - γI) dt, the rate is βS - γ and the inflow is c. Here the J_j are plain
    counters, and the drift holds what compensates them.

    `at_least_one` lists the symbolic exponents p that are 1 or more, for which X^p counts as
    proportional to X. A `linear` system has been linearised, so its infected have no bound.
    """

    # The facts that the rest of epinoise needs of a scheme. They are given here for a plain one.
    # If paths can go negative or NaN, they are marked as `lost`, and the run is not refused.
    can_go_negative: ClassVar[bool] = True
    can_underflow: ClassVar[bool] = True  # is an infection below e^-745 lost?
    # A function of (q, Δt): the rate that a compartment with an inflow and a rate q seems to have
    # in its steady state. None if that is q, so that the step cannot move the threshold.
    effective_rate: Callable[[np.ndarray, float], np.ndarray] | None = None

    def __init__(self, system: System, at_least_one: Collection[sp.Expr], linear: bool) -> None:
        self.system, self.at_least_one = system, at_least_one
        self.sums = Sums(system, at_least_one)
        self.flags = [LOWEST]  # the rows that start at 0
        if system.jump_rates:
            self.flags += [JUMPED_OUT, JUMP_TIME, *map(due, system.jump_rates)]
        increments = map(increment, range(system.n_brownian))
        pasts = [x for past, _, _ in system.delays for x in (past, upcoming(past))]
        fixed = [*system.states, FASTEST, *increments, *pasts, *self.flags]
        self.rows = RowNumbers(zip(fixed, count()))

        # A plain scheme leaves these empty.
        self.scaled: set[sp.Symbol] = set()  # the states with a scale, and the shared scales
        self.members: list[Member] = []
        self.ratios: dict[int, tuple[Scale, Scale]] = {}  # by row: which scale over which
        self.totals: dict[sp.Symbol, tuple[sp.Symbol, ...]] = {}  # sums of states, with own rows
        # Noise that does not vanish in proportion to its compartment, such as sqrt(I) dB.
        self.nonproportional: dict[sp.Symbol, Coefficients] = {}
        # Other noise with a root that can reach zero, such as I sqrt(1 - I) dB. It is held over I.
        self.with_roots: dict[sp.Symbol, Coefficients] = {}

        self.drift: dict[sp.Symbol, sp.Expr] = {}
        self.rate: dict[sp.Symbol, sp.Expr] = {}
        self.inflow: dict[sp.Symbol, sp.Expr] = {}
        self.noise: dict[sp.Symbol, Coefficients] = {}
        self.jump: dict[sp.Symbol, Coefficients] = {}
        for state, row in zip(system.states, system.diffusion, strict=True):
            self.drift[state] = self._prepared(system.drift_between_jumps(state), mean_drift)
            self.rate[state], self.inflow[state] = self._rate_and_inflow(self.drift[state], state)
            brownian = enumerate(row[: system.n_brownian])
            self.noise[state] = {j: self._prepared(g, mean_noise) for j, g in brownian if g}
            self.jump[state] = {j: self._prepared(row[j]) for j in system.jump_rates if row[j]}

    def write_step(self, tape: Tape) -> None:
        """Write the kernel's `step`, which stores each state at t + Δt.

        It also stores in LOWEST the least of itself and each new state that is not signed. The
        driver tells by that whether a path went negative.
        """
        raise NotImplementedError

    def write_check(self, tape: Tape) -> None:
        """Write the kernel's `check`, which tells the driver whether the step is too coarse.

        FASTEST becomes the largest relative change that a step asks of a state, by its rate or by
        its proportional noise: |rate| Δt or Σ (g_j/X)² Δt/2. It is -1 if a state is not finite.
        """
        here = self._start(tape)
        fastest = tape.alias(sp.S.Zero)
        for state, rate in self.rate.items():
            relative = [quotient(g, state, self.at_least_one) for g in self.noise[state].values()]
            spread = sum(g**2 for g in relative if g is not None) * STEP / 2
            change = self._at(tape, here, self._over_step(rate))
            for size in filter(None, (change, -change, self._at(tape, here, spread))):
                fastest = tape.let(larger(size, fastest))
        for state in self.system.states:
            size = tape.let(Above(state, 0, state, -state))
            fastest = tape.let(Above(_LARGEST, size, fastest, -1))
        tape.store(FASTEST, fastest)

    def write_jump(self, tape: Tape) -> None:
        """Write the kernel's `jump`: X' = X + h(X), in the lanes where a counter is due.

        A compartment that this takes below zero is clipped, and its number is left in JUMPED_OUT.
        One that was below zero already is left alone.
        """
        here, jumped_out = self._start(tape) | {TIME: JUMP_TIME}, JUMPED_OUT
        for number, (state, sizes) in enumerate(self.jump.items(), 1):
            if not sizes:
                continue
            changes = [
                Above(due(j), 0, self._at(tape, here, self._in_units(size, state)), 0)
                for j, size in sizes.items()
            ]
            value = tape.let(state + sp.Add(*changes))
            if state not in self.system.signed:
                is_out = Above(0, state, 0, Above(-_ROUNDING * state, value, number, 0))
                jumped_out = tape.let(Above(jumped_out, 0, jumped_out, is_out))
                value = Above(0, state, value, larger(0, value))
            tape.store(state, value)
        tape.store(JUMPED_OUT, jumped_out)
        for noise in self.system.jump_rates:
            tape.store(due(noise), sp.S.Zero)

    def imports_cases(self, noise: int) -> bool:
        """Say whether a counter's jump can add to a scaled state when nobody is infected."""
        sizes = (self.system.equations[state][1 + noise] for state in self.system.infected)
        return bool(self.scaled) and any(at_zero(h, self.system.carriers) != 0 for h in sizes)

    def _in_units(self, expression: sp.Expr, scale: sp.Symbol) -> sp.Expr:
        """Return the expression over a scale. Only a `ScaledScheme` has scales other than 1."""
        return expression

    def _prepared(self, expression: sp.Expr, mean: Mean | None = None) -> sp.Expr:
        """Rewrite a coefficient for the kernel: average its switches, and name its long sums.

        A jump has an exact time, so its size needs no `mean`.
        """
        if mean:
            expression = averaged(expression, mean, self.system.variables, self.sums)
        return expression if self.system.is_written_out else self.sums.shorten(expression)

    def _by_monomial(self, expression: sp.Expr) -> dict[sp.Expr, sp.Expr]:
        """Return the constant factor of each product of what varies, such as {S*I: β, I: -γ}."""
        return by_monomial(expression, self.sums.varying)

    def _rate_and_inflow(
        self, drift: sp.Expr, state: sp.Symbol, opens_sums: bool = True
    ) -> tuple[sp.Expr, sp.Expr]:
        """Split a drift as state * rate + inflow, as if it were multiplied out.

        With `opens_sums`, the state's own term in a named sum goes to the rate too, as I_1 does in
        the force of infection S_1 (I_1 + ... + I_n).
        """
        rates, inflows = [], []
        for monomial, constant in self._by_monomial(drift).items():
            factors = sp.Mul.make_args(monomial) if opens_sums else ()
            holders = (x for x in factors if state in self.sums.divisors.get(x, ()))
            if (share := quotient(monomial, state, self.at_least_one)) is not None:
                rates.append(constant * share)
            elif name := next(holders, None):
                cofactor = constant * monomial / name
                own, others = self._rate_and_inflow(self.sums.definitions[name], state)
                others = self.sums.named(others, self.sums.scale_of.get(name))
                rate, inflow = self._rate_and_inflow(cofactor * others, state)
                rates.append(cofactor * own + rate)
                inflows.append(inflow)
            else:
                inflows.append(constant * monomial)
        return sp.Add(*rates), sp.Add(*inflows)

    def _over_step(self, expression: sp.Expr) -> sp.Expr:
        """Return expression * Δt, with Δt in each constant, where it costs no multiplication."""
        groups = self._by_monomial(expression)
        return sp.Add(*(STEP * constant * monomial for monomial, constant in groups.items()))

    def _ratio(self, above: Scale, below: Scale) -> sp.Expr:
        """Return one scale over another: 1, or the symbol of a row that the driver keeps up."""
        above, below = (scale if scale in self.scaled else None for scale in (above, below))
        if above == below:
            return sp.S.One
        name = symbol(f"{above} / {below}")
        self.ratios[self.rows[name]] = above, below
        return name

    def _start(self, tape: Tape) -> Point:
        """Return the point at the start of the step."""
        return self._point(tape, {state: state for state in self.system.states})

    def _point(self, tape: Tape, states: Point, at_end: bool = False) -> Point:
        """Return the point with these stored states, at the start or the end of the step.

        It maps t to the time, each variable X to its true value, and `stored(X)` to X divided by
        its scale.
        """
        pasts = {past: upcoming(past) if at_end else past for past, _, _ in self.system.delays}
        point = {TIME: TIME + STEP if at_end else TIME}
        for variable, value in (states | pasts).items():
            point[variable] = tape.let(value * self._ratio(self.system.undelayed(variable), None))
            point[stored(variable)] = value
        return point

    def _at(self, tape: Tape, point: Point, expression: sp.Expr) -> sp.Expr:
        """Evaluate an expression at a point, which keeps the named sums that this needs."""
        return tape.let(self.sums.substituted(expression, point, tape.let))

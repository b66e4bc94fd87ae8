"""A conclusion held against numbers with errors: it holds, it fails, or the numbers cannot tell.

`judge` is the one rule, for `check` and for a notebook's ledger. `read` applies it to a conclusion
on many cases at once. The error that it allows covers rounding, the sampling of paths, a run that
has not settled, and the step of the scheme. A number that is unknown is NaN, and such a case
neither holds nor fails.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import sympy as sp

from epinoise.claims.long_runs import Samples, tolerance_of, unseen_of
from epinoise.claims.quantities import Quantity
from epinoise.language.conditions import Comparison, Junction, Statement, symbols_in
from epinoise.language.notation import INVASION, R0
from epinoise.symbolic.system import SymbolValues, evaluate

# Standard errors past the limit. A search tries thousands of cases, and a true bound may be tight
# in all of them, so chance must be very unlikely to reach either. In between, a run cannot tell.
FAILS, HOLDS = 5, 4
TIE = 0.25  # a near tie counts as holding only if 5 standard errors are this share of the value
_ROUNDING = 1e-7  # the relative error allowed to quadratures and equilibria
_MAX_SKEW = 3  # beyond it a few paths carry a mean, and its standard error says little
_STILL_MOVING = 0.02  # of the excess: a smaller change between the halves of a run is no drift
_PLAIN = "our value"
_CLIPPED = "the invasion rate, even without its bursts,"


def judge(
    excess: np.ndarray,
    stderr: np.ndarray,
    rounding: np.ndarray,
    yardstick: np.ndarray,
    is_strict: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give three masks over cases: where a comparison fails, where it holds, and where it ties.

    `excess` is how far the value is past its limit, with `rounding` taken off already. A value
    near its limit holds only if its error is small against the `yardstick`, or else any blurred
    run would agree with any claim. Only a strict comparison has ties. A tie neither holds nor
    fails, until a second line of evidence shows that the two sides are equal.
    """
    fails = excess > FAILS * stderr
    is_clear = excess + 2 * rounding * is_strict < -FAILS * stderr
    is_near = ~is_clear & (excess <= HOLDS * stderr) & (FAILS * stderr <= TIE * yardstick)
    return fails, is_clear | (is_near & (not is_strict)), is_near & is_strict


class Reading(NamedTuple):
    """What one method says of a conclusion. Each field is an array with an entry for each case.

    `part(index)` gives one case, whose fields are plain numbers.
    """

    value: Any  # the measured side of the comparison
    limit: Any  # the other side
    stderr: Any  # of their difference
    excess: Any  # how far the value is past the limit, beyond rounding; negative if within it
    scale: Any  # the size against which an excess is large or small
    fails: Any
    holds: Any
    ties: Any
    about: Any  # what the value is, in words

    @classmethod
    def unknown(cls, count: int) -> "Reading":
        """Make a reading of `count` cases that decides none of them."""
        numbers, outcomes = np.full((5, count), np.nan), np.zeros((3, count), bool)
        return cls(*numbers, *outcomes, np.full(count, _PLAIN, object))  # type: ignore[call-arg]

    @property
    def score(self) -> Any:
        """How plainly each case fails. A tie, which no run could confirm, scores 0 at most."""
        return np.nan_to_num((self.excess - 2 * self.stderr) / self.scale, nan=-np.inf)

    def part(self, chosen: Any) -> "Reading":
        """Take the cases that a NumPy index chooses."""
        return Reading(*(column[chosen] for column in self))

    def put(self, chosen: np.ndarray, other: "Reading") -> None:
        """Overwrite the chosen cases with another reading of them."""
        for column, new in zip(self, other, strict=True):
            column[chosen] = new

    def table(self, values: pd.DataFrame) -> pd.DataFrame:
        """Add each case's numbers and outcome to a table of the cases' values."""
        outcome = np.select([self.fails, self.holds], ["fails", "holds"], "undecided")
        own = {"limit": self.limit, "value": self.value, "stderr": self.stderr, "outcome": outcome}
        return values.rename(columns={name: f"{name} (model)" for name in own}).assign(**own)


def survives(first: Reading, refined: Reading) -> Any:
    """Tell whether a failure outlasts a finer and longer run.

    What changes between the two, beyond three standard errors, is a bias of ours. If that bias
    halves with the step, as much again is left in the refined run, so its excess must be over twice
    the change.
    """
    change = np.abs(refined.excess - first.excess) - 3 * np.hypot(first.stderr, refined.stderr)
    return refined.excess > 2 * change


class Evidence(NamedTuple):
    """The numbers for all the symbols of a conclusion, on many cases."""

    known: SymbolValues  # exact values, one a case
    samples: Samples  # simulated values, each as (half of the run, case, path)
    coarse: Samples | None  # the same at twice the step, which shows the bias of the step
    units: SymbolValues  # for a rate or a trend, the size below which it is hard to tell from 0
    quantities: dict[sp.Symbol, Quantity]  # the first that occurs gives the value its name


def read(statement: Statement, evidence: Evidence) -> Reading:
    """Judge comparisons that are joined by `and` and `or`.

    The numbers of a case are those of the part that decides it: the worst part of an `and`, and
    the best part of an `or`.
    """
    if not isinstance(statement, Junction):
        assert isinstance(statement, Comparison)
        return _compare(statement, evidence)
    readings = (read(part, evidence) for part in statement.parts)
    parts = Reading(*map(np.array, zip(*readings, strict=True)))  # each as (part, case)
    # An outcome (10) outweighs having numbers to show (5), and both outweigh the score.
    ranks = np.clip(parts.score, -3, 3) + 10 * parts.fails
    if statement.word == "and":
        chosen = (ranks - 5 * ((parts.value == 0) & (parts.limit == 0))).argmax(axis=0)
        fails, holds = parts.fails.any(axis=0), parts.holds.all(axis=0)
    else:
        chosen = (ranks - 10 * parts.holds).argmin(axis=0)
        fails, holds = parts.fails.all(axis=0), parts.holds.any(axis=0)
    return parts.part((chosen, np.arange(len(chosen))))._replace(fails=fails, holds=holds)


class _Estimate(NamedTuple):
    """The two sides of a comparison by case, and the error and skewness of their difference."""

    value: np.ndarray
    limit: np.ndarray
    stderr: np.ndarray
    skew: np.ndarray

    @property
    def gap(self) -> np.ndarray:
        return self.value - self.limit


def _jackknife(sides: list[sp.Expr], known: SymbolValues, paths: SymbolValues) -> _Estimate:
    """Evaluate both sides at the means over paths, which are given as (case, path).

    A side may be any function of several means, so the error is the jackknife's. With g_i the gap
    when path i of n is left out, the squared standard error is (n - 1)/n Σ (g_i - ḡ)². See Efron
    and Tibshirani (1993), as cited in the manual of `jackknife` in the R package cooltools.
    """
    values = {name: value[:, None] for name, value in known.items()}
    count = 1
    for name, each in paths.items():
        mean, count = each.mean(axis=-1, keepdims=True), each.shape[-1]
        # The mean of all paths, and then that of all but one, for each in turn.
        values[name] = np.hstack([mean, mean + (mean - each) / max(count - 1, 1)])
    left, right = evaluate(sides, values)
    gaps = (left - right)[:, -count:]
    deviations = gaps - gaps.mean(axis=1, keepdims=True)
    variance = np.mean(deviations**2, axis=1)
    # Leaving out a high path lowers the mean, hence the sign.
    skew = -np.mean(deviations**3, axis=1) / (variance**1.5 + 1e-300)
    return _Estimate(left[:, 0], right[:, 0], np.sqrt((count - 1) * variance), skew)


def _bias(first: _Estimate, second: _Estimate) -> np.ndarray:
    """Take half of how far the gap moves between two estimates, beyond what sampling explains."""
    variance = first.stderr**2 + second.stderr**2
    return np.sqrt(np.maximum((first.gap - second.gap) ** 2 - variance, 0)) / 2


def _cancellation(gap: sp.Expr, known: SymbolValues) -> np.ndarray:
    """Bound how far rounding may move an exact gap, in which large terms may cancel.

    The values are changed at random in their tenth digit, three times. So few trials may all fall
    short, and the bound is 20 times the largest change.
    """
    random = np.random.default_rng(0)
    perturbed = {
        name: value * (1 + 1e-10 * np.append(0, random.normal(size=3))[:, None])
        for name, value in known.items()
    }
    gaps = evaluate([gap], perturbed)[0]
    return 20 * np.nan_to_num(np.abs(gaps - gaps[0])).max(axis=0)


def _compare(comparison: Comparison, evidence: Evidence) -> Reading:
    """Judge one comparison, with every allowance for what a finite run cannot show."""
    left, relation, right = comparison.left, comparison.relation, comparison.right
    measured = {*evidence.samples, *evidence.units}
    if right.has(*measured) and not left.has(*measured):  # the value goes on the left
        left, relation, right = right, relation.translate(str.maketrans("<>", "><")), left
    names = symbols_in(comparison)
    samples = {name: each for name, each in evidence.samples.items() if name in names}
    paths = {name: each.mean(axis=0) for name, each in samples.items()}
    estimate = partial(_jackknife, [left, right], evidence.known)
    whole = unclipped = estimate(paths)
    # The sign of a gap that breaks the comparison.
    side = np.sign(whole.gap) if relation == "==" else -1 if ">" in relation else 1
    words = next((x.words for name, x in evidence.quantities.items() if name in names), _PLAIN)
    about = np.full(len(whole.value), "R0" if left == R0 else words, object)
    is_clipped: Any = False
    if INVASION in paths:
        whole, is_clipped = _without_bursts(whole, estimate, paths, side)
        about[is_clipped] = _CLIPPED
    value, limit, stderr, skew = whole

    size = np.maximum(np.abs(value), np.abs(limit))
    unit = sum(each for name, each in evidence.units.items() if name in names)
    rounding = _ROUNDING * (size + 0.01 * unit)
    if not samples:
        rounding += _cancellation(left - right, evidence.known)
    # Rare paths on the side of the claim may be missing from a skewed sample.
    may_fail = (side * skew > -_MAX_SKEW) | (stderr <= _ROUNDING * size)
    may_hold: Any = True
    for name, each in paths.items():
        if (tolerance := evidence.samples.get(tolerance_of(name))) is not None:
            rounding += np.abs(estimate(paths | {name: each + tolerance[0]}).gap - whole.gap)
        if (unseen := evidence.samples.get(unseen_of(name))) is not None:
            # A failure must outlast what no run has seen; and for a mean, so must a pass.
            is_past = side * estimate(paths | {name: each + unseen[0]}).gap > 0
            is_seen = unseen[0, :, 0] == 0
            may_fail &= is_seen | is_past
            may_hold &= is_seen | ~is_past | (relation == "==") | (tolerance is not None)
    excess = side * whole.gap - rounding

    if samples and not np.all(is_clipped):
        early, late = (estimate({k: v[half] for k, v in samples.items()}) for half in (0, 1))
        may_fail &= ~_is_on_its_way(early, late, side, excess)
        errors = [stderr, _bias(early, late)]
        if evidence.coarse:
            coarse = estimate({name: evidence.coarse[name].mean(axis=0) for name in samples})
            errors.append(_bias(unclipped, coarse))
        stderr = np.where(is_clipped, stderr, np.linalg.norm(errors, axis=0))

    # What persists has a growth rate of just 0, which no error is a small share of.
    yardstick = size if INVASION in names else np.maximum(size, 0.2 * unit)
    fails, holds, ties = judge(excess, stderr, rounding, yardstick, relation in "<>")
    excess = np.where(may_fail, excess, np.minimum(excess, 0))
    scale = size + unit + 1e-300
    return Reading(
        value, limit, stderr, excess, scale, fails & may_fail, holds & may_hold, ties, about
    )


def _is_on_its_way(early: _Estimate, late: _Estimate, side: Any, excess: np.ndarray) -> np.ndarray:
    """Tell where a run still moves toward the limit, so that it may yet get there."""
    change = side * (early.gap - late.gap)
    return change > np.maximum(3 * np.hypot(early.stderr, late.stderr), _STILL_MOVING * excess)


def _without_bursts(
    whole: _Estimate, estimate: Callable, paths: SymbolValues, side: Any
) -> tuple[_Estimate, np.ndarray]:
    """Replace an invasion rate by a lower bound, where bursts blur it and even the bound fails.

    A few paths with very high rates give a large standard error, although they only add to the
    failure. Capping the rates at their upper quartile lowers the mean, and the error much more.
    Since that is a second look at the same paths, it must fail by twice the usual margin.
    Returns the estimate, and a mask of the cases that were capped.
    """
    rates = paths[INVASION]
    highest = np.quantile(rates, 0.75, axis=-1, keepdims=True)
    clipped = estimate(paths | {INVASION: np.minimum(rates, highest)})
    is_blurred = side * whole.gap < 3 * FAILS * whole.stderr
    is_lower = (side * clipped.gap < side * whole.gap) & (whole.skew * side > 1)
    is_taken = is_blurred & is_lower & (side * clipped.gap > 2 * FAILS * clipped.stderr)
    return _Estimate(*np.where(is_taken, clipped, whole)), is_taken

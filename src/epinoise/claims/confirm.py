"""What it takes to contradict a paper at one case: two methods that agree on the failure.

For a conclusion that is algebra, these are two calculations. For one about the long run, a
simulation must fail, and fail again at half the step and twice the horizon. Then the exact value
must agree or, where there is none, the Euler-Maruyama scheme.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy as sp

from epinoise.analysis.growth_runs import run_paths
from epinoise.claims.cases import Cases
from epinoise.claims.evidence import Reading, survives
from epinoise.claims.faces import exits
from epinoise.claims.finding import digits_apart, figures, listed
from epinoise.claims.long_runs import Effort
from epinoise.claims.proof import Proof
from epinoise.claims.quantities import EXIT, QUANTITIES, REMAINING, values_of
from epinoise.claims.trial import Trial
from epinoise.engine.grid import TimeGrid
from epinoise.language.conditions import Comparison, Junction, Statement
from epinoise.symbolic.system import NamedValues, SymbolValues, evaluate

PATHS = 64  # of a run that may confirm a failure
_STEP = 0.05  # times the fastest rate; half that of a screen
# The length of such a run. These budgets trade the time of a check against undecided cases.
_LEAST_STEPS, _MOST_STEPS = 16_000, 1_000_000
_MOST_WORK = 7e7  # paths times steps, when the first run is lengthened
_UNKNOWN = Reading.unknown(1).part(0)


class Outcome(NamedTuple):
    """What came of examining one case."""

    reading: Reading  # of that case alone, by the most accurate method
    evidence: dict[str, str]  # what each method gave
    is_confirmed: bool = False  # all methods have it fail
    is_suspect: bool = False  # some have it fail, but not all
    note: str = ""


def _shown(reading: Reading) -> str:
    """Write one case's value, with a digit more than it takes to tell it from its limit."""
    return figures(reading.value, reading.stderr, digits_apart(reading.value, reading.limit) + 1)


def examine(trial: Trial, case: Cases, seeds: Iterator[int]) -> Outcome:
    """Try one case by every method that applies, on fresh seeds.

    Exact values come from the public functions of the analysis, and not from the formulas for many
    cases that led the search here.
    """
    exact = trial.exact(case.one_by_one()).part(0) if trial.is_exact else None
    if exact and not trial.is_simulated:
        return _by_algebra(trial, case, exact, next(seeds))
    evidence = {"exact": _shown(exact)} if exact else {}

    def simulated(name: str, steps: int, step: float = _STEP, scheme: str = "positive") -> Reading:
        reading = trial.simulated(case, Effort(steps, PATHS, next(seeds), step, scheme)).part(0)
        evidence[name] = _shown(reading)
        return reading

    def unconfirmed(reading: Reading, note: str = "") -> Outcome:
        return Outcome(exact or reading, evidence, False, bool(exact and exact.fails), note)

    needed = trial.steps_needed(case, _STEP, is_screen=False)[0]
    if needed > _MOST_STEPS:
        return unconfirmed(_UNKNOWN, "It mixes too slowly there for a simulation to confirm.")
    steps = int(np.clip(2 * needed, _LEAST_STEPS, _MOST_STEPS))
    first = simulated("simulation", steps)
    # A failure that is exact, or over a standard error, gets a run long enough to show it by 14
    # of them, unless this run shows it by 12 already. The error falls as 1/sqrt(steps).
    expected = (exact or first).excess
    if expected > (0 if exact else first.stderr) and not first.excess > 12 * first.stderr:
        factor = min((14 * first.stderr / expected) ** 2, _MOST_WORK / steps / PATHS)
        if factor > 1.5:
            steps = math.ceil(steps * factor)
            first = simulated("simulation", steps)
    if exact and exact.holds:
        # A run that is off by a few percent shows the bias of its step, and casts no doubt.
        return Outcome(exact, evidence, is_suspect=first.fails and first.score > 0.05)
    if not first.fails:
        return unconfirmed(first)
    refined = simulated("at dt/2, twice the horizon and another seed", 4 * steps, _STEP / 2)
    if not (refined.fails and survives(first, refined)):
        return unconfirmed(refined._replace(fails=False))
    # Euler's scheme is of a lower order, and gets a shorter step for that.
    second = exact or simulated("Euler at dt/4", 4 * steps, _STEP / 4, "euler")
    if not second.fails:
        return Outcome(refined, evidence, is_suspect=True)
    note = "Simulation confirms this exact value." if exact else "A second scheme confirms it."
    if trial.family.system.depends_on_time and refined.about == QUANTITIES[REMAINING].words:
        exact, note = None, "The model without its seasons has such a state too."
    return Outcome(exact or refined, evidence, is_confirmed=True, note=note)


def by_exact_arithmetic(
    trial: Trial, case: Cases, proof: Proof, point: SymbolValues
) -> Outcome | None:
    """Confirm a failure that is too slight for a run, or a tie in a strict inequality.

    The solver must refute the claim at the `point`, and in floats it must fail or nearly tie.
    Otherwise the result is None.
    """
    if not trial.is_exact or not proof.is_refuted_at(point):
        return None
    reading, note = trial.exact(case.one_by_one()).part(0), "Exact arithmetic confirms it."
    if EXIT in trial.names and (state := proof.exit_state(point)):
        reading, note = _UNKNOWN._replace(fails=True), f"{_leaves_at(state)} {note}"
    elif not (reading.fails or np.isclose(reading.value, reading.limit, 1e-6, 1e-12)):
        return None
    elif np.isclose(reading.value, reading.limit, 1e-14, 1e-15):  # equal but for the last bits
        reading, note = reading._replace(value=reading.limit), f"The two sides tie. {note}"
    evidence = {"exact": _shown(reading), "second method": "fails in exact arithmetic"}
    return Outcome(reading._replace(holds=False), evidence, is_confirmed=True, note=note)


def _by_algebra(trial: Trial, case: Cases, exact: Reading, seed: int) -> Outcome:
    """Seek a second opinion on the `exact` reading of a conclusion that needs no run.

    That is the formula for many cases, which must also fail in 50 digits. For positivity it is a
    short run from the place where the equations lead out.
    """
    second = trial.exact(case).part(0)
    shown, note, agrees = _shown(second), "A second calculation confirms it.", second.fails
    if EXIT in trial.names:
        if exact.fails:
            note, lost = _walk_out(case, seed)
            shown, agrees = f"Euler loses {lost:.0%} of the paths from there", lost > 0
    elif agrees:
        known = {name: sp.Float(x[0], 50) for name, x in values_of(case, trial.names).items()}
        agrees = not _holds_precisely(trial.lenient, known)
    evidence = {"exact": _shown(exact), "second method": shown}
    is_confirmed, is_suspect = exact.fails and agrees, exact.fails != agrees
    return Outcome(exact, evidence, is_confirmed, is_suspect, note if exact.fails else "")


def _holds_precisely(statement: Statement, values: SymbolValues) -> bool:
    """Evaluate a statement in SymPy's arithmetic of 50 digits, which shares no code with NumPy's.

    A comparison that is undefined counts as holding, so that it accuses nobody.
    """
    if isinstance(statement, Junction):
        join = all if statement.word == "and" else any
        return join(_holds_precisely(part, values) for part in statement.parts)
    assert isinstance(statement, Comparison)
    gap = sp.N((statement.left - statement.right).xreplace(values), 50)
    return not gap.is_real or bool(sp.Rel(gap, 0, statement.relation))


def _walk_out(case: Cases, seed: int) -> tuple[str, float]:
    """Start paths on a face of the orthant, where the equations lead out of it.

    Returns a sentence with that place, and the share of the paths that go below zero. The steps
    are a millionth of the fastest time scale, so that no path is lost merely by overshooting.
    """
    system, size = case.system, case.family.size
    point = case.exit.point
    values = case.at(point)
    speed = np.abs(evaluate(system.drift, values)).max() / size + case.speed_at(point)[0]
    dt = 1e-6 / (speed or 1)
    grid = TimeGrid(10 * dt, dt, 10, 10)
    if exits(system, [], case.values, size).push[0]:
        grid = TimeGrid(2e7 * dt, 1e4 * dt, 2000, 2000)  # long enough for a jump to come
    paths = run_paths(system, values, grid, PATHS, seed, linear=False, n_cases=1, scheme="euler")
    return _leaves_at(dict(zip(map(str, system.states), point[0], strict=True))), paths[
        "lost"
    ].mean()


def _leaves_at(state: NamedValues) -> str:
    return f"The equations lead out of the orthant at {listed(state)}."

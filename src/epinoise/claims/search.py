"""From one claim to its verdict.

`Search.run` takes these steps, and stops at the first that decides:

1. Ask the solver for a proof.
2. Screen many cases, and measure the worst again on a fresh seed.
3. Shrink each of the worst to round numbers, and try to confirm its failure.
4. Ask the solver for a counterexample that the search has missed.
5. Say in how many of the cases the claim held.
"""

import itertools
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from epinoise.claims.cases import Cases
from epinoise.claims.confirm import PATHS, Outcome, by_exact_arithmetic, examine
from epinoise.claims.evidence import Reading
from epinoise.claims.family import Family
from epinoise.claims.finding import Finding, verdict_for
from epinoise.claims.proof import Proof
from epinoise.claims.sampling import first_points
from epinoise.claims.solver import OutOfReach
from epinoise.claims.space import FIXED_EVENTS, Space, is_equation
from epinoise.claims.survey import STEPS_PER_CASE, Survey
from epinoise.claims.trial import WHEN_RARE, Trial
from epinoise.language.conditions import leaves
from epinoise.model.claim_tables import Claim
from epinoise.model.model import Model
from epinoise.symbolic.errors import ModelError
from epinoise.symbolic.system import NamedValues, symbol

ARGUED = "in the notebook"  # the scope of a proof that a reader checks
_ONE_STATE = "Only the initial state was tried. To try all states, fix the values by `ranges`."
# Budgets, which trade the time of a check against the chance of missing a failure.
_CHEAP_CASES, _COSTLY_CASES = 256, 16  # beside a proof: if each costs only a formula, and if not
_RETESTED = 16  # of the worst cases
_ATTEMPTS = 3  # to confirm one of those


class Search:
    """The trial of one claim.

    `tick` is called as the search goes on, for a progress bar. A claim that `is_argued` has a proof
    elsewhere, and gets only the few cases that stand beside a proof.
    """

    def __init__(
        self, model: Model, claim: Claim, seed: int, tick: Callable[[], object], is_argued: bool
    ) -> None:
        self.model, self.claim, self._is_argued = model, claim, is_argued
        # Seeded by its id, a claim's result does not depend on which others are checked with it.
        random = np.random.default_rng([seed, zlib.crc32(claim.id.encode())])
        self.seeds = itertools.count(int(random.integers(2**62)))
        self.space = space = Space(model, claim, random)
        # The two checks may change the family, and with it what the conclusion's words mean.
        provisional = Trial(space.family, claim.then)
        if provisional.is_about_the_long_run and space.family.rate_decides:
            space.check_escapes()
        space.check_formulas(provisional.is_simulated)
        self.trial = Trial(space.family, claim.then)
        self.survey = Survey(space, self.trial, self.seeds, tick)

    @cached_property
    def _proof(self) -> Proof | None:
        """The claim as algebra; None if it cannot be put so."""
        with suppress(OutOfReach, ModelError):
            return Proof(self.trial, self.space)
        return None

    def run(self, n_cases: int) -> Finding:
        """Try the claim all over its ranges."""
        if proved := self._proved(n_cases):
            return proved
        space = self.space
        cases, reading = self.survey.run(n_cases)
        if not len(cases):
            return self._refuted(pd.DataFrame()) or self._finding([space.why_empty, *space.notes])
        space.note_several_states(cases)
        worst = np.argsort(-reading.score)[: _RETESTED if n_cases > 64 else 2]
        worst = worst[np.isfinite(reading.score[worst])]
        if len(worst) and not self.trial.is_exact:
            # The worst of many is biased, so it is measured again.
            again = self.survey.screen(cases.part(worst), n_paths=PATHS // 2, stretch=2)
            reading.put(worst, again)
            worst = worst[np.argsort(-again.score)]
        frame = cases.frame
        table, is_doubtful = reading.table(frame), False
        # A longer run may turn 3 standard errors into the 5 that a failure needs.
        for case in worst[reading.excess[worst] > 3 * reading.stderr[worst]][:_ATTEMPTS]:
            outcome, point = self._examined(frame.iloc[case].to_dict(), reading.score[case])
            if outcome and outcome.is_confirmed:
                return self._concluded(outcome, point, table)
            is_doubtful |= bool(outcome and outcome.is_suspect)
        return self._refuted(table) or self._survived(table, frame, reading, worst, is_doubtful)

    def _proved(self, n_cases: int) -> Finding | None:
        """Screen a few cases, and prove the claim if none fails.

        The cases spare the solver a false claim, and guard against a fault in our algebra. A proof
        does not count if neither a case nor the solver can meet its hypothesis.
        """
        proof = None if self._is_argued else self._proof
        if not (self._is_argued or proof):
            return None
        is_cheap = self.trial.is_quick and not self.space.is_slow
        count = min(n_cases, _CHEAP_CASES if is_cheap else _COSTLY_CASES)
        cases, reading = self.space.cases(first_points(self.space, count)), Reading.unknown(0)
        if len(cases):
            reading = self.survey.screen(cases, 2 * _COSTLY_CASES * STEPS_PER_CASE)
        if reading.fails.any():
            return None
        scope = proof.scope if proof else ARGUED
        if not scope or not (len(cases) or (proof and proof.can_be_met())):
            return None
        remarks = proof.remarks if proof else ()
        notes = [*remarks, *{FIXED_EVENTS}.intersection(self.space.notes)]
        found = self._finding(notes, holds=True, cases=reading.table(cases.frame))
        return replace(found, basis="proof", scope=scope)

    def _examined(self, found: NamedValues, score: float) -> tuple[Outcome | None, NamedValues]:
        """Try to confirm a failure at its shrunk point, or else where it was found.

        Returns the last outcome and its point. The outcome is None if rounding has taken that point
        outside the hypothesis.
        """
        shrunk, rounded = map(self._rounded, (self.survey.shrunk(found, score), found))
        for point in [shrunk] if shrunk == rounded else [shrunk, rounded]:
            case, outcome = self.space.case(point), None
            if self.space.room(case.one_by_one())[0] > 0:
                outcome = examine(self.trial, case, self.seeds)
                if outcome.is_confirmed:
                    break
        return outcome, point

    def _rounded(self, point: NamedValues) -> NamedValues:
        """Round to four digits all but the model's own values and those that follow from others."""
        own = self.model.values
        return self.space.point(
            {name: x if x == own.get(name) else float(f"{x:.4g}") for name, x in point.items()}
        )

    def _refuted(self, table: pd.DataFrame) -> Finding | None:
        """Confirm a witness of the solver, for failures too few or too slight for the search."""
        space, proof = self.space, self._proof
        if not proof:
            return None
        with suppress(OutOfReach):
            for found in proof.witnesses():
                point = space.point({name: found[symbol(name)] for name in space.axes})
                is_within = all(
                    name in space.unbounded or low <= point[name] <= high
                    for name, (low, high) in space.axes.items()
                )
                if is_within and space.admits(case := space.case(point)):
                    outcome = by_exact_arithmetic(self.trial, case, proof, found)
                    if outcome:
                        return self._concluded(outcome, point, table)
        return None

    def _survived(
        self,
        table: pd.DataFrame,
        frame: pd.DataFrame,
        reading: Reading,
        worst: np.ndarray,
        is_doubtful: bool,
    ) -> Finding:
        """Sum up a search in which no failure was confirmed, with the case that came closest.

        The claim is consistent if a tenth of the cases hold, and no attempt ended in doubt.
        """
        table.loc[reading.fails, "outcome"] = "undecided"
        notes, held = self.space.notes + self.trial.notes, reading.holds.sum()
        if self.trial.is_about_rates and self.trial.is_about_the_long_run:
            notes.append(WHEN_RARE)
        if is_doubtful:
            notes.append("Some cases seem to fail, but two lines of evidence did not agree on one.")
        elif not held:
            notes.append(
                "No case could be decided: its numbers are undefined, or it mixes too slowly."
            )
        holds = held >= len(frame) / 10 and not is_doubtful
        if not len(worst):
            return self._finding(notes, holds=holds, cases=table)
        if n_ties := reading.ties.sum():
            notes.append(
                f"In {n_ties:,} cases the two sides cannot be told apart, so only <= "
                "or >= is shown there."
            )
        # The case that is shown should not seem to contradict the verdict, so one within its limit
        # is preferred. Of those it has the least margin, relative to the limit unless that is 0.
        pool = np.flatnonzero(reading.holds) if holds else worst
        if (is_within := reading.excess[pool] <= 0).any():
            pool = pool[is_within]
        size = np.fmax(np.abs(reading.value), np.abs(reading.limit))
        margins, scores = reading.excess - 2 * reading.stderr, reading.score
        gaps = np.where(reading.limit == 0, margins, np.round(margins / size, 3))
        closest = max(pool, key=lambda case: (gaps[case], scores[case]))
        numbers = self._numbers(reading.part(closest), frame.iloc[closest].to_dict())
        return self._finding(notes, holds=holds, cases=table, **numbers)

    def example(self, id: str, place: str | NamedValues) -> Finding:
        """Try the claim at one scenario, or at one set of values."""
        given = self.model.scenarios[place] if isinstance(place, str) else place
        own = self.model.with_values({k: v for k, v in given.items() if k in self.model.values})
        point = {**own.values, **given} | own.values  # with numbers for a scenario's formulas
        if lacking := [name for name in self.space.axes if name not in point]:
            raise ModelError(f"The example gives no value for the constant {lacking[0]}. Add one.")
        has_own_starts = self.space.family.has_own_starts or not set(own.initial).isdisjoint(given)
        case = Cases(Family(own, has_own_starts), pd.DataFrame([point]))
        if self.trial.is_about_the_long_run and case.family.rate_decides and case.escapes[0]:
            case = case.changed(escapes=True)
        if self.space.admits(case):
            trial = Trial(case.family, self.claim.then)
            outcome = examine(trial, case, self.seeds)
            if not (outcome.is_confirmed or outcome.reading.holds) and self._proof:
                values = {symbol(name): value for name, value in point.items()}
                outcome = by_exact_arithmetic(trial, case, self._proof, values) or outcome
            shown = {k: v for k, v in point.items() if k in self.space.ranges or k in given}
            found = self._concluded(outcome, shown, outcome.reading.table(pd.DataFrame([shown])))
        else:
            found = self._finding(["Its hypothesis is not met there."])
        if found.counterexample is None and not set(self.space.unbounded) <= set(given):
            found = replace(found, notes=(*found.notes, _ONE_STATE))
        return replace(found, id=id, scenario=place if isinstance(place, str) else None, ranges={})

    def _concluded(self, outcome: Outcome, point: NamedValues, table: pd.DataFrame) -> Finding:
        """Make the finding that rests on one examined case."""
        holds = outcome.reading.holds and not outcome.is_suspect
        reasons = [outcome.note] if outcome.note and not holds else []
        return self._finding(
            reasons + self.trial.notes,
            outcome.is_confirmed,
            holds,
            cases=table,
            evidence=outcome.evidence,
            **self._numbers(outcome.reading, point),
        )

    def _numbers(self, reading: Reading, place: NamedValues) -> dict[str, Any]:
        """Give the fields of a Finding that describe one case."""
        return {
            "quantity": reading.about,
            "value": float(reading.value),
            "stderr": float(reading.stderr),
            "limit": float(reading.limit),
            "place": {name: float(value) for name, value in place.items()},
            "changed": tuple(k for k, v in place.items() if v != self.model.values.get(k)),
        }

    def _finding(
        self, notes: list[str], fails: bool = False, holds: bool = False, **fields: Any
    ) -> Finding:
        """Make a finding on this claim, which is inconclusive unless it `fails` or `holds`."""
        claim = self.claim
        is_example = claim.kind in ("example", "typo") and "at" in self.model.claims[claim.id]
        is_stated = all(map(is_equation, leaves(claim.then)))
        return Finding(
            claim.id,
            claim.source,
            claim.kind,
            claim.statement,
            verdict_for(fails, holds, is_example),
            limit_name="the stated value" if is_stated else "the bound",
            ranges=self.space.axes,
            notes=tuple(dict.fromkeys(notes)),
            basis="formula" if self.trial.is_exact else "simulation",
            **fields,
        )

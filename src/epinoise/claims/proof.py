"""A claim that is algebra, proved for all values or refuted at some, where the solver can.

A statement is proved when the solver finds it impossible that the hypothesis holds and the
statement does not. Values at which both may be so are a witness. A witness is only a candidate
for a counterexample, until `confirm.py` has examined it.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np
import sympy as sp

from epinoise.claims.algebra import Algebra
from epinoise.claims.conclusion import all_of
from epinoise.claims.formulas import each_is
from epinoise.claims.solver import Answer, OutOfReach, Solver, exact
from epinoise.claims.space import Space
from epinoise.claims.trial import Trial
from epinoise.language.conditions import Statement, conjuncts, negated, sides_of, symbols_in
from epinoise.symbolic.system import TIME, SymbolValues, symbol

_MAX_FREED = 16  # values that are freed one by one for a witness; each takes a call of the solver
_DIGITS = (1, 2, 3, 4, 6, 8, 11, 16)  # to which a witness is rounded, the plainest first
_EXCEPTIONS = {"nonnegative": "also 0", "real": "of any sign", "share": "at most 1"}


def _roundings(point: SymbolValues) -> Iterator[SymbolValues]:
    """Yield the point with ever more digits, each version once."""
    versions = (tuple(float(f"{x:.{digits}g}") for x in point.values()) for digits in _DIGITS)
    return (dict(zip(point, each, strict=True)) for each in dict.fromkeys(versions))


def _each_freed(values: SymbolValues) -> list[SymbolValues]:
    """List the values without their first, without their second, and so on."""
    names = list(values)[:_MAX_FREED]
    return [{key: value for key, value in values.items() if key != name} for name in names]


def _exactly(point: SymbolValues) -> SymbolValues:
    return {name: exact(value) for name, value in point.items()}


class Proof(Algebra):
    """A claim as algebra, with the questions that the solver is asked about it."""

    def __init__(self, trial: Trial, space: Space) -> None:
        super().__init__(trial, space)
        self._definitions = [*self.facts, *self.at_endemic]
        self._is_too_hard = False  # the solver gave up on a proof
        self._lead: SymbolValues = {}  # where a proof for all values failed
        self._signs = {TIME: sp.Dummy("t", nonnegative=True)}
        self._kinds: dict[str, list] = defaultdict(list)  # the parameters by sign, and the shares
        self._sort_values()

    def _sort_values(self) -> None:
        """Give each value that varies a symbol with the sign of its range, and note its kind.

        A range from 0 includes 0, unless the conclusion divides by that value. A parameter p that
        stands as 1 - p, and whose range ends by 1, is a share: at most 1.
        """
        powers = sp.Tuple(*sides_of(self.strict)).atoms(sp.Pow)
        divisors = {x.base for x in powers if x.exp.is_negative}
        for name, (low, high) in self._space.axes.items():
            x = symbol(name)
            may_be_zero = low == 0 and x not in divisors
            sign = "real" if low < 0 else "nonnegative" if may_be_zero else "positive"
            self._signs[x] = sp.Dummy(name, **{sign: True})
            if x in self._system.parameters:
                self._kinds[sign].append(x)
                if high <= 1 and 1 - x in self._system.parts(sp.Add):
                    self._kinds["share"].append(x)

    def _domain(self, within_ranges: bool) -> list[Statement]:
        """State what is known of the values besides their signs."""
        space = self._space
        found: list[Statement] = [
            each_is((1 - p for p in self._kinds["share"]), ">="),
            each_is(self._unsigned, ">" if space.claim.is_pointwise else ">="),
        ]
        for name in (*space.axes, *space.bounded) if within_ranges else ():
            if name not in space.unbounded:
                low, high = map(exact, space.ranges[name])
                found.append(each_is([symbol(name) - low, high - symbol(name)], ">="))
        return found

    def _find(self, free: SymbolValues, given: list[Statement], *failing: Statement) -> Answer:
        """Look for values at which all that is `given` holds, and the `failing` does not.

        `free` has a number or a signed symbol for each value that varies. The others are the
        model's own, or follow from formulas.
        """
        model = self._space.model
        meanings = {symbol(name): exact(value) for name, value in model.values.items()} | free
        meanings |= {name: value.xreplace(meanings) for name, value in self.fixed.items()}
        for name, formula in model._formulas.items():
            if name not in self._space.ranges:
                meanings[symbol(name)] = formula.expression.xreplace(meanings)
        return Solver(meanings).find(given, failing)

    def _attempt(self, within_ranges: bool) -> Answer:
        """Show that a failure is impossible, or give the answer for the first step that is open.

        The steps are that the formulas are valid, that an endemic state exists if one is named, and
        each part of the conclusion. The first two may not assume what they are to establish.
        """
        domain = self._domain(within_ranges)
        without_endemic = [
            x for x in conjuncts(self.when) if not symbols_in(x) & self.endemic_symbols
        ]
        steps = (
            (self.plain, [all_of(*self.needs)]),
            (self.facts + without_endemic, self.exists),
            ([*self._definitions, self.when], conjuncts(self.strict)),
        )
        for given, goals in steps:
            for goal in goals:
                if not (answer := self._find(self._signs, domain + given, goal)).is_impossible:
                    return answer
        return Answer(is_impossible=True)

    @cached_property
    def scope(self) -> str | None:
        """Prove the claim for all values, or else within the ranges, and say which; else None."""
        states = ", at every positive state" if self._space.claim.is_pointwise else ""
        with suppress(OutOfReach):
            answer = self._attempt(within_ranges=False)
            if answer.is_impossible:
                return f"for all positive values{self._exceptions()}{states}"
            if answer.witness is not None:  # or else ranges would only add to the solver's work
                self._lead, answer = answer.witness, self._attempt(within_ranges=True)
            self._is_too_hard = answer == Answer()
            if answer.is_impossible:
                return f"within the ranges{states}"
        return None

    def _exceptions(self) -> str:
        """Name the parameters that were not just taken as positive, as in " (p at most 1)"."""
        more = [
            f"{', '.join(map(str, names))} {words}"
            for kind, words in _EXCEPTIONS.items()
            if (names := self._kinds[kind])
        ]
        return f" ({'; '.join(more)})" if more else ""

    def can_be_met(self) -> bool:
        """Tell whether some values surely meet the hypothesis. If none do, a proof says nothing."""
        given = [*self._domain(False), *self._definitions, self.when]
        return self._find(self._signs, given).is_certain

    def witnesses(self) -> Iterator[SymbolValues]:
        """Yield candidates for a counterexample within the ranges.

        Those that change few of the model's values come first: none, then one, then all. With one
        value free, a tie such as R0 = 1 often has a witness that a float can hold.
        """
        _ = self.scope  # the attempt at a proof leaves a lead, or finds the claim too hard
        space = self._space
        given = [*self._domain(True), *self._definitions, self.when, negated(self.lenient)]
        free = self._signs | {x: x for x in self.state.values()}
        own = {symbol(name): exact(x) for name, x in space.own.items() if x is not None}
        last: list[SymbolValues] = [{}]
        if self._is_too_hard:  # all at once is too much, so go one by one from the lead
            lead = {
                x: np.clip(self._lead[x], *space.ranges[x.name]) for x in own.keys() & self._lead
            }
            last = _each_freed(own | _exactly(lead)) if lead else []
        elif self._find(free, given).is_impossible:
            return
        for held in (own, *_each_freed(own), *last):
            if (found := self._find(free | held, given).witness) is not None:
                # A value that the solver leaves open does not matter.
                rest = dict.fromkeys(free, 1.0) | {TIME: 0.0}
                rest |= {name: float(value) for name, value in (own | held).items()}
                yield from (rest | each for each in _roundings(found))

    def is_refuted_at(self, point: SymbolValues) -> bool:
        """Tell, in exact arithmetic, whether the hypothesis holds there and the conclusion fails.

        That must be so for every value of the unknowns, of which there must be some.
        """
        values = _exactly(point)
        fails = all_of(*self._domain(False), *self.needs, self.when, negated(self.lenient))
        with suppress(OutOfReach):
            is_possible = self._find(values, self._definitions).witness is not None
            return is_possible and self._find(values, self._definitions, fails).is_impossible
        return False

    def exit_state(self, point: SymbolValues) -> dict[str, float]:
        """Find the state at which a witness against positivity leaves the orthant; {} if none."""
        for empty, face in self.faces.items():
            if self._find(_exactly(point), [], negated(face)).is_impossible:
                state = {x.name: point[own] for x, own in self.state.items() if own in point}
                return state | {empty.name: 0.0}
        return {}

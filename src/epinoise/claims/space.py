"""The values at which a claim may be tried: its ranges, narrowed by its hypothesis.

The ranges are mapped onto the unit cube, with an axis for each value that varies. `Space.room`
says how well a case meets the hypothesis, and `sampling.py` uses that to choose points.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
import sympy as sp

from epinoise.analysis.equilibria import equilibria_of_drift
from epinoise.claims.cases import Cases
from epinoise.claims.faces import exits, faces, near_origin
from epinoise.claims.family import Family
from epinoise.claims.quantities import QUANTITIES, values_of
from epinoise.language.conditions import (
    Comparison,
    Junction,
    Statement,
    conjuncts,
    leaves,
    symbols_in,
)
from epinoise.language.notation import INVASION, R0, star
from epinoise.model.claim_tables import Claim
from epinoise.model.model import Model
from epinoise.ode.averaging import averaged
from epinoise.symbolic.errors import ModelError
from epinoise.symbolic.system import TIME, NamedValues, SymbolValues, evaluate, symbol

FIXED_EVENTS = "The numbers in jumps and regimes did not vary. Make them parameters to vary them."
_DECADES_ABOVE_ZERO = 3  # that a range from 0 covers, below its upper end
_MARGIN = 1e-9  # the relative difference below which two sides of a hypothesis count as equal
_MAX_ESCAPES = 0.03  # the share of cases that may be set aside one by one; see `check_escapes`


def slack(statement: Statement, values: SymbolValues) -> np.ndarray:
    """Measure how well a hypothesis is met, by case, from -1 to 1. It is met where that is > 0.

    For a < b it is (b - a)/(|a| + |b|), less a margin for rounding. An `and` has the least slack
    of its parts, and an `or` the most. What is undefined is not met.
    """
    if isinstance(statement, Junction):
        join = np.min if statement.word == "and" else np.max
        return join([slack(part, values) for part in statement.parts], axis=0)
    assert isinstance(statement, Comparison)
    left, right = evaluate([statement.left, statement.right], values)
    with np.errstate(all="ignore"):
        room = left - right if ">" in statement.relation else right - left
        room = np.nan_to_num(room / (np.abs(left) + np.abs(right) + 1e-300), nan=-1)
    if statement.relation == "==":
        return _MARGIN - np.abs(room)
    is_equal = (np.abs(room) < 1e-14) & ("=" in statement.relation)  # as 0.3^2 and 0.09 are
    return np.where(is_equal, _MARGIN, room - _MARGIN)


def along(low: float, high: float, shares: Any) -> np.ndarray:
    """Give the values at these shares of a range, evenly in the logarithm where it has one sign.

    >>> from epinoise.claims.space import along
    >>> along(1, 100, np.array([0, 0.5, 1])).tolist()
    [1.0, 10.0, 100.0]
    """
    if low * high > 0:
        values = low * (high / low) ** shares
    elif low == 0:
        values = np.where(shares > 0, high * 10 ** (_DECADES_ABOVE_ZERO * (shares - 1)), 0)
    else:
        values = low + (high - low) * shares
    return np.clip(values, min(low, high), max(low, high))


def _tenfold(value: float) -> tuple[float, float]:
    """Give the range of a value that was given none: a factor of ten each way."""
    low, high = sorted((value / 10, value * 10))
    return low, high


def is_equation(statement: Statement) -> TypeGuard[Comparison]:
    """Tell whether a statement is one comparison with ==."""
    return isinstance(statement, Comparison) and statement.relation == "=="


class Space:
    """The cases of one claim.

    Attributes
    ----------
    ranges
        By name, (low, high) for each parameter, and for the initial values, constants and states
        that the claim varies.
    derived
        By name, the formula for each value that an equation in the hypothesis gives.
    axes, own
        The other `ranges`, which are the axes of the cube; and the model's own value of each, or
        None.
    bounded
        The derived values that must still lie in their range: in b*c == 1 one of the two is
        derived, but the claim does not mean it to leave its range. In s == 0 it does.
    unbounded
        The states and the time in a claim about a generator. It covers all their values, and
        their ranges only say where a search looks.
    conditions
        The parts of the hypothesis that are left to be tested on each case.
    family
        The model at typical values, whose formulas serve for all cases.
    notes
        Sentences for the reader on what else narrows the search.
    """

    def __init__(self, model: Model, claim: Claim, random: np.random.Generator) -> None:
        self.model, self.claim, self.random = model, claim, random
        self.unbounded: set[str] = set()
        self.notes: list[str] = []
        self.bounded: list[str] = []
        self.derived: dict[str, sp.Expr] = {}
        self._used = symbols_in(claim.when) | symbols_in(claim.then)
        for name in self._used.intersection(model._names.statistics):
            self._used |= model._names.statistics[name].of.free_symbols
        stars = set(map(star, model.compartments))
        at_endemic = {name for name, quantity in QUANTITIES.items() if quantity.is_at_endemic}
        self._uses_endemic = bool(self._used & (stars | at_endemic))
        self.ranges = self._ranges(model, model.claims[claim.id].get("ranges", {}))
        self._note_events(model)
        self._plain = set(map(symbol, (*model.values, *self.ranges)))  # what needs no analysis
        parts = [part for part in conjuncts(claim.when) if not self._derive(part)]
        # What needs equilibria is asked last, of the cases that are left.
        self.conditions = sorted(parts, key=lambda part: len(symbols_in(part) - self._plain))
        asked = set().union(*map(symbols_in, parts))
        self.needs_equilibria, self._asks_rate = bool(asked & stars), INVASION in asked
        self.axes = {name: ends for name, ends in self.ranges.items() if name not in self.derived}
        self.own = {name: model.values.get(name) for name in self.axes}
        self.family = Family(model, has_own_starts=not set(model.initial).isdisjoint(self.ranges))
        self._faces = [] if "positivity" in leaves(claim.then) else self._kept_faces()
        self._use_typical_values()

    def _ranges(self, model: Model, own: Mapping) -> dict[str, tuple[float, float]]:
        """Choose what varies, and how far. The claim's `own` ranges override the model's."""
        ranges = {**model.ranges, **own}
        for name, value in model.parameters.items():
            if name not in ranges and name not in model._formulas:  # a formula follows the others
                ranges[name] = _tenfold(value) if value else (0.0, 1.0)
                if not value:
                    self.notes.append(
                        f"{name} is 0 in the model and has no range, so it was given [0, 1]."
                    )
        for name in set(model.initial).difference(ranges, model._formulas):
            if symbol(name) in symbols_in(self.claim.when):
                ranges[name] = _tenfold(
                    abs(model.initial[name]) or max(model.initial.values()) / 10
                )
        anywhere = self._any_state(model) if self.claim.is_pointwise else {}
        self.unbounded = set(anywhere).difference(own)
        ranges |= {**anywhere, **own}
        used = (name for name in ranges if symbol(name) in self._used or name in self.unbounded)
        return {name: ranges[name] for name in (*model.values, *used) if name in ranges}

    def _any_state(self, model: Model) -> dict[str, tuple[float, float]]:
        """Give ranges for a state, from a millionth of the population to far beyond it."""
        system, size = model.system, Family(model).size
        found = {"t": (0.0, 1000.0)} if TIME in self._used else {}
        for x in system.variables:
            is_signed = system.undelayed(x) in system.signed
            found[x.name] = (-10 * size, 10 * size) if is_signed else (1e-6 * size, 1000 * size)
        return found

    def _note_events(self, model: Model) -> None:
        """Tell the reader what of the jumps and regimes stays fixed, or is averaged."""
        regimes = model.system.regimes
        entries = [rate for _, rate in model.system.jumps]
        entries += sum((*regimes.generator, *regimes.values), ()) if regimes else ()
        if any(entry.is_Number and entry != 0 for entry in entries):
            self.notes.append(FIXED_EVENTS)
        if averaged(model) and (R0 in self._used or self._uses_endemic):
            self.notes.append("R0 and the endemic state are those of the averaged model.")

    def _derive(self, part: Statement) -> bool:
        """Solve an equation of the hypothesis for a value in which it is linear, if there is one.

        No random case would meet an equation. A value that stands alone on one side is preferred.
        """
        if not is_equation(part):
            return False
        gap = part.left - part.right
        for name, formula in reversed(list(self.model._formulas.items())):
            if name not in self.ranges:
                gap = gap.subs(symbol(name), formula.expression)
        gap = gap.xreplace({symbol(k): v for k, v in self.derived.items()})
        if not gap.free_symbols <= self._plain:
            return False
        alone = [side for side in (part.left, part.right) if side.is_Symbol]
        for x in (*alone, *sorted(gap.free_symbols, key=str)):
            derivative = gap.diff(x)
            if derivative != 0 and not derivative.has(x) and x.name in self.ranges:
                value = -gap.subs(x, 0) / derivative
                self.derived = {k: v.subs(x, value) for k, v in self.derived.items()}
                self.derived[x.name] = value
                if x not in alone:
                    self.bounded.append(x.name)
                return True
        return False

    def _kept_faces(self) -> list:
        """List the faces of the orthant that the equations of a case must not lead out of.

        If the model's own values break a face, then it keeps to a smaller region, such as a
        simplex, and only the part of that face near the origin counts.
        """
        system, own = self.model.system, self.case({})
        return [
            near_origin(system, face) if self._leaves(own, [face])[0] else face
            for face in faces(system)
        ]

    def _leaves(self, cases: Cases, chosen: list) -> np.ndarray:
        """Tell in which cases the equations lead out by a jump or one of the chosen faces.

        With no faces chosen, jumps do not count either.
        """
        if not chosen:
            return np.zeros(len(cases), bool)
        return exits(self.model.system, chosen, cases.values, self.family.size).push > 0

    def _use_typical_values(self) -> None:
        """Move each value of 0 to the middle of its range, or formulas would lack its terms."""
        values = self.point(
            {name: self.own[name] or along(*ends, 0.5) for name, ends in self.axes.items()}
        )
        with suppress(ModelError):
            known = {name: values[name] for name in self.model.values if name in values}
            self.family = replace(self.family, model=self.model.with_values(known))

    def completed(self, frame: pd.DataFrame) -> Cases:
        """Make the cases of a table, with the values that the hypothesis gives."""
        given = Cases(self.family, frame)
        derived = {name: evaluate([x], given.values)[0] for name, x in self.derived.items()}
        return Cases(self.family, frame.assign(**derived))

    def point(self, values: NamedValues) -> dict:
        """Add to one set of values those that the hypothesis gives."""
        return self.completed(pd.DataFrame([values])).frame.iloc[0].to_dict()

    def cases(self, cube: np.ndarray) -> Cases:
        """Make the cases at some points of the cube, which are (point, axis)."""
        pairs = zip(self.axes, cube.T, strict=True)
        columns = {name: along(*self.axes[name], shares) for name, shares in pairs}
        return self.completed(pd.DataFrame(columns, index=range(len(cube))))

    def case(self, values: NamedValues) -> Cases:
        """Make a single case. What the values leave out is as the family has it."""
        return Cases(self.family, pd.DataFrame([values]))

    def room(self, cases: Cases) -> np.ndarray:
        """Measure how well each case meets the hypothesis. It is met where that is > 0.

        Below 0 the measure still leads a search toward the hypothesis: it is the slack of the first
        condition that fails, less 1 for each later one. What is no valid model gets the least.
        """
        is_invalid = self._leaves(cases, self._faces) | ~cases.are_valid
        for name in self.bounded:
            is_invalid |= ~cases.frame[name].between(*self.ranges[name]).to_numpy()
        later = len(self.conditions)
        room = np.where(is_invalid, -2.0 - later, 1.0)
        left = np.flatnonzero(~is_invalid)
        cases = cases.part(left)
        for condition in self.conditions:
            later -= 1
            if len(left):
                found = slack(condition, values_of(cases, symbols_in(condition)))
                room[left] = np.where(found > 0, np.minimum(room[left], found), found - later)
                left, cases = left[found > 0], cases.part(found > 0)
        return room

    def room_at(self, cube: np.ndarray) -> np.ndarray:
        """Measure the `room` at some points of the cube."""
        return self.room(self.cases(cube))

    def admits(self, case: Cases) -> bool:
        """Tell whether one given case meets the hypothesis, with its equations."""
        case = case.one_by_one()
        given = [Comparison(symbol(name), "==", value) for name, value in self.derived.items()]
        return self.room(case)[0] > 0 and all(slack(each, case.values)[0] > 0 for each in given)

    def drawn(self, count: int) -> np.ndarray:
        """Draw points of the cube, whatever the hypothesis says.

        Theorems tend to fail at extremes, so two points in three come from a wider cube and are
        clipped to the ends of the ranges.
        """
        even = self.random.random((count, len(self.axes)))
        stretch = self.random.choice([1, 1.3, 2], (count, 1))
        return np.clip(0.5 + (even - 0.5) * stretch, 0, 1)

    @property
    def is_slow(self) -> bool:
        """Whether the hypothesis is evaluated case by case, rather than on all at once."""
        has_memory = self.family.system.delays and self._uses_endemic
        return bool(self.family.is_one_by_one or has_memory or self.is_costly)

    @property
    def is_costly(self) -> bool:
        """Whether the hypothesis takes an invasion rate that has no formula."""
        return self._asks_rate and self.family.formula is None

    @property
    def why_empty(self) -> str:
        """What to tell the reader if no case meets the hypothesis."""
        if any(is_equation(each) for part in self.conditions for each in leaves(part)):
            return (
                "No case meets the hypothesis. An equation in it must be linear in one parameter, "
                "such as beta == gamma in the place of R0 == 1, and stand outside any `or`."
            )
        return "No case within the ranges meets the hypothesis. Check it, or widen the ranges."

    def note_several_states(self, cases: Cases) -> None:
        """Add a note if the model, or one of about six cases, has more than one endemic state."""

        def count(model: Model) -> int:
            return sum(each.endemic for each in equilibria_of_drift(model._without_noise()))

        some = self.case({}), cases.part(np.s_[:: max(len(cases) // 6, 1)])
        if self._uses_endemic and any((few.each(count) > 1).any() for few in some):
            self.notes.append(
                "Where there are several endemic states, the one with most infected is meant."
            )

    def check_escapes(self) -> None:
        """Stop relying on the invasion rate if outbreaks often reach no endemic state.

        That happens where the hosts collapse or grow without end. If it is rare, only those cases
        stay undecided.
        """
        # The very ends of a range are no rule: vaccinating every newborn leaves no hosts.
        cube = self.drawn(64 if self.is_slow else 512).clip(0.001, 0.999)
        cube = cube[self.room_at(cube) > 0]
        if len(cube) and self.cases(cube).escapes.mean() > _MAX_ESCAPES:
            self.family = replace(self.family, escapes=True)

    def check_formulas(self, needs_rate: bool) -> None:
        """Take each case by itself if the family's formulas are wrong at other values.

        They may be, since they are derived at typical values: how I^p is linearised depends on p.
        So on four random cases they are held against the public functions of the analysis.
        """
        cases = self.cases(self.drawn(64))
        together = cases.part(np.flatnonzero(~self._leaves(cases, self._faces))[:4])
        singly = together.one_by_one()
        pairs = [(together.r0, singly.r0)] if R0 in self._used else []
        if (needs_rate or self._asks_rate) and self.family.formula is not None:
            pairs.append((together.invasion, singly.invasion))
        if self._uses_endemic and not self.family.system.depends_on_time:
            pairs.append((together.highest.states, singly.highest.states))
        for fast, slow in pairs:
            differs = np.abs(fast - slow) > 1e-6 * (np.abs(fast) + np.abs(slow)) + 1e-12
            if differs.any() or (np.isnan(fast).all() and np.isfinite(slow).any()):
                self.family = singly.family
        if self._asks_rate and not self.family.exact_rate:
            raise ModelError("The hypothesis needs the invasion rate, which is not exact here.")

"""A claim as algebra: each of its quantities is replaced by a formula in the model's values.

`formulas.py` gives the formulas for R0 and the invasion rate. An endemic state is a set of fresh
symbols at which the drift vanishes, so a proof covers every such state. What has no formula
raises OutOfReach, and is left to the search.
"""

from functools import cached_property

import sympy as sp

from epinoise.claims.conclusion import all_of
from epinoise.claims.formulas import Formulas, each_is
from epinoise.claims.quantities import EXIT, QUANTITIES, REMAINING
from epinoise.claims.solver import OutOfReach
from epinoise.claims.space import Space
from epinoise.claims.trial import WHEN_RARE, Trial
from epinoise.language.conditions import (
    Comparison,
    Junction,
    Statement,
    conjuncts,
    in_every_regime,
    mapped,
    symbols_in,
)
from epinoise.language.notation import GROWTH, INVASION, R0, RETURN, star
from epinoise.symbolic.system import symbol
from epinoise.symbolic.terms import at_zero
from epinoise.symbolic.walks import parts_of

_FADES = "Where it fades even without noise, there is no endemic state to hold a large one."
_FACES = "Where a compartment is empty, its noise is 0, and nothing takes it below zero."
_ENDEMIC = "It holds at every endemic state."


class Algebra:
    """The statements that the solver is asked about.

    If there are none, it raises OutOfReach, or the ModelError of an analysis that does not apply.

    Attributes
    ----------
    when, strict, lenient
        The hypothesis, and the conclusion in its two readings. A proof must show the strict one,
        and a counterexample must break the lenient one.
    plain
        The parts of the hypothesis that needed no formula.
    needs
        What must hold for the formulas to be right, such as a stable disease-free state.
    facts
        What defines the unknowns in the formulas, such as an eigenvalue.
    at_endemic, endemic_symbols, exists
        If the claim names an endemic state: what defines it, its symbols, and what must follow
        from the hypothesis for one to exist.
    state, faces
        Symbols for any positive state; and, if the claim is about positivity, for each
        compartment that the equations do not lead below 0 where it is empty.
    fixed
        The values that equations in the hypothesis give.
    remarks
        Sentences for the reader on what a proof is about, some of them more than once.
    """

    def __init__(self, trial: Trial, space: Space) -> None:
        if trial.statistics:
            raise OutOfReach
        self._trial, self._space, self._system = trial, space, space.model.system
        self._unsigned = [x for x in self._system.states if x not in self._system.signed]
        self.fixed = {symbol(name): value for name, value in space.derived.items()}
        self._formulas = Formulas(space.model, self.fixed)
        self._noise_free = Formulas(space.model._without_noise(), self.fixed)
        self._formulas_of = {trial.family: self._formulas}
        self._stars = {star(x.name): x for x in self._system.states}
        self._quantities = {R0, *self._stars, *QUANTITIES, *trial.growths}
        self.remarks: list[str] = []
        self.at_endemic: list[Statement] = []
        self.exists: list[Statement] = []
        self.endemic_symbols: set[sp.Expr] = set()
        self.faces: dict[sp.Symbol, Statement] = {}
        self.state = self._formulas.any_state(strictly=True)
        self.plain = [
            x for x in conjuncts(space.claim.when) if not symbols_in(x) & self._quantities
        ]
        self.when = self._translated(space.claim.when)
        self.strict = self._translated(trial.strict)
        self.lenient = self._translated(trial.lenient, is_strict=False)
        used = *self._formulas_of.values(), self._noise_free
        self.needs = [need for each in used for need in each.needs]
        if trial.is_about_the_long_run and trial.family.has_own_starts:
            self.needs.append(each_is(self._system.infected, ">", "or"))  # someone is infected
        self.facts = [fact for each in used for fact in each.facts]

    def _translated(self, statement: Statement, is_strict: bool = True) -> Statement:
        """Put formulas in the place of quantities.

        Some have only a sufficient condition. That is asked of a proof, and left out of the lenient
        reading, where its failure would refute nothing.
        """
        if isinstance(statement, Junction):
            parts = (self._translated(part, is_strict) for part in statement.parts)
            return Junction(statement.word, tuple(parts))
        names = symbols_in(statement)
        if EXIT in names:
            return self._stays_positive(with_jumps=is_strict)
        if RETURN in names:  # only its sign is algebra, by the Routh-Hurwitz criterion
            if statement not in (Comparison(RETURN, "<", 0), Comparison(0, ">", RETURN)):
                raise OutOfReach
            return self._noise_free.is_stable_at(self._endemic)
        if REMAINING in names:
            if not self._trial.family.rate_decides:
                raise OutOfReach
            return self._none_remains if is_strict else all_of()
        values = {name: self._formula_for(name) for name in names & self._quantities}
        found = mapped(statement, lambda side: side.xreplace(values))
        if is_strict and not names.isdisjoint(self._trial.growths):
            return all_of(found, self._none_remains)
        return found

    def _formula_for(self, name: sp.Symbol) -> sp.Expr:
        """Give the formula for R0, an endemic value, the invasion rate or a growth rate."""
        if name == R0:
            if self._trial.family.is_one_by_one:  # its formula was seen to change with the values
                raise OutOfReach
            return self._noise_free.r0
        if name in self._stars:
            if self._stars[name] in self._system.counters:
                raise OutOfReach
            return self._endemic[self._stars[name]]
        self.remarks.append(WHEN_RARE)
        if name == INVASION:
            return self._formulas.invasion_rate
        if not (family := self._trial.follows_rate.get(name)):
            raise OutOfReach
        formulas = self._formulas_of.setdefault(family, Formulas(family.model, self.fixed))
        feeds_all = formulas.feeds_all()  # this also adds to the needs of any growth rate
        if name != GROWTH:
            formulas.needs.append(feeds_all)
        return sp.Min(formulas.invasion_rate, 0)

    @cached_property
    def _none_remains(self) -> Statement:
        """A sufficient condition that no large outbreak lasts where a rare infection fades.

        Either a rare infection grows without noise, or there is no endemic state. With noise, no
        endemic state may be free of it, and the infection must not help itself to grow.
        """
        self.remarks += [WHEN_RARE, _FADES]
        formulas = self._formulas
        fades = Junction("or", (formulas.grows_without_noise(), formulas.has_no_endemic_state()))
        if not any(map(any, self._system.diffusion)):
            return fades
        none_is_spared = formulas.has_no_endemic_state(without_noise_there=True)
        return all_of(fades, none_is_spared, formulas.grows_best_when_rare())

    @cached_property
    def _endemic(self) -> dict[sp.Symbol, sp.Expr]:
        """Any endemic state. One exists if a rare infection grows and the hosts are renewed."""
        if not self._trial.family.rate_decides:
            raise OutOfReach
        self.remarks.append(_ENDEMIC)
        formulas = self._noise_free
        point = formulas.any_state()
        prevalence = sp.Add(*map(point.get, self._system.infected))
        self.at_endemic = [each_is(formulas.at_rest(point), "=="), each_is([prevalence], ">")]
        self.endemic_symbols = set(point.values())
        self.exists.append(formulas.grows_without_noise())
        return point

    def _stays_positive(self, with_jumps: bool) -> Statement:
        """Say that where a compartment is empty its drift is >= 0 and its noise is 0.

        `with_jumps` adds that no jump from any state lands below 0. That is more than the claim
        asks, which is only about populations up to the initial size.
        """
        self.remarks.append(_FACES)
        system, point, parts = self._system, self.state, []
        for state in self._unsigned:
            row = (system.drift_between_jumps(state), *system.equations[state][1:])
            # X^h is 0 at X = 0, provided that h > 0.
            powers = (x for part in row for x in parts_of(part, sp.Pow) if x.base == state)
            zeros = {x: sp.S.Zero for x in powers if not x.exp.is_number}
            self._formulas.need((x.exp for x in zeros), ">")
            drift, *noises = (at_zero(x.xreplace(zeros), [state]).xreplace(point) for x in row)
            no_noise = each_is(filter(None, noises[: system.n_brownian]), "==")
            self.faces[state] = in_every_regime(all_of(each_is([drift], ">="), no_noise), system)
            landings = [(state + row[1 + j]).xreplace(point) for j in system.jump_rates]
            lands_inside = in_every_regime(each_is(landings if with_jumps else [], ">="), system)
            parts += [self.faces[state], lands_inside]
        return all_of(*parts)

"""What all cases of a claim have in common: the model's form, and the formulas that follow."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from epinoise.analysis.background import background_of
from epinoise.analysis.equilibria import burns_out
from epinoise.analysis.invasion import InvasionRate, exact_invasion_rate
from epinoise.flows.structure import structure
from epinoise.model.model import Model
from epinoise.symbolic.errors import ModelError
from epinoise.symbolic.system import System


@dataclass(frozen=True)
class Family:
    """A model at typical values. It is analysed once, and its formulas serve for all its cases."""

    model: Model
    has_own_starts: bool = False  # does the claim depend on the initial state?
    # Is each case analysed by itself instead? That is slow, but right where the formulas change
    # with the values, as those of I^p do, and it is a second method to confirm a case by.
    is_one_by_one: bool = False
    escapes: bool = False  # do outbreaks lead to no endemic state, as when the hosts collapse?

    @property
    def system(self) -> System:
        return self.model.system

    @cached_property
    def size(self) -> float:
        """The size of the population, taken as the largest initial value."""
        return max(map(abs, self.model.initial.values())) or 1.0

    @cached_property
    def sources(self) -> dict[int, int]:
        """By the index of each infected state, that of the first state that its people came from.

        A reservoir has none, and neither has an I whose susceptibles were eliminated.
        """
        system, found = self.system, structure(self.system, self.model.values)
        return {
            system.place(x): system.place(source)
            for x in system.infected
            for source, _ in found.origins(x)[:1]
            if source
        }

    @cached_property
    def rate_decides(self) -> bool:
        """Whether the invasion rate tells the fate of an outbreak.

        That takes one disease-free regime, to which a dying infection returns. There is none if
        the population grows or shrinks for ever, or if an outbreak uses up its hosts for good.
        """
        with suppress(ModelError):
            return not (background_of(self.model).drifts or self.escapes or burns_out(self.model))
        return False

    @cached_property
    def exact_rate(self) -> InvasionRate | None:
        """The invasion rate at the typical values; None if it has none, or takes a simulation."""
        with suppress(ModelError):
            return exact_invasion_rate(self.model)
        return None

    @cached_property
    def formula(self) -> sp.Expr | None:
        """The invasion rate as a formula, with each uninfected state for its disease-free value."""
        return self.exact_rate._at_rest if self.exact_rate and self.rate_decides else None

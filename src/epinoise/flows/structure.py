"""Says what the flows of a model mean for its infection: who is infected anew, and out of whom.

The next-generation method splits the drift of each infected compartment into new infections F and
all other transitions -V. R0 is the spectral radius of DF (DV)⁻¹ at the disease-free state (van den
Driessche and Watmough 2002, as cited in Wikipedia's "Next-generation matrix"). The method leaves
the split to the modeller. `Structure.new_infections` makes it, and `Structure.doubts` lists the
places where an author might have chosen otherwise.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import compress
from operator import attrgetter

import sympy as sp

from epinoise.flows.flow import Doubt, Flow, share_a_rate
from epinoise.flows.transfers import flows, is_linear, sorted_terms
from epinoise.symbolic.system import NamedValues, System, at_state, evaluate, reach
from epinoise.symbolic.walks import parts_of

Pair = tuple[sp.Symbol | None, sp.Symbol | None]


def structure(system: System, values: NamedValues) -> "Structure":
    """Return the flows of a system at these values, with what follows from them.

    >>> from epinoise.flows.structure import structure
    >>> sir = en.Model(
    ...     "dS/dt = -b*S*I, dI/dt = b*S*I - g*I, dR/dt = g*I",
    ...     ["I"], {"b": 0.3, "g": 0.1}, {"S": 0.9, "I": 0.1, "R": 0},
    ... )
    >>> found = structure(sir.system, sir.values)
    >>> found.net
    {(S, I): I*S*b, (I, R): I*g}
    >>> found.new_infections
    {I: I*S*b}
    """
    known = at_state(system, values)
    return _structure(system, tuple(float(known[x]) for x in system.parameters))


@lru_cache(maxsize=256)
def _structure(system: System, values: tuple[float, ...]) -> "Structure":
    """Cache by the parameters alone, since the initial state does not change the flows."""
    return Structure(system, flows(system, values))


@dataclass(frozen=True)
class Structure:
    """The flows of a system at one set of values, and their meaning for the infection."""

    system: System
    flows: tuple[Flow, ...]  # they add up to the drift of the system

    @cached_property
    def net(self) -> dict[Pair, sp.Expr]:
        """The total rate of the flows for each (source, target), where None is the outside."""
        by_ends = sp.sift(self.flows, attrgetter("source", "target"))
        sums = {pair: sp.Add(*(flow.rate for flow in own)) for pair, own in by_ends.items()}
        return {pair: rate for pair, rate in sums.items() if rate}

    @cached_property
    def infections(self) -> list[Flow]:
        """The flows that are new infections.

        They lead into an infected compartment from an uninfected one, from a pool, or from
        outside. Shedding and births of infected are not among them.
        """
        infected = self.system.infected
        return [
            flow
            for flow in self.flows
            if flow.target in infected
            and flow.source not in infected
            and not flow.is_birth
            and (flow.source or flow.from_pool or not self._is_shedding(flow.monomial))
        ]

    def _is_shedding(self, monomial: sp.Expr) -> bool:
        """Tell whether a gain from outside with this monomial is in proportion to the infected."""
        return monomial.has(*self.system.carriers) and is_linear(self.system, monomial)

    @cached_property
    def new_infections(self) -> dict[sp.Symbol, sp.Expr]:
        """The rate F of new infections in each infected compartment.

        It is net of the losses that only correct an infection. Those who leave a latent stay of
        fixed length count as new infections of the compartment that they then enter.
        """
        rates: dict[sp.Symbol | None, list[sp.Expr]] = defaultdict(list)
        for flow in self.infections:
            rates[flow.target].append(flow.rate)
        for flow in self.flows:
            if flow.source in self.system.infected and (
                self._lessens(flow) or self._ends_a_stay(flow)
            ):
                rates[flow.source].append(-flow.rate)
                rates[flow.target].append(flow.rate)
        return {state: sp.Add(*rates[state]) for state in self.system.infected}

    @property
    def doubts(self) -> list[Doubt]:
        """Other ways to read the new infections, which may give another R0.

        To those of `hidden_sources` it adds logistic growth r B (1 - B), which has the form of an
        infection from a pool. It is likely growth if the infected shed B, or if B comes from
        cells that multiply themselves.
        """
        found = list(sorted_terms(self.system).doubts)
        breeders = {f.target for f in self.flows if not f.source and f.monomial == f.target}
        for state in self.system.infected:
            gains = [flow for flow in self.flows if flow.target == state and not flow.source]
            pool = [flow for flow in gains if flow.from_pool and flow.monomial.has(state)]
            is_logistic = any(flow.monomial == state for flow in pool)
            is_shed = any(
                not flow.from_pool and flow.monomial != state and self._is_shedding(flow.monomial)
                for flow in gains
            )
            is_bred = any(f.source in breeders and f.target == state for f in self.infections)
            if is_logistic and (is_shed or is_bred):
                reason = f"the logistic growth of {state} is taken as new infections"
                found.append(Doubt(state, -sum(flow.rate for flow in pool), reason))
        return found

    def _lessens(self, loss: Flow) -> bool:
        """Tell whether a loss is the -βMSI of an infection β(1 - M)SI that has no source.

        Then it leaves the model, is a multiple of the infection's monomial, and shares its rate.
        """
        if loss.target or is_linear(self.system, loss.monomial):
            return False
        factors = loss.monomial.as_powers_dict()
        return any(
            gain.target == loss.source
            and gain.monomial != loss.monomial
            and all(
                power == factors.get(base) or (factors.get(base, 0) - power).is_positive
                for base, power in gain.monomial.as_powers_dict().items()
            )
            and share_a_rate(gain.constant, loss.constant)
            for gain in self.infections
        )

    def _ends_a_stay(self, loss: Flow) -> bool:
        """Tell whether a loss is the infections of a fixed time ago, leaving their first class."""
        present = self.system.undelayed(loss.monomial)
        return present != loss.monomial and any(
            self.system.undelayed(gain.monomial) == present
            and (not is_linear(self.system, present) or share_a_rate(gain.constant, loss.constant))
            for gain in self.infections
        )

    @cached_property
    def _entries(self) -> dict[sp.Symbol, list[tuple[sp.Symbol | None, Flow]]]:
        """For each infected compartment, its infections with their sources; None is a pool."""
        # With a delay, or in other units, the gain is not the very term that was lost.
        losers = {
            self.system.undelayed(flow.monomial): flow.source
            for flow in self.flows
            if flow.source not in (None, *self.system.infected, *self.system.signed)
        }
        entries = defaultdict(list)
        for flow in self.infections:
            source = flow.source or losers.get(self.system.undelayed(flow.monomial))
            if flow.from_pool or source:
                entries[flow.target].append((None if flow.from_pool else source, flow))
        return entries

    def origins(self, state: sp.Symbol) -> list[tuple[sp.Symbol | None, Flow]]:
        """Return the infections, with their sources, by which a compartment's members came.

        For the I of an SEIR model, it goes back to E, and returns the flow from S to E. A
        reservoir has no origins, since nobody moves into it.
        """
        seen = {state}
        nearest = {state}
        while nearest:
            if found := [entry for x in nearest for entry in self._entries.get(x, ())]:
                return found
            sources = {flow.source for flow in self.flows if flow.target in nearest}
            nearest = sources.intersection(self.system.infected) - seen
            seen |= nearest
        return []

    def may_be_reservoir(self, state: sp.Symbol) -> bool:
        """Tell whether a state is taken for hosts only because its gain fits into another's loss.

        It is surely hosts if a certain flow touches it, if it passes its members on to a state
        that is no counter, or if it is part of a total population.
        """
        for flow in self.flows:
            is_certain = flow.is_certain and state in (flow.source, flow.target)
            passes_on = flow.source == state and flow.target not in self.system.counters
            if flow.is_transfer and (is_certain or passes_on):
                return False
        return state not in self._counted

    @cached_property
    def _counted(self) -> set[sp.Expr]:
        """The terms of the totals that some rate is divided by, as in βSI/(S + I + R)."""
        powers = parts_of(sp.Tuple(*self.system.drift), sp.Pow)
        totals = (power.base for power in powers if power.exp.is_negative)
        return {x for total in totals if len(self.system.states_in(total)) > 1 for x in total.args}

    def burns_out(self, values: NamedValues) -> bool:
        """Tell whether the infected use up a stock that nothing refills, as in a closed SIR.

        Such a model has no endemic state, however large R0 is. Only the flows count whose rate
        is not zero at these values.
        """
        sizes = evaluate([flow.constant for flow in self.flows], at_state(self.system, values))
        active = list(compress(self.flows, sizes))
        for state in self.system.infected:
            entries = self.origins(state)
            if any(flow.from_pool for _, flow in entries):
                # A pool is refilled by all that its members lose, unless one of them keeps it.
                members = self.system.states_in(*(flow.monomial for _, flow in entries))
                keepers = members - {flow.source for flow in active}
                if any(flow.target in keepers for flow in active):
                    return True
            elif entries and self._is_drained({state, *(x for x, _ in entries)}, active):
                return True
        return False

    def _is_drained(self, states: set, active: list[Flow]) -> bool:
        """Tell whether something leaves these states and all upstream, while nobody enters."""
        stock = reach(states, lambda x: [f.source for f in active if f.target == x and f.source])
        entering = [flow for flow in active if not flow.source and flow.target in stock]
        leaving = [flow for flow in active if flow.source in stock and flow.target not in stock]
        return bool(leaving) and all(flow in self.infections for flow in entering)

"""A claim's conclusion, rewritten as comparisons of the quantities in `quantities.py`.

Words such as "extinction" get their meaning here. So do limits, and the strict inequalities that
no run could tell from their weak forms.
"""

import sympy as sp

from epinoise.analysis.background import background_of
from epinoise.analysis.linearisation import require_infected
from epinoise.claims.family import Family
from epinoise.claims.mixing import TOLERANCE
from epinoise.claims.quantities import EXIT, QUANTITIES, REMAINING
from epinoise.flows.roles import closure
from epinoise.language.conditions import Comparison, Junction, Statement, mapped, symbols_in
from epinoise.language.notation import GROWTH, INVASION, Statistic
from epinoise.symbolic.errors import ModelError
from epinoise.symbolic.system import symbol
from epinoise.symbolic.walks import substitution

NEGLIGIBLE = 1e-6  # of the population: a run that ends with fewer counts as having none
# Growth in proportion to time has a trend of 0.6, and a random walk one of 0.33.
_MAX_TREND = sp.Rational(1, 4)
_LIMITS = ("limit", "limsup", "liminf")
_NO_UNIQUENESS = (
    "Stationary means here that the infection persists and no compartment dies out or runs away. "
    "That shows no uniqueness of the law."
)
_FINITE_RUN = f"A run is finite, and we count a limit as reached within {TOLERANCE:.1%}."


def all_of(*parts: Statement) -> Junction:
    """Join statements by `and`. With none, the result is true."""
    return Junction("and", parts)


def _against_zero(value: sp.Expr, relation: str) -> Comparison:
    return Comparison(value, relation, sp.S.Zero)


class Conclusion:
    """What a claim concludes of a family of cases. Raises ModelError if that has no meaning there.

    Attributes
    ----------
    lenient, strict
        The conclusion as comparisons. In the first a tie counts for the claim, so that persistence
        is a rate >= 0; a refutation must break that one. A proof must show the second.
    names
        The symbols in `lenient`.
    quantities
        The table's entry for each of those that has one.
    statistics, growths
        For the symbol of each mean, limsup, liminf or trend, what it is of; and for that of each
        growth rate, the compartments whose sum grows.
    is_about_fate
        Whether it says that the infection dies out or persists.
    notes
        Sentences for the reader on how it was read.
    """

    def __init__(self, family: Family, then: Statement) -> None:
        self.family = family
        self.notes: list[str] = []
        self.is_about_fate = False
        self.statistics = dict(family.model._names.statistics)
        self.growths = family.model._names.growths | {GROWTH: family.system.infected}
        self.strict = self._rewritten(then, is_strict=True)
        self.lenient = self._rewritten(then)
        self.names = symbols_in(self.lenient)
        self.statistics = self._used(self.statistics)
        self.growths = self._used(self.growths)
        self.quantities = {
            name: QUANTITIES[kind]._replace(words=QUANTITIES[kind].words.format(of))
            for name, (kind, of) in self.statistics.items()
        }
        self.quantities |= dict.fromkeys(self.growths, QUANTITIES[GROWTH]) | self._used(QUANTITIES)
        if self.names & {GROWTH, INVASION, REMAINING}:
            require_infected(family.model)
        if INVASION in self.names:
            background_of(family.model)  # refuses a model that has no invasion rate

    def _used(self, table: dict) -> dict:
        return {name: entry for name, entry in table.items() if name in self.names}

    def _rewritten(self, statement: Statement, is_strict: bool = False) -> Statement:
        """Replace the words of a statement by comparisons, and its limits by late values."""
        system, rate_decides = self.family.system, self.family.rate_decides
        if isinstance(statement, Junction):
            parts = (self._rewritten(part, is_strict) for part in statement.parts)
            return Junction(statement.word, tuple(parts))
        if isinstance(statement, Comparison):
            return self._without_ties(statement, is_strict) or self._without_limits(statement)
        if statement == "positivity":
            if set(system.states) <= set(system.signed):
                raise ModelError("Every compartment is signed or a driver, and may be negative.")
            return _against_zero(EXIT, "<=")
        if statement == "stationary":
            self.notes.append(_NO_UNIQUENESS)
            needs = [self._rewritten("persistence")] if system.infected else []
            trends = (self._statistic("trend", x) for x in system.without_counters.states)
            return all_of(*needs, *(Comparison(abs(x), "<=", _MAX_TREND) for x in trends))
        self.is_about_fate = True
        if statement == "extinction":
            none_remains = _against_zero(REMAINING, "<=")
            if rate_decides:
                return all_of(_against_zero(INVASION, "<="), none_remains)
            return none_remains
        # What is left is persistence. If the start varies, a large outbreak may last although a
        # rare infection fades, so only the growth rate of the outbreak itself can refute it.
        if rate_decides and (is_strict or not self.family.has_own_starts):
            return _against_zero(INVASION, ">" if is_strict else ">=")
        return _against_zero(GROWTH, ">=")

    def _statistic(self, kind: str, of: sp.Expr) -> sp.Symbol:
        """Make the symbol of a statistic that the claim implies but does not spell out."""
        name = symbol(f"{kind} of {of}")
        self.statistics[name] = Statistic(kind, of)
        return name

    def _without_limits(self, comparison: Comparison) -> Statement:
        """Ask what is said of limit(X) of both limsup(X) and liminf(X), and that they are equal."""
        highest, lowest = {}, {}
        for name in sorted(symbols_in(comparison) & self.statistics.keys(), key=str):
            kind, of = self.statistics[name]
            if kind in _LIMITS:
                self.notes.append(_FINITE_RUN)
            if kind == "limit":
                highest[name] = self._statistic("limsup", of)
                lowest[name] = self._statistic("liminf", of)
        if not highest:
            return comparison
        parts = [mapped(comparison, substitution(ends)) for ends in (highest, lowest)]
        if comparison.relation != "==":
            parts += [Comparison(highest[name], "<=", lowest[name]) for name in highest]
        return all_of(*parts)

    def _without_ties(self, comparison: Comparison, is_strict: bool) -> Statement | None:
        """Read mean(X) > 0 as "X persists" and growth_rate(X) < 0 as "X dies out"; else None.

        As they stand, these two could fail only by a tie, which no run can show: what dies out has
        a mean of just 0, and what persists has a growth rate of just 0.
        """
        system = self.family.system
        match comparison:
            case Comparison(small, "<", large) | Comparison(large, ">", small):
                pass
            case _:
                return None

        def is_whole_infection(states: tuple) -> bool:
            """Tell whether they are infected, and fed by all the other infected."""
            infected = set(system.infected)
            return set(states) <= infected and closure(system, states) == infected

        kind, of = self.statistics.get(large, (None, None))
        if small == 0 and kind in ("mean", *_LIMITS):
            members = sp.Add.make_args(of)
            if is_whole_infection(members):
                return self._rewritten("persistence", is_strict and kind == "mean")
            if not set(members) <= set(system.states).difference(system.signed):
                return None
            rate = symbol(f"growth_rate of {of}")
            self.growths[rate] = members
            return _against_zero(rate, ">" if is_strict else ">=")
        if large != 0 or small not in self.growths:
            return None
        if small == GROWTH or is_whole_infection(self.growths[small]):
            dies = self._rewritten("extinction")
            return all_of(dies, _against_zero(INVASION, "<")) if is_strict else dies
        level = self._statistic("mean", sp.Add(*self.growths[small]))
        fades = _against_zero(sp.Max(level - NEGLIGIBLE * self.family.size, 0), "<=")
        return all_of(_against_zero(small, "<="), fades)

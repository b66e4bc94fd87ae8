"""The base of a scheme whose infected never underflow.

Each infected state is stored over a power of two, its scale, which the driver adjusts (see
`loop/scales.py`). What a step adds to a state must then be in that state's units. Take κE, which
enters I, when both are near e^-2000. As a float E is 0, so the term is formed from stored values:

    κE / scale(I) = κ stored(E) (scale(E) / scale(I)).

`_in_units` rewrites each term in this way, as far as its form allows.
"""

from collections.abc import Collection

import sympy as sp

from epinoise.kernel.schemes.base import Member, Point, Scheme, stored
from epinoise.symbolic.system import System, symbol
from epinoise.symbolic.terms import at_zero, quotient
from epinoise.symbolic.walks import symbols_of

# `_lifted` raises the infected to about 2^-200. So few act linearly, and their squares are still
# floats.
_HEADROOM = 200


class ScaledScheme(Scheme):
    """A scheme that works on the infected over their scales.

    As in `System`, the carriers are the infected states and their delayed values.
    """

    can_underflow = False

    def __init__(self, system: System, at_least_one: Collection[sp.Expr], linear: bool) -> None:
        super().__init__(system, at_least_one, linear)
        self.scaled = {*system.infected, *self.sums.scale_of.values()}
        self.sums.varying.update(map(stored, system.variables))
        self._stored_sums: Point = {}  # by the name of a sum: that sum over its scale
        self._lifts: dict[sp.Symbol, Point] = {}  # by a scale of `_lifted`: its carriers over it

    def _in_units(self, expression: sp.Expr, scale: sp.Symbol) -> sp.Expr:
        """Return the expression over a scale, formed from stored values where it can be."""
        if scale not in self.scaled:
            return expression
        groups = self._by_monomial(expression)
        return sp.Add(*(self._term_in_units(size, each, scale) for each, size in groups.items()))

    def _carrier_factors(self, product: sp.Expr) -> dict[sp.Symbol, sp.Expr]:
        """Return the carriers to which a product is proportional, each with the product over it."""
        present = (x for x in self.system.carriers if x in symbols_of(product))
        shares = {x: quotient(product, x, self.at_least_one) for x in present}
        return {x: share for x, share in shares.items() if share is not None}

    def _term_in_units(self, constant: sp.Expr, monomial: sp.Expr, scale: sp.Symbol) -> sp.Expr:
        """Return one term over a scale, by the first rule that fits."""
        # A multiple of a carrier, such as βSI.
        for carrier, share in self._carrier_factors(monomial).items():
            ratio = self._ratio(self.system.undelayed(carrier), scale)
            return constant * share * stored(carrier) * ratio
        for factor in sp.Mul.make_args(monomial):
            # A multiple of a long sum of them, which has a scale of its own.
            if shared := self.sums.scale_of.get(factor):
                rest = constant * monomial / factor
                return rest * self._stored_sum(factor, shared) * self._ratio(shared, scale)
            # min(rI, K), which is scaled branch by branch.
            if isinstance(factor, sp.Max | sp.Min) and any(map(self._vanishes, factor.args)):
                branches = (self._in_units(branch, scale) for branch in factor.args)
                return constant * (monomial / factor * factor.func(*branches, evaluate=False))
        # Such as (I + J)^p and sqrt(I² + J²): a multiple of no carrier, but as small as they are.
        if not self.system.is_written_out and self.sums.order(monomial) >= 1:
            return constant * self._lifted(monomial, scale)
        return constant * (monomial * self._ratio(None, scale))

    def _vanishes(self, branch: sp.Expr) -> bool:
        """Say whether a branch of a min or max goes to 0 with the carriers."""
        if self.system.is_written_out:  # the narrower test, with which old ensembles were made
            return bool(self._carrier_factors(branch))
        return branch != 0 and at_zero(branch, [*self.system.carriers, *self.sums.scale_of]) == 0

    def _lifted(self, monomial: sp.Expr, scale: sp.Symbol) -> sp.Expr:
        """Return f(I, J, ...) over a scale, as c f(I/c, J/c, ...).

        c is a shared scale. It is 1 while the carriers are of ordinary size, and otherwise lifts
        them to where they do not underflow. That is exact if f is homogeneous of degree 1 so close
        to 0. If its order is higher, the term is negligible either way.
        """
        inputs = self.sums.inputs(monomial)
        carriers = [x for x in self.system.carriers if x in inputs]
        lift = symbol(f"lift of {' '.join(x.name for x in carriers)}")
        if lift not in self._lifts:
            self.scaled.add(lift)
            self._lifts[lift] = {x: self.sums.named(self._in_units(x, lift)) for x in carriers}
            states = map(self.system.undelayed, carriers)
            self.members += [Member(lift, state, sp.S.One, _HEADROOM) for state in states]
        return self.sums.substituted(monomial, self._lifts[lift], self.sums.named) * self._ratio(
            lift, scale
        )

    def _stored_sum(self, name: sp.Symbol, shared: sp.Symbol) -> sp.Expr:
        """Return a named sum of carriers over its shared scale, under a name of its own."""
        if name not in self._stored_sums:
            definition = self._in_units(self.sums.definitions[name], shared)
            self._stored_sums[name] = self.sums.named(definition)
            self._add_members(name, shared, sp.S.One)
        return self._stored_sums[name]

    def _add_members(self, name: sp.Symbol, shared: sp.Symbol, weight: sp.Expr) -> None:
        """Make the infected in a sum, and in the sums that it holds, members of a scale."""
        for monomial, constant in self._by_monomial(self.sums.definitions[name]).items():
            for carrier in self._carrier_factors(monomial):
                self.members.append(
                    Member(shared, self.system.undelayed(carrier), weight * constant)
                )
            for inner in sp.Mul.make_args(monomial):
                # The sum's own halves have its scale, and `_stored_sum` has seen to them.
                if self.sums.scale_of.get(inner, shared) != shared:
                    self._add_members(inner, shared, weight * constant)

"""Long sums, which a kernel computes once for all the equations that share them.

In a model of n groups, the force of infection I_1 + ... + I_n stands in n equations. Multiplied
out, it would take n² terms. So a long sum is given a name, and computed once at each end of a step.

But the equation of I_1 needs the sum without I_1, whose own term belongs to its rate. Subtracting
that would lose a small rest to rounding. So each sum is a tree of named halves, and "all terms but
one" costs one addition for each level of the tree.
"""

from collections.abc import Callable, Collection
from math import inf
from operator import attrgetter

import sympy as sp

from epinoise.kernel.codegen.tape import START
from epinoise.symbolic.system import TIME, System, symbol
from epinoise.symbolic.terms import by_monomial, quotient
from epinoise.symbolic.walks import shortening, symbols_of

_LEAF = 4  # terms that are not halved further: fewer need more names, and more need more additions


class Sums:
    """The named sums of one kernel, and other expressions that are named to be computed once.

    The terms of a sum that vanish with an infected state make a tree of their own. Like the
    infected, that tree has a scale, which all of its parts share.
    """

    def __init__(self, system: System, at_least_one: Collection[sp.Expr]) -> None:
        self._carriers, self._at_least_one = frozenset(system.carriers), at_least_one
        self.varying = {*system.variables, TIME, START}  # and each name, once it is made
        self.definitions: dict[sp.Symbol, sp.Expr] = {}
        self.scale_of: dict[sp.Symbol, sp.Symbol] = {}  # by the name of a sum of infected
        self._names: dict[sp.Expr, sp.Symbol] = {}
        self._inputs: dict[sp.Symbol, frozenset[sp.Symbol]] = {}
        # By name: the variables that would be a factor of some term, if all were multiplied out.
        self.divisors: dict[sp.Symbol, set[sp.Symbol]] = {}
        self.shorten = shortening(self._trees)  # puts names for the long sums in an expression

    def named(self, definition: sp.Expr, scale: sp.Symbol | None = None) -> sp.Expr:
        """Return a name for an expression, unless it is constant. Sums of infected have a scale."""
        if self.varying.isdisjoint(symbols_of(definition)):
            return definition
        if scale or definition not in self._names:
            name = symbol(f"sum {len(self.definitions):06}")
            self.definitions[name], self._names[definition] = definition, name
            self._inputs[name] = self.inputs(definition)
            self.divisors[name] = set()
            for term in sp.Add.make_args(definition):
                behind = (self.divisors.get(each, ()) for each in sp.Mul.make_args(term))
                self.divisors[name].update(self._factors(term), *behind)
            self.varying.add(name)
            if scale:
                self.scale_of[name] = scale
        return self._names[definition]

    def inputs(self, expression: sp.Expr) -> frozenset[sp.Symbol]:
        """Return the symbols in an expression, with those that are behind its names."""
        own = symbols_of(expression)
        return own.union(*(self._inputs.get(name, ()) for name in own))

    def order(self, node: sp.Expr) -> float:
        """Return a k such that the expression is O(x^k) as all the infected go to 0 like x.

        So βSI has 1, sqrt(I² + J²) has 1 and S has 0. It is -inf if no such k is known.
        """
        if node in self.definitions:
            return self.order(self.definitions[node])
        if self._carriers.isdisjoint(self.inputs(node)):
            return 0
        orders = list(map(self.order, node.args)) or [1]
        if node.is_Mul:
            return sum(orders)
        if node.is_Symbol or node.is_Add or isinstance(node, sp.Max | sp.Min | sp.Abs):
            return min(orders)
        if not node.is_Pow or orders[0] == 0:
            return 0 if min(orders) >= 0 else -inf
        if node.exp.is_Number and orders[0] > -inf:
            return orders[0] * float(node.exp)
        return orders[0] if orders[0] > 0 and node.exp in self._at_least_one else -inf

    def substituted(
        self, expression: sp.Expr, changes: dict[sp.Symbol, sp.Expr], keep: Callable
    ) -> sp.Expr:
        """Put the changes into an expression, also behind its names, the oldest first.

        `changes` gains those names, each with the symbol that `keep` gives for its new value.
        """
        for name in sorted(
            symbols_of(expression) & self.definitions.keys(), key=attrgetter("name")
        ):
            if name not in changes:
                changes[name] = keep(self.substituted(self.definitions[name], changes, keep))
        return expression.xreplace(changes)

    def _factors(self, term: sp.Expr) -> set[sp.Symbol]:
        """Return the variables and names to which a term is proportional."""
        names = symbols_of(term) & self.varying
        return {name for name in names if quotient(term, name, self._at_least_one) is not None}

    def _trees(self, total: sp.Expr) -> sp.Expr:
        """Return a long sum as two trees: one of its infected terms, and one of the others."""
        terms = [size * monomial for monomial, size in by_monomial(total, self.varying).items()]
        if not (terms and symbols_of(total) & self.varying) or set.intersection(
            *map(self._factors, terms)
        ):
            return total  # a name would hide that it is constant, or what it vanishes with
        carriers = self._carriers.union(self.scale_of)
        others, infected = sp.sift(
            terms, lambda x: carriers.isdisjoint(self._factors(x)), binary=True
        )
        scale = symbol(f"scale {len(self.definitions):06}")
        return self._tree(infected, scale) + self._tree(others, None)

    def _tree(self, terms: list[sp.Expr], scale: sp.Symbol | None) -> sp.Expr:
        """Name the sum of the terms, and within it each half, and each half of those."""
        if len(terms) <= _LEAF:
            return self.named(sp.Add(*terms), scale)
        middle = len(terms) // 2
        return self.named(
            self._tree(terms[:middle], scale) + self._tree(terms[middle:], scale), scale
        )

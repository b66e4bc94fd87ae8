"""Statements about real numbers, put to the SMT solver z3 as terms.

z3's procedure nlsat decides polynomial inequalities. So denominators are cleared, and each root,
logarithm or other function gets a fresh variable with some true facts about it: y stands in for
ln x, with 1 - 1/x < y < x - 1 unless x = 1. A statement that holds for every value of such a
stand-in holds for the true one, so a proof is sound. A witness is only a candidate.
"""

import operator
from collections.abc import Iterable, Mapping
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import sympy as sp
import z3

from epinoise.language.conditions import Comparison, Junction, Statement
from epinoise.symbolic.system import Switch, SymbolValues

# The time of a proof depends much on the order in which variables are eliminated, so several of
# z3's orders get a little each: Brown's, the triangular one, that of the input, and by degrees.
_ORDERS = (1, 2, 0, 4)
_BUDGET = 300_000  # z3's own count of work, so that an answer is the same on every machine
_TIMEOUT = 3000  # ms, ten times what the budget usually takes: z3 does not count all of its work
# These three trade the reach of proofs against time that neither of the above bounds.
_MAX_OPERATIONS = 3000  # in a comparison
_MAX_FACTORED = 150  # operations in an expression that SymPy is asked to factor
_MAX_ROOT = 4  # a higher root is a stand-in, and not the solution of a polynomial
_DIGITS = 40  # to which an irrational number is known, far beyond a float's 16
_RELATIONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


class OutOfReach(Exception):
    """The statement cannot be put to the solver. It may still be true."""


class Answer(NamedTuple):
    """What the solver says of some statements. No field is set if it gave up."""

    is_impossible: bool = False  # no values meet them
    witness: SymbolValues | None = None  # values that meet them, as far as the solver knows
    is_certain: bool = False  # the witness is a true one, since each stand-in was defined exactly


class Term(NamedTuple):
    """A rational function, and the conditions under which what it stands for is defined."""

    value: sp.Expr
    defined: tuple = ()


def exact(number: float) -> sp.Rational:
    """Turn a float into the decimal that was typed, so that 0.1 is 1/10."""
    return sp.Rational(repr(float(number)))


class Solver:
    """One question to z3, with the variables and stand-ins that it takes.

    `meaning` gives each symbol a value, or another symbol whose assumptions say its sign.

    >>> import sympy as sp
    >>> from epinoise.claims.solver import Solver
    >>> from epinoise.language.conditions import Comparison
    >>> x = sp.Symbol("x", positive=True)
    >>> Solver({x: x}).find([], failing=[Comparison(sp.log(x), "<", x)]).is_impossible
    True
    """

    def __init__(self, meaning: Mapping[sp.Symbol, sp.Expr]) -> None:
        self._meaning, self._context = dict(meaning), z3.Context()
        self._variables: dict[sp.Symbol, Any] = {}  # z3's, by SymPy's
        self._terms: dict[sp.Expr, Term] = {}  # so that the same function gets the same stand-in
        self._facts: list = []  # the signs of the variables, and what is known of the stand-ins
        self._is_algebraic = True  # the facts define each stand-in exactly

    def holds(self, statement: Statement) -> Any:
        """Write a statement as z3's formula. A comparison with an undefined side does not hold."""
        if isinstance(statement, Junction):
            join = z3.And if statement.word == "and" else z3.Or
            return join(*map(self.holds, statement.parts), self._context)
        assert isinstance(statement, Comparison)
        try:
            sides = [sp.S(x).xreplace(self._meaning) for x in (statement.left, statement.right)]
        except (ValueError, TypeError):  # the larger of two values, of which one is 1/0
            raise OutOfReach from None
        if sp.count_ops(sides) > _MAX_OPERATIONS:
            raise OutOfReach
        left, right = map(self._term, sides)
        compared = self._compare(left.value, statement.relation, right.value)
        return z3.And(compared, *left.defined, *right.defined)

    def find(self, given: Iterable[Statement], failing: Iterable[Statement] = ()) -> Answer:
        """Look for values at which all that is `given` holds, and none of the `failing`."""
        formulas = [*map(self.holds, given), *(z3.Not(self.holds(each)) for each in failing)]
        for order in _ORDERS:
            tactic = z3.With("qfnra-nlsat", variable_ordering_strategy=order, ctx=self._context)
            solver = tactic.solver()
            solver.set(rlimit=_BUDGET, timeout=_TIMEOUT)
            solver.add(*self._facts, *formulas)
            if (result := solver.check()) == z3.unsat:
                return Answer(is_impossible=True)
            if result == z3.sat:
                return Answer(False, self._values(solver.model()), self._is_algebraic)
            if solver.reason_unknown() == "timeout":
                break
        return Answer()

    def _values(self, model: Any) -> SymbolValues:
        """Read z3's solution as floats, for the symbols that were left free."""
        found = {}
        for name, meant in self._meaning.items():
            if meant in self._variables:
                value = model.eval(self._variables[meant], model_completion=True)
                value = value.approx(_DIGITS) if z3.is_algebraic_value(value) else value
                found[name] = float(value.as_fraction())
        return found

    def _compare(self, left: sp.Expr, relation: str, right: sp.Expr | int) -> Any:
        """Write a comparison of rational functions as a polynomial inequality of low degree.

        Only the sign of their difference matters. So its positive factors are dropped, and each
        other factor is kept once if its power is odd and twice if it is even, which also clears
        the denominator.
        """
        factors = [z3.RealVal(1, self._context)]
        for factor in sp.Mul.make_args(_factored(left - right)):
            base, power = factor.as_base_exp()
            if not base.is_positive:
                factors += [self._polynomial(base)] * (1 if power % 2 else 2)
        return _RELATIONS[relation](reduce(operator.mul, factors), 0)

    def _polynomial(self, node: sp.Expr) -> Any:
        """Write a polynomial as z3's term. The sign of each new variable becomes a fact."""
        if node.is_Rational:
            return z3.Q(node.p, node.q, self._context)
        if node.is_Symbol:
            if node not in self._variables:
                self._variables[node] = variable = z3.FreshReal(ctx=self._context)
                if node.is_nonnegative:
                    self._facts.append(variable > 0 if node.is_positive else variable >= 0)
            return self._variables[node]
        if node.is_Pow and node.exp.is_Integer and node.exp > 0:
            return reduce(operator.mul, [self._polynomial(node.base)] * int(node.exp))
        if node.is_Add or node.is_Mul:
            join = operator.add if node.is_Add else operator.mul
            return reduce(join, map(self._polynomial, node.args))
        raise OutOfReach

    def _term(self, node: sp.Expr) -> Term:
        if node not in self._terms:
            self._terms[node] = self._translated(node)
        return self._terms[node]

    def _translated(self, node: sp.Expr) -> Term:
        """Turn an expression into a rational function of variables and stand-ins."""
        if node.is_Symbol or node.is_Rational:
            return Term(node)
        if node.is_Float:
            return Term(exact(node))
        if node.is_number and not node.is_real:  # such as 1/0
            return Term(sp.S.One, (z3.BoolVal(False, self._context),))
        if node.is_number and not (node.is_Add or node.is_Mul or _is_radical(node)):
            return self._constant(node)
        if node.is_Pow and not node.exp.is_Number and (whole := node.exp.as_coeff_Add()[0]):
            # I^(h - 1) must be known as I^h/I.
            parts = [sp.Pow(node.base, x, evaluate=False) for x in (whole, node.exp - whole)]
            return self._translated(sp.Mul(*parts, evaluate=False))
        terms = list(map(self._term, node.args))
        values = [term.value for term in terms]
        defined = tuple(condition for term in terms for condition in term.defined)
        if node.is_Add or node.is_Mul:
            return Term(node.func(*values), defined)
        if node.is_Pow and values[1].is_Rational and values[1] < 0:
            defined += (self._compare(values[0], "!=", 0),)
        if node.is_Pow and values[1].is_Integer:
            return Term(values[0] ** values[1] if values[0] != 0 else sp.S.Zero, defined)
        is_piecewise = isinstance(node, sp.Max | sp.Min | sp.Abs | Switch)
        self._is_algebraic &= is_piecewise or _is_radical(node)
        value, needs, facts = self._stand_in(node, values)
        defined += needs
        self._facts.append(
            z3.Implies(z3.And(*defined, self._context), z3.And(*facts, self._context))
        )
        return Term(value, defined)

    def _constant(self, node: sp.Expr) -> Term:
        """Enclose a constant such as π or ln 2 between two close fractions."""
        middle, value = sp.Rational(str(node.evalf(_DIGITS + 10))), sp.Dummy(real=True)
        margin = (abs(middle) + sp.Rational(1, 10**_DIGITS)) / 10**_DIGITS
        self._facts += [
            self._compare(value, ">", middle - margin),
            self._compare(value, "<", middle + margin),
        ]
        return Term(value)

    def _stand_in(self, node: sp.Expr, arguments: list[sp.Expr]) -> tuple[sp.Expr, tuple, list]:
        """Give the stand-in y for a function of x, where it is defined, and the facts about it."""
        compare, x, y = self._compare, arguments[0], sp.Dummy(real=True)
        if node.is_Pow and _is_radical(sp.Pow(*arguments, evaluate=False)):
            y, power = sp.Dummy(nonnegative=True), arguments[1]
            return y**power.p, (compare(x, ">=", 0),), [compare(y**power.q, "==", x)]
        if node.is_Pow:  # it is above 1 exactly where ln(x) and the exponent have one sign
            y, side = sp.Dummy(positive=True), (x - 1) * arguments[1]
            facts = [compare(y, each, 1) == compare(side, each, 0) for each in "<>"]
            return y, (compare(x, ">", 0),), facts
        if isinstance(node, sp.exp):  # 1 + x < y unless x = 0, and y <= 1/(1 - x) for x < 1
            y = sp.Dummy(positive=True)
            below = z3.Implies(compare(x, "<", 1), compare(y * (1 - x), "<=", 1))
            above = z3.If(compare(x, "==", 0), compare(y, "==", 1), compare(y, ">", 1 + x))
            return y, (), [above, below]
        if isinstance(node, sp.log):  # 1 - 1/x < y < x - 1 unless x = 1
            between = z3.And(compare(y, "<", x - 1), compare(x * y, ">", x - 1))
            fact = z3.If(compare(x, "==", 1), compare(y, "==", 0), between)
            return y, (compare(x, ">", 0),), [fact]
        if isinstance(node, sp.Max | sp.Min | sp.Abs):
            options = [x, -x] if isinstance(node, sp.Abs) else arguments
            bounds = [
                compare(y, "<=" if isinstance(node, sp.Min) else ">=", each) for each in options
            ]
            return y, (), [*bounds, z3.Or(*(compare(y, "==", each) for each in options))]
        if isinstance(node, Switch):  # a step from 0 to 1; its second argument is its value at 0
            is_on = compare(x, ">=" if arguments[1] else ">", 0)
            return y, (), [z3.If(is_on, compare(y, "==", 1), compare(y, "==", 0))]
        if isinstance(node, sp.sin | sp.cos | sp.tanh):
            return y, (), [compare(y, "<=", 1), compare(y, ">=", -1)]
        raise OutOfReach


@lru_cache(maxsize=512)
def _factored(value: sp.Expr) -> sp.Expr:
    """Write a rational function as a product. It is kept, as each step of a proof asks again."""
    value = sp.together(value)
    return sp.factor(value) if sp.count_ops(value) <= _MAX_FACTORED else sp.factor_terms(value)


def _is_radical(node: sp.Expr) -> bool:
    """Tell whether it is a power such as x^(3/2), which a polynomial of low degree defines."""
    return bool(node.is_Pow and node.exp.is_Rational and node.exp.q <= _MAX_ROOT)

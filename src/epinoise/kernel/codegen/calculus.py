"""Rewritings and derivatives that stay right where a compartment is tiny or zero.

A formula can be right on paper and fail in floats: 1 - exp(-βI) is 0 for I = 1e-20, and the
derivative h I^(h - 1) of I^h is infinite at I = 0. The functions here give equal formulas that do
not fail.
"""

from collections.abc import Callable, Collection
from functools import cache

import numpy as np
import sympy as sp

from epinoise.kernel.codegen.sums import Sums
from epinoise.symbolic.walks import parts_of, symbols_of


class Ratio(sp.Function):
    """f(u)/u, for an f with f(0) = 0 and f'(0) = 1. It is 1 at u = 0.

    A subclass has the name of the function in `vector/functions.py` that computes it in a kernel.
    """


def _over_argument(function: Callable) -> staticmethod:
    """Return f(u)/u in NumPy, for the attribute `_imp_`, in which `lambdify` looks for it."""
    return staticmethod(lambda u: np.where(u, function(u) / np.where(u, u, 1.0), 1.0))


class expm1_ratio(Ratio):
    """(exp(u) - 1)/u."""

    _imp_ = _over_argument(np.expm1)


class log1p_ratio(Ratio):
    """ln(1 + u)/u."""

    _imp_ = _over_argument(np.log1p)


class tanh_ratio(Ratio):
    """tanh(u)/u."""

    _imp_ = _over_argument(np.tanh)


def with_visible_zeros(expression: sp.Expr, variables: Collection[sp.Symbol]) -> sp.Expr:
    """Write 1 - exp(-u), ln(1 + u) and tanh(u) as u times a `Ratio`, where u has a variable in it.

    They then keep their digits for a tiny u, and it shows that they are proportional to u.

    >>> import sympy as sp
    >>> from epinoise.kernel.codegen.calculus import with_visible_zeros
    >>> I = sp.Symbol("I")
    >>> with_visible_zeros(1 - sp.exp(-I), [I])
    I*expm1_ratio(-I)
    """

    def rewritten(node: sp.Expr) -> sp.Expr:
        match node:
            case sp.tanh(args=[u]):
                return u * tanh_ratio(u)
            case sp.log(args=[x]) if x.as_coeff_Add()[0] == 1:
                return (x - 1) * log1p_ratio(x - 1)
        for term in node.args if node.is_Add else ():
            for power in sp.Mul.make_args(term):
                if isinstance(power, sp.exp) and -(size := term / power) in node.args:
                    return rewritten(node - term + size) + size * power.exp * expm1_ratio(power.exp)
        return node

    if not parts_of(expression, sp.exp, sp.log, sp.tanh):
        return expression
    varying = symbols_of(expression).intersection(variables)

    @cache
    def from_inside(node: sp.Expr) -> sp.Expr:
        if varying.isdisjoint(symbols_of(node)):
            return node
        parts = tuple(map(from_inside, node.args))
        return rewritten(node if parts == node.args else node.func(*parts))

    return from_inside(expression)


def is_root_of_sum(node: sp.Expr, sums: Sums) -> bool:
    """Say whether this is a root of something with a varying sum in it, which may be negative."""
    if not node.is_Pow or node.exp.is_Integer or not node.exp.is_positive:
        return False
    has_sum = any(symbols_of(each) & sums.varying for each in parts_of(node.base, sp.Add))
    return has_sum or bool(symbols_of(node.base) & sums.definitions.keys())


def with_safe_roots(noise: sp.Expr, may_fail: Callable[[sp.Expr], bool]) -> sp.Expr:
    """Put max(x, 0) for x under each root that `may_fail` picks.

    A step can take I past N in sqrt(I (N - I)). The noise is then 0, and not NaN.
    """
    return noise.replace(may_fail, lambda root: sp.Max(root.base, 0, evaluate=False) ** root.exp)


class Direction:
    """The derivative along one noise, D f = Σ G_X ∂f/∂X, where G_X is that noise's size in dX.

    G_X is X * relative[X], or absolute[X], or else 0. Powers are differentiated logarithmically, so
    that D I^h = h I^h relative[I] stays finite at I = 0.
    """

    def __init__(
        self, relative: dict[sp.Symbol, sp.Expr], absolute: dict[sp.Symbol, sp.Expr], sums: Sums
    ) -> None:
        self._relative, self._absolute, self._sums = relative, dict(absolute), sums
        self._moving = {*relative, *absolute}

    def _is_constant(self, node: sp.Expr) -> bool:
        """Say whether the noise leaves an expression unmoved."""
        return self._moving.isdisjoint(self._sums.inputs(node))

    def of(self, node: sp.Expr) -> sp.Expr:
        """Return D of an expression. That of a named sum gets a name too."""
        if self._is_constant(node):
            return sp.S.Zero
        if node in self._sums.definitions and node not in self._absolute:
            self._absolute[node] = self._sums.named(self.of(self._sums.definitions[node]))
        if node.is_Symbol:
            return self._absolute[node] if node in self._absolute else node * self._relative[node]
        parts = node.args
        if node.is_Add:
            return sp.Add(*map(self.of, parts))
        if node.is_Mul:
            return sp.Add(
                *(sp.Mul(*parts[:at], *parts[at + 1 :]) * self.of(x) for at, x in enumerate(parts))
            )
        if isinstance(node, Ratio):
            (u,) = parts  # the derivative of f(u)/u by ln u is f'(u) - f(u)/u
            slopes = {
                expm1_ratio: sp.exp(u),
                log1p_ratio: 1 / (1 + u),
                tanh_ratio: 1 - sp.tanh(u) ** 2,
            }
            return (slopes[node.func] - node) * self._of_log(u)
        if node.is_Pow:
            base, exponent = parts
            if exponent.is_Integer:
                return exponent * base ** (exponent - 1) * self.of(base)
            return node * (exponent * self._of_log(base) + sp.log(base) * self.of(exponent))
        return sp.Add(*(node.fdiff(at) * self.of(part) for at, part in enumerate(parts, 1)))

    def split(self, product: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """Return (a, b) such that D product = product * a + b.

        The product is at hand already, so what goes into a costs less. That takes the factors whose
        logarithm can safely be differentiated: powers of a state with relative noise, and divisors.
        """

        def is_safe(factor: sp.Expr) -> bool:
            base, power = factor.as_base_exp()
            return base in self._relative or bool(power.is_negative)

        safe, others = sp.sift(sp.Mul.make_args(product), is_safe, binary=True)
        outer = sp.Mul(*safe)
        return self._of_log(outer), outer * self.of(sp.Mul(*others))

    def _of_log(self, node: sp.Expr) -> sp.Expr:
        """Return D ln(node), without dividing by the node where that can be avoided."""
        if self._is_constant(node):
            return sp.S.Zero
        if node in self._relative:
            return self._relative[node]
        if node.is_Mul:
            return sp.Add(*map(self._of_log, node.args))
        if node.is_Pow and self._is_constant(node.exp):
            return node.exp * self._of_log(node.base)
        return self.of(node) / node

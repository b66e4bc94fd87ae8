"""Takes an expression apart into its terms and factors.

SymPy's `expand` and `simplify` can take very long on a model with many groups. These functions
do less: they multiply out products only, and only up to `MAX_TERMS` terms.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from collections.abc import Set as AbstractSet
from itertools import product
from math import prod

import sympy as sp

from epinoise.symbolic.walks import is_long_sum, parts_of, substitution, symbols_of

# A product that would have more terms keeps its brackets: n brackets of two terms give 2^n.
MAX_TERMS = 256
_UNDEFINED: tuple = tuple(map(type, (sp.nan, sp.zoo, sp.oo, -sp.oo)))


def terms(expression: sp.Expr, keep: Callable[[sp.Expr], bool] = lambda _: False) -> list[sp.Expr]:
    """List the summands, with products multiplied out: a(x + y) - z gives ax, ay and -z.

    A factor that `keep` accepts stays in its brackets. So do powers and the arguments of functions.
    """
    if expression.is_Add:
        return [term for argument in expression.args for term in terms(argument, keep)]
    if not expression.is_Mul:
        return [expression] if expression != 0 else []
    factors = [[factor] if keep(factor) else terms(factor, keep) for factor in expression.args]
    if prod(map(len, factors)) > MAX_TERMS:
        return [expression]
    return [sp.Mul(*choice) for choice in product(*factors)]


def expanded(expression: sp.Expr) -> sp.Expr:
    """Multiply out the products, but leave long sums, such as a large total, in brackets."""
    return sp.Add(*terms(expression, keep=is_long_sum))


def is_zero(expression: sp.Expr) -> bool:
    """Tell whether all terms cancel. It can miss a zero that needs more algebra than that."""
    return sp.Add(*terms(expanded(expression))) == 0


def is_undefined(expression: sp.Expr) -> bool:
    """Tell whether the expression holds a NaN or an infinity, as it does after a division by 0."""
    return bool(parts_of(expression, *_UNDEFINED))


def split_product(product: sp.Expr, variables: AbstractSet[sp.Symbol]) -> tuple[sp.Expr, sp.Expr]:
    """Split a product into its constant part and the rest: β S I/N into β/N and S I."""
    constant, varying = sp.sift(
        sp.Mul.make_args(product), lambda x: variables.isdisjoint(symbols_of(x)), binary=True
    )
    return sp.Mul(*constant), sp.Mul(*varying)


def at_zero(expression: sp.Expr, names: Iterable[sp.Symbol]) -> sp.Expr:
    """Set the `names` to 0. The result is NaN if a min or max has an undefined argument there."""
    try:
        return substitution(dict.fromkeys(names, sp.S.Zero))(expression)
    except ValueError:
        return sp.nan


def by_monomial(expression: sp.Expr, variables: Collection[sp.Symbol]) -> dict[sp.Expr, sp.Expr]:
    """Collect the terms by their varying part: βSI - μI - γI gives {S I: β, I: -μ - γ}.

    Monomials whose coefficients cancel are left out.
    """
    groups = defaultdict(list)
    varying = symbols_of(expression).intersection(variables)
    for term in terms(expression, keep=lambda factor: varying.isdisjoint(symbols_of(factor))):
        constant, monomial = split_product(term, varying)
        groups[monomial].append(constant)
    sums = {monomial: sp.Add(*constants) for monomial, constants in groups.items()}
    return {monomial: total for monomial, total in sums.items() if not is_zero(total)}


def quotient(
    expression: sp.Expr, factor: sp.Symbol, at_least_one: Collection[sp.Expr] = ()
) -> sp.Expr | None:
    """Divide by `factor` if the expression is proportional to it, or else return None.

    Proportional means that each term has the factor, to a power of at least 1: βSI/(1 + I) is
    proportional to I, but sqrt(I) and Λ - μI are not. `at_least_one` lists the symbolic exponents
    that are known to be 1 or more.
    """
    if factor not in symbols_of(expression):
        return expression if expression == 0 else None
    base, exponent = expression.as_base_exp()
    if base == factor and (exponent >= 1 if exponent.is_number else exponent in at_least_one):
        return factor ** (exponent - 1)
    if expression.is_Add or expression.is_Mul:
        arguments = list(expression.args)
        parts = [quotient(argument, factor, at_least_one) for argument in arguments]
        if expression.is_Add:
            return None if None in parts else sp.Add(*parts)
        for index, part in enumerate(parts):
            if part is not None:
                return sp.Mul(*arguments[:index], part, *arguments[index + 1 :])
    return None

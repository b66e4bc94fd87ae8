"""The shape of equations: terms, factors and totals. Nothing here can blow up in size."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from itertools import product
from math import prod

import sympy as sp

from epinoise.model.system import System

MAX_TERMS = 256


def terms(expression: sp.Expr, keep: Callable[[sp.Expr], bool] = lambda _: False) -> list[sp.Expr]:
    """The summands, with products multiplied out, but for factors that `keep` accepts."""
    if expression.is_Add:
        return [term for argument in expression.args for term in terms(argument, keep)]
    if not expression.is_Mul:
        return [expression] if expression != 0 else []
    factors = [[factor] if keep(factor) else terms(factor, keep) for factor in expression.args]
    if prod(map(len, factors)) > MAX_TERMS:
        return [expression]
    return [sp.Mul(*choice) for choice in product(*factors)]


def expanded(expression: sp.Expr) -> sp.Expr:
    return sp.Add(*terms(expression))


def by_monomial(expression: sp.Expr, variables: Collection[sp.Symbol]) -> dict[sp.Expr, sp.Expr]:
    """The constant coefficient of each product of `variables`."""
    groups = defaultdict(list)
    for term in terms(expression, keep=lambda factor: not factor.has(*variables)):
        constant, monomial = term.as_independent(*variables, as_Add=False)
        groups[monomial].append(constant)
    sums = {monomial: sp.Add(*constants) for monomial, constants in groups.items()}
    return {monomial: total for monomial, total in sums.items() if expanded(total) != 0}


def quotient(
    expression: sp.Expr, factor: sp.Symbol, at_least_one: Collection[sp.Expr] = ()
) -> sp.Expr | None:
    """expression / factor, if that stays finite as the factor goes to 0; else None.

    `at_least_one` lists the symbolic exponents that are known to be 1 or more.
    """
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
    return expression if expression == 0 else None


def _stoichiometry(columns: Iterable[Iterable[sp.Expr]]) -> list[dict[int, sp.Expr]]:
    """For each distinct term, its numeric coefficient in each equation that has it."""
    table: dict[tuple, dict[int, sp.Expr]] = defaultdict(dict)
    for kind, column in enumerate(columns):
        for index, expression in enumerate(column):
            for term in sp.Add.make_args(expanded(expression)):
                coefficient, rest = term.as_coeff_Mul()
                if coefficient != 0:
                    table[kind, rest][index] = sp.Rational(coefficient)
    return list(table.values())


def _connected(rows: list[dict[int, sp.Expr]], size: int) -> list[list[int]]:
    """The groups of equations that terms link, by leaving one and entering another."""
    links = [(i, j) for row in rows for i in row for j in row if row[i] < 0 < row[j]]
    return sp.utilities.iterables.connected_components((list(range(size)), links))


def populations(system: System) -> list[tuple[sp.Symbol, ...]]:
    """Disjoint groups of compartments whose total has no noise; constant totals come first."""
    size = len(system.states)
    columns = list(zip(*system.diffusion, strict=True))
    noise, everything = _stoichiometry(columns), _stoichiometry([system.drift, *columns])
    entries = {
        (k, index): value for k, row in enumerate(everything) for index, value in row.items()
    }
    matrix = sp.SparseMatrix(len(everything) + 1, size, entries).to_DM().to_field()
    laws = matrix.nullspace().to_Matrix().tolist()
    constant = [[i for i in range(size) if law[i]] for law in laws if len(set(law) - {0}) == 1]
    groups: list[tuple[sp.Symbol, ...]] = []
    taken = set(system.signed)
    for members in constant + _connected(everything, size) + _connected(noise, size):
        group = tuple(system.states[index] for index in sorted(members))
        cancels = all(sum(row.get(index, 0) for index in members) == 0 for row in noise)
        if cancels and len(group) > 1 and taken.isdisjoint(group):
            groups.append(group)
            taken.update(group)
    return groups

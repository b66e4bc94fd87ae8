"""Walks over expressions that visit a shared branch once.

A total N or a force of infection stands in every equation of a large model. SymPy's own walks
would go through it each time, and multiplying it out would square the size of the model.
"""

from collections.abc import Callable, Mapping
from functools import cache, lru_cache

import sympy as sp

# A sum of more terms is "long", and is kept whole. The total of an ordinary model is shorter, so
# its terms can still cancel one by one. The kernel rounds differently on the two sides of this
# limit, so changing it would change saved ensembles.
_LONGEST_WRITTEN_OUT = 12
_REMEMBERED = 100_000  # nodes in each cache, which trades memory against walking a branch again


def is_long_sum(node: sp.Expr) -> bool:
    """Tell whether the node is a sum of too many terms to multiply out."""
    return node.is_Add and len(node.args) > _LONGEST_WRITTEN_OUT


@lru_cache(maxsize=_REMEMBERED)
def symbols_of(node: sp.Basic) -> frozenset[sp.Symbol]:
    """Return the symbols in an expression, like SymPy's `free_symbols` but cached."""
    if node.is_Symbol:
        return frozenset({node})
    return frozenset().union(*map(symbols_of, node.args))


@lru_cache(maxsize=_REMEMBERED)
def parts_of(node: sp.Basic, *kinds: type) -> frozenset[sp.Expr]:
    """Return the subexpressions of these types, like SymPy's `atoms` but cached."""
    inner = frozenset().union(*(parts_of(part, *kinds) for part in node.args))
    return inner | {node} if isinstance(node, kinds) else inner


def substitution(changes: Mapping[sp.Symbol, sp.Expr]) -> Callable[[sp.Expr], sp.Expr]:
    """Make a function that replaces symbols in an expression, like SymPy's `xreplace`.

    It remembers each branch that it has changed, so use one function for all equations.
    """
    names = frozenset(changes)

    @cache
    def changed(node: sp.Expr) -> sp.Expr:
        if names.isdisjoint(symbols_of(node)):
            return node
        return changes[node] if node.is_Symbol else node.func(*map(changed, node.args))

    return changed


def shortening(name_of: Callable[[sp.Expr], sp.Expr]) -> Callable[[sp.Expr], sp.Expr]:
    """Make a function that replaces each long sum inside an expression by `name_of(sum)`.

    Inner sums are replaced first. An expression that is itself a long sum is not replaced.
    """

    def within(node: sp.Expr) -> sp.Expr:
        parts = tuple(map(whole, node.args))
        return node if parts == node.args else node.func(*parts)

    @cache
    def whole(node: sp.Expr) -> sp.Expr:
        return name_of(within(node)) if is_long_sum(node) else within(node)

    return cache(within)


@lru_cache(maxsize=512)
def shortened(
    expressions: tuple[sp.Expr, ...],
) -> tuple[tuple[sp.Expr, ...], dict[sp.Symbol, sp.Expr]]:
    """Replace each long sum inside the expressions by a new symbol, the same one in all of them.

    Also returns what each new symbol stands for, after those that it uses.
    """
    sums: dict[sp.Symbol, sp.Expr] = {}

    def name_of(total: sp.Expr) -> sp.Symbol:
        sums[name := sp.Dummy(real=True)] = total
        return name

    return tuple(map(shortening(name_of), expressions)), sums


@lru_cache(maxsize=_REMEMBERED)
def derivative(node: sp.Expr, name: sp.Symbol) -> sp.Expr:
    """Differentiate by a symbol, like SymPy's `diff`, but skip the branches that lack it."""
    if name not in symbols_of(node):
        return sp.S.Zero
    parts = node.args
    if node.is_Add:
        return sp.Add(*(derivative(part, name) for part in parts if name in symbols_of(part)))
    if node.is_Mul:
        products = (
            sp.Mul(*parts[:at], derivative(part, name), *parts[at + 1 :])
            for at, part in enumerate(parts)
            if name in symbols_of(part)
        )
        return sp.Add(*products)
    if node.is_Pow and node.exp.is_Number:
        return node * (derivative(node.base, name) * node.exp / node.base)
    return node.diff(name)

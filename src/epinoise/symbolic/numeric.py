"""Turns SymPy expressions into a NumPy function, by way of SymPy's `lambdify`.

`system.evaluate` is the usual way to call it. A solver that evaluates the same expressions many
times can keep the function instead.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from epinoise.symbolic.terms import is_undefined
from epinoise.symbolic.walks import parts_of, shortened, substitution, symbols_of


@lru_cache(maxsize=512)
def numeric(
    expressions: tuple[sp.Expr, ...], arguments: tuple[sp.Symbol, ...]
) -> Callable[..., list[Any]]:
    """Turn expressions into one NumPy function, which takes the `arguments` and returns a list.

    Long sums and repeated expressions are computed once. SymPy prints the function as Python and
    runs that text, so the symbols are renamed first: no name of the user's gets into it.
    """
    # SymPy's 1/0 has no name in NumPy.
    given = (x.xreplace({sp.zoo: sp.nan}) if is_undefined(x) else x for x in map(sp.S, expressions))
    short, sums = shortened(tuple(given))
    distinct: dict[sp.Expr, int] = {}  # with the place of each among the results
    places = [distinct.setdefault(expression, len(distinct)) for expression in short]
    everything = sp.Tuple(*distinct, *sums.values())
    used, calls = symbols_of(everything), parts_of(everything, sp.Function)
    numbered = enumerate((*arguments, *sums))
    names = {x: sp.Symbol(f"a{index}", real=True) for index, x in numbered if x in used}
    renamed = substitution(names)
    steps = [(names[x], renamed(total)) for x, total in sums.items()]
    taken = [index for index, argument in enumerate(arguments) if argument in used]
    function = sp.lambdify(
        [names[arguments[index]] for index in taken],
        list(map(renamed, distinct)),
        # Our own functions, such as Switch, carry their NumPy version in `_imp_`.
        [{each.func.__name__: each._imp_ for each in calls if hasattr(each, "_imp_")}, "numpy"],
        use_imps=False,
        # What is assigned first: the long sums, or else the common parts that SymPy finds.
        cse=(lambda outputs: (steps, outputs)) if steps else True,
        docstring_limit=0,
    )

    def at(*values: Any) -> list[Any]:
        results = function(*[_as_floats(values[index]) for index in taken])
        return [results[place] for place in places]

    return at


def _as_floats(value: Any) -> Any:
    """Convert a value for NumPy. Its scalars are quicker than arrays, and may be divided by 0."""
    return np.float64(value) if isinstance(value, float) else np.asarray(value, float)

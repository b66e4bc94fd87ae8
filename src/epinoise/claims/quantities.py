"""The table of the quantities that a claim may compare.

A new quantity is one entry in `QUANTITIES`, and one in a table of `language/notation.py`:

- A number that follows from the model's values, as `return_rate` does, is keyed by its symbol and
  has a `formula`. Its name goes in `_QUANTITIES` there. It may stand in a hypothesis too.
- A statistic of a path, as `mean(...)` is, is keyed by its word and has a `summary`. The word
  goes in `_FUNCTIONS` there.

The search, the confirmation and the sentence need nothing more. The prover leaves a claim alone
if it has a quantity for which `algebra.py` knows no formula.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from epinoise.claims.cases import Cases
from epinoise.claims.mixing import summarised
from epinoise.language.notation import GROWTH, INVASION, R0, RETURN, star
from epinoise.symbolic.system import SymbolValues, symbol

# No user writes these two. "positivity" is EXIT <= 0, and "extinction" needs REMAINING <= 0.
EXIT = symbol("the exit")  # how plainly the equations lead out of the orthant, from 0 to 1
REMAINING = symbol("the remaining prevalence")  # at which a large outbreak stays for good


class Quantity(NamedTuple):
    """How a quantity is named and found. R0 and the endemic state need no entry: `Cases` has them.

    The growth rates have neither a `formula` nor a `summary`. For them, and for the invasion rate
    in a conclusion, `Trial` chooses between an exact value and a run.
    """

    words: str  # what a sentence calls it; {} stands for the argument of a statistic
    is_long_run: bool = False  # it takes a run of the full model, unless an invasion rate gives it
    # Its size, by case, below which it is hard to tell from 0.
    unit: Callable[[Cases], Any] | None = None
    formula: Callable[[Cases], np.ndarray] | None = None  # its exact value, by case
    is_at_endemic: bool = False  # its formula uses `Cases.highest`, the endemic state
    # summary(series, usual) gets the argument as (case, path, save), and at the initial state by
    # case. It returns a tuple whose first item is the statistic as (half of the run, case, path).
    summary: Any = None


def _rate_unit(cases: Cases) -> np.ndarray:
    """Count a rate as small if it is a twentieth of the model's fastest one."""
    return 0.05 * cases.speed


# Of two quantities in one comparison, a statistic gives the name, or else the earlier one here.
QUANTITIES: dict[Any, Quantity] = {
    "mean": Quantity("the long-run mean", True, summary=partial(summarised, "mean")),
    "limsup": Quantity("the highest late value", True, summary=partial(summarised, "limsup")),
    "liminf": Quantity("the lowest late value", True, summary=partial(summarised, "liminf")),
    # A trend lies between -1 and 1, and only its sign matters. So its unit is large, and even a
    # rough estimate, with a standard error of up to 0.15, lets a case hold.
    "trend": Quantity(
        "the trend of {}, on a scale to 1,",
        is_long_run=True,
        unit=lambda _: 15,
        summary=partial(summarised, "trend"),
    ),
    GROWTH: Quantity("the growth rate", is_long_run=True, unit=_rate_unit),
    RETURN: Quantity(
        "the largest real part of an eigenvalue",
        formula=lambda cases: cases.highest.top,
        is_at_endemic=True,
    ),
    EXIT: Quantity(
        "the outward share of the drift or noise", formula=lambda cases: cases.exit.push
    ),
    INVASION: Quantity("the invasion rate", unit=_rate_unit, formula=lambda cases: cases.invasion),
    REMAINING: Quantity("the level at which the infected stay", is_long_run=True),
}


def values_of(cases: Cases, names: set[sp.Symbol]) -> SymbolValues:
    """Give the cases' values, with those of the quantities among `names` that have a formula."""
    values, stars = dict(cases.values), list(map(star, cases.family.model.compartments))
    if names.intersection(stars):
        values.update(zip(stars, cases.highest.states.T, strict=True))
    if R0 in names:
        values[R0] = cases.r0
    for name, quantity in QUANTITIES.items():
        if name in names and quantity.formula:
            values[name] = quantity.formula(cases)
    return values

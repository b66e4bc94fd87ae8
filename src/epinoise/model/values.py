"""Values that are formulas in other values, such as beta = "R0*gamma" and S = "N - I".

A Model keeps each formula beside its number. When some values change, in `with_values` or along a
sweep, the formulas are worked out again, each after those that it uses.
"""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np
import sympy as sp

from epinoise.language.numbers import doubts_about_value, number
from epinoise.language.parsed_value import PLAIN, Value
from epinoise.language.parser import Reader
from epinoise.language.spelling import Speller
from epinoise.language.tokenizer import tokenize
from epinoise.language.tokens import Token
from epinoise.symbolic.errors import ModelError, prefixed, unknown, warn
from epinoise.symbolic.system import TIME, NamedValues, System, at_state, evaluate, symbol

_LONGEST = 10_000  # characters of a formula; longer text is refused without being parsed
_TRIAL_STATES = 8  # random states at which a total is tested for being constant
_ROUNDING = 1e-9  # a sum under this share of the sizes of its terms is taken for 0


class Formula(str):
    """The text of a value that is given in terms of others, which also knows what it means."""

    expression: sp.Expr
    bare: set[str]  # the names that it has as I, and not as I0 or I(0)


def read_value(
    given: Any, what: str, names: Collection[str], states: Collection[str] = ()
) -> float | Formula:
    """Read a number, or a formula in the `names`. Those among `states` mean initial values.

    Whatever has no name in it goes to `number`, the one reader of plain numbers.
    """
    tokens: list[Token] = []
    if isinstance(given, str) and len(given) <= _LONGEST:
        with suppress(ModelError):
            tokens = tokenize(given, names)
    # In "3 days", a name stands apart after a number. That is a unit, which `number` refuses.
    pairs = pairwise(tokens)
    has_unit = any(a.kind == "number" and b.kind == "name" and not a.touches(b) for a, b in pairs)
    if not any(token.kind == "name" for token in tokens) or (has_unit and not tokens[0].is_latex):
        return number(given, what)
    bare: set[str] = set()
    renamed: dict[str, Token] = {}  # for each name that was written with a 0, that token

    def resolve(reader: Reader, token: Token) -> Value:
        """Give the parser the meaning of a name, and note how it was written."""
        name = token.text
        if name not in names:
            if found := reader.builtin(token):
                return found
            name = re.sub("_?0$", "", name)  # "I0" and "I_0" are the initial I
        if name not in names:
            raise token.error(unknown("name", token.text, names))
        if [reader.peek(ahead) for ahead in range(3)] == ["(", "0", ")"]:
            reader.position += 3
        elif name == token.text:
            bare.add(name)
        else:
            renamed[name] = token
        return Value({PLAIN: symbol(name)}, name, token)

    with prefixed(f"{what} must be a finite number, or a formula in other values."):
        reader = Reader(Speller(names).respelled(tokens), resolve)
        expression = reader.read().plain()
    for message in doubts_about_value(reader, names):
        warn(f"In {what}: {message}")
    for name, token in renamed.items():
        if name not in states or (name == "R" and not _is_counted(symbol(name), expression)):
            meaning = f"the initial {name}" if name in states else name
            warn(
                f"In {what}: {token.raw} has no value of its own, so it is read as {meaning}. Add "
                f"{token.text} to the parameters, or write {name}{'(0)' * (name in states)}."
            )
    if not expression.free_symbols:
        return number(expression, what)
    formula = Formula(given)
    formula.expression, formula.bare = expression, bare
    return formula


def _is_counted(state: sp.Symbol, expression: sp.Expr) -> bool:
    """Tell whether the state is a term of a sum of several names, as R is in N - I0 - R0.

    Anywhere else, R0 is more likely the reproduction number than the initial R.
    """
    sums = (each for each in expression.atoms(sp.Add) if len(each.free_symbols) > 1)
    return any(abs(each.coeff(state)).is_Number and each.coeff(state) for each in sums)


def would_vary(formula: Formula, system: System, values: NamedValues) -> bool:
    """Tell whether a formula names compartments, and would change if it followed them in time.

    N = "S + I + R" does not if the population is constant. The test is numerical: at random states,
    the drifts and each of the noises must cancel, when weighted by the formula's gradient.
    """
    if not (states := [x for x in system.states if x.name in formula.bare]):
        return False
    random, total = np.random.default_rng(0), formula.expression
    known = at_state(system, values)
    (own,) = evaluate([total], known)
    known |= {x: random.uniform(0.5, 2, _TRIAL_STATES) for x in (*system.variables, TIME)}
    # Births at the rate mu*N keep a total only at its own size N.
    factors = (own or 1) / evaluate([total], known)[0]
    known |= {x: known[x] * factors for x in states}
    rows = (total.diff(x) * part for x in states for part in system.equations[x])
    changes = evaluate(rows, known).reshape(len(states), -1)
    return not (np.abs(changes.sum(axis=0)) <= _ROUNDING * np.abs(changes).sum(axis=0)).all()


def in_order(formulas: Mapping[str, Formula]) -> dict[str, Formula]:
    """Sort the formulas so that each comes after those that it uses. A circle is refused."""
    uses = {
        name: sorted(formulas.keys() & map(str, formula.expression.free_symbols))
        for name, formula in formulas.items()
    }
    try:
        return {name: formulas[name] for name in TopologicalSorter(uses).static_order()}
    except CycleError as cycle:
        names = " from ".join(reversed(cycle.args[1]))
        raise ModelError(
            f"The values follow each other in a circle: {names}. Give one of them a number."
        ) from None


def worked_out(
    formulas: Mapping[str, Formula], values: NamedValues, held: Collection[str] = ()
) -> dict[str, Any]:
    """Return the values with each formula computed anew, except for the names that are `held`.

    The formulas must be `in_order`. The values may be arrays.
    """
    found = dict(values)
    for name, formula in formulas.items():
        if name not in held:
            used = {x: found[x.name] for x in sorted(formula.expression.free_symbols, key=str)}
            result = evaluate([formula.expression], used)[0]
            found[name] = result if result.ndim else float(result)
    return found

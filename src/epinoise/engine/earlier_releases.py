"""How earlier releases read a model, so that their ensembles rerun to the same numbers.

The attr `structure` says which reading made an ensemble:

- none: totals by the spelling of the terms, no signed state but the listed ones, and even the
  longest sums multiplied out;
- "flows": a state may be a driver although its equations mean nothing below zero, and noise such
  as I sqrt(1 - I) is stepped as if it were smooth;
- "roots": today's. It is written only where that is not the same as "flows".
"""

from collections import defaultdict
from itertools import compress

import sympy as sp

from epinoise.flows.roles import Group, connected, drivers, has_vanishing_root
from epinoise.model.model import Model
from epinoise.symbolic.system import System, symbol
from epinoise.symbolic.terms import terms


def as_read_by(structure: str | None, model: Model) -> Model:
    """Return the model as it was read when an ensemble with this attr `structure` was made."""
    if structure == "roots":
        return model
    model = model._with_system(signed=tuple(map(symbol, model.signed)), heeds_roots=False)
    if structure is None:
        return model._with_system(totals=_totals(model.system), is_written_out=True)
    return model._with_system(signed=model.system.signed + drivers(model.system))


def structure_attr(model: Model) -> dict[str, str]:
    """Return the attr `structure` for a new ensemble, which is "flows" wherever that will do.

    So an ensemble of an earlier release comes back from `rerun` with the attrs that it had.
    """
    system = model.system
    if system.is_written_out:
        return {}
    has_roots = any(
        has_vanishing_root(system, x, g)
        for x, (_, *row) in system.equations.items()
        for g in row
        if g
    )
    is_alike = not has_roots and {*as_read_by("flows", model).system.signed} == {*system.signed}
    return {"structure": "flows" if is_alike else "roots"}


def _stoichiometry(system: System) -> dict[tuple[int, sp.Expr], dict[sp.Symbol, sp.Expr]]:
    """For each distinct term, give its numeric coefficient in each equation that has it.

    A term is known by its column, which is 0 for the drift, and by the rest of its factors.
    """
    table: dict[tuple[int, sp.Expr], dict[sp.Symbol, sp.Expr]] = defaultdict(dict)
    for state, equation in system.equations.items():
        for column, part in enumerate(equation):
            for rest, coefficient in sp.Add(*terms(part)).as_coefficients_dict().items():
                if coefficient != 0:
                    table[column, rest][state] = sp.Rational(coefficient)
    return table


def _totals(system: System) -> tuple[Group, ...]:
    """Find the groups whose total has no noise, as the first release did.

    Constant totals come first. They are the conservation laws, in the null space of the
    stoichiometry, whose weights are all equal. Then come the groups that terms link, by leaving
    one equation and entering another.
    """
    states, table = system.states, _stoichiometry(system)
    everything, noise = table.values(), [row for (column, _), row in table.items() if column]
    entries = {
        (k, system.place(x)): value for k, row in enumerate(everything) for x, value in row.items()
    }
    matrix = sp.SparseMatrix(len(everything) + 1, len(states), entries).to_DM().to_field()
    laws = matrix.nullspace().to_Matrix().tolist()
    candidates = [tuple(compress(states, law)) for law in laws if len(set(law) - {0}) == 1]
    for rows in (everything, noise):
        links = ((x, y) for row in rows for x in row for y in row if row[x] < 0 < row[y])
        candidates += connected(states, links)
    groups = []
    taken = set(system.signed)
    for group in candidates:
        cancels = all(sum(row.get(x, 0) for x in group) == 0 for row in noise)
        if cancels and len(group) > 1 and taken.isdisjoint(group):
            groups.append(group)
            taken.update(group)
    return tuple(groups)

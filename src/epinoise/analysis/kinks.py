"""min, max and abs, as they are for a rare infection.

Such a function has no derivative at its kink, which often lies just where we linearise, at zero
infected. But the infected are never negative, so only one side counts: treatment at the rate
min(rI, K) is rI, and max(I, 0) is I. We pick that branch by trying many states with a trace of
infection.
"""

from functools import lru_cache

import numpy as np
import sympy as sp

from epinoise.model.model import Model
from epinoise.symbolic.system import TIME, System, at_state, evaluate
from epinoise.symbolic.terms import at_zero, is_undefined
from epinoise.symbolic.walks import parts_of

KINKS = (sp.Max, sp.Min, sp.Abs)
_SAMPLES = 48  # a judgement: more are likelier to catch a branch that only mostly holds
_TRACE = 1e-100  # the infected as a share of the population, far below any threshold in a model


def _branches(kink: sp.Expr) -> tuple[sp.Expr, ...]:
    """List what a kink chooses from, where |x| is max(x, -x)."""
    return (kink.args[0], -kink.args[0]) if isinstance(kink, sp.Abs) else kink.args


def _is_at_zero(kink: sp.Expr, system: System) -> bool:
    """Tell whether a kink has the infected in it, and a branch that is 0 or undefined without."""
    limits = (at_zero(branch, system.carriers) for branch in _branches(kink))
    return kink.has(*system.carriers) and any(x == 0 or is_undefined(x) for x in limits)


@lru_cache
def _kinks(system: System) -> list[sp.Expr]:
    """List the kinks at zero infected, and those like max(X, 0) of an X that is never negative."""
    unsigned = [x for x in system.variables if system.undelayed(x) not in system.signed]
    return [
        kink
        for kink in sorted(system.parts(*KINKS), key=sp.default_sort_key)
        if _is_at_zero(kink, system) or any(set(kink.args) <= {x, -x, sp.S.Zero} for x in unsigned)
    ]


def one_sided(system: System, model: Model) -> System:
    """Replace each kink by the branch that holds whenever the infected are few, if one does.

    The samples vary the uninfected by a factor of ten either way, the ratios among the infected
    by far more, and also the time and the regime.
    """
    if not (kinks := _kinks(system)):
        return system
    random = np.random.default_rng(0)
    values = at_state(system, model.values)
    regimes = system.in_each_regime(values)
    values |= {x: np.resize([own[x] for own in regimes], _SAMPLES) for x in system.switched}
    size = max(map(abs, model.initial.values())) or 1
    for x in system.variables:
        spread = 10 ** random.uniform(-1, 1, _SAMPLES)
        if x in system.carriers:
            values[x] = _TRACE * size * spread**6
        else:
            signs = random.choice([-1, 1], _SAMPLES) if system.undelayed(x) in system.signed else 1
            values[x] = (values[x] or size) * spread * signs
    values[TIME] = 10 ** random.uniform(-3, 5, _SAMPLES)
    chosen = {}
    for kink in kinks:
        heights = evaluate(_branches(kink), values) * (-1 if isinstance(kink, sp.Min) else 1)
        if (always := (heights >= heights.max(axis=0)).all(axis=1)).any():
            chosen[kink] = _branches(kink)[always.argmax()]
    for _ in chosen:  # a branch may hold another kink
        system = system.mapped(lambda expression: expression.xreplace(chosen))
    return system


def undecided_kink(expression: sp.Expr, system: System) -> sp.Expr | None:
    """Find a kink that `one_sided` had to leave, and that matters to first order.

    With two infected classes, min(A, B) is one. In A min(A, B) it is of second order, and is not.
    """
    marker = sp.Dummy()
    for kink in parts_of(expression, *KINKS):
        marked = expression.xreplace({kink: marker})
        if _is_at_zero(kink, system) and at_zero(marked, system.carriers).has(marker):
            return kink
    return None

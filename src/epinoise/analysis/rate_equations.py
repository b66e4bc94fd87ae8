"""The equations that are simulated for an invasion rate.

They hold the uninfected that move, and each block of the infected, cut off from the other blocks.
A lone compartment is followed by its logarithm. A block may also get a state that adds up a
control variate.
"""

import numpy as np
import sympy as sp

from epinoise.analysis.delays import DelayedMatrix, delayed_losers
from epinoise.analysis.exact_rate import Block, leading_mode
from epinoise.analysis.growth_runs import Paths, log_total
from epinoise.analysis.linearisation import top_eigenvalue, with_equations
from epinoise.analysis.means import long_run_mean
from epinoise.ode.rates import sup_norm
from epinoise.symbolic.system import SymbolValues, System, evaluate, symbol
from epinoise.symbolic.terms import by_monomial, terms
from epinoise.symbolic.walks import is_long_sum, substitution, symbols_of


def control_variate(block: Block) -> sp.Expr | None:
    """Return q - E q, for a function q of the uninfected that the block's rate follows.

    Write the growth matrix as Σ m C, with varying monomials m and constant matrices C. Where one m
    is large, the rate is about c m, with c the top eigenvalue of its C. So q = Σ c m.

    If a path has the rate r, then r - (the path's average of q - E q) has the same mean as r. That
    is a control variate (see "Sources" in docs/numerics.md), with its coefficient fixed at 1. With
    heavy tails, rare bursts of q carry its mean and the rate with it. A run that has seen too few
    of them falls short of both by the same amount, which a fitted coefficient need not make up.

    The result is 0 if there is no such q, and None if its mean is not known.
    """
    background, size, followed = block.background, len(block.states), sp.S.Zero
    if block.has_memory or not background.varying:
        return followed
    entries = block.growth if size > 1 else [block.log_drift]
    rows = [by_monomial(entry, background.moving) for entry in entries]
    for monomial in dict.fromkeys(m for row in rows for m in row if background.system.states_in(m)):
        matrix = evaluate([row.get(monomial, sp.S.Zero) for row in rows], background.values)
        top = top_eigenvalue(matrix.reshape(size, size))
        if abs(top) > 1e-6 * sup_norm(matrix):  # a nilpotent C has a top of 0, but for rounding
            followed += top * monomial
    mean = long_run_mean(background, followed)
    return mean and followed - mean.value


def _logarithm(block: Block) -> sp.Symbol | None:
    """Return the state for ln X, if the block is one X without delays. No rate can overflow it."""
    is_lone = len(block.states) == 1 and not block.written.delays
    return symbol(f"ln {block.states[0]}") if is_lone else None


def _excess(block: Block) -> sp.Symbol:
    """Return the state that integrates the block's control variate over time."""
    return symbol(f"excess of {block.states[0]}")


def rate_equations(
    blocks: list[Block], controls: list[sp.Expr | None], keeps_noise: bool
) -> tuple[System, SymbolValues]:
    """Return the system to simulate, and the values from which it starts.

    Each block starts in its leading mode. The noise of a logarithm has mean 0 and only adds error,
    so it is left out, unless `keeps_noise`.
    """
    background = blocks[0].background
    system = background.in_motion
    values = dict(background.start if background.drifts else background.values)
    rows = {x: row for x, row in system.equations.items() if x not in system.infected}
    signed = system.signed
    added = {}
    for block, control in zip(blocks, controls, strict=True):
        if control:
            added[_excess(block)] = (control, *[sp.S.Zero] * len(system.noises))
        others = {x: sp.S.Zero for x in system.carriers if system.undelayed(x) not in block.states}
        alone = substitution(others)
        own = {x: tuple(map(alone, system.equations[x])) for x in block.states}
        if name := _logarithm(block):
            growth, *noises = (part.diff(*own) for part in own[block.states[0]])
            shocks = (sp.log(1 + g) if j in system.jump_rates else g for j, g in enumerate(noises))
            added[name] = (
                system.log_drift(growth, noises),
                *(g * int(keeps_noise) for g in shocks),
            )
        else:
            rows |= own
            signed += block.states if _may_cross_zero(block, own) else ()
        matrix = DelayedMatrix.of(background.averaged, block.states, background.values).at(0)
        values |= zip(block.states, leading_mode(matrix), strict=True)
    rows |= added
    whole = with_equations(system, rows, signed=tuple(dict.fromkeys((*signed, *added))))
    return whole.restricted(rows), values | dict.fromkeys(added, 0.0)


def logarithm_and_excess(block: Block, paths: Paths) -> tuple[np.ndarray, np.ndarray]:
    """Read off a run: the log of the block's total, and the integral of its control variate."""
    name = _logarithm(block)
    logs = paths[name.name] if name else log_total(paths, block.states)
    return logs, paths.get(_excess(block).name, np.zeros_like(logs))


def _may_cross_zero(block: Block, rows: dict[sp.Symbol, tuple]) -> bool:
    """Can one compartment push another below zero: by noise, at a signed rate, or from the past?

    The block must then be simulated as signed, since holding it at zero would raise its rate.
    """
    background = block.background
    system = background.system
    unsigned = {*system.variables, *system.parameters}.difference(system.signed)
    positive = {x: sp.Dummy(positive=True) for x in unsigned if background.values[x] >= 0}
    for state, (drift, *noises) in rows.items():
        signed = [
            term
            for term in terms(drift, is_long_sum)
            # exp(x) I is positive, though x is signed.
            if symbols_of(term) & set(system.signed) and not term.xreplace(positive).is_positive
        ]
        pushers = symbols_of(sp.Tuple(*noises[: system.n_brownian], *signed)) - {state}
        if not pushers.isdisjoint(system.carriers):
            return True
    return not set(rows).isdisjoint(delayed_losers(background.averaged, background.values))

"""The growth rate of one block of infected compartments, where it needs no simulation.

The linearised infected fall into blocks, within which all infect each other. The invasion rate is
the largest of their rates. `exact_rate` picks the method for a block:

    one compartment              the long-run mean of the drift of its logarithm
    constant, with common noise  the top eigenvalue, less what the noise takes
    constant, two compartments   the Furstenberg-Khasminskii formula
    seasonal, with common noise  the top Floquet exponent, less what the noise takes
    delays, without noise        the rightmost root of the characteristic equation

A noise is common if it is g X on every compartment X of the block, with one g.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp
from sympy.utilities.iterables import strongly_connected_components

from epinoise.analysis.attractors import periodic_mean, subsystem
from epinoise.analysis.background import Background, noises_of
from epinoise.analysis.delays import DelayedMatrix
from epinoise.analysis.growth_runs import in_shares
from epinoise.analysis.linearisation import derivatives, jacobian, top_eigenvalue, value_of
from epinoise.analysis.means import Exact, long_run_mean
from epinoise.analysis.quadrature import planar_exponent
from epinoise.flows.roles import Group
from epinoise.symbolic.system import TIME, System, evaluate
from epinoise.symbolic.walks import derivative


@dataclass(frozen=True)
class Block:
    """Infected compartments that all infect each other: dX = A X dt + Σ G_k X dB_k."""

    background: Background
    states: Group

    @cached_property
    def written(self) -> System:
        """The equations of the block alone, with their delays."""
        return self.background.system.restricted(self.states)

    @cached_property
    def system(self) -> System:
        """The same with the present for the past, and without the terms and noises that stay 0."""
        return self.written.mapped(self.background.simplified).restricted(self.states)

    @property
    def growth(self) -> tuple[sp.Expr, ...]:
        """The entries of A, row by row."""
        return derivatives(self.system.drift, self.states)

    @cached_property
    def matrices(self) -> np.ndarray:
        """A and then each G_k, at the background's values, as (matrix, row, column)."""
        columns = zip(*map(self.system.equations.get, self.states), strict=True)
        entries = jacobian(sum(columns, ()), self.states, self.background.values)
        return entries.reshape(-1, len(self.states), len(self.states))

    @cached_property
    def has_memory(self) -> bool:
        """Does the block depend on its own past, at a lag that is not 0?"""
        lags = [delay.lag for delay in self.written.delays if delay.state in self.states]
        return any(evaluate(lags, self.background.values))

    @cached_property
    def log_drift(self) -> sp.Expr:
        """The drift of ln X by Itô's formula, for a block of one compartment X."""
        growth, *noises = derivatives(self.system.equations[self.states[0]], self.states)
        return self.system.log_drift(growth, noises)

    @property
    def is_affine(self) -> bool:
        """Is `log_drift` a constant plus constants times varying states?"""
        varying = tuple(self.background.varying)
        gradient = sp.Tuple(*derivatives((self.log_drift,), varying))
        return not (self.log_drift.has(TIME) or gradient.has(*varying))


def blocks(background: Background) -> list[Block]:
    """Return the strongly connected components of the graph of who infects whom.

    A link counts unless its coefficient is 0 at rest and cannot move.
    """
    system = background.system
    links = []
    rows = [(x, part) for x in system.infected for part in system.equations[x] if part]
    sizes = jacobian([part for _, part in rows], system.carriers, background.values)
    for (state, part), row in zip(rows, sizes, strict=True):
        is_moving = background.varies(part := background.simplified(part))
        for source, size in zip(map(system.undelayed, system.carriers), row, strict=True):
            if size or (is_moving and background.varies(derivative(part, source))):
                links.append((state, source))
    groups = strongly_connected_components((system.infected, links))
    return [Block(background, tuple(sorted(each, key=system.infected.index))) for each in groups]


def exact_rate(block: Block, spurious: list[float]) -> Exact | None:
    """Return the growth rate of a block, or None if it takes a simulation.

    `spurious` are characteristic roots that no consistent history has (see `delays.fixed_stays`).
    """
    background, system, is_lone = block.background, block.system, len(block.states) == 1
    if any(delay.state in background.varying for delay in block.written.delays) and (
        not is_lone or not block.is_affine or system.regimes
    ):
        return None  # the present and the past of a varying state are not one variable
    if block.has_memory:
        return _with_delays(block, spurious)
    if is_lone:
        return _scalar(block)
    if background.varies(*noises_of(system), *system.jump_rates.values()):
        return None
    return _seasonal(block) if background.varies(*system.drift) else _constant(block)


def _scalar(block: Block) -> Exact | None:
    """λ is the mean of the drift of ln X. If the rest state gives that mean, λ has a formula."""
    background = block.background
    drift = block.log_drift
    mean = long_run_mean(background, drift)
    # Limits and means of functions of time are numbers of ours, which no formula can show.
    known = {*background.model.system.parameters, *background.system.states}
    if mean and block.is_affine and not background.system.regimes and drift.free_symbols <= known:
        at_rest = value_of(drift, background.values)
        if np.isclose(at_rest, mean.value, rtol=1e-7, atol=0):  # within the error of a quadrature
            return mean._replace(expression=drift)
    return mean


def _common_loss(block: Block) -> float | None:
    """Return what the noises take from the rate, or None unless all are common.

    A common noise multiplies all compartments by one random factor. That takes g²/2 from the rate,
    or ν (g - ln(1 + g)) for a jump of rate ν.
    """
    noises = block.matrices[1:]
    common = noises[:, 0, 0]
    if not (noises == np.multiply.outer(common, np.eye(len(block.states)))).all():
        return None
    diffusions, jumps = np.split(common, [block.system.n_brownian])
    rates = evaluate(block.system.jump_rates.values(), block.background.values)
    with np.errstate(all="ignore"):
        return float(diffusions @ diffusions / 2 + rates @ (jumps - np.log1p(jumps)))


def _constant(block: Block) -> Exact | None:
    """λ is the top eigenvalue of A, less the loss to common noise; else the mean over an angle."""
    growth = block.matrices[0]
    noises = block.matrices[1:]
    if (loss := _common_loss(block)) is not None:
        return Exact(top_eigenvalue(growth) - loss, "eigenvalue")
    if len(growth) != 2 or noises[block.system.n_brownian :].any():
        return None
    exponent = planar_exponent(growth, noises)
    return None if exponent is None else Exact(exponent, "quadrature")


def _with_delays(block: Block, spurious: list[float]) -> Exact | None:
    """λ is the rightmost root of det(A + Σ D_k exp(-λ τ_k) - λ) = 0, for constant A and D_k."""
    background = block.background
    system = background.system
    coefficients = derivatives(block.written.expressions, system.carriers)
    is_noisy = jacobian(noises_of(block.written), system.carriers, background.values).any()
    if is_noisy or background.varies(*map(background.simplified, coefficients)):
        return None
    matrix = DelayedMatrix.of(system, block.states, background.values)
    return Exact(matrix.growth_rate(spurious), "eigenvalue")


def _seasonal(block: Block) -> Exact | None:
    """λ is the top Floquet exponent of X' = A(t) X, less the loss to common noise.

    That exponent is ln ρ / T, where ρ is the spectral radius of the map over a period T (see
    "Sources" in docs/numerics.md). The map may overflow, so the shares y = X/ΣX are followed
    instead. If no entry of A off its diagonal is negative, they tend to a periodic orbit, and the
    exponent is the mean of ΣAy/Σy over it.
    """
    background, states, values = block.background, block.states, block.background.values
    drivers = background.drivers(*block.growth)
    loss = _common_loss(block)
    if (
        loss is None
        or background.switches(*block.growth)
        or not background.has_law(drivers)
        or background.is_random(drivers, values)
    ):
        return None
    samples = jacobian(block.system.drift, states, values | {TIME: background.times})
    if (samples[~np.eye(len(states), dtype=bool)] < 0).any():
        return None
    assert background.period
    system, rate = in_shares(subsystem(background.system, drivers.states + states), states)
    start = dict(zip(states, leading_mode(samples.mean(axis=-1)), strict=True))
    mean = periodic_mean(system, values | start, rate, background.period)
    return None if mean is None else Exact(mean - loss, "eigenvalue")


def leading_mode(matrix: np.ndarray) -> np.ndarray:
    """Return the shares of the compartments in the mode that grows fastest. None is quite 0."""
    roots, vectors = np.linalg.eig(matrix)
    mode = np.abs(vectors[:, roots.real.argmax()])
    return mode / mode.sum() + 1e-12

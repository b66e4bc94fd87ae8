"""The runner behind every simulated growth rate: of one model, of a claim's cases, of elasticities.

A growth rate is the slope of the logarithm of a total along a path. All callers cut a run into
`PARTS` equal parts. The first two are left out, to forget the start, and the others form two halves
whose difference shows whether the run has settled. They choose their own steps and horizons.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from epinoise.analysis.linearisation import with_equations
from epinoise.engine.grid import TimeGrid
from epinoise.engine.job import Job
from epinoise.engine.simulate import default_threads
from epinoise.flows.roles import Group
from epinoise.symbolic.system import SymbolValues, System

PARTS = 10
Paths = dict[str, np.ndarray]  # by the name of a state, or log_X for an infected X


def in_shares(system: System, members: Group) -> tuple[System, sp.Expr]:
    """Rewrite linear equations dX = A X dt + Σ G_k X dB_k for the shares y = X/ΣX.

    Returns the system in which the `members` stand for their shares, and the drift of ln ΣX. With
    s_k = ΣG_k y/Σy, Itô's formula gives that drift as ΣAy/Σy - Σs_k²/2. Its time average is the
    growth rate. It cannot overflow, and it leaves out the noise of ln ΣX, whose mean is 0.
    """
    total = sp.Add(*members)
    rows = dict(system.equations)
    growth, *shocks = (
        sp.Add(*parts) / total for parts in zip(*map(rows.get, members), strict=True)
    )
    for state in members:
        drift, *noises = rows[state]
        turns = [noise - state * shock for noise, shock in zip(noises, shocks, strict=True)]
        rows[state] = (drift - state * growth - sum(map(sp.Mul, turns, shocks)), *turns)
    return with_equations(system, rows), system.log_drift(growth, shocks)


def run_paths(
    system: System,
    values: SymbolValues,
    grid: TimeGrid,
    n_paths: int,
    seed: int,
    linear: bool,
    n_cases: int = 0,
    scheme: str = "positive",
) -> Paths:
    """Simulate a system. `linear` says that it is linear in the infected, who may grow for ever.

    With `n_cases`, a value may be an array over cases that share their noise. The result is then
    (case, path, save), and a path that blows up is NaN. Without, a value may be an array over the
    paths. The result is then (path, save), and faults are raised or warned of as by `simulate`.
    """
    size = n_cases or n_paths
    names = (*system.states, *system.parameters)
    given = {name.name: np.broadcast_to(values[name], size) for name in names}
    job = Job.of(
        system,
        given,
        shape=(size,),
        grid=grid,
        n_paths=n_paths,
        seed=seed,
        scheme=scheme,
        linear=linear,
    )
    return replace(job, has_own_starts=not n_cases, is_lenient=n_cases > 0).run(default_threads())


def log_total(paths: Paths, members: Iterable[sp.Symbol]) -> np.ndarray:
    """Return the logarithm of the sum of some infected states, which may lie beyond any float."""
    return np.logaddexp.reduce([paths[f"log_{state}"] for state in members])


def standard_error(samples: np.ndarray, ddof: int = 1) -> Any:
    """Return the standard error of the mean over the last axis, which holds independent paths."""
    return samples.std(axis=-1, ddof=ddof) / np.sqrt(samples.shape[-1])

"""From a system and a scheme to a kernel: its source, and the layout of the rows that it works on.

A kernel holds no values. Whatever is constant in a run, such as β Δt, has a row, which is filled at
the start from a table. So new values, a new step or a sweep need no new kernel.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy as sp

from epinoise.kernel.codegen.tape import STEP, Tape
from epinoise.kernel.loop.layout import Layout, table
from epinoise.kernel.schemes import scheme_named
from epinoise.kernel.schemes.base import FASTEST, JUMP_TIME, JUMPED_OUT, LOWEST, due, increment
from epinoise.symbolic.system import SymbolValues, System, evaluate
from epinoise.symbolic.walks import symbols_of

_HEADER = """from epinoise.kernel.vector import functions
from epinoise.kernel.vector.packs import Loops, fma, sqrt, where"""
_NO_LIMIT = 2**60  # on the exponent of a scale; sums of a few such still fit in 64 bits


@dataclass(frozen=True)
class Kernel:
    """The generated code for one system under one scheme, and what is needed to run it."""

    source: str  # Python, for `cache.load_kernel`
    layout: Layout
    system: System
    starts: tuple[sp.Expr, ...]  # what the rows in `layout.started` hold at time 0
    guards_roots: bool  # may the step take a negative number under a root in a noise for 0?
    can_reach_zero: bool  # may noise take a compartment to exactly 0?

    def start_table(self, regimes: list[SymbolValues], dt: float) -> np.ndarray:
        """Evaluate the `starts`, the rates of events and their sum, as (point, regime, column).

        `regimes` has the values in each regime, as arrays with one entry a point of the sweep.
        """
        system, tables = self.system, []
        for regime, own in enumerate(regimes):
            switching: list[sp.Expr] = []
            if system.regimes:
                switching += system.regimes.generator[regime]
                switching[regime] = sp.S.Zero
            rates = evaluate([*system.jump_rates.values(), *switching], own)
            total = rates.cumsum(axis=0)[-1:]  # added in order; without events it is no column
            tables.append(np.vstack([evaluate(self.starts, own | {STEP: dt}), rates, total]))
        return np.stack(tables, 1).T


@lru_cache(maxsize=128)
def generate(system: System, scheme: str, at_least_one: frozenset[sp.Expr], linear: bool) -> Kernel:
    """Write the kernel of a system under the scheme of this name. `Scheme` explains the rest."""
    method = scheme_named(scheme)(system, at_least_one, linear)
    rows, constants = method.rows, frozenset({*system.parameters, STEP})
    starts = {rows[state]: state for state in system.states}
    starts |= {rows[flag]: sp.S.Zero for flag in method.flags}
    starts |= {rows[total]: sp.Add(*group) for total, group in method.totals.items()}
    first_constant = len(starts)

    sources = [_HEADER]
    writers = {"step": method.write_step, "check": method.write_check}
    if system.jump_rates:
        writers["jump"] = method.write_jump
    for name, write in writers.items():
        tape = Tape(rows, constants)
        write(tape)
        sources.append(tape.source(name))

    # The driver's tables. They give rows to the last constants: the lags and the weights.
    used = [*system.states, None, *(scale for pair in method.ratios.values() for scale in pair)]
    scales = {scale: index for index, scale in enumerate(dict.fromkeys(used))}
    ratios = [(row, scales[above], scales[below]) for row, (above, below) in method.ratios.items()]
    delays = [(rows[past], rows[state], rows[lag / STEP]) for past, state, lag in system.delays]
    members = {
        (scales[scale], rows[state], rows[weight], headroom)
        for scale, state, weight, headroom in method.members
        if scale in scales
    }
    starts |= {row: key for key, row in rows.items() if symbols_of(key) <= constants}
    layout = Layout(
        n_rows=len(rows),
        n_states=len(system.states),
        n_noises=system.n_brownian,
        n_scales=len(scales),
        lowest_row=rows[LOWEST],
        fastest_row=rows[FASTEST],
        jumped_out_row=rows.get(JUMPED_OUT, 0),
        jump_time_row=rows.get(JUMP_TIME, 0),
        increment_row=rows.get(increment(0), 0),
        largest_scale=_NO_LIMIT if linear else 0,
        started=np.fromiter(starts, np.int64),
        first_constant=first_constant,
        has_regimes=bool(system.regimes),
        first_regime=system.regimes.start if system.regimes else 0,
        scaled=np.array([rows[x] for x in system.infected if x in method.scaled], np.int64),
        logged=table([(rows[x], x in system.signed) for x in system.infected], 2),
        ratios=table(ratios, 3),
        members=table(sorted(members), 4),
        delays=table(delays, 3),
        jumps=table([(rows[due(j)], method.imports_cases(j)) for j in system.jump_rates], 2),
    )
    return Kernel(
        "\n\n".join(sources),
        layout,
        system,
        tuple(starts.values()),
        guards_roots=bool(method.nonproportional or method.with_roots),
        can_reach_zero=bool(method.nonproportional),
    )

"""A run as plain data, and how it is carried out on threads.

`Job.of` does all that needs SymPy. What is left is source code and arrays, which can be sent to
another process. `Job.run` compiles the source and calls the kernel's driver, which frees the GIL.

A lane is one path at one swept point. Lanes are independent, so threads can take them in any order.
"""

import copy
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp
from tqdm import tqdm

from epinoise.engine import faults
from epinoise.engine.grid import TimeGrid
from epinoise.engine.seeds import stream_key
from epinoise.kernel.cache import load_driver, load_kernel
from epinoise.kernel.generator import generate
from epinoise.kernel.loop.layout import (
    BELOW_ZERO,
    JUMPED_OUT,
    N_FAULTS,
    NEVER,
    NOT_FINITE,
    Layout,
    Task,
    Workspace,
)
from epinoise.kernel.schemes import scheme_named
from epinoise.kernel.vector.packs import LANES, PACK
from epinoise.ode.memory import check_memory
from epinoise.ode.progress import SECONDS_WITHOUT_BAR, waiting
from epinoise.ode.rates import delay_lags
from epinoise.symbolic.system import NamedValues, SymbolValues, System, evaluate, symbol

# More slices keep all threads busy to the end; fewer mean fewer calls from Python.
_SLICES_PER_THREAD = 32
REGIME = "regime"  # the name of the variable that holds each path's regime


def _at_least_one(system: System, regimes: list[SymbolValues]) -> frozenset[sp.Expr]:
    """Find the symbolic exponents, such as the p of I^p, that are 1 or more at all the values.

    Such a power is proportional to its base, which changes how the scheme treats its term.
    """
    exponents = {power.exp for power in system.parts(sp.Pow) if system.states_in(power.base)}
    return frozenset(
        exponent
        for exponent in exponents
        if not exponent.is_number
        and exponent.free_symbols <= set(system.parameters)
        and all(evaluate([exponent], values).min() >= 1 for values in regimes)
    )


def _slice_size(n_lanes: int, threads: int) -> int:
    """Choose how many lanes a thread takes at a time: whole blocks, or its share of a few paths."""
    if n_lanes < threads * LANES:
        return PACK * math.ceil(n_lanes / (threads * PACK))
    return LANES * math.ceil(n_lanes / (threads * LANES * _SLICES_PER_THREAD))


@dataclass(frozen=True)
class Job:
    """All that is needed to simulate some paths, so that a worker elsewhere needs nothing else."""

    source: str  # of the kernel, which each process compiles or finds in its cache
    layout: Layout  # where the kernel keeps its values
    starts: np.ndarray  # the initial state and the constants, as (*swept, regime, column)
    grid: TimeGrid
    paths: range  # the numbers of the paths, which choose their random streams
    seed: int
    history_length: int  # the steps of the past that are kept for the delays
    variables: tuple[str, ...]  # the names of what is saved, in the kernel's order
    flag: str | None  # the name of the variable that marks paths, if some can go wrong
    has_own_starts: bool = False  # then `starts` has an entry for each path, and no sweep
    is_lenient: bool = False  # then faults are not reported, and a path that blew up is NaN

    @classmethod
    def of(
        cls,
        system: System,
        values: NamedValues,
        *,
        shape: tuple[int, ...],
        grid: TimeGrid,
        n_paths: int,
        seed: int,
        scheme: str,
        linear: bool = False,
    ) -> "Job":
        """Write the kernel of a system, and tabulate its values. What cannot be run is refused.

        `values` has each parameter and initial value, as one entry for each point of a sweep of
        this `shape`. `linear` says that the system is linearised in the infected, as it is for
        measuring an invasion rate.
        """
        faults.require_compiler()
        known = {symbol(name): np.ravel(value) for name, value in values.items()}
        regimes = system.in_each_regime(known)
        kernel = generate(system, scheme, _at_least_one(system, regimes), linear)
        starts = kernel.start_table(regimes, grid.dt)
        faults.require_finite(kernel, starts, grid.dt)
        # The columns after the kernel's own are the rates of its events; the largest is their sum.
        faults.require_room_for_events(starts[..., len(kernel.starts) :].max(initial=0), grid.dt)
        if kernel.guards_roots and not linear:
            faults.require_real_noise(system, values)
        lag = delay_lags(system, known).max(initial=0)
        # The past is interpolated between two steps, and before time 0 it is constant.
        history_length = min(math.ceil(lag / grid.dt), grid.n_steps) + 2
        check_memory(history_length * LANES * len(system.delays), "The delays", "Raise dt.")
        variables = (*map(str, system.states), *(f"log_{state}" for state in system.infected))
        variables += (REGIME,) * bool(system.regimes)
        at_zero = "reached_zero" if kernel.can_reach_zero else None
        return cls(
            source=kernel.source,
            layout=kernel.layout,
            starts=starts.reshape(*shape, *starts.shape[1:]),
            grid=grid,
            paths=range(n_paths),
            seed=stream_key(seed),
            history_length=history_length,
            variables=variables,
            flag="lost" if scheme_named(scheme).can_go_negative else at_zero,
        )

    def type_of(self, variable: str) -> type:
        """Return the type of a saved variable: whole numbers for the regime, or else floats."""
        return np.int32 if variable == REGIME and self.layout.has_regimes else float

    def part(self, *slices: slice) -> "Job":
        """Return the job for a slice of each swept dim, and then of the paths."""
        return replace(self, starts=self.starts[slices[:-1]], paths=self.paths[slices[-1]])

    def run(
        self, threads: int, progress: bool | None = False, increments: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """Simulate. Each variable comes as (*swept, path, time), and the flag without time."""
        shape = (*(() if self.has_own_starts else self.starts.shape[:-2]), len(self.paths))
        n_lanes = math.prod(shape)
        task = Task(
            starts=np.array(self.starts.reshape(-1, *self.starts.shape[-2:]), order="C"),
            lanes_per_start=1 if self.has_own_starts else len(self.paths),
            first_path=self.paths.start,
            n_paths=len(self.paths),
            seed=self.seed,
            dt=self.grid.dt,
            n_steps=self.grid.n_steps,
            stride=self.grid.stride,
            increments=np.empty((0, 0, 0)) if increments is None else increments,
            saved=np.empty((len(self.variables), n_lanes, self.grid.n_saves)),
            faults=np.full((n_lanes, N_FAULTS), NEVER),
            stop=np.zeros(1, np.int64),
        )
        self._advance(task, n_lanes, threads, progress)
        if self.is_lenient:
            task.saved[:, task.faults[:, [NOT_FINITE, JUMPED_OUT]].min(axis=1) < NEVER] = np.nan
            flagged = task.faults[:, [BELOW_ZERO, JUMPED_OUT]].min(axis=1) < NEVER
        else:
            flagged = faults.report(task.faults, self.variables, self.flag, task.dt)
        saved = task.saved.reshape(-1, *shape, self.grid.n_saves)
        result = dict(zip(self.variables, saved, strict=True))
        if self.layout.has_regimes and not self.is_lenient:
            result[REGIME] = result[REGIME].astype(self.type_of(REGIME))
        if self.flag:
            result[self.flag] = flagged.reshape(shape)
        return result

    def _advance(self, task: Task, n_lanes: int, threads: int, progress: bool | None) -> None:
        """Take all lanes of the task to the end on a pool of threads, which fill in its arrays."""
        size = _slice_size(n_lanes, threads)
        firsts = iter(range(0, n_lanes, size))  # shared: a free thread takes the next slice
        # Arrays that crossed a network can be unaligned, and compiled code takes them for aligned.
        layout = copy.deepcopy(self.layout)
        threads = min(threads, math.ceil(n_lanes / size))
        spaces = [Workspace.of(layout, self.history_length) for _ in range(threads)]
        with waiting("compiling", progress):
            functions, total = load_kernel(self.source), n_lanes * self.grid.n_steps
            drivers = [load_driver(functions, layout, task, space) for space in spaces]

        def work(advance: Callable[[int, int], None]) -> None:
            """Run slices of lanes in one thread's own memory, until none are left."""
            for first in firsts:
                advance(first, min(first + size, n_lanes))

        # Threads of our own, unlike Numba's, survive fork and leave this one free for Ctrl-C.
        with ThreadPoolExecutor(threads) as pool:
            try:
                running = [pool.submit(work, advance) for advance in drivers]
                delay = 0 if progress else SECONDS_WITHOUT_BAR
                if progress is not False and wait(running, delay).not_done:
                    with tqdm(total=total, unit=" steps", unit_scale=True, leave=False) as bar:
                        while wait(running, 0.1).not_done:
                            done = sum(int(space.path_steps[0]) for space in spaces)
                            bar.update(min(done, total) - bar.n)
                for future in running:
                    future.result()
            finally:
                task.stop[0] = 1  # after Ctrl-C or an error, the other threads give up too

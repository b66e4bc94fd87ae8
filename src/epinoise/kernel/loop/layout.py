"""What the driver is given: where a kernel keeps its values, what to run, and memory to do it in.

A kernel works on a table of rows. A row holds one quantity, such as S or β dt, and has a column,
or lane, for each of up to 64 paths. The states come first, in the system's order:

                 lane 0   lane 1   ...
    row 0: S     0.90     0.87
    row 1: I     0.10     0.13
    row 2: ...
"""

from typing import NamedTuple

import numpy as np

from epinoise.kernel.compiler import compiled
from epinoise.kernel.vector.normals import STREAM_ROWS
from epinoise.kernel.vector.packs import LANES, PACK, PACK_BYTES, ROW_LENGTH

# The columns of `Task.faults`. JUMPED_OUT holds no step, but the state that a jump made negative.
BELOW_ZERO, NOT_FINITE, TOO_COARSE, JUMPED_OUT, N_FAULTS = range(5)
NEVER = np.iinfo(np.int64).max  # in `Task.faults`, for a fault that was not seen
_APART = 16  # words: a counter gets this many, so that no two threads write to one cache line


def table(entries: list[tuple], width: int) -> np.ndarray:
    """Return tuples of `width` integers as an array, which the driver reads as tuples again."""
    return np.array(entries, [("", np.int64)] * width)


class Layout(NamedTuple):
    """Which rows of a kernel hold what. It depends on the model and the scheme, not on values.

    Scales (see `scales`) are numbered too: first one for each state, then one that is always 2^0,
    then the shared ones.
    """

    n_rows: int
    n_states: int
    n_noises: int  # Brownian motions; counters of jumps are not among them
    n_scales: int
    lowest_row: int  # the lowest value that a step has given a compartment, or 0
    fastest_row: int  # the largest rate times the step, or -1 if a state is not finite
    jumped_out_row: int  # 1 + the first state that a jump has made negative, or 0
    jump_time_row: int  # the exact time of the jump that is due
    increment_row: int  # the first noise's ΔB; those of the others follow
    largest_scale: int  # the highest exponent of a scale: 0, unless the system is linear
    started: np.ndarray  # the rows that the columns of `Task.starts` fill
    first_constant: int  # the first of those columns that a switch of regime loads again
    has_regimes: bool
    first_regime: int
    scaled: np.ndarray  # the states that are stored over their scale
    # The rest are made by `table`.
    logged: np.ndarray  # (state, is it signed?), for each state whose logarithm is saved
    ratios: np.ndarray  # (row, scale, scale): the row holds the first scale over the second
    members: np.ndarray  # (shared scale, state, row of its weight, headroom)
    delays: np.ndarray  # (row of X(t - τ), state X, row of τ/dt); X(t + dt - τ) has the next row
    jumps: np.ndarray  # (row that is 1 where the counter is due, can it import cases?)


class Functions(NamedTuple):
    """The addresses of a kernel's compiled functions. `Scheme` says what each does."""

    step: int
    check: int
    jump: int  # 0 for a model without jumps, which never calls it


class Task(NamedTuple):
    """One run, which all threads share: its settings, and the arrays that receive its results.

    A run has a lane for each path at each point of a sweep. Lane i is path
    `first_path + i % n_paths`, at the values `starts[i // lanes_per_start]`.
    """

    starts: np.ndarray  # (point, regime, column): the `started` rows, then what `events` needs
    lanes_per_start: int
    first_path: int
    n_paths: int
    seed: int
    dt: float
    n_steps: int
    stride: int  # steps from one save to the next
    increments: np.ndarray  # (path, step, noise), or empty to draw them
    saved: np.ndarray  # (variable, lane, save): the states, the logarithms, then the regime
    faults: np.ndarray  # (lane, kind): the first step at which each was seen
    stop: np.ndarray  # one flag, which another thread sets to end the run early


class Block(NamedTuple):
    """Up to 64 consecutive lanes of a task, which are stepped together from start to end."""

    first: int  # the task's lane that is lane 0 here
    n_paths: int
    n_lanes: int  # `n_paths`, rounded up to whole packs; the spare lanes repeat the last path


@compiled
def task_lane(block: Block, lane: int) -> int:
    """Return which of the task's lanes a lane of the block is."""
    return block.first + min(lane, block.n_paths - 1)


@compiled
def address(rows: np.ndarray, row: int) -> np.uintp:
    """Return where in memory a row starts."""
    return rows.ctypes.data + np.uintp(8 * ROW_LENGTH * row)


def _rows(count: int, kind: type = np.float64) -> np.ndarray:
    """Return rows of zeros, aligned so that no pack lies across two cache lines."""
    memory: np.ndarray = np.zeros(count * ROW_LENGTH + PACK, kind)
    skipped = -memory.ctypes.data % PACK_BYTES // 8
    return memory[skipped : skipped + count * ROW_LENGTH].reshape(count, ROW_LENGTH)


class Workspace(NamedTuple):
    """One thread's memory, used for block after block. Compiled code allocates nothing itself."""

    rows: np.ndarray  # (row, lane)
    streams: np.ndarray  # (row, lane): the generators of `normals`
    spare_normals: np.ndarray  # (noise, lane): normals come in pairs, and the second waits here
    scales: np.ndarray  # (scale, lane): exponents of two
    history: np.ndarray  # (delay, step, lane): a ring buffer of past states
    event_keys: np.ndarray  # by lane: the state of its generator of events
    event_times: np.ndarray  # by lane: when its next event is due
    regimes: np.ndarray  # by lane: the present regime
    next_event: np.ndarray  # at 0: the earliest of the `event_times`
    path_steps: np.ndarray  # at 0: paths times steps done, for the progress bar

    @classmethod
    def of(cls, layout: Layout, history_length: int) -> "Workspace":
        """Allocate the memory for a kernel whose longest delay spans `history_length` steps."""
        return cls(
            rows=_rows(layout.n_rows),
            streams=_rows(STREAM_ROWS, np.uint64),
            spare_normals=_rows(layout.n_noises),
            scales=np.zeros((layout.n_scales, LANES), np.int64),
            history=np.zeros((len(layout.delays), history_length, LANES)),
            event_keys=np.zeros(LANES, np.uint64),
            event_times=np.zeros(LANES),
            regimes=np.zeros(LANES, np.int64),
            next_event=np.zeros(_APART),
            path_steps=np.zeros(_APART, np.int64),
        )


@compiled
def load_starts(
    layout: Layout, task: Task, space: Workspace, point: int, lane: int, first_column: int
) -> None:
    """Fill a lane's rows from the start table, for the lane's regime, from one column on."""
    for column in range(first_column, len(layout.started)):
        space.rows[layout.started[column], lane] = task.starts[point, space.regimes[lane], column]

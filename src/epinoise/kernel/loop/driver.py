"""The loop around a generated step: noise, events, delays, checks and saves.

It takes a block of up to 64 paths from the start to the end of the run, and then the next block, so
that the rows at hand stay in the processor's cache. It knows a model only by a `Layout` and by the
addresses of its `Functions`, and so is compiled once for all models.
"""

import math

from epinoise.kernel.compiler import compiled
from epinoise.kernel.loop import events, scales
from epinoise.kernel.loop.layout import (
    BELOW_ZERO,
    JUMPED_OUT,
    NOT_FINITE,
    TOO_COARSE,
    Block,
    Functions,
    Layout,
    Task,
    Workspace,
    address,
    load_starts,
    task_lane,
)
from epinoise.kernel.loop.scales import OUT_OF_RANGE
from epinoise.kernel.vector import normals
from epinoise.kernel.vector.packs import LANES, PACK, call

# A step is reported as too coarse if a rate times dt is above this. Beyond it, Euler's and Heun's
# steps for dX = -q X dt grow where they should decay.
MAX_RELATIVE_CHANGE = 2.0
# Steps between checks, which also rescale. At the rate above, 64 steps move a stored value by
# e^128, and it has e^600 of room.
_CHECK_EVERY = 64
_RESCALE_EVERY = 4  # steps, in a linear system, whose rates have no bound
# A decay by a factor each step comes to rest among the last subnormal floats, and never reaches 0.
_NEGLIGIBLE = 1e-310


def advance(
    functions: Functions, layout: Layout, task: Task, space: Workspace, begin: int, end: int
) -> None:
    """Run the task's lanes from `begin` up to `end`, and write their saves and faults to it.

    An event takes place at the nearer end of its step, and a save sees those before its time.
    """
    rows = address(space.rows, 0)
    for first in range(begin, end, LANES):
        n_paths = min(LANES, end - first)
        n_packs = -(-n_paths // PACK)
        block = Block(first, n_paths, n_packs * PACK)
        _start(layout, task, space, block)
        next_save = 0
        for step in range(task.n_steps + 1):
            time, is_last = step * task.dt, step == task.n_steps
            is_check, is_save = step % _CHECK_EVERY == 0 or is_last, step == next_save or is_last
            # Events in the second half of the last step can wait, unless the state is read now.
            if space.next_event[0] <= time and (is_save or is_check or len(layout.delays)):
                events.happen(functions, layout, task, space, block, time)
            if is_check or (layout.largest_scale > 0 and step % _RESCALE_EVERY == 0):
                scales.rescale(layout, space, block)
            _recall_delayed(layout, space, block, step)
            if is_check:
                call(functions.check, n_packs, rows, time)
                _note_faults(layout, task, space, block, step)
                space.path_steps[0] += n_paths * _CHECK_EVERY
                if task.stop[0]:
                    return
            if is_save:
                _save(layout, task, space, block, -(-step // task.stride))
                next_save += task.stride
            if is_last:
                break
            middle = time + task.dt / 2
            if space.next_event[0] <= middle:
                events.happen(functions, layout, task, space, block, middle)
            for noise in range(layout.n_noises):
                increment = address(space.rows, layout.increment_row + noise)
                spare = address(space.spare_normals, noise)
                if len(task.increments):
                    _take_increment(layout, task, space, block, step, noise)
                elif step % 2:
                    normals.copy_row(n_packs, spare, increment)
                else:
                    stream = address(space.streams, 0)
                    normals.draw_pair(n_packs, stream, task.dt, increment, spare)
            call(functions.step, n_packs, rows, time)


@compiled
def _start(layout: Layout, task: Task, space: Workspace, block: Block) -> None:
    """Seed each lane of a block, and give it its initial state and its constants."""
    has_events = task.starts.shape[2] > len(layout.started)
    space.next_event[0] = 0.0 if has_events else math.inf
    for lane in range(block.n_lanes):
        index = task_lane(block, lane)
        path, point = task.first_path + index % task.n_paths, index // task.lanes_per_start
        key = normals.seed_stream(space.streams, lane, task.seed, path)
        space.regimes[lane] = layout.first_regime
        load_starts(layout, task, space, point, lane, 0)
        for scale in range(layout.n_scales):
            space.scales[scale, lane] = 0
        scales.set_ratios(layout, space, lane)
        if has_events:
            events.start(task, space, point, lane, key)


@compiled
def _take_increment(
    layout: Layout, task: Task, space: Workspace, block: Block, step: int, noise: int
) -> None:
    """Copy one noise's ΔB for this step from the increments that the user gave."""
    for lane in range(block.n_lanes):
        path = task_lane(block, lane) % task.n_paths
        space.rows[layout.increment_row + noise, lane] = task.increments[path, step, noise]


@compiled
def _recall_delayed(layout: Layout, space: Workspace, block: Block, step: int) -> None:
    """Add the present to the history, and interpolate X(t - τ) for both ends of the step.

    The interpolation is linear. Before time 0, X is X(0). If τ < dt, the end of the step would
    need the future, and gets the present.
    """
    rows, history, length = space.rows, space.history, space.history.shape[1]
    for delay, (row, state, lag_row) in enumerate(layout.delays):
        for lane in range(block.n_lanes):
            history[delay, step % length, lane] = rows[state, lane]
            for end in range(2):
                when = step + end - rows[lag_row, lane]  # in steps
                before = min(math.floor(when), step) if when > 0.0 else 0
                value = history[delay, before % length, lane]
                if before < when < step:
                    after = history[delay, (before + 1) % length, lane]
                    value += (when - before) * (after - value)
                rows[row + end, lane] = value


@compiled
def _note_faults(layout: Layout, task: Task, space: Workspace, block: Block, step: int) -> None:
    """Copy to `task.faults` what the kernel's step, check and jump have left in their rows."""
    rows, faults = space.rows, task.faults
    for lane in range(block.n_paths):
        path = block.first + lane
        jumped_out = rows[layout.jumped_out_row, lane]
        if len(layout.jumps) and jumped_out:
            faults[path, JUMPED_OUT] = jumped_out - 1
        if rows[layout.lowest_row, lane] < 0.0:
            faults[path, BELOW_ZERO] = min(faults[path, BELOW_ZERO], step)
        fastest = rows[layout.fastest_row, lane]
        if not 0.0 <= fastest <= MAX_RELATIVE_CHANGE:
            kind = TOO_COARSE if fastest > 0.0 else NOT_FINITE
            faults[path, kind] = min(faults[path, kind], step)


@compiled
def _save(layout: Layout, task: Task, space: Workspace, block: Block, at: int) -> None:
    """Write save number `at`: the true states, the logarithms of the infected, and the regime."""
    rows, exponents, saved = space.rows, space.scales, task.saved
    smallest = _NEGLIGIBLE * len(layout.scaled)  # 0 for a scheme that scales nothing
    for state in range(layout.n_states):
        for lane in range(block.n_paths):
            value, twos = rows[state, lane], exponents[state, lane]
            if twos:
                value = math.ldexp(value, min(twos, OUT_OF_RANGE)) if twos > -OUT_OF_RANGE else 0.0
            elif abs(value) < smallest:
                value = 0.0
            saved[state, block.first + lane, at] = value
    for index, (state, is_signed) in enumerate(layout.logged):
        for lane in range(block.n_paths):
            value, twos = rows[state, lane], exponents[state, lane]
            log = math.log(abs(value) if is_signed else value) + twos * math.log(2.0)
            saved[layout.n_states + index, block.first + lane, at] = log
    for lane in range(block.n_paths if layout.has_regimes else 0):
        saved[-1, block.first + lane, at] = space.regimes[lane]

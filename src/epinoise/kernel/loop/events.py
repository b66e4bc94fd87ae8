"""Jumps, and switches of regime: events at exponential times.

Within a regime all rates r_1, ..., r_n are constant. So the next event comes after a time
-ln(U)/Σr, with U uniform, and is event i with probability r_i/Σr. The rates are the last columns
of the start table: those of the counters, then those of switching to each regime, then Σr.

Each path keeps the exact time of its next event, and draws from a generator of its own. Its events
therefore depend neither on the step nor on the Brownian noise.
"""

import math

from numpy import uint64

from epinoise.kernel.compiler import compiled
from epinoise.kernel.loop.layout import (
    Block,
    Functions,
    Layout,
    Task,
    Workspace,
    address,
    load_starts,
    task_lane,
)
from epinoise.kernel.loop.scales import make_room_for_imports
from epinoise.kernel.vector.normals import GOLDEN, splitmix
from epinoise.kernel.vector.packs import PACK, call

# Arbitrary bits, which part a path's stream of events from its stream of normals.
_OWN_STREAM = uint64(0xE7037ED1A0B428DB)


@compiled
def _uniform(space: Workspace, lane: int) -> float:
    """Draw a uniform number strictly between 0 and 1, from the top 52 bits of SplitMix64."""
    space.event_keys[lane] += GOLDEN
    return ((splitmix(space.event_keys[lane]) >> uint64(12)) + 0.5) * 2.0**-52


@compiled
def _schedule(task: Task, space: Workspace, point: int, lane: int) -> None:
    """Move a lane's time of event on by an exponential wait, which is infinite at a rate of 0."""
    rate = task.starts[point, space.regimes[lane], -1]
    space.event_times[lane] -= math.log(_uniform(space, lane)) / rate


@compiled
def start(task: Task, space: Workspace, point: int, lane: int, key: uint64) -> None:
    """Seed a lane's events from the key of its path, and draw the time of the first."""
    space.event_keys[lane] = splitmix(key ^ _OWN_STREAM)
    space.event_times[lane] = 0.0
    _schedule(task, space, point, lane)


@compiled
def _drawn_event(layout: Layout, task: Task, space: Workspace, point: int, lane: int) -> int:
    """Draw which event takes place, each with a chance in proportion to its rate."""
    regime, first = space.regimes[lane], len(layout.started)
    left, chosen = _uniform(space, lane) * task.starts[point, regime, -1], 0
    for event in range(task.starts.shape[2] - first - 1):
        rate = task.starts[point, regime, first + event]
        if rate > 0.0 and left >= 0.0:
            left, chosen = left - rate, event
    return chosen


@compiled
def happen(
    functions: Functions, layout: Layout, task: Task, space: Workspace, block: Block, until: float
) -> None:
    """Let all events up to the time `until` take place, in order.

    Each round takes at most one event of each lane. A switch loads the constants of the new
    regime. A jump is only marked as due, and the kernel then makes the jumps of all lanes at once.
    """
    n_jumps = len(layout.jumps)
    while space.next_event[0] <= until:
        soonest, has_jumps = math.inf, False
        for lane in range(block.n_lanes):
            if space.event_times[lane] <= until:
                point = task_lane(block, lane) // task.lanes_per_start
                event = _drawn_event(layout, task, space, point, lane)
                if event < n_jumps:
                    due_row, imports_cases = layout.jumps[event]
                    space.rows[due_row, lane], has_jumps = 1.0, True
                    space.rows[layout.jump_time_row, lane] = space.event_times[lane]
                    if imports_cases:
                        make_room_for_imports(layout, space, lane)
                else:
                    space.regimes[lane] = event - n_jumps
                    load_starts(layout, task, space, point, lane, layout.first_constant)
                _schedule(task, space, point, lane)
            due = space.event_times[lane]
            soonest = due if due < soonest else soonest
        if has_jumps:
            call(functions.jump, block.n_lanes // PACK, address(space.rows, 0), until)
        space.next_event[0] = soonest

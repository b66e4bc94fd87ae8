"""Arranging statements on packs into short loops, and printing them as Python.

A step is mostly one long chain, in which each operation waits for the last. In a short loop the
processor works on several packs at once, and fills those waits. So the statements are cut into
loops over the packs, and each call, such as `exp`, goes to a loop apart from what leads up to it:

    def step_0(w, time):        # w[i] is the pack at hand in row i
        r0 = w[0]
        v3 = r0 * r0
        w[7] = v3               # waits in a row for the next loop

    def step_1(w, time):
        ...

    step = Loops([step_0, step_1], step_uncut)
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from itertools import chain
from typing import NamedTuple

_MAX_LOOP = 150  # statements in a loop; LLVM's time grows faster than a loop's length
_MAX_UNCUT = 400  # statements, up to which a second, uncut copy is worth its time to compile


class Statement(NamedTuple):
    """One line of a kernel, `name = code`."""

    name: str
    code: str
    inputs: tuple[str, ...]  # the names that the code reads
    is_call: bool


def _arranged(statements: list[Statement], results: Collection[str]) -> list[list[Statement]]:
    """Sort the statements into loops, and drop those that no result needs.

    A call runs one loop after its inputs are ready, and its result is ready one loop later. All
    else runs in the loop that first needs it.
    """
    ready: Counter[str] = Counter()  # by name: the first loop that can use the value
    for name, _, inputs, is_call in statements:
        ready[name] = max(ready[value] for value in inputs) + 2 * is_call
    last = max(ready.values(), default=0)
    due = dict.fromkeys(results, last)  # by name: the loop by which the value is needed
    stages: list[list[Statement]] = [[] for _ in range(last + 1)]
    for statement in reversed(statements):
        name, _, inputs, is_call = statement
        if name in due:
            stage = ready[name] - 1 if is_call else due[name]
            stages[stage].append(statement)
            for value in inputs:
                due[value] = min(stage - is_call, due.get(value, last))
    bodies = [body[::-1] for body in stages]
    parts = [body[at : at + _MAX_LOOP] for body in bodies for at in range(0, len(body), _MAX_LOOP)]
    return parts or [[]]


def listing(
    name: str,
    statements: list[Statement],
    sources: Mapping[str, int],
    results: Mapping[int, str],
    new_row: Callable[[], int],
) -> str:
    """Return the source of a function that runs the statements.

    `sources` has the row of each name that is read, and `results` the name to store in each row.
    `new_row` gives an unused row.
    """
    bodies = _arranged(statements, results.values())
    loops = {
        f"{name}_{index}": lines
        for index, lines in enumerate(_printed(bodies, sources, results, new_row))
    }
    arguments = f"[{', '.join(loops)}]"
    whole = list(chain(*bodies))
    if len(bodies) > 1 and len(whole) <= _MAX_UNCUT:
        # A lone pack has no other to overlap with, so its values had better stay in registers.
        (loops[f"{name}_uncut"],) = _printed([whole], sources, results, new_row)
        arguments += f", {name}_uncut"
    functions = ["\n    ".join([f"def {key}(w, time):", *lines]) for key, lines in loops.items()]
    return "\n\n".join([*functions, f"{name} = Loops({arguments})"])


def _printed(
    bodies: list[list[Statement]],
    sources: Mapping[str, int],
    results: Mapping[int, str],
    new_row: Callable[[], int],
) -> Iterator[list[str]]:
    """Yield the lines of each loop. A value that a later loop needs waits in a row until then."""
    last = len(bodies) - 1
    last_use = {x: at for at, body in enumerate(bodies) for each in body for x in each.inputs}
    last_use |= dict.fromkeys(results.values(), last)
    waiting: dict[str, int] = {}
    free: list[int] = []  # rows in which nothing waits any more
    for index, body in enumerate(bodies):
        lines: list[str] = []
        stored = {**sources, **waiting}
        for name, code, inputs, _ in body:
            lines += _loads(inputs, stored)
            lines.append(f"{name} = {code}")
            if last_use[name] > index:
                waiting[name] = free.pop() if free else new_row()
                lines.append(f"w[{waiting[name]}] = {name}")
        if index == last:
            lines += _loads(results.values(), stored)
            lines += [f"w[{row}] = {value}" for row, value in results.items()]
        free += [waiting.pop(value) for value in list(waiting) if last_use[value] == index]
        yield lines


def _loads(values: Iterable[str], stored: dict[str, int]) -> list[str]:
    """Return lines that load the values which are still in `stored`, and take them out of it."""
    return [f"{value} = w[{stored.pop(value)}]" for value in values if value in stored]

"""The transfer diagram, read off the drift."""

from collections import defaultdict

import numpy as np
import sympy as sp
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from epinoise.model.model import Model
from epinoise.model.structure import by_monomial, expanded
from epinoise.model.system import TIME
from epinoise.model.typeset import latex, latex_name
from epinoise.report.style import GREY, colour

_MAX_LABELLED = 7  # compartments
_MAX_LABEL = 30  # operations
Flows = dict[tuple[str | None, str | None], sp.Expr]


def _count(expression: sp.Expr) -> int:
    return 0 if (whole := expanded(expression)) == 0 else len(sp.Add.make_args(whole))


def flows(model: Model) -> Flows:
    """The rate of each (source, target), where None is the outside."""
    system = model.system
    columns: dict[sp.Expr, dict[str, sp.Expr]] = defaultdict(dict)
    for name, drift in zip(model.compartments, system.drift, strict=True):
        for monomial, constant in by_monomial(drift, (*system.variables, TIME)).items():
            columns[monomial][name] = constant
    found: Flows = defaultdict(int)
    for monomial, constants in columns.items():
        losses = {
            name: -c
            for name, c in constants.items()
            if model.evaluate(c) < 0 or c.could_extract_minus_sign() and model.evaluate(c) == 0
        }
        gains = {name: c for name, c in constants.items() if name not in losses}
        for source, loss in losses.items():
            # A gain is a transfer if it is a part of the loss: alone, or with the other gains.
            for targets in (list(gains), *([name] for name in gains)):
                taken = sum(gains.get(name, 0) for name in targets)
                rest = expanded(loss - taken)
                fits = _count(rest) < _count(loss) or (rest.is_Number and rest >= 0)
                if fits and set(targets) <= set(gains) and model.evaluate(rest) >= -1e-12:
                    for target in targets:
                        found[source, target] += gains.pop(target) * monomial
                    loss = rest
            found[source, None] += loss * monomial
        for target, gain in gains.items():
            found[None, target] += gain * monomial
    return {pair: rate for pair, rate in found.items() if rate != 0}


def flow_diagram(model: Model) -> Figure:
    """Compartments as boxes, with an arrow for each transfer, inflow and outflow."""
    names = model.compartments
    in_a_row = len(names) <= _MAX_LABELLED
    turns = np.exp(-2j * np.pi * np.arange(len(names)) / len(names))
    places = dict(
        zip(names, 2.0 * np.arange(len(names)) + 0j if in_a_row else 4 * turns, strict=True)
    )
    figure = Figure((2.1 * len(names) + 1, 4.2) if in_a_row else (8, 8))
    axes = figure.add_axes((0, 0, 1, 1), aspect="equal")
    axes.set_axis_off()
    axes.set(xlim=(-1.4, 2 * len(names) - 0.6) if in_a_row else (-5, 5))
    axes.set(ylim=(-1.9, 1.9) if in_a_row else (-5, 5))
    for name, place in places.items():
        box = {"boxstyle": "round,pad=0.5", "fc": "white", "ec": colour(name, names), "lw": 2}
        size = 14 if in_a_row else 8
        axes.text(
            place.real,
            place.imag,
            f"${latex_name(name)}$",
            size=size,
            ha="center",
            va="center",
            bbox=box,
        )
    for (source, target), rate in flows(model).items():
        if source and target:
            start, end = places[source], places[target]
            next_door = in_a_row and end - start == 2
            bend = 0 if next_door else -min(0.45, 2.6 / abs(end - start)) if in_a_row else 0.15
            spot = (start + end) / 2 - 0.5j * bend * (end - start)
            align = "top" if spot.imag < 0 else "bottom"
            spot += -0.05j if spot.imag < 0 else 0.05j
        elif not in_a_row:
            continue
        elif source:
            start, end, bend = places[source], places[source] - 0.85j, 0
            spot, align = end, "top"
        else:
            start, end, bend = places[str(target)] + 0.85j, places[str(target)], 0
            spot, align = start, "bottom"
        arrow = FancyArrowPatch(
            (start.real, start.imag), (end.real, end.imag), arrowstyle="-|>", mutation_scale=13,
            connectionstyle=f"arc3,rad={bend}", color=GREY,
            shrinkA=19 if source else 2, shrinkB=19 if target else 2,
        )  # fmt: skip
        axes.add_patch(arrow)
        if in_a_row and sp.count_ops(rate) <= _MAX_LABEL:
            text = f"${latex(rate)}$".replace(r"\limits", "")
            backing = {"fc": "white", "ec": "none", "pad": 1}
            axes.text(spot.real, spot.imag, text, size=12, ha="center", va=align, bbox=backing)
    return figure

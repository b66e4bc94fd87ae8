"""The transfer diagram, drawn from the flows. A point of the plane is a complex number here."""

from typing import Any

import numpy as np
import sympy as sp
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from epinoise.flows.structure import structure
from epinoise.model.model import Model
from epinoise.report.style import GREY, colour
from epinoise.symbolic.system import TIME
from epinoise.symbolic.terms import by_monomial
from epinoise.symbolic.typeset import latex_name

_MAX_LABELLED = 7  # compartments that fit in one row, with room for the rates between them
_MAX_LABEL = 30  # operations in a rate; a longer label would be too small to read
_INCHES = 1.15  # for a unit of the plane; boxes in a row are two units apart
_ROOM = 1.7  # inches between two such boxes
_BLANK = {"fc": "white", "ec": "none", "pad": 0.5}  # behind a label
Flows = dict[tuple[str | None, str | None], sp.Expr]


def flows(model: Model) -> Flows:
    """The rate of each (source, target), where None is the outside."""
    return {
        (source and source.name, target and target.name): rate
        for (source, target), rate in structure(model.system, model.values).net.items()
    }


def influences(model: Model) -> set[tuple[str, str | None, str | None]]:
    """(cause, source, target): an infected state or a driver sets the rate of another's flow."""
    system, found = model.system, set()
    for flow in structure(model.system, model.values).flows:
        causes = system.states_in(sp.numer(flow.monomial)) & {*system.infected, *system.signed}
        is_birth = flow.source is None and flow.target not in system.infected + system.signed
        for cause in () if is_birth else causes - {flow.source, flow.target}:
            found.add(
                (cause.name, flow.source and flow.source.name, flow.target and flow.target.name)
            )
    return found


def _label(rate: sp.Expr, model: Model) -> str:
    """One product for each monomial: (μ + d)I, not μI + dI. A very long rate is left out."""
    if sp.count_ops(rate) > _MAX_LABEL:
        return "…"
    parts = []
    for monomial, constant in by_monomial(rate, (*model.system.variables, TIME)).items():
        factor = sp.factor_terms(constant)
        parts.append(model._latex(factor * monomial))
    return f"${' + '.join(parts).replace('+ -', '-')}$".replace(r"\thinspace", r"\,")


def _route(
    source: complex | None, target: complex | None
) -> tuple[complex, complex, float, complex]:
    """An arrow's ends, bend and label in a row of boxes: the outside is below, transfers above."""
    if target is None:
        assert source is not None
        return source, source - 0.8j, 0, source - 1j
    if source is None:
        return target - 0.75 - 0.6j, target, 0, target - 0.85 - 0.75j
    span = (target - source).real
    height = 0 if span == 2 else min(0.45 + 0.12 * abs(span), 1.3) + 0.3 * (span < 0)
    return source, target, -2 * height / span, (source + target) / 2 + (height + 0.2) * 1j


def flow_diagram(model: Model) -> Figure:
    """Boxes, flows and dashed influences. Many compartments go on a ring, with no outside."""
    names, count = model.compartments, len(model.compartments)
    in_a_row = count <= _MAX_LABELLED
    spots = (
        2.0 * np.arange(count) if in_a_row else 4 * np.exp(-2j * np.pi * np.arange(count) / count)
    )
    places: dict[str | None, complex] = dict(zip(names, map(complex, spots), strict=True))
    figure = Figure((8, 8))
    axes = figure.add_axes((0, 0, 1, 1), aspect="equal")
    axes.set_axis_off()
    axes.set(xlim=(-5, 5), ylim=(-5, 5))

    def write(spot: complex, text: str, size: float, box: dict) -> None:
        """Write a label, in smaller type if it would reach its neighbours."""
        words = axes.text(spot.real, spot.imag, text, size=size, ha="center", va="center", bbox=box)
        words.set_fontsize(size * min(1, _ROOM * figure.dpi / words.get_window_extent().width))

    for name in names:
        box = {"boxstyle": "round,pad=0.5", "fc": "white", "ec": colour(name, names), "lw": 2}
        write(places[name], f"${latex_name(name)}$", 14 if in_a_row else 8, box)

    def draw(start: complex, end: complex, bend: float, gaps: tuple[int, int], **look: Any) -> None:
        axes.add_patch(
            FancyArrowPatch(
                (start.real, start.imag),
                (end.real, end.imag),
                arrowstyle="-|>",
                mutation_scale=13,
                connectionstyle=f"arc3,rad={bend}",
                shrinkA=gaps[0],
                shrinkB=gaps[1],
                **look,
            )
        )

    rates, causes = flows(model), sorted(influences(model), key=str)
    shed_into = [target for _, source, target in causes if source is None]
    for cause, source, target in causes:
        look = {"color": colour(cause, names), "ls": "--", "lw": 1}
        if in_a_row and source is None and shed_into.count(target) == 1 and (None, target) in rates:
            # What one compartment sheds into another is one arrow, above the row.
            start, end, bend, spot = _route(places[cause], places[target])
            draw(start, end, bend, (19, 19), **look)
            write(spot, _label(rates.pop((None, target)), model), 12, _BLANK)
            continue
        if source and target and in_a_row:  # to the middle of the arrow that it drives
            start, end, bend, _ = _route(places[source], places[target])
            end, gap = (start + end) / 2 - 0.5j * bend * (end - start), 3
        else:
            end, gap = places[target or source], 19
        # Below the row, where only the outside is.
        sag = np.sign((end - places[cause]).real) * min(1.1 / abs(end - places[cause]), 0.5)
        draw(places[cause], end, sag, (19, gap), **look)
    for (source, target), rate in rates.items():
        if in_a_row:
            start, end, bend, spot = _route(places.get(source), places.get(target))
            draw(start, end, bend, (19 if source else 2, 19 if target else 2), color=GREY)
            write(spot, _label(rate, model), 12, _BLANK)
        elif source and target:
            draw(places[source], places[target], 0.15, (19, 19), color=GREY)
    if in_a_row:  # the figure ends a little above its highest label
        top = 0.4 + max(text.get_position()[1] for text in axes.texts)
        axes.set(xlim=(-1.6, 2 * count - 0.9), ylim=(-1.3, top))
        figure.set_size_inches(_INCHES * (2 * count + 0.7), _INCHES * (top + 1.3))
    return figure

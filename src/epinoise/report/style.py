"""One look for every figure."""

from collections.abc import Sequence
from io import BytesIO
from typing import Any

import matplotlib as mpl
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

# The Okabe-Ito colours, which stay apart under colour blindness.
BLUE, RED, GREEN, ORANGE, PURPLE, SKY = PALETTE = (
    "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9",
)  # fmt: skip
GREY = "#666666"
_FIXED = {"S": BLUE, "I": RED, "R": GREEN, "L": ORANGE, "E": ORANGE}
SETTINGS: Any = {
    "axes.prop_cycle": f"cycler(color={PALETTE})",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "figure.dpi": 100,
    "font.size": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
}


def use() -> None:
    """Set our style over matplotlib's defaults, whatever the user's matplotlibrc says."""
    mpl.rcdefaults()
    mpl.rcParams.update(SETTINGS)


def colour(name: str, compartments: Sequence[str] = ()) -> str:
    if name in _FIXED:
        return _FIXED[name]
    others = [other for other in (*compartments, name) if other not in _FIXED]
    return (PURPLE, SKY, GREY)[others.index(name) % 3]


def panels(rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, Any]:
    """Like `pyplot.subplots`, at our sizes."""
    width = (6.4, 9.0, 10.0)[min(columns, 3) - 1]
    figure = Figure(
        (width, 1.5 + 2.0 * rows if columns < 3 else 1.1 + 1.9 * rows), layout="constrained"
    )
    return figure, figure.subplots(rows, columns, **options)


def as_png(figure: Figure) -> bytes:
    """With one legend below the axes, where it covers nothing, and few colours, for its size."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries = entries | {k: h for k, h in zip(labels, handles, strict=True) if k not in entries}
    if entries and not figure.legends:
        fitting = int(figure.get_figwidth() * 13 / (max(map(len, entries)) + 7))
        columns = max(1, min(len(entries), fitting))
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)
    pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    figure.set_layout_engine("none")  # a PDF of it need not be laid out again
    buffer = BytesIO()
    image = Image.frombytes("RGBA", size, pixels).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE).save(buffer, "png")
    return buffer.getvalue()

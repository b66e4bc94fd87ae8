"""One look for every figure."""

from collections.abc import Sequence
from io import BytesIO
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from epinoise.model.atomic import replacing
from epinoise.symbolic.typeset import latex_name

# The Okabe-Ito colours, which stay apart under colour blindness.
BLUE, RED, GREEN, ORANGE, PURPLE, SKY = PALETTE = (
    "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9",
)  # fmt: skip
GREY = "#666666"
_FIXED = {"S": BLUE, "I": RED, "R": GREEN, "L": ORANGE, "E": ORANGE}
_STYLE_FILE = Path(__file__).with_name("figures.mplstyle")
SETTINGS: Any = {
    **mpl.rc_params_from_file(_STYLE_FILE, use_default_template=False),
    "axes.prop_cycle": f"cycler(color={PALETTE})",
}
_SHARP_DPI, _INLINE_DPI = 200, 110


def use() -> None:
    """Set our style over matplotlib's defaults, whatever the user's matplotlibrc says."""
    mpl.rcdefaults()
    mpl.rcParams.update(SETTINGS)


def colour(name: str, compartments: Sequence[str] = ()) -> str:
    """The colour of a compartment: fixed for S, E, L, I and R, and else by its place."""
    if name in _FIXED:
        return _FIXED[name]
    others = [other for other in (*compartments, name) if other not in _FIXED]
    return (PURPLE, SKY, GREY)[others.index(name) % 3]


def label(name: str) -> str:
    """A name as math for a figure or for Markdown, such as $σ_1$ for "sigma1"."""
    return f"${latex_name(name)}$"


def panels(rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, Any]:
    """Like `pyplot.subplots`, at our sizes."""
    width = (6.4, 9.0, 10.0)[min(columns, 3) - 1]
    figure = Figure(
        (width, 1.5 + 2.0 * rows if columns < 3 else 1.1 + 1.9 * rows), layout="constrained"
    )
    return figure, figure.subplots(rows, columns, **options)


def wrapped_panels(count: int, **options: Any) -> tuple[Figure, list[Any]]:
    """`count` panels in one row, or in rows of three or four if there are more than four."""
    columns = count if count <= 4 else 3 if count in (5, 6, 9) else 4
    figure, grid = panels(-(-count // columns), columns, squeeze=False, **options)
    for axes in grid.flat[count:]:
        axes.remove()
    return figure, list(grid.flat[:count])


def _drawn(figure: Figure, dpi: int) -> Image.Image:
    """The figure as pixels, with one legend below all its axes, where it covers nothing."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries = entries | {k: h for k, h in zip(labels, handles, strict=True) if k not in entries}
    if entries and not figure.legends:
        # An inch holds about 13 characters, and an entry's mark and gap take as much as 7.
        fitting = int(figure.get_figwidth() * 13 / (max(map(len, entries)) + 7))
        columns = max(1, min(len(entries), fitting))
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)
    figure.set_dpi(dpi)
    pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    figure.set_layout_engine("none")  # a PDF of it need not be laid out again
    return Image.frombytes("RGBA", size, pixels).convert("RGB")


def _encoded(image: Image.Image, is_small: bool) -> bytes:
    """An image as PNG. A small one has 256 colours, which keeps a notebook light."""
    buffer = BytesIO()
    if is_small:
        image = image.quantize(256, Image.Quantize.MAXCOVERAGE)
    image.save(buffer, "png")
    return buffer.getvalue()


def as_png(figure: Figure) -> bytes:
    """The figure as a small PNG, quickly enough for a slider."""
    return _encoded(_drawn(figure, 100), is_small=True)


def as_pngs(figure: Figure) -> tuple[bytes, bytes]:
    """The figure as two PNGs: one sharp enough for a slide, and a small one for the notebook."""
    image = _drawn(figure, _SHARP_DPI)
    size = [round(side * _INLINE_DPI / _SHARP_DPI) for side in image.size]
    return _encoded(image, False), _encoded(
        image.resize((size[0], size[1]), Image.Resampling.BOX), True
    )


def save_pdf(figure: Figure, path: Path) -> None:
    """Write the figure as a PDF without a date, so that the same figure gives the same file."""
    with replacing(path) as draft:
        figure.savefig(draft, metadata=dict.fromkeys(("CreationDate", "Creator", "Producer")))

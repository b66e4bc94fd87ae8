"""An executed notebook as one HTML file that needs no network: its formulas are MathML."""

import html
import re
import uuid
from collections.abc import Iterator
from typing import Any

import mistune
from latex2mathml.converter import convert

# $$x$$ or $x$. Users' dollar signs are entities by now, so each one that is left is ours.
_MATH = re.compile(r"\$\$(.+?)\$\$|\$([^$\n]+)\$", re.S)
# Roots and brackets stretch rightly only in a math font, and a browser may not find one itself.
_STYLE = """
body { max-width: 58rem; margin: 2rem auto; padding: 0 1rem; font: 16px/1.5 sans-serif }
img { max-width: 100% }
table { border-collapse: collapse; margin: 1rem 0; display: block; overflow-x: auto }
th, td { border-bottom: 1px solid #ddd; padding: 0.2rem 0.7rem; text-align: right }
blockquote { border-left: 4px solid #0072B2; margin: 1rem 0; padding: 0 1rem }
math { font-size: 1.1em; font-family: "Latin Modern Math", "STIX Two Math", "Cambria Math",
  "DejaVu Math TeX Gyre", math }
math[display=block] { margin: 1rem 0; padding: 0.2rem 0; overflow-x: auto }
mtd { padding: 0.25rem 0.15rem; math-style: normal }
mtd:first-child { text-align: -webkit-right; text-align: -moz-right }
mtd + mtd { text-align: -webkit-left; text-align: -moz-left }
"""


def _mathml(latex: str, is_block: bool) -> str:
    """LaTeX as MathML, after respelling the few commands that latex2mathml does not know."""
    latex = latex.replace("{aligned}", "{matrix}").replace(r"\thinspace", r"\,")
    latex = latex.replace(r"\lt ", "< ").replace(r"\gt ", "> ")
    return convert(latex, display="block" if is_block else "inline")


def _from_markdown(text: str) -> str:
    """Markdown as HTML. Its formulas are set aside meanwhile, or their _ and * would be markup."""
    formulas: list[str] = []
    mark = f"x{uuid.uuid4().hex}x"  # a word that Markdown leaves alone, and no text has

    def set_aside(found: re.Match) -> str:
        formulas.append(_mathml(found[1] or found[2], is_block=bool(found[1])))
        return f"{mark}{len(formulas) - 1}x"

    page = str(mistune.html(_MATH.sub(set_aside, text)))
    return re.sub(f"{mark}([0-9]+)x", lambda found: formulas[int(found[1])], page)


def _parts(notebook: Any) -> Iterator[str]:
    """The HTML of each text and picture of a notebook, in order."""
    for cell in notebook.cells:
        if "notebook-only" in cell.metadata.get("tags", []):
            continue
        if cell.cell_type == "markdown":
            yield _from_markdown(cell.source)
        for data in (output.get("data", {}) for output in cell.get("outputs", [])):
            if "text/markdown" in data:
                yield _from_markdown(data["text/markdown"])
            elif "image/png" in data:
                picture = data["image/png"].strip()
                yield f'<img alt="See the caption." src="data:image/png;base64,{picture}">'


def standalone(notebook: Any, title: str) -> str:
    """An executed notebook as a page, without its code and the cells tagged notebook-only."""
    head = f'<meta charset="utf-8">\n<title>{html.escape(title)}</title>\n<style>{_STYLE}</style>'
    body = "\n".join(_parts(notebook))
    return f'<!DOCTYPE html>\n<html lang="en">\n<head>{head}</head>\n<body>{body}</body>\n</html>\n'

"""Pictures of claims: each case against its bound, and where among the values it fails.

`plots` exports `against_limits`, `tightness` and `finding`.
"""

import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epinoise.claims.finding import Finding
from epinoise.model.atomic import replacing
from epinoise.report import style
from epinoise.report.style import BLUE, GREY, RED, label, panels

# In the order of drawing, so that failures lie on top.
_LOOKS = {"undecided": (GREY, "."), "holds": (BLUE, "o"), "fails": (RED, "X")}
_MOST_POINTS = 300  # of each outcome; more would hide one another


def _scale(values: Any) -> dict[str, Any]:
    """Choose the scale of an axis: logarithmic if the values span decades.

    If they then have both signs, it is linear near zero, up to about the smallest tenth of them.
    """
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not len(sizes) or sizes.max() < 30 * np.quantile(sizes, 0.2):
        return {"value": "linear"}
    if not (values <= 0).any():
        return {"value": "log"}
    width = 10 ** np.floor(np.log10(max(np.quantile(sizes, 0.1), sizes.max() / 300)))
    return {"value": "symlog", "linthresh": width}


def _dots(axes: Axes, cases: pd.DataFrame, x: str, y: str) -> None:
    """Draw two columns of the cases against each other, marked by their outcome."""
    for outcome, (shade, marker) in _LOOKS.items():
        if len(group := cases[cases.outcome == outcome]):
            group = group.iloc[:: math.ceil(len(group) / _MOST_POINTS)]
            axes.plot(
                group[x], group[y], marker, color=shade, ms=3, alpha=0.7, mew=0, label=outcome
            )


def _set_scales(axes: Axes, xs: Any, ys: Any) -> None:
    axes.set_xscale(**_scale(xs))
    axes.set_yscale(**_scale(ys))


def _title(text: str) -> str:
    """Fit a user's text into one line, in which a dollar sign starts no formula."""
    return " ".join(text.split())[:80].replace("$", r"\$")


def against_limits(axes: Axes, claim: Any, quantity: str, title: str = "") -> None:
    """Draw the value of each case against its bound, with the line on which they are equal.

    Parameters
    ----------
    axes : matplotlib.axes.Axes
        Where to draw.
    claim : Finding, or a row of a ledger
        Its `cases` are drawn, but for those that are orders of magnitude from their bound.
    quantity : str
        The label of the vertical axis.
    title : str
        By default, the claim's source.

    Examples
    --------
    >>> from epinoise.report import plots
    >>> claims = {"c1": {"source": "Lemma 1", "then": "2*g <= 1 + g^2"}}
    >>> decay = en.Model("dI/dt = -g*I", ["I"], {"g": 2}, {"I": 1}, claims=claims)
    >>> figure, axes = plots.panels()
    >>> plots.against_limits(axes, en.check(decay, n_cases=8)["c1"], "2g")
    >>> axes.get_title()
    'Lemma 1'
    """
    cases = claim.cases
    if len(cases):
        cases = cases.dropna(subset=["limit", "value"])
        # Far from the bound there is nothing to see.
        ratio = (cases.value / cases.limit).abs()
        is_small = cases.limit.abs() <= cases.value.abs().max()
        cases = cases[ratio.between(1e-4, 1e3) | ((cases.value * cases.limit == 0) & is_small)]
    if len(cases):
        _dots(axes, cases, "limit", "value")
        line = np.sort(cases.limit)
        axes.plot(line, line, "k--", lw=1, label="equality")
        both = np.append(line, cases.value)  # one scale for both, or the line would bend
        _set_scales(axes, both, both)
    axes.set(title=title or _title(claim.source), xlabel="the bound", ylabel=quantity)


def tightness(claims: Mapping[str, Any], quantity: str) -> Figure:
    """Draw `against_limits` for several claims, side by side.

    Parameters
    ----------
    claims : mapping
        By the title of its panel, a Finding or a row of a ledger.
    quantity : str
        The label of the vertical axes.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from epinoise.report import plots
    >>> claims = {"c1": {"then": "2*g <= 1 + g^2"}}
    >>> decay = en.Model("dI/dt = -g*I", ["I"], {"g": 2}, {"I": 1}, claims=claims)
    >>> len(plots.tightness(en.check(decay, n_cases=8), "2g").axes)
    1
    """
    figure, grid = panels(1, len(claims), squeeze=False)
    for axes, (title, claim) in zip(grid.flat, claims.items(), strict=True):
        against_limits(axes, claim, quantity, title)
    return figure


def _by_influence(found: Finding) -> list[str]:
    """Sort the values that vary by their rank correlation with the margin, or with failing.

    Those that a counterexample changes go first, since the verdict names them.
    """
    cases = found.cases
    names = [name for name in found.ranges if name in cases and cases[name].nunique() > 1]
    gaps = (cases.value - cases.limit) / (cases.value.abs() + cases.limit.abs() + 1e-300)
    if found.counterexample is not None:
        gaps = 1.0 * (cases.outcome == "fails")
    with np.errstate(all="ignore"):
        names.sort(key=lambda x: -np.nan_to_num(abs(cases[x].rank().corr(gaps.rank()))))
    return sorted(names, key=lambda name: name not in found.changed)


def finding(found: Finding) -> Figure:
    """Draw how near each case of a search came to failing, and where the cases lie.

    Parameters
    ----------
    found : Finding
        One of the results of `check`.

    Returns
    -------
    matplotlib.figure.Figure
        On the left, each case's value against its bound or, if the bound is constant, against the
        parameter that matters most. On the right, if two values vary, the cases in the plane of the
        two that matter most, with a star on the counterexample or the tightest case.

    Examples
    --------
    >>> from epinoise.report import plots
    >>> claims = {"c1": {"then": "2*g <= 1 + g^2"}}
    >>> decay = en.Model("dI/dt = -g*I", ["I"], {"g": 2}, {"I": 1}, claims=claims)
    >>> plots.finding(en.check(decay, n_cases=8)["c1"]).axes[0].get_xlabel()
    'the bound'
    """
    figure, (first, second) = panels(1, 2)
    cases, names = found.cases, _by_influence(found) if len(found.cases) else []
    quantity = found.quantity.split(maxsplit=1)[-1]  # without its "the"
    if names and cases.limit.nunique() == 1:
        _dots(first, cases, names[0], "value")
        first.axhline(cases.limit.max(), color="k", ls="--", lw=1, label="the bound")
        _set_scales(first, cases[names[0]], cases.value)
        first.set(title=_title(found.source), xlabel=label(names[0]), ylabel=quantity)
    else:
        against_limits(first, found, quantity)
    if len(names) < 2:
        second.remove()
        return figure
    x, y = names[:2]
    _dots(second, cases, x, y)
    if found.place:
        name = "the tightest case" if found.counterexample is None else "the counterexample"
        second.plot(found.place[x], found.place[y], "k*", ms=11, label=name)
    _set_scales(second, cases[x], cases[y])
    second.set(xlabel=label(x), ylabel=label(y), title="where it was tried")
    return figure


def file_name(id: str) -> str:
    """Make a name for a claim's picture. An id is the user's text, and must stay in the folder."""
    # It matches the slash in "thm/1", which becomes "claim_thm_2f1".
    return "claim_" + re.sub(r"[^A-Za-z0-9.-]", lambda each: f"_{ord(each[0]):x}", id)[:100]


def save_pictures(findings: Iterable[Finding], folder: Path) -> list[Path]:
    """Save a PNG of each finding that has more than one case, and return their paths."""
    style.use()
    paths = []
    for found in findings:
        if len(found.cases) > 1:
            paths.append(folder / f"{file_name(found.id)}.png")
            with replacing(paths[-1]) as draft:
                draft.write_bytes(style.as_pngs(finding(found))[0])
    return paths

"""The notebooks of a release are programs written against it."""

import nbformat
import pytest
from helpers import ROOT, run

import epinoise as en
from epinoise.report import study

SMALL = {"n_paths": 32, "dt": 0.05, "t_end": 20}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::epinoise.ModelWarning")  # small runs earn some
@pytest.mark.parametrize("release", ["edb65a6", "dab4da6"])
@pytest.mark.parametrize("key", [*en.papers(), "your_model", "overview"])
def test_a_released_notebook_runs(release, key, tmp_path, monkeypatch):
    """In this process, so that the notebooks share their imports and their kernels."""
    shown = run("git", "show", f"{release}:notebooks/{key}.ipynb", cwd=ROOT)
    if shown.returncode:
        pytest.skip("This copy has no history.")
    settings = SMALL | {"out": str(tmp_path)}
    if key == "overview":
        del settings["dt"]
        settings["ledgers"] = str(ROOT / "figures")
    else:
        settings["n_cases"] = 4
    figures = []
    monkeypatch.setattr(study, "_is_headless", lambda: True)
    monkeypatch.setattr(study.Study, "figure", lambda _, name, figure, __: figures.append(figure))
    names = {}
    for cell in nbformat.reads(shown.stdout, as_version=4).cells:
        if cell.cell_type == "code":
            exec(cell.source, names)
        if "parameters" in cell.metadata.get("tags", []):
            names |= settings
    assert figures and all(figure.axes for figure in figures)

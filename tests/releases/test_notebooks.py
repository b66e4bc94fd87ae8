"""The notebooks of a release are programs written against it."""

import nbformat
import papermill
import pytest
from helpers import ROOT, run

import epinoise as en

SMALL = {"n_paths": 32, "dt": 0.05, "t_end": 20}


def program(text):
    cells = nbformat.reads(text, as_version=4).cells
    return [cell.source for cell in cells if cell.cell_type == "code"]


@pytest.mark.slow
@pytest.mark.parametrize("key", [*en.papers(), "your_model", "overview"])
@pytest.mark.parametrize("release", ["edb65a6", "dab4da6"])
def test_a_released_notebook_runs(release, key, tmp_path):
    shown = run("git", "show", f"{release}:notebooks/{key}.ipynb", cwd=ROOT)
    if shown.returncode:
        pytest.skip("This copy has no history.")
    today = (ROOT / "notebooks" / f"{key}.ipynb").read_text(encoding="utf-8")
    if program(shown.stdout) == program(today):
        pytest.skip("This is today's notebook, which `make test-wheel` runs in full.")
    (tmp_path / "old.ipynb").write_text(shown.stdout, encoding="utf-8")
    settings = SMALL | {"out": str(tmp_path / key)}
    if key in en.papers():
        settings["n_cases"] = 4
    if key == "overview":
        del settings["dt"]
        settings["ledgers"] = str(ROOT / "figures")
    papermill.execute_notebook(
        tmp_path / "old.ipynb", tmp_path / "ran.ipynb", settings, progress_bar=False, cwd=tmp_path
    )
    assert list((tmp_path / key).glob("*.png"))

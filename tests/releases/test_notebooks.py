"""The notebooks of a release are programs written against it."""

import pytest
from helpers import ROOT, run, run_in_this_process

import epinoise as en

SMALL = {"n_paths": 32, "dt": 0.05, "t_end": 20}


@pytest.mark.slow
@pytest.mark.parametrize("release", ["edb65a6", "dab4da6"])
@pytest.mark.parametrize("key", [*en.papers(), "your_model", "overview"])
def test_a_released_notebook_runs(release, key, tmp_path):
    shown = run("git", "show", f"{release}:notebooks/{key}.ipynb", cwd=ROOT)
    if shown.returncode:
        pytest.skip("This copy has no history.")
    settings = SMALL | {"out": str(tmp_path)}
    if key == "overview":
        del settings["dt"]
        settings["ledgers"] = str(ROOT / "figures")
    else:
        settings["n_cases"] = 4
    figures = run_in_this_process(shown.stdout, settings)
    assert figures and all(figure.axes for figure in figures.values())

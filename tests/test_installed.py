"""The package away from its checkout. This is also where every notebook runs in full."""

import os
import sys
import tomllib
import zipfile
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import ROOT, copy_project, ledger, run, write_example_files

import epinoise as en

EACH_PART = """
import ipywidgets, jupyterlab.labapp, xarray as xr
from distributed import Client
import epinoise as en

seir = en.load("seir.toml")
assert abs(en.r0(seir) - 3.115) < 1e-3
fresh = en.simulate(seir, 1, n_paths=2, seed=None)
fresh.to_netcdf("fresh.nc")
assert en.rerun(xr.load_dataset("fresh.nc")).equals(fresh)
assert isinstance(en.explore(seir), ipywidgets.Widget)
for name in ("a.nc", "a.zarr"):
    saved = xr.load_dataset(name)
    assert en.rerun(saved).identical(saved)
with Client(n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"}):
    assert en.rerun(saved, chunks={"path": 4}).compute().identical(saved)
"""


def succeed(*command, **options):
    done = run(*command, timeout=900, PYTHONDONTWRITEBYTECODE="", PYTHONPATH="", **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.lowest
def test_with_the_lowest_declared_versions(tmp_path):
    """What they need in turn is left to pip, as it is for a user: that is where they break."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    declared = project["dependencies"] + extras["lab"] + extras["dask"]
    pins = [each.replace(">=", "==") for each in declared]
    tools = tmp_path / "env" / "bin"
    succeed(sys.executable, "-m", "venv", tools.parent)
    succeed(tools / "pip", "install", "--no-compile", copy_project(tmp_path / "clone"), *pins)
    write_example_files("docs/model-file.md", tmp_path)
    for line in (
        "simulate --help",
        "analyze seir.toml --json",
        "simulate seir.toml --t-end 1 --n-paths 8 --out a.nc",
        "simulate seir.toml --t-end 1 --n-paths 8 --out a.zarr --chunks 4",
        "report seir.toml --out report -p n_paths 8 -p t_end 20 -p dt 0.1",
    ):
        succeed(tools / "epinoise", *line.split(), cwd=tmp_path)
    assert "invasion rate" in (tmp_path / "report" / "your_model.html").read_text(encoding="utf-8")
    assert "Missing option" in run(tools / "epinoise", "simulate", "zhao2019", PYTHONPATH="").stderr
    succeed(tools / "python", "-c", EACH_PART, cwd=tmp_path)


@pytest.mark.wheel
def test_from_a_wheel_and_from_git(tmp_path):
    clone, work, tools = (
        copy_project(tmp_path / "clone"),
        tmp_path / "work",
        tmp_path / "env" / "bin",
    )
    work.mkdir()
    succeed(sys.executable, "-m", "hatchling", "build", "--target", "wheel", cwd=clone)
    (wheel,) = (clone / "dist").glob("*.whl")
    carried = set(zipfile.ZipFile(wheel).namelist())
    assert {
        f"epinoise/notebooks/{path.name}" for path in (ROOT / "notebooks").glob("*.ipynb")
    } <= carried
    succeed(sys.executable, "-m", "venv", tools.parent)
    succeed(
        tools / "pip", "install", "--no-compile", "--constraint", ROOT / "requirements.lock", wheel
    )

    def epinoise(*words):
        return succeed(tools / "epinoise", *words, cwd=work)

    epinoise("simulate", "zhao2019", "--t-end", "1", "--out", "first.nc")
    keys = [*en.papers(), "methods", "your_model"]
    with ThreadPoolExecutor(min(os.cpu_count(), 2)) as pool:
        list(pool.map(lambda key: epinoise("reproduce", key, "--out", "results"), keys))
    epinoise("reproduce", "overview", "--out", "results")
    for key in en.papers():
        found, committed = ledger(work / "results" / key), ledger(ROOT / "figures" / key)
        assert found.verdict.to_dict() == committed.verdict.to_dict(), key

    identity = ["-c", "user.name=epinoise", "-c", "user.email=epinoise@example.invalid"]
    for words in (["init"], ["add", "."], [*identity, "commit", "--message", "Copy"]):
        succeed("git", *words, cwd=clone)
    succeed(tools / "pip", "install", "--no-deps", "--force-reinstall", f"git+{clone.as_uri()}")
    installed = next(tools.parent.glob("lib/*/site-packages"))
    assert all((installed / name).is_file() for name in carried if name.startswith("epinoise/"))
    write_example_files("docs/model-file.md", work)
    epinoise("report", "seir.toml", "--out", "report", "-p", "n_paths", "32")
    assert "invasion rate" in (work / "report" / "your_model.html").read_text(encoding="utf-8")
    assert (work / "report" / "threshold_map.png").is_file()

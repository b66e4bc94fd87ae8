"""The package away from its checkout. This is also where every notebook runs in full."""

import os
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import ROOT, copy_project, ledger, run, write_example_files

import epinoise as en

pytestmark = pytest.mark.wheel


def succeed(*command, **options):
    done = run(*command, timeout=900, PYTHONDONTWRITEBYTECODE="", PYTHONPATH="", **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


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
    epinoise("report", "seir.toml", "--out", "report")
    assert "invasion rate" in (work / "report" / "your_model.html").read_text(encoding="utf-8")
    assert (work / "report" / "threshold_map.png").is_file()

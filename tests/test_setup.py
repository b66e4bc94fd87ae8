"""How `make` sets up .venv, with stand-ins for Python and pip that only take notes."""

import os
import shutil

import pytest
from helpers import ROOT, run

PYTHON = """#!/bin/sh
case "$*" in
  *platform*) echo "${MACHINE:-Linuxx86_64}" ;;
  *base_prefix*) echo "/opt/NAME 3.11.2 (main, 2023) [GCC]" ;;
  *version_info*) test NAME != old ;;
  *venv*)
    case "$*" in *--clear*) rm -rf .venv ;; esac
    mkdir -p .venv/bin && cp -n "$0" .venv/bin/python
    printf '#!/bin/sh\\necho NAME >> installs; test NAME != failing' > .venv/bin/pip
    chmod +x .venv/bin/pip ;;
esac
"""


@pytest.fixture
def make(tmp_path, monkeypatch):
    """Returns whether it succeeded, and the Pythons whose pip ran."""
    for name in ("Makefile", "pyproject.toml", *(path.name for path in ROOT.glob("*.lock"))):
        shutil.copy(ROOT / name, tmp_path)
    for name in ("python3", "other", "failing", "old"):
        (tmp_path / name).write_text(PYTHON.replace("NAME", name))
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    for name in ("MAKEFLAGS", "PYTHON"):
        monkeypatch.delenv(name, raising=False)

    def call(*words, **environment):
        (tmp_path / "installs").write_text("")
        done = run("make", ".venv/ready", *words, cwd=tmp_path, **environment)
        return done.returncode == 0, set((tmp_path / "installs").read_text().split())

    return call


def test_a_retry_keeps_no_broken_environment(make, tmp_path):
    assert make("PYTHON=failing") == (False, {"failing"})
    assert make("PYTHON=other") == (True, {"other"})
    (tmp_path / ".venv" / "bin" / "python").unlink()
    assert make() == (True, {"python3"})


def test_the_chosen_python_stays_until_another_is_asked_for(make):
    assert make() == (True, {"python3"})
    assert make("PYTHON=other") == (True, {"other"})
    assert make("PYTHON=old") == (False, set())
    assert make() == make("PYTHON=other") == (True, set())
    assert make("--what-if=requirements.lock") == (True, {"other"})


@pytest.mark.parametrize(
    "machine, lock",
    [("Darwinx86_64", "requirements-intel-mac.lock"), ("Darwinarm64", "requirements.lock")],
)
def test_each_machine_gets_one_pin_a_package(make, tmp_path, machine, lock):
    make(MACHINE=machine)
    pins = (tmp_path / ".venv" / "pins.txt").read_text().split()
    assert set((ROOT / lock).read_text().split()) <= set(pins)
    names = [pin.split("==")[0] for pin in pins]
    assert len(set(names)) == len(names) and "sympy" in names

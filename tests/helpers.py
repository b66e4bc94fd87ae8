import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd

import epinoise as en

ROOT = Path(__file__).resolve().parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
SCENARIOS = [(key, name) for key in en.papers() for name in en.load(key).scenarios]


def model(equations, infected="", signed="", **values):
    """A Model whose values are sorted into parameters and initial ones by the equations."""
    tight = equations.replace(" ", "")
    initial = {
        name: values.pop(name)
        for name in list(values)
        if f"d{name}=" in tight or f"d{name}/dt" in tight
    }
    return en.Model(equations, infected, values, initial, signed)


def assert_near(estimate, exact, slack=0.0):
    """Within four standard errors, plus `slack` for a known bias."""
    assert abs(estimate.value - exact) <= 4 * estimate.stderr + slack, f"{estimate} is not {exact}"


def run(*command, cwd=None, timeout=600, **environment):
    environment = os.environ | {name: str(value) for name, value in environment.items()}
    return subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=environment,
        capture_output=True,
        text=True,
        timeout=timeout,
    )


def python(code, **options):
    done = run(sys.executable, "-c", code, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def ledger(folder):
    return pd.read_csv(folder / "claims.csv", index_col="id")


def code_blocks(page, language):
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, flags=re.S | re.M)


def write_example_files(page, folder):
    """The TOML examples of a page, under the names in their first lines."""
    for block in code_blocks(page, "toml"):
        (folder / block.splitlines()[0].removeprefix("# ")).write_text(block, encoding="utf-8")


def copy_project(target):
    """The working tree, without what git ignores."""
    ignored = [line.strip("/") for line in (ROOT / ".gitignore").read_text().split()]
    return shutil.copytree(ROOT, target, ignore=shutil.ignore_patterns(".git", *ignored))

"""The docs and the project's files tell the truth."""

import re
import shlex
import sys
import tomllib
from importlib.metadata import packages_distributions

import pandas as pd
import pytest
import yaml
from helpers import ROOT, code_blocks, write_example_files
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from typer.testing import CliRunner

import epinoise as en
from epinoise.cli import app

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
PAGES = ["README.md", *(f"docs/{path.name}" for path in sorted((ROOT / "docs").glob("*.md")))]


def test_environment_yml_agrees_with_pyproject():
    *listed, _, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    python = "python" + PROJECT["requires-python"].removeprefix(">")  # Binder reads only `=`
    everywhere = [each for each in PROJECT["dependencies"] + EXTRAS["lab"] if ";" not in each]
    assert sorted(listed) == sorted([python, *everywhere])
    assert pip == {"pip": ["--editable ."]}
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == PROJECT["version"]


@pytest.mark.parametrize(
    "platform, locks",
    [
        ("linux", ["requirements.lock"]),
        ("darwin", ["requirements.lock", "requirements-intel-mac.lock"]),
    ],
)
def test_the_lock_files_have_names_and_versions_that_meet_pyproject(platform, locks):
    lines = [line for lock in locks for line in (ROOT / lock).read_text().split()]
    machine = {"sys_platform": platform, "platform_machine": "x86_64"}
    assert all(re.fullmatch(r"[\w.-]+==[\w.]+", line) for line in lines)
    locked = {
        canonicalize_name(name): version for name, version in (line.split("==") for line in lines)
    }
    for wanted in map(
        Requirement, PROJECT["dependencies"] + EXTRAS["lab"] + EXTRAS["dask"] + EXTRAS["dev"]
    ):
        if not wanted.marker or wanted.marker.evaluate(machine):
            assert locked[canonicalize_name(wanted.name)] in wanted.specifier


def test_the_readmes_findings_are_the_ledgers():
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| \[(\w+)\]\(notebooks/\S+ \| (.+) \| (.+) \|$", text, flags=re.M)
    found = pd.read_csv(ROOT / "figures" / "overview" / "findings.csv", dtype=str)
    found = found[(found.verdict == "false") & (found["verdict on that"] == "proved")]
    assert rows and set(rows) <= set(map(tuple, found[["paper", "it says", "in its place"]].values))


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in en.__all__ if f"`{name}" not in text or not getattr(en, name)] == []


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", (ROOT / page).read_text(encoding="utf-8"))
    assert [link for link in links if not ((ROOT / page).parent / link).exists()] == []


@pytest.mark.parametrize("page", PAGES)
def test_the_source_files_that_a_page_names_exist(page):
    named = re.findall(r"`((?:\w+/)+\w+\.pyi?)`", (ROOT / page).read_text(encoding="utf-8"))
    files = [path.as_posix() for top in ("src", "tests") for path in (ROOT / top).rglob("*.py*")]
    assert [name for name in named if not any(x.endswith(f"/{name}") for x in files)] == []


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/model-file.md",
        "docs/equations.md",
        "docs/events.md",
        "docs/claims.md",
        "docs/numerics.md",
        pytest.param("docs/reference.md", marks=pytest.mark.slow),
    ],
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    """A line that ends in `# 2.5` must have that value, to the digits shown."""
    monkeypatch.chdir(tmp_path)
    for name in ("model-file", "claims", "events"):
        write_example_files(f"docs/{name}.md", tmp_path)
    source = "\n".join(code_blocks(page, "python"))
    check = r"assert abs(\1 - \2) <= 0.5 * 10 ** -len('\3'), \1"
    source, checked = re.subn(r"^(\S.*?)  # (-?\d+\.(\d+))$", check, source, flags=re.M)
    assert checked
    exec(source, {})
    lines = [line for block in code_blocks(page, "sh") for line in block.splitlines()]
    for words in (
        shlex.split(line, comments=True) for line in lines if line.startswith("epinoise ")
    ):
        done = CliRunner().invoke(app, words[1:])
        assert done.exit_code == 0, (done.output, done.exception)


def test_every_import_is_declared():
    declared = PROJECT["dependencies"] + EXTRAS["lab"] + EXTRAS["dask"]
    names = {canonicalize_name(Requirement(each).name) for each in declared}
    sources = "\n".join(path.read_text("utf-8") for path in (ROOT / "src").rglob("*.py"))
    modules = set(
        re.findall(
            r"^\s*(?:import (?=[\w.]+(?: as| *$| *#))|from (?=[\w.]+ import))(\w+)",
            sources,
            flags=re.M,
        )
    )
    providers = packages_distributions()
    for module in modules - sys.stdlib_module_names - {"epinoise"}:
        assert names.intersection(map(canonicalize_name, providers.get(module, [module]))), module

import contextlib
import io
import json
import sys

import pandas as pd
import pytest
import xarray as xr
from helpers import run

import epinoise as en
from epinoise import cli


@pytest.fixture
def epinoise(monkeypatch, capsys, tmp_path):
    """Runs a command line; returns its exit status or message, and what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("warnings.formatwarning", cli.warnings.formatwarning)

    def call(line):
        monkeypatch.setattr(sys, "argv", ["epinoise", *line.split()])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code, capsys.readouterr().out

    return call


def test_version_and_help(epinoise):
    assert epinoise("--version") == (0, f"epinoise {en.__version__}\n")
    assert all(
        name in epinoise("--help")[1] for name in ("reproduce", "analyze", "simulate", "report")
    )


def test_analyze(epinoise):
    found = json.loads(epinoise("analyze zhao2019 --scenario fig2_right --set beta 0.9 --json")[1])
    assert (found["r0"], found["invasion_rate"]["value"]) == pytest.approx((3, 0.22))
    assert [each["stable"] for each in found["equilibria"]] == [False, True]
    assert (
        "invasion rate: -0.38 (by formula)" in epinoise("analyze zhao2019 --scenario fig2_right")[1]
    )


def test_analyze_says_what_does_not_apply(epinoise, tmp_path):
    text = """
    infected = ["I"]
    equations = "dI = (2*I*(1 - I) - I)*dt + sqrt(I)*dB"
    initial = { I = 1 }
    """
    (tmp_path / "m.toml").write_text(text)
    found = json.loads(epinoise("analyze m.toml --json")[1])
    assert (found["r0"], found["invasion_rate"]) == (2, None)
    assert "square root" in found["notes"]["invasion_rate"]


@pytest.mark.parametrize(
    "name, more", [("a.nc", ""), ("b/a.zarr", "--chunks 4"), ("a.csv", "--chunks 4")]
)
def test_simulate(epinoise, name, more):
    line = "simulate zhao2019 --t-end 1 --dt 1e-1 --n-paths 1e1 --sweep sigma 0.1,0.3"
    assert epinoise(f"{line} --out {name} {more}")[0] == 0
    expected = en.simulate(en.load("zhao2019"), 1, 0.1, 10, sweep={"sigma": [0.1, 0.3]})
    if name.endswith(".csv"):
        found = pd.read_csv(name, index_col=[0, 1, 2]).to_xarray()
    else:
        found = xr.load_dataset(name)
    xr.testing.assert_allclose(found, expected, rtol=1e-15, atol=0)


@pytest.mark.parametrize(
    "line, message",
    [
        ("reproduce -p n_pathz 10", "Did you mean 'n_paths'"),
        ("reproduce zhao2019 -p sigma -1", "use --set"),
        ("reproduce zhao2019 -p n_paths", "a name, given once, and a value"),
        ("reproduce zhao219", "Did you mean 'zhao2019'"),
        ("report missing.toml", "no such model file"),
        ("simulate zhao2019 --t-end 1 --out a.xlsx", ".nc, .zarr or .csv"),
        ("simulate zhao2019 --t-end soon --out a.nc", "t_end must be"),
    ],
)
def test_refusals(epinoise, tmp_path, line, message):
    assert message in epinoise(line)[0]
    assert not list(tmp_path.iterdir())


def test_a_refusal_is_short_and_has_no_traceback():
    done = run(sys.executable, "-m", "epinoise", "analyze", "zhao2019", "--scenario", "fig9")
    assert (
        done.returncode == 1 and done.stderr.startswith("error: ") and done.stderr.count("\n") == 1
    )


def test_a_fresh_seed_is_shown_and_gives_the_same_again(tmp_path, capsys):
    line = ["simulate", "zhao2019", "--t-end", "1", "--n-paths", "2", "--out"]
    cli.app([*line, str(tmp_path / "a.csv"), "--seed", "none"], standalone_mode=False)
    seed = capsys.readouterr().err.removeprefix("seed: ").strip()
    cli.app([*line, str(tmp_path / "b.csv"), "--seed", seed], standalone_mode=False)
    assert (tmp_path / "a.csv").read_text() == (tmp_path / "b.csv").read_text()


def test_zarr_names_that_differ_in_case_alone(epinoise, tmp_path, monkeypatch):
    text = "equations = 'dR = -r*R*dt'\nparameters.r = 1\ninitial.R = 1"
    (tmp_path / "m.toml").write_text(text)
    line = "simulate m.toml --t-end 1 --n-paths 1 --sweep r 1,2 --out"
    if not (tmp_path / "M.TOML").exists():
        with pytest.warns(en.ModelWarning, match="R and r collide"):
            assert epinoise(f"{line} a.zarr")[0] == 0
    monkeypatch.setattr("epinoise.engine.saving._ignores_case", lambda _: True)
    assert epinoise(f"{line} b.nc")[0] == 0
    monkeypatch.delattr(en, "simulate")  # the refusal comes before the run
    assert "R and r collide" in epinoise(f"{line} b.zarr")[0]


def test_a_name_outside_the_consoles_code_page(epinoise, tmp_path):
    text = "infected = ['Ж']\nequations = 'dЖ/dt = 2*Ж*(1 - Ж) - Ж'\ninitial = { Ж = 0.1 }"
    (tmp_path / "m.toml").write_text(text, encoding="utf-8")
    console = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    with contextlib.redirect_stdout(console):
        assert epinoise("analyze m.toml")[0] == 0
    assert rb"\u0416 = 0.5" in console.buffer.getvalue()


@pytest.mark.parametrize(
    "key, name, path", [("your_model", "model", "a/claims.csv"), ("overview", "ledgers", ".")]
)
def test_a_relative_path_reaches_the_notebook_in_full(
    epinoise, tmp_path, monkeypatch, key, name, path
):
    def refuse(key, parameters, folder):
        raise en.ModelError(parameters[name])

    monkeypatch.setattr("epinoise.report.notebooks._execute", refuse)
    (tmp_path / "a").mkdir()
    (tmp_path / "a" / "claims.csv").touch()
    assert epinoise(f"reproduce {key} -p {name} {path}")[0] == f"error: {tmp_path / path}"


def test_check(epinoise, tmp_path):
    found = json.loads(epinoise("check cholera large-r0 --n-cases 64 --json --out pictures")[1])
    broken = en.load("cholera").with_values(found["large-r0"]["counterexample"])
    assert en.r0(broken) > 1 and en.invasion_rate(broken).value < 0
    assert found["large-r0"]["basis"] == "formula"
    assert found["large-r0"]["ranges"]["beta_w"] == pytest.approx([0.004, 0.4])
    assert (tmp_path / "pictures" / "claim_large-r0.png").is_file()
    text = epinoise("check cholera small-r0 --n-cases 32")[1]
    assert text.startswith("small-r0: consistent") and "Proved for all positive values" in text

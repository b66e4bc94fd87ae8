"""The committed results, and every notebook at a small size."""

import io
import re
from pathlib import Path
from unittest import mock

import nbformat
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, ledger, run, run_in_this_process

import epinoise as en
from epinoise.report import Study, notebooks

SMALL = {"n_paths": "3.2e1", "n_cases": 4, "dt": "5e-2", "t_end": 20}
ADVERSE = {"differs", "counterexample"}
# id: verdict, printed, measured. The numbers come from separate programs.
EXPECTED = {
    "zhao2019": {
        "fig1-r0": ("reproduced", 1.3333, 4 / 3),
        "fig1-r0s": ("reproduced", 0.8, 0.8),
        "fig1-rate": ("reproduced", -0.12, -0.12),
        "fig2-r0": ("reproduced", 2, 2),
        "fig2-r0s": ("reproduced", 1.9667, 1.966667),
        "fig2-lower": ("reproduced", 0.0216, 0.021644),
        "fig2-upper": ("differs", 0.5969, 0.223270),
        "fig2-right-bound": ("reproduced", -0.2326, -0.232653),
        "thm4.1-upper-left": ("consistent", 0.223270, 0.2004),
        "thm5.1": ("consistent", 0.051432, 0.0064),
        "thm5.1-middle": ("consistent", 0.462892, 0.075),
    },
    "zhou2014": {
        "thm3.8": ("counterexample", -0.217747, 0),
        "thm3.8-fig1a": ("counterexample", -0.388889, -0.28),
        "fig3-extinct": ("reproduced", 0, -1.32),
        "endemic-state": ("differs", 4.47784, 4.542847),
        "fig1a-condition": ("differs", 0.1, 0.18),
        "thm3.6": ("consistent", 0.029975, 0.00147),
        "thm3.6-fig2b": ("consistent", 0.749369, 0.058),
    },
    "elkoufi2018": {
        "fig1-threshold": ("differs", 0.9375, 1.107955),
        "fig2-unstable": ("differs", 0, -0.007903),
        "thm4.1": ("counterexample", 0, 0.031020),
        "endemic-bound": ("consistent", 0.005197, 0.00088),
    },
    "zhang2019": {
        "r0-formula": ("reproduced", 1.75, 1.75),
        "endemic-state": ("reproduced", None, None),
        "thm4.2": ("counterexample", 1.10e-4, 1.41e-4),
        "thm4.4": ("counterexample", None, None),
        "thm4.4-holds": ("consistent", None, None),
        "thm4.5-rate": ("counterexample", -3.188166, -3.016744),
        "thm4.5-law": ("counterexample", None, None),
        "abstract-example": ("counterexample", 0, 0.192),
        "thm4.4-ergodic": ("counterexample", 0, -0.00478),
        "thm4.2-corrected": ("consistent", None, None),
    },
    "wang2019": {
        "thm3.1": ("consistent", -0.225, -0.225),
        "thm4.1": ("consistent", None, 0.75),
        "lemma3.2": ("counterexample", 0, None),
    },
}
THEOREMS = {
    "zhao2019": "2.1 3.1 4.1 5.1",
    "zhou2014": "2.1 2.2 3.1 3.4 3.6 3.8 3.11 3.12",
    "elkoufi2018": "3.1 4.1",
    "zhang2019": "3.1 3.2 3.3 3.10 4.1 4.2 4.4 4.5",
    "wang2019": "2.1 3.1 4.1",
}


def published(key):
    return ledger(ROOT / "figures" / key)


@pytest.mark.parametrize("key", EXPECTED)
def test_the_committed_ledgers_have_the_check_values(key):
    claims = published(key)
    for claim, (verdict, printed, measured) in EXPECTED[key].items():
        row = claims.loc[claim]
        assert row.verdict == verdict, claim
        assert printed is None or row.printed == pytest.approx(printed, rel=1e-5, abs=6e-7), claim
        assert measured is None or row.measured == pytest.approx(
            measured, rel=1e-5, abs=6e-7 + 4 * row.stderr
        ), claim
    for number in THEOREMS[key].split():
        assert claims.source.str.match(rf"Theorem {re.escape(number)}\b").any(), number
    assert "inconclusive" not in set(claims.verdict)
    witnessed = (ROOT / "figures" / key / "evidence.csv").read_text()
    assert all(f"\n{claim}," in witnessed for claim in claims.index[claims.verdict.isin(ADVERSE)])


@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_committed_notebooks_are_executed_and_clean(path):
    notebook, text = nbformat.read(path, as_version=4), path.read_text(encoding="utf-8")
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert {each.output_type for cell in code for each in cell.outputs} <= {
        "display_data",
        "execute_result",
    }
    assert set(notebook.metadata) == {"kernelspec", "language_info"} and len(text) < 1_500_000
    assert not re.search(rf"jupyter\.widget|operatorname|{re.escape(str(ROOT))}/|\.epinoise-", text)


def verdicts_that_got_worse(key, folder):
    now, before = ledger(folder).verdict, published(key).verdict
    assert now.index.tolist() == before.index.tolist()
    return now[now.isin(ADVERSE) & ~before.isin(ADVERSE)].index.tolist()


def test_a_paper_runs_small(tmp_path):
    key = "elkoufi2018"
    folder = notebooks.reproduce(key, tmp_path, SMALL)
    expected = {path.name for path in (ROOT / "figures" / key).iterdir()} | {f"{key}.ipynb"}
    assert {path.name for path in folder.iterdir()} == expected
    assert not verdicts_that_got_worse(key, folder)


@pytest.mark.slow
@pytest.mark.parametrize("key", en.papers())
def test_a_paper_runs_with_other_values_and_says_so(key, tmp_path):
    folder = notebooks.reproduce(key, tmp_path, SMALL | {"overrides": {"beta": 0.02}})
    assert ledger(folder).index.tolist() == published(key).index.tolist()
    assert not ledger(folder).verdict.isin(ADVERSE).any()
    text = (folder / f"{key}.ipynb").read_text(encoding="utf-8")
    assert "You changed beta" in text and "Not proved" not in text


@pytest.mark.parametrize("key", en.papers())
def test_no_released_verdict_is_lost_or_reversed(key):
    shown = run("git", "show", f"dab4da6:figures/{key}/claims.csv", cwd=ROOT)
    if shown.returncode:
        pytest.skip("This copy has no history.")
    released = pd.read_csv(io.StringIO(shown.stdout), index_col="id").verdict
    assert published(key).verdict[released.index].isin(ADVERSE).equals(released.isin(ADVERSE))


def test_changed_values_are_not_held_against_a_paper(tmp_path):
    study = Study("zhao2019", **SMALL, overrides="{beta: 0.25, sigma: 0}", out=tmp_path)
    study.ledger.number("fig2-r0", "Section 6", "fig2_left", "R0.", *[en.r0(study.model)] * 2)
    study.ledger.bound("wrong", "Theorem 0", "fig1", "1 ≤ 0.", 1, "<=", 0, second=1)
    study.finish()
    claims = ledger(tmp_path)
    assert claims.measured["fig2-r0"] == pytest.approx(0.25 / 0.3, rel=1e-5)
    assert claims.verdict["fig2-r0"] == "inconclusive" and not claims.verdict.isin(ADVERSE).any()


def test_the_overview_gathers_the_ledgers(tmp_path):
    text = (ROOT / "notebooks" / "overview.ipynb").read_text(encoding="utf-8")
    run_in_this_process(
        text, {"n_paths": 16, "t_end": 20, "ledgers": ROOT / "figures", "out": tmp_path}
    )
    assert len(ledger_text := (tmp_path / "ledgers.csv").read_text().splitlines()) > 100
    assert len(ledger_text) == 1 + sum(len(published(key)) for key in en.papers())


def test_the_methods_run_small(tmp_path):
    text = (ROOT / "notebooks" / "methods.ipynb").read_text(encoding="utf-8")
    small = {"n_paths": 40, "n_normals": 1, "n_seeds": 0, "t_end": 10, "dt": 0.1, "out": tmp_path}
    assert "strong_order" in run_in_this_process(text, small) and (tmp_path / "bias.csv").is_file()


def test_a_report_says_what_does_not_apply_and_goes_on(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / 'a "{b}".toml').write_text(
        """
        name = "<script>alert(1)</script> $x"
        infected = ["I"]
        equations = "dI = (cos(t) - 0.5)*I*dt + s*sqrt(I)*dB"
        parameters = { s = 1 }
        initial = { I = 5 }
        """
    )
    page = notebooks.report('a "{b}".toml', Path("out"), {"n_paths": 40})
    text = page.read_text(encoding="utf-8")
    assert "<script>alert" not in text and "&lt;script&gt;alert" in text
    for words in (
        "depends on time",
        "like a square root",
        "reached zero",
        "passes the check by halving",
    ):
        assert words in text
    assert {"paths.png", "your_model.ipynb"} <= {path.name for path in page.parent.iterdir()}


def test_a_report_refuses_a_bad_file_in_the_readers_words(tmp_path):
    (tmp_path / "bad.toml").write_text('equations = "dS = -S*dt"')
    with pytest.raises(en.ModelError, match=r"^bad.toml: S has no initial value"):
        notebooks.report(str(tmp_path / "bad.toml"), tmp_path, {})
    assert [path.name for path in tmp_path.iterdir()] == ["bad.toml"]


def test_a_report_draws_each_compartment_noise_and_scenario(tmp_path):
    text = (ROOT / "notebooks" / "your_model.ipynb").read_text(encoding="utf-8")
    small = {"n_paths": 64, "n_cases": 64, "t_end": 2000, "dt": 0.2, "out": tmp_path}
    figures = run_in_this_process(text, small)
    panels = {name: len(figure.axes) for name, figure in figures.items()}
    assert (panels["paths"], panels["scenarios"]) == (4 * 3, 4 * 2)
    assert panels["stationary"] == panels["running_averages"] == 4
    assert "claim_large-r0" in figures and "claim_small-r0" not in figures  # the second is proved
    assert len({axes.get_ylim() for axes in figures["paths"].axes}) == 4
    scenarios = pd.read_csv(tmp_path / "scenarios.csv")
    assert scenarios["a rare infection"].tolist() == ["grows at first", "dies out"]


def test_a_report_follows_a_single_outbreak_to_its_end(tmp_path):
    """In dI = (3S - 1) I dt the peak is (2 - ln 3)/3, and S ends where S = exp(3(S - 1))."""
    (tmp_path / "sir.toml").write_text(
        """
        infected = ["I"]
        equations = "dS/dt = -b*S*I, dI = (b*S - 1)*I*dt + s*I*dB, dR/dt = I"
        parameters = { b = 3, s = 0.01 }
        initial = { S = 1, I = 1e-8, R = 0 }
        scenarios.slow = { b = 1.5 }
        """
    )
    text = (ROOT / "notebooks" / "your_model.ipynb").read_text(encoding="utf-8")
    settings = {"model": str(tmp_path / "sir.toml"), "n_paths": 32, "out": tmp_path}
    said = []
    with mock.patch.object(Study, "say", lambda _, *parts: said.extend(map(str, parts))):
        figures = run_in_this_process(text, settings)
    for axes, b in zip(figures["scenarios"].axes[2:4], (3, 1.5), strict=True):
        infected = axes.lines[0].get_ydata()
        assert infected.max() == pytest.approx((b - 1 - np.log(b)) / b, rel=0.05)
        assert infected[-1] < infected.max() / 10
    last = figures["stationary"].axes[-1]
    assert last.get_xlabel() == "$R$" and last.get_xlim()[0] < 0.9405 < last.get_xlim()[1]
    solution = en.solve(en.load(settings["model"]), 40, 0.01).I
    ends = solution.time[solution > 1e-6 * solution.max()][-1]
    reported = re.search(r"highest peak is ([0-9.]+)", " ".join(said))[1]
    assert float(reported) == pytest.approx(float(ends), rel=0.01)


@pytest.mark.slow
def test_a_report_on_regimes_says_what_it_averages(tmp_path):
    page = notebooks.report("regimes", tmp_path, {"n_paths": 32, "n_cases": 64})
    text = page.read_text(encoding="utf-8")
    assert "is no threshold" in text and "(by formula)" in text
    assert {"ensemble.png", "threshold_map.png"} <= {path.name for path in tmp_path.iterdir()}


def test_a_study_shows_the_fresh_seed_that_it_drew(monkeypatch):
    said = []
    monkeypatch.setattr(Study, "say", lambda _, text: said.append(text))
    seeds = [Study("zhao2019", dt=0.1, t_end=1, seed=seed).run.seed for seed in (None, "None")]
    assert len(set(seeds)) == 2 and said == [f"This run drew the seed {seed}." for seed in seeds]


def test_settings_are_checked_and_published_folders_are_safe(tmp_path):
    study = Study("zhao2019", n_paths="1e3", dt="1e-3", t_end=1, overrides={"σ": "0.3"})
    assert (study.run.n_paths, study.scenario("fig1").parameters["sigma"]) == (1000, 0.3)
    assert study.out == ROOT / "build" / "zhao2019"
    assert study.simulate(study.model, n_paths=1).attrs["dt"] == 0.001
    for attempt, message in (
        (lambda: Study("zhao2019", n_paths="many"), "n_paths must be"),
        (lambda: Study("zhao2019", overrides={"sigam": 1}), "Did you mean 'sigma'"),
        (lambda: Study("zhao2019", overrides="sigma"), "overrides must be like"),
        (lambda: Study("zhao2019", out=ROOT / "figures" / "zhao2019"), "published"),
        (lambda: notebooks.reproduce("zhao2019", ROOT / "figures", SMALL), "published"),
        (
            lambda: notebooks.reproduce("zhao2019", tmp_path, SMALL, publish=True),
            "no parameter changed",
        ),
        (lambda: notebooks.report("cholera", ROOT / "notebooks", {}), "published"),
        (
            lambda: notebooks._execute("zhao2019", {"n_pathz": 1}, tmp_path),
            "Did you mean 'n_paths'",
        ),
    ):
        with pytest.raises(en.ModelError, match=message):
            attempt()

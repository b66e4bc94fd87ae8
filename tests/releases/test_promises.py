"""What a release offered, saved and answered, held against today's code."""

import importlib.util
import json

import numpy as np
import pytest
import xarray as xr
from helpers import FIXTURES, ROOT

import epinoise as en

_spec = importlib.util.spec_from_file_location("record", ROOT / "tests" / "releases" / "record.py")
record = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(record)

RELEASES = ["edb65a6", "dab4da6"]
ALL = ("r0", "invasion rate", "disease-free state", "equilibria")
# Where today's answer differs. tests/standard.py has the right one, unless a test is named.
CORRECTED = {
    "edb65a6": {
        "closed SIR": (ALL, "the infected were counted back into R, whose equation came first"),
        "closed cholera": (ALL, "bacteria were counted back as people"),
        "saturated treatment": (["r0"], "treatment was counted as new infections"),
        "Ross-Macdonald": (["r0"], "it was the square: one of the two bites was a transition"),
        "fixed infectious period": (
            ["r0", "invasion rate", "solution"],
            "the delayed loss was no stay of fixed length; see test_a_fixed_stay_by_steps",
        ),
        "fixed latency": (["invasion rate"], "it was the mode that no history has"),
        "fixed immunity": (["equilibria"], "the total left out those who are on their way"),
        "seasonal SEIR": (["invasion rate"], "it was a run, and is now Floquet's exponent"),
        "seasonal births": (
            ["invasion rate", "disease-free state"],
            "the births of t = 0 were taken for good",
        ),
        "mean-reverting rate": (["invasion rate", "paths"], "the rate was held above zero"),
        "log-normal rate": (["invasion rate", "paths"], "the logarithm was held above zero"),
    },
    "dab4da6": {
        "two groups": (["equilibria"], "the endemic state had another order; edb65a6 has today's"),
        "starts in another order": (["equilibria"], "likewise"),
        "imported cases": (["solution"], "it was off by 5e-6; edb65a6 has today's"),
        "fixed immunity": (["equilibria"], "one continuum of disease-free states was there twice"),
    },
}


def recorded(release, kind):
    return json.loads((FIXTURES / f"{release}_{kind}.json").read_text())


def is_same(old, new):
    if isinstance(old, list):
        return isinstance(new, list) and len(old) == len(new) and all(map(is_same, old, new))
    if isinstance(old, float) and new is not None:
        return np.isclose(old, new, rtol=1e-6, atol=1e-12)
    return old == new


def assert_answers_stay(name, questions):
    for question in questions:
        today = record.answer(name, question)
        for release in RELEASES:
            if (old := recorded(release, "answers")[name][question]) is not None:
                is_corrected = question in CORRECTED[release].get(name, [()])[0]
                assert is_same(old, today) != is_corrected, (release, question, old, today)


@pytest.mark.parametrize("name", record.MODELS)
def test_an_answer_differs_only_where_it_was_corrected(name):
    assert_answers_stay(name, [*ALL, "solution"])


@pytest.mark.slow
@pytest.mark.parametrize("name", record.MODELS)
def test_paths_differ_only_where_they_were_corrected(name):
    assert_answers_stay(name, ["paths"])


def test_public_names_keep_their_arguments():
    """New arguments come last or by keyword, and have a default."""
    today = record.interface()
    for release in RELEASES:
        for name, old in recorded(release, "interface").items():
            new = today[name]
            if name == "epinoise.invasion_rate":  # by default it now takes 256 paths or more
                old = [each.replace("KEYWORD_ONLY 256", "KEYWORD_ONLY None") for each in old]
            positional = [each for each in old if "POSITIONAL" in each]
            assert set(old) <= set(new) and new[: len(positional)] == positional, name
            assert not any(each.endswith(" ") for each in set(new) - set(old)), name


@pytest.mark.parametrize("name", ["events", "euler", "driver", "logarithm"])
def test_an_ensemble_of_dab4da6_runs_again(name):
    saved = xr.load_dataset(FIXTURES / f"dab4da6_{name}.nc")
    again = en.rerun(saved)
    assert again.attrs == saved.attrs
    xr.testing.assert_allclose(again, saved, rtol=1e-10)  # another processor may round otherwise


def test_a_file_with_every_key_opens_whole():
    opened = en.load(FIXTURES / "format1_every_key.toml")
    saved = json.loads(xr.load_dataset(FIXTURES / "dab4da6_events.nc").attrs["model"])
    assert opened.to_dict() == saved
    assert len(saved) == len(recorded("dab4da6", "interface")["epinoise.Model"])

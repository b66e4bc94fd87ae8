"""The papers' false theorems fall without a hint of where."""

import pytest

import epinoise as en


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "id"),
    [
        ("zhou2014", "thm3.8-random"),
        ("elkoufi2018", "thm4.1-random"),
        ("zhang2019", "abstract-extinction"),
        ("zhang2019", "thm4.4-persistence"),
        ("zhang2019", "thm4.5-extinction-random"),
    ],
)
def test_the_search_finds_a_counterexample(key, id):
    parts = en.load(key).to_dict()
    claim = {name: parts["claims"][id].get(name, "") for name in ("when", "then")}
    model = en.Model(**parts | {"claims": {id: claim}})
    found = en.check(model, seed=7, progress=False)[id]
    assert found.verdict == "counterexample"
    if claim["then"] in ("extinction", "persistence"):
        rate = en.invasion_rate(model.with_values(found.counterexample))
        sign = 1 if claim["then"] == "extinction" else -1
        assert sign * rate.value > 3 * rate.stderr

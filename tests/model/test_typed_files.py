"""Model files as people type and paste them."""

import re
import tracemalloc

import pytest
from helpers import FIXTURES

import epinoise as en

TEXT = (FIXTURES / "format1.toml").read_text(encoding="utf-8")
CLEAN = en.load(FIXTURES / "format1.toml")


@pytest.fixture
def load(tmp_path):
    def written(text):
        (tmp_path / "model.toml").write_text(text, encoding="utf-8")
        return en.load(tmp_path / "model.toml")

    return written


CHANGES = [
    *(("beta = 0.3", f"beta = {x}") for x in (".3", "3.e-1", "3e−1", "3/10", "3×10⁻¹", "00.3")),
    *(("beta = 0.3", x) for x in ("β=.3  # a day's", "beta: 0.3", "beta <- 0.3", "beta = 0.3;")),
    *(("beta = 0.3", x) for x in ("“beta” = 0.3", "'beta' = 3 x 10^-1", "beta = .3  // a day")),
    ('"1/14"', "1/14"),
    ('"1/14"', "1/(2*7),"),
    ('"1/14"', "‘1/14’"),
    ('"1/14"\n', '"1/14"; '),
    ("x = -0.2", "x = −.2"),
    ("S = 0.99", "S = 1 - 0.01"),
    ("R = 0\n", "R = 0.\n"),
    ("0.99\nI", "0.99, I"),
    *(
        ("S = 0.99", f"{x} = 0.99")
        for x in ("S(0)", '"S(0)"', "S[0]", "S0", "S_0", "S₀", "S (t=0)")
    ),
    ("[parameters]", "[Parameters]"),
    ("[parameters]", "% the rates\n[ PARAMS ]"),
    ("[initial]", "[Initial conditions]"),
    ("[disease_free]", "[Disease-free]"),
    ("[scenarios.loud]\nsigma = 0.4", "[Scenario]\nloud = { σ = .4 }"),
    ("equations =", "Equations ="),
    *(('["I"]', x) for x in ("[I]", "I", "[“I”]", "[‘I’,]")),
    ('"new"', "new"),
    ('"The epinoise contributors."', "The epinoise contributors."),
    ("tau = 1.5", "tau\u2009=\u200b 1.5"),
]


@pytest.mark.parametrize("old, new", CHANGES)
def test_a_plain_meaning_is_taken(load, old, new):
    assert TEXT.count(old) == 1
    assert load(TEXT.replace(old, new)).to_dict() == CLEAN.to_dict()


@pytest.mark.parametrize(
    "text",
    [
        re.sub(r'(?<=[ \[])"', "“", TEXT).replace('"', "”"),
        TEXT.replace('"', "”"),
        TEXT.replace('dB2\n"""', "dB2\n“””"),
        f"```toml\n{TEXT}```\n",
        f"\n~~~\n{TEXT}~~~",
    ],
    ids=range(5),
)
def test_a_pasted_file(load, text):
    assert load(text).to_dict() == CLEAN.to_dict()


def test_equations_as_a_list(load):
    listed = re.sub('(?s)""".*"""', str(CLEAN.equations.splitlines()), TEXT)
    assert load(listed) == CLEAN


def test_mending_one_line_leaves_the_rest_as_it_is(load):
    name = "“O’Regan”, a = .5; [b] # c " + "a." * 60
    text = TEXT.replace(CLEAN.name, name).replace("0.3", ".3") + "'r.1' = 1.50\n"
    typed = load(text + "[scenarios.very loud]\nI(0) = 1/4\n")
    assert (typed, typed.name, typed.printed["r.1"]) == (CLEAN, name, "1.5")
    assert typed.scenario("very loud").initial["I"] == 0.25


def test_a_name_that_ends_in_zero_is_itself_where_the_model_has_it(load):
    text = """equations = "dI/dt = -S0*I; dI0/dt = I; dS/dt = 0"
    parameters = { S0 = 4 }
    initial = { I = 1, I0 = 2, S = 3 }
    scenarios.a = { S0 = 5, S(0) = 6 }"""
    assert load(text).scenario("a").values == {"S0": 5, "I": 1, "I0": 2, "S": 6}
    with pytest.raises(en.ModelError, match="Did you mean 'sigma'"):
        load(TEXT.replace("sigma = 0.4", "sigma0 = 0.4"))


@pytest.mark.parametrize(
    "new, message",
    [
        *((f"beta = {x}", "beta in parameters must be") for x in ("0,3", "1 000", "3%", "3 a day")),
        *((f"beta = {x}", "one number") for x in ("0.1–0.3", "0.3 (0.1)", "0.3 [12]", "3 +- 1")),
        ("beta 0.3", r"(?s)line 16.*beta 0.3"),
        ("beta = .3\nbeta = .4", "not valid TOML"),
        ("beta = .3\n[Parameters]", "given twice"),
    ],
)
def test_what_is_not_plain_is_refused(load, new, message):
    with pytest.raises(en.ModelError, match=message):
        load(TEXT.replace("beta = 0.3", new))


@pytest.mark.parametrize("form", ["{} = 1", "[{}]", "b = {{ {} = 1 }}"])
@pytest.mark.parametrize("part", ["a", ' "a" '])
def test_a_key_with_thousands_of_dots_is_refused_unread(load, form, part):
    tracemalloc.start()
    try:
        with pytest.raises(en.ModelError, match="dotted parts"):
            load(form.format(".".join([part] * 5000)))
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


EVERY_KEY = (FIXTURES / "format1_every_key.toml").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "old, new",
    [
        ("compensated = true", "compensated = True"),
        ("compensated = false", "compensated = FALSE"),
        ("[2, -2]", "[4/2, −2]"),
        ('[["-away", "away"], [2, -2]]', "[\n  [-away, away],\n  [2., -4/2],  # back\n]"),
        ("[0.1, 1]", "[1/10, 1]"),
    ],
)
def test_tables_as_programs_write_them(load, old, new):
    assert EVERY_KEY.count(old) == 1
    assert load(EVERY_KEY.replace(old, new)) == load(EVERY_KEY)


def test_a_conclusion_may_have_a_capital(load):
    assert load(TEXT + '[claims.a]\nthen = "Extinction"')._claims["a"].then == "extinction"


def test_a_raised_label_may_be_a_key(load):
    text = (
        'equations = "dI/dt = S^0 - I^{(M)}"\n[parameters]\nS^0 = 2\nI^{(M)} = 3\n[initial]\nI = 1'
    )
    assert load(text).parameters == {"S_0": 2, "I_M": 3}


def test_windows_1252(tmp_path):
    (tmp_path / "model.toml").write_bytes(TEXT.replace("sigma*", "sigma·").encode("cp1252"))
    found = en.load(tmp_path / "model.toml")
    assert (found, found.name) == (CLEAN, CLEAN.name)


def test_r0_in_a_scenario_is_told(load):
    with pytest.warns(en.ModelWarning, match="read as the initial R"):
        load(TEXT.replace("sigma = 0.4", "R0 = 4"))

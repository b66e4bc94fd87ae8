import copy
import html
import pickle
import re

import pytest
from helpers import FIXTURES, model

import epinoise as en

TEXT = (FIXTURES / "format1.toml").read_text(encoding="utf-8")


def test_changes_return_a_new_model():
    zhao = en.load("zhao2019")
    changed = zhao.scenario("fig1").with_values(σ="3e-1", I=0.01)
    assert (changed.parameters["beta"], changed.parameters["sigma"], changed.initial["I"]) == (
        0.4,
        0.3,
        0.01,
    )
    assert zhao == en.load("zhao2019") != changed
    with pytest.raises(TypeError):
        zhao.parameters["beta"] = 1
    with pytest.raises(AttributeError):
        zhao.name = "other"
    assert pickle.loads(pickle.dumps(changed)) == copy.deepcopy(changed) == changed


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda m: m.with_values(sigam=1), "Did you mean 'sigma'"),
        (lambda m: m.scenario("fig_1"), "Did you mean 'fig1'"),
        (lambda m: m.with_values(I=-1), "I = -1 is negative"),
        (lambda m: m.with_values(I=float("nan")), "finite number"),
        (lambda m: m.with_values(beta="fast"), "finite number"),
        (lambda m: m.with_values(beta=True), "finite number"),
        (lambda m: m.with_values({"β": 1, "beta": 2}), "given twice"),
        (lambda _: en.load("zhao2018"), "Did you mean 'zhao2019'"),
        (lambda _: en.Model("dI = -I*dt"), "no initial value"),
        (lambda _: en.Model("dI = -I*dt", ["J"], initial={"I": 1}), "compartment in infected"),
        (lambda _: model("dI = -I(t - tau)*dt", I=1, tau=-1), "looks ahead"),
        (lambda _: en.simulate("zhao2019", 1), "Expected a Model"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(en.ModelError, match=message):
        change(en.load("zhao2019"))


def test_it_typesets_itself_as_written_and_its_name_stays_text():
    shown = en.Model(
        "dI = (beta_1*I/(1 + I^2) - 2 I)*dt",
        parameters={"beta_1": 1},
        initial={"I": 1},
        name="<b>*$x$",
    )._repr_markdown_()
    assert r"\frac{\beta_{1}\thinspace I}{1 +{I}^{2}}" in shown
    assert not {"<b>", "*$", "$x"} & {
        shown[at : at + size] for size in (2, 3) for at in range(len(shown))
    }


def test_a_model_file_of_format_1_opens_whole():
    opened = en.load(FIXTURES / "format1.toml")
    assert opened.parameters["gamma"] == 1 / 14
    assert (opened.infected, opened.signed, opened.noises) == (("I",), ("x",), ("dB1", "dB2"))
    assert opened.scenario("loud").values["sigma"] == 0.4
    assert opened.printed == {"r0": "3.360"}
    assert opened.citation and opened.name and len(opened.system.delays) == 1
    assert en.r0(opened) == pytest.approx(0.3 * 0.8 * 14)  # by its own disease_free table


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("utf-32"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("beta = 0.3", 'beta = " 0.3"').encode(),
        TEXT.replace("beta = 0.3", "β = 3e-1").encode(),
        TEXT.replace('["I"]', '"I"').encode(),
        TEXT.replace(" =", "\u00a0=").encode(),
    ],
    ids=range(10),
)
def test_ordinary_variations_of_a_file(tmp_path, content):
    assert content != TEXT.encode()
    (tmp_path / "model.toml").write_bytes(content)
    assert en.load(str(tmp_path / "model.toml")) == en.load(FIXTURES / "format1.toml")


@pytest.mark.parametrize(
    "content, message",
    [
        (TEXT.replace("infected =", "infectd =").encode(), "Did you mean 'infected'"),
        (TEXT.replace('"1/14"', '"1/14').encode(), r'(?s)gamma = "1/14.*quotes'),
        (TEXT.replace("format = 1", "format = 2").replace("*", "@").encode(), "Upgrade"),
        (TEXT.replace("sigma = 0.4", "sigam = 0.4").encode(), "Did you mean 'sigma'"),
        (TEXT.replace("I = 0.01", "I = nan").encode(), "finite number"),
        (TEXT.replace("à la carte", "модель").encode("cp1251"), "Save the file as UTF-8"),
        (b'[parameters]\nequations = "dI = 0"', "Move it above"),
        (b"name = 'x'", "equations is missing"),
        (b"equations = 3", "must be text"),
        (b"#" * 1_000_001, "over the limit"),
        (b"a = " + b"[" * 5000, "nested too deeply|not valid TOML"),
    ],
    ids=range(11),
)
def test_bad_files_are_refused_by_name(tmp_path, content, message):
    (tmp_path / "bad.toml").write_bytes(content)
    with pytest.raises(en.ModelError, match=message) as refusal:
        en.load(tmp_path / "bad.toml")
    assert str(refusal.value).startswith("bad.toml: ")


@pytest.mark.parametrize("name", [r"\(a\)", r"\[a\]", r"\begin{align}a\end{align}", r"\ref{a}"])
def test_no_delimiter_of_mathjax_survives_in_a_name(name):
    title = en.Model("dI = 0", initial={"I": 1}, name=name)._repr_markdown_().splitlines()[0]
    texts = [html.unescape(text) for text in re.split("<.*?>", title.strip("*"))]
    assert "".join(texts) == name
    assert not any(re.search(r"\\.", text) for text in texts)

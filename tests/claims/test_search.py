"""The search, against theorems whose truth is known in closed form."""

import numpy as np
import pytest
from helpers import finding, model

import epinoise as en

SIS = model(
    "dI = (beta*I*(1 - I) - gamma*I)*dt + sigma*I*(1 - I)*dB",
    "I",
    beta=0.5,
    gamma=0.2,
    sigma=0.3,
    I=0.1,
)


@pytest.mark.parametrize("index", range(5))
def test_true_theorems_stand(methods, index):
    claim = list(methods.TRUE.values())[index]
    assert methods.verdicts(claim, (101, 102), 128) == ["consistent"] * 2


@pytest.mark.parametrize("index", range(5, 9))
def test_true_theorems_that_a_run_may_not_decide_do_not_fall(methods, index):
    claim = list(methods.TRUE.values())[index]
    assert methods.verdicts(claim, (101,), 64) != ["counterexample"]


@pytest.mark.parametrize("index", range(5))
def test_planted_errors_are_found(methods, index):
    claim = list(methods.PLANTED.values())[index]
    assert methods.verdicts(claim, (101,), 256) == ["counterexample"]


def test_a_counterexample_is_round_and_confirmed():
    found = finding(SIS, "persistence", "R0 > 1")
    beta, gamma, sigma = map(found.counterexample.get, ("beta", "gamma", "sigma"))
    assert beta > gamma and found.value == pytest.approx(beta - gamma - sigma**2 / 2)
    assert found.value < 0 and len(found.evidence) >= 2
    assert all(float(f"{value:.1g}") == value for value in (beta, gamma, sigma))
    assert found == finding(SIS, "persistence", "R0 > 1")


def test_a_hypothesis_that_nothing_meets():
    found = finding(SIS, "extinction", "beta < gamma and R0 > 1")
    assert found.verdict == "inconclusive" and "No case" in found.sentence()


def test_every_parameter_varies_and_the_hypothesis_holds():
    cases = finding(SIS, "extinction", "R0 < 1").cases
    assert (cases.beta < cases.gamma).all() and (cases.beta / cases.gamma).max() > 0.99
    assert (cases.sigma.min(), cases.sigma.max()) == pytest.approx((0.03, 3))


def test_a_compartment_that_starts_empty():
    sirs = model(
        "dS = (A - b*S*I - m*S + w*R)*dt, dI = (b*S - g - m)*I*dt + s*I*dB,"
        "dR = (g*I - (m + w)*R)*dt",
        "I",
        **{"A": 10, "b": 1e-4, "m": 0.001, "w": 0.02, "g": 0.2, "s": 0.1, "S": 9990, "I": 10},
        R=0,
    )
    assert finding(sirs, "R0 == b*A/(m*(g + m))").counts["undecided"] == 0
    assert finding(sirs, "extinction", "R0 < 1").verdict == "consistent"


def test_a_stable_endemic_state_below_the_threshold_breaks_extinction():
    backward = model("dI = (b*(1 + c*I)*I*(1 - I) - g*I)*dt", "I", b=0.5, c=1, g=1, I=0.5)
    b, c, g = map(finding(backward, "extinction", "R0 < 1").counterexample.get, "bcg")
    grid = np.linspace(0, 1, 1001)
    assert b < g < (b * (1 + c * grid) * (1 - grid)).max()


@pytest.mark.parametrize(
    ("equation", "verdict"),
    [
        ("dX = (a - b*X)*dt + s*X*dB", "consistent"),
        ("dX = (a - b*X)*dt + s*sqrt(X)*dB", "consistent"),
        ("dX = (a - b*X)*dt + s*dB", "inconclusive"),
        ("dX = (a - b - X)*dt + s*X*dB", "counterexample"),
    ],
)
def test_positivity_is_read_on_the_faces(equation, verdict):
    assert finding(model(equation, a=1, b=0.5, s=0.1, X=1), "positivity").verdict == verdict


def test_additive_noise_crosses_a_face():
    equations = "dS = (1 - S - b*S*I)*dt + s*dB, dI = (b*S - 1)*I*dt"
    found = finding(model(equations, "I", b=2, s=0.1, S=1, I=0.1), "positivity")
    assert found.verdict == "counterexample" and "S = 0" in found.sentence()


def test_a_model_without_claims_and_an_unknown_id():
    with pytest.raises(en.ModelError, match="has no claims"):
        en.check(SIS)
    with pytest.raises(en.ModelError, match="Did you mean 'small-r0'"):
        en.check(en.load("cholera"), ids="small-R0")


def test_hosts_that_start_where_their_drift_is_flat():
    logistic = model(
        "dS = (r*S*(1 - S/K) - b*S*I)*dt, dI = (b*S - g)*I*dt",
        "I",
        **{"r": 0.5, "K": 2, "b": 0.6, "g": 0.2, "S": 0.9, "I": 0.1},
    )
    own = {name: [value, value] for name, value in logistic.parameters.items()}
    found = finding(logistic, "mean(S) == g/b", ranges=own)
    assert (found.verdict, found.value) == ("consistent", pytest.approx(1 / 3))


@pytest.mark.parametrize(
    ("hosts", "when"),
    [("r*(S + I) - K*S", "r < K and K < g"), ("r*S*(1 - (S + I)/K)", "b > g + r")],
)
def test_an_invasion_is_no_persistence_where_the_hosts_collapse(hosts, when):
    equations = f"dS = ({hosts} - b*S*I/(S + I))*dt, dI = (b*S/(S + I) - g)*I*dt"
    dying = model(equations, "I", r=0.05, K=0.1, b=0.5, g=0.2, S=0.09, I=0.01)
    assert finding(dying, "growth_rate < 0", when).verdict != "counterexample"
    assert finding(dying, "persistence", when).verdict != "consistent"


def test_the_rate_at_which_one_strain_excludes_another():
    equations = "dx = (a*(1 - x - y) - g)*x*dt, dy = (b*(1 - x - y) - g)*y*dt"
    strains = model(equations, ["x", "y"], a=0.5, b=0.4, g=0.2, x=0.1, y=0.1)
    verdicts = [
        finding(strains, then, "a > b > g").verdict
        for then in ("growth_rate(y) == (b/a - 1)*g", "growth_rate(y) < 0", "growth_rate(x) < 0")
    ]
    assert verdicts == ["consistent", "consistent", "counterexample"]


def test_a_positive_mean_is_persistence():
    assert finding(SIS, "mean(I) > 0", "R0 > 1").verdict == "counterexample"


def test_surges_that_no_run_sees_do_not_break_an_exact_mean(methods):
    at = {"A": 0.2764, "beta": 0.1281, "mu": 0.01359, "K": 0.2486, "s1": 2.207, "s2": 2}
    claims = {"it": {"when": "rate > 0", "then": "mean(I) == mu*rate/(beta*K)", "at": at}}
    found = en.check(en.Model(**methods.SIR, infected=["I"], claims=claims))["it"]
    assert found.verdict == "inconclusive"


def test_an_infinite_mean_is_not_found_to_be_bounded(methods):
    sir = en.Model(**methods.SIR, infected=["I"])
    found = finding(sir, "mean(S^2) <= 100*(A/mu)^2", "R0 < 1 and s1^2 > 4*mu")
    assert found.verdict != "consistent"


def test_an_example_of_positivity_with_a_delayed_loss():
    parts = model("dI/dt = b*I - c*I(t - 1)", "I", b=1, c=2, I=1).to_dict()
    claims = {"all": {"then": "positivity", "examples": {"one": {"I": 5}}}}
    assert en.check(en.Model(**parts, claims=claims), n_cases=8)["one"].verdict == "counterexample"


def test_an_example_must_give_the_constants_of_its_claim():
    claim = {"then": "R0 < 1 or beta < c", "ranges": {"c": [0, 1]}}
    claims = {"without": claim | {"at": {"beta": 3}}, "with": claim | {"at": {"beta": 3, "c": 1}}}
    found = en.check(en.Model(**SIS.to_dict(), claims=claims))
    assert "no value for the constant c" in found["without"].sentence()
    assert [each.verdict for each in found.values()] == ["inconclusive", "counterexample"]


def test_a_generator_at_an_example_says_that_it_tried_one_state():
    claims = {"drift": {"then": "generator(ln(I)) <= beta", "at": {"beta": 0.6}}}
    found = en.check(en.Model(**SIS.to_dict(), claims=claims))["drift"]
    assert "Only the initial state was tried" in found.sentence()

import pytest
from helpers import model

import epinoise as en
from epinoise.report.sensitivity import covariance, elasticities

SIS = "dI = (beta*I*(1 - I) - gamma*I)*dt + sigma*I*(1 - I)*dB"


def test_the_covariance_of_a_chain():
    chain = model("dX = a*(1 - X)*dt + s*dB, dY = b*(X - Y)*dt", a=2, b=3, s=0.1, X=1, Y=1)
    found, first = covariance(chain, {"X": 1, "Y": 1}), 0.1**2 / 4
    assert found.values.ravel() == pytest.approx([first, *[first * 3 / 5] * 3])


def test_the_covariance_under_a_conserved_total():
    closed = model(
        "dS = (g*I - b*S*I)*dt - s*S*I*dB, dI = (b*S*I - g*I)*dt + s*S*I*dB",
        "I",
        **{"b": 0.5, "g": 0.2, "s": 0.1, "S": 0.9, "I": 0.1},
    )
    variance = (0.1 * 0.4 * 0.6) ** 2 / (2 * 0.3)
    found = covariance(closed, {"S": 0.4, "I": 0.6}).values.ravel()
    assert found == pytest.approx([variance, -variance, -variance, variance])


def test_elasticities_of_closed_forms():
    found = elasticities(model(SIS, "I", beta=0.5, gamma=0.2, sigma=0.4, I=0.1))
    assert found.R0.tolist() == pytest.approx([1, -1, 0], abs=1e-4)
    expected = [0.5 / 0.22, -0.2 / 0.22, -0.16 / 0.22]
    assert found["the invasion rate"].tolist() == pytest.approx(expected, abs=1e-4)


def test_seasons_have_no_gaussian_law():
    with pytest.raises(en.ModelError, match="without delays, seasons"):
        covariance(model("dX = (1 + cos(t) - X)*dt + s*X*dB", s=0.1, X=1), {"X": 1})


def test_an_unstable_state_has_no_covariance():
    with pytest.raises(en.ModelError, match="not stable"):
        covariance(model("dX = (X - 1)*dt + 0.1*dB", X=1), {"X": 1})

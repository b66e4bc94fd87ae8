"""Noise under a root, and functions that SymPy spells in its own way."""

import numpy as np
import pytest
from helpers import assert_near, model

import epinoise as en


def test_immigration_and_death_has_its_poisson_moments():
    counted = model("dX = (1 - 0.1*X)*dt + dW1 - sqrt(0.1*X)*dW2", X=0)
    with pytest.warns(en.ModelWarning, match="reached zero"):
        paths = en.simulate(counted, 10, n_paths=8000)
    end, exact = paths.X[:, -1], 10 * (1 - np.exp(-1))
    assert_near(en.path_mean(end), exact)
    assert end.min() >= 0 and end.var() == pytest.approx(exact, rel=0.1)
    with pytest.warns(en.ModelWarning, match="reached zero"):
        assert en.rerun(paths).identical(paths)


@pytest.mark.parametrize(
    "noise, start",
    [
        ("X*sqrt(max(1 - X, 0))", 0.9),
        ("X*(1 - X)^p", 0.9),
        ("sqrt(p + X)", -0.5),
        ("X*sqrt(abs(1 - X))", 0.9),
    ],
)
def test_a_variance_that_is_used_up_leaves_the_mean_of_a_linear_drift(noise, start):
    values = {"p": 0.6} if "p" in noise else {}
    signed = "X" if start < 0 else ""
    found = model(f"dX = 0.2*(0.5 - X)*dt + {noise}*dB", signed=signed, X=start, **values)
    end = en.simulate(found, 2, 0.001, 4000).X[:, -1]
    assert_near(en.path_mean(end), 0.5 + (start - 0.5) * np.exp(-0.4))
    with pytest.raises(en.ModelError, match="undefined at the initial state"):
        en.simulate(model("dX = X*(1 - X)^p*dB", X=2, p=0.6), 1)


def test_a_cotangent():
    paths = en.simulate(model("dI/dt = tan(pi/2 - t - 1)*I", "I", I=1), 1, n_paths=1)
    assert paths.I[0, -1] == pytest.approx(np.sin(2) / np.sin(1), rel=1e-4)


def test_a_sweep_over_a_share_that_survives():
    leaving = model("dI/dt = 0, dR/dt = g*I - g*I*exp(-mu*tau)", g=2, mu=1, tau=3, I=1, R=0)
    paths = en.simulate(leaving, 1, n_paths=1, sweep={"mu": [0, 0.1]})
    np.testing.assert_allclose(paths.R[:, 0, -1], [0, 2 - 2 * np.exp(-0.3)])


def test_such_noise_costs_a_rare_infection_half_its_variance():
    sis = model("dI = (2.58*I*(1 - I) - 0.6*I)*dt + 2*I*sqrt(1 - I)*dB", "I", I=1e-200)
    assert_near(en.growth_rate(en.simulate(sis, 100, n_paths=2000)), -0.02)


@pytest.mark.parametrize(
    "text, is_signed",
    [
        ("dX = -X*dt + dB, dY/dt = X^n", True),
        ("dX = (X - X^3)*dt + dB, dY/dt = n/(1 + X^2)", True),
        ("dX = -X/(n + X)*dt + dB, dY/dt = 0", True),
        ("dX = (1 - X)*dt + dB + X^n*dW, dY/dt = 0", False),
        ("dX = (1 - X)*dt + dB, dY/dt = n*log(X)", False),
        ("dX = X*(n - X)*dt + dB, dY/dt = 0", False),
        ("dX = (0.5 - X/(n + X))*dt + dB, dY/dt = 0", False),
    ],
)
def test_a_driver_has_equations_that_mean_something_below_zero(text, is_signed):
    found = model(text, n=2, X=1, Y=0)
    assert ("X" in map(str, found.system.signed)) == is_signed
    assert "X" in map(str, found.with_values(X=-0.1).system.signed)


def test_noise_that_cannot_leave_zero_is_told():
    with pytest.warns(en.ModelWarning, match="X is held at 0"):
        en.simulate(model("dX = -X*dt + dB, dY/dt = X^1.5", X=0, Y=0), 1, n_paths=2)


def test_a_sweep_may_start_a_driver_below_zero():
    bounded = model("dX = (X + 2)*(1 - X)*dt + 0.1*dB", X=0.5)
    paths = en.simulate(bounded, 0.1, n_paths=2, sweep={"X": [-0.5, 0.5]})
    assert paths.X[0].max() < 0 and en.rerun(paths).identical(paths)


def test_the_invasion_rate_follows_the_scheme_where_noise_is_held_at_zero():
    text = "dx = (0.5 - x)*dt + 0.6*dB, dI/dt = sqrt(x)*I*(1 - I) - 0.3*I"
    held = model(text, "I", x=0.5, I=1e-200)
    with pytest.warns(en.ModelWarning, match="signed"):
        rate, slope = en.invasion_rate(held), en.growth_rate(en.simulate(held, 200))
    assert_near(rate, slope.value, slack=0.03)

"""The default step, and what is said of a given one."""

import numpy as np
import pytest
from helpers import SCENARIOS, assert_near, model
from scipy.linalg import expm
from scipy.special import lambertw

import epinoise as en

YEARLY = model(
    "dS/dt = -r*g*S*I, dE/dt = r*g*S*I - k*E, dI/dt = k*E - g*I, dR/dt = g*I",
    "E I", r=0.8, k=365 / 2, g=365 / 3, S=1 - 1e-5, E=0, I=1e-5, R=0,
)  # fmt: skip


def test_the_step_follows_the_rates_and_the_saves_stay():
    paths = en.simulate(YEARLY, 2, n_paths=1)
    assert 1 - 1e-5 - paths.S[0, -1] == pytest.approx(4e-5, rel=2e-3)
    parts = 0.01 / paths.attrs["dt"]
    assert parts == pytest.approx(round(parts)) and parts > 1
    assert paths.time.values.tolist() == (np.arange(101) / 50).tolist()
    assert en.rerun(paths).identical(paths)


def test_it_follows_the_fastest_point_of_a_sweep_and_rates_that_come_later():
    calm = YEARLY.with_values(k=1, g=1)
    swept = en.simulate(calm, 2, n_paths=1, sweep={"k": [1, 200], "g": [1, 120]})
    assert swept.attrs["dt"] < 0.05 / 200
    growing = model("dS/dt = S*(1 - S/500) - S*I, dI/dt = S*I - 400*I", "I", S=1, I=1e-9)
    assert en.simulate(growing, 10, n_paths=1).attrs["dt"] < 0.06 / 400
    later = model("dX/dt = 1 - 100*(1 + tanh(t - 90))*X", X=1)
    assert en.simulate(later, 100, n_paths=1).X[0, -1] == pytest.approx(0.005, rel=1e-3)


def test_it_follows_the_forcing():
    pulsed = model("dS/dt = -1000*exp(-((t - 0.7153)/0.001)^2)*S", S=1)
    assert en.simulate(pulsed, 2, n_paths=1).S[0, -1] == pytest.approx(np.exp(-np.sqrt(np.pi)))
    daily = model("dX/dt = 500*cos(2*pi*100*t)*X", X=1)
    assert en.simulate(daily, 1, n_paths=1).X[0, -1] == pytest.approx(1)
    for forced in (pulsed, daily):
        with pytest.warns(en.ModelWarning) as caught:
            en.simulate(forced, 1, 0.01, 1)
        assert "dt = 0.01 is too long for a pulse" in str(caught[0].message)


@pytest.mark.parametrize("key, scenario", SCENARIOS)
def test_the_papers_keep_their_step(key, scenario):
    assert en.simulate(en.load(key).scenario(scenario), 100, n_paths=1).attrs["dt"] == 0.01


def test_a_given_step_that_moves_the_threshold_is_told_with_the_right_size():
    rare = YEARLY.with_values(I=1e-200, S=1)
    with pytest.warns(en.ModelWarning, match=r"dt = 0.01 moves the threshold.* \+42%"):
        slopes = en.growth_rate(en.simulate(rare, 1, 0.01, 1, sweep={"r": [1 / 1.43, 1 / 1.41]}))
    assert slopes.value[0] < 0 < slopes.value[1]
    en.simulate(rare, 1, 0.001, 1)


def test_a_delayed_gain_does_not_hide_the_loss():
    cooke = model("dI/dt = 72*I(t - 0.02)*(1 - I) - 73*I", "I", I=1e-30)
    exact = lambertw(1.44 * np.exp(1.46)).real / 0.02 - 73
    assert en.growth_rate(en.simulate(cooke, 4, n_paths=1)).value == pytest.approx(exact, abs=0.01)
    with pytest.warns(en.ModelWarning, match=r"moves the threshold.* \+4%"):
        en.simulate(cooke, 4, 0.01, 1)


def test_supplied_increments_keep_the_plain_default():
    noisy = model("dX = -30*X*dt + X*dB", X=1)
    assert en.simulate(noisy, 1, increments=np.zeros((1, 100, 1))).attrs["dt"] == 0.01


def test_a_variance_that_a_step_makes_negative():
    """The mean is held against the master equation of the jump process."""
    text = "dI = (I*(N - I)/N - 0.1*I)*dt + sqrt(I*(N - I)/N)*dB1 - sqrt(0.1*I)*dB2"
    counts = np.arange(51)
    jumps = np.diag((counts * (50 - counts) / 50)[:-1], 1) + np.diag(0.1 * counts[1:], -1)
    mean = expm(10 * (jumps - np.diag(jumps.sum(axis=1))))[20] @ counts
    paths = en.simulate(model(text, "I", N=50, I=20), 10)
    assert paths.I.max() > 50
    assert_near(en.path_mean(paths.I.sel(time=10)), mean)
    with pytest.raises(en.ModelError, match="noise of I is undefined at the initial state"):
        en.simulate(model(text, "I", N=50, I=60), 10)

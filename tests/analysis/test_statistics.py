import numpy as np
import pytest
from helpers import assert_near, model
from scipy import stats

import epinoise as en

GEOMETRIC = model("dI = -I*dt + s*I*dB", "I", s=1, I=1)
REVERTING = model("dX = (2 - X)*dt + dB", signed="X", X=50)


def test_growth_rate_and_its_standard_error():
    rate = en.growth_rate(en.simulate(GEOMETRIC, 100, 0.1, 2000, sweep={"s": [0.5, 1]}), burn_in=36)
    assert rate.value.dims == ("s",) and rate.n_paths == 2000
    assert (abs(rate.value - [-1.125, -1.5]) < 4 * rate.stderr).all()
    np.testing.assert_allclose(rate.stderr, np.array([0.5, 1]) / np.sqrt(64 * 2000), rtol=0.06)


def test_averages_leave_out_the_burn_in():
    paths = en.simulate(REVERTING, 100, 0.02, 1000, 0.1)
    assert_near(en.time_average(paths, "X"), 2)
    assert_near(en.moment(paths, "X", 2), 4.5)
    assert_near(en.mean_square_distance(paths, {"X": 1}, {"X": 2}), 3)
    assert en.time_average(paths, "X", burn_in=0).value == pytest.approx(2.48, abs=0.03)
    # Saves of one path are correlated, so only the spread between paths gives this error.
    assert en.time_average(paths, "X").stderr == pytest.approx(np.sqrt(1 / 80 / 1000), rel=0.1)


def test_stationary_density():
    histogram = en.stationary_density(
        en.simulate(REVERTING, 100, 0.02, 1000), "X", np.linspace(0, 4, 11)
    )
    exact = np.diff(stats.norm(2, np.sqrt(0.5)).cdf(np.linspace(0, 4, 11))) / 0.4
    assert (abs(histogram.density - exact) < 4 * histogram.stderr).all()


@pytest.mark.parametrize("name", ["density", "stderr"])
def test_a_compartment_may_have_the_name_of_a_histograms_variable(name):
    paths = en.simulate(REVERTING, 10, 0.1, 8)
    named = en.stationary_density(paths.rename(X=name), name)
    assert named.rename({f"{name}_bin": "X"}).identical(en.stationary_density(paths, "X"))


def test_time_to_level_against_the_inverse_gaussian_mean():
    passage = en.time_to_level(en.simulate(GEOMETRIC, 40, 0.005, 1000, 0.005), np.exp(-12))
    assert passage.reached == 1
    assert_near(passage, 12 / 1.5, slack=0.6 * np.sqrt(0.005) / 1.5)  # seen only at saves
    assert 0.3 < en.time_to_level(en.simulate(GEOMETRIC, 8, 0.01, 200), np.exp(-12)).reached < 0.8


def test_refusals():
    paths = en.simulate(REVERTING, 1, n_paths=2)
    for attempt, message in (
        (lambda: en.time_average(paths, "x"), "Did you mean 'X'"),
        (lambda: en.time_average(paths, "X", burn_in=5), "burn-in"),
        (lambda: en.growth_rate(paths), "List infected"),
    ):
        with pytest.raises(en.ModelError, match=message):
            attempt()

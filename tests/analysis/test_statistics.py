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


@pytest.mark.parametrize("save_every", [0.02, 0.5, 1.5])
def test_time_to_level_against_the_inverse_gaussian_mean(save_every):
    paths = en.simulate(GEOMETRIC, 40, 0.02, 4000, save_every, sweep={"s": [1, 2**0.5]})
    passage = en.time_to_level(paths, np.exp(-12))
    assert (passage.reached == 1).all()
    assert (abs(passage.value - [12 / 1.5, 12 / 2]) < 4 * passage.stderr).all()


def test_the_share_that_reached_a_level_counts_dips_between_saves():
    passage = en.time_to_level(en.simulate(GEOMETRIC, 8, 0.1, 20_000, 1), np.exp(-12))
    exact = stats.invgauss(8 / 144, scale=144).cdf(8)
    assert passage.reached == pytest.approx(exact, abs=4 * 0.5 / np.sqrt(20_000))


def test_time_to_level_without_noise_at_once_and_never():
    paths = en.simulate(GEOMETRIC.with_values(s=0), 20, 0.01, 2, 1)
    for ensemble in (paths, paths.isel(path=0)):
        found = [en.time_to_level(ensemble, np.exp(log)) for log in (-7.3, 1, -30)]
        assert [each.value for each in found] == pytest.approx([7.3, 0, 20], abs=1e-3)
        assert [each.reached for each in found] == [1, 1, 0]


def test_time_to_level_of_a_lazy_ensemble():
    settings = {"t_end": 20, "dt": 0.5, "n_paths": 5000, "sweep": {"s": [0.5, 1]}}
    lazy = en.time_to_level(en.simulate(GEOMETRIC, **settings, chunks={"path": 2000}), 1e-4)
    eager = en.time_to_level(en.simulate(GEOMETRIC, **settings), 1e-4)
    np.testing.assert_allclose(lazy.value, eager.value, rtol=1e-12)


@pytest.mark.parametrize(
    "equation, coarse",
    [
        ("dI = I*(0.5 - I)*dt + 0.6*I*dB", 5),  # it dips and recovers between saves
        ("dI = I*(2*cos(2*pi*t) - 0.05)*dt + 0.1*I*dB", 1),  # each save is in the same season
        ("dI = -I*dt + I*dB", 50),  # all is over by the first save
    ],
)
def test_saves_too_far_apart_for_a_time_to_level(equation, coarse):
    paths = en.simulate(model(equation, "I", I=0.5), 100, 0.025, 500, 0.025)
    en.time_to_level(paths, 0.03)
    with pytest.warns(en.ModelWarning, match="Lower save_every"):
        en.time_to_level(paths.isel(time=slice(None, None, 40 * coarse)), 0.03)


def test_refusals():
    paths = en.simulate(REVERTING, 1, n_paths=2)
    for attempt, message in (
        (lambda: en.time_average(paths, "x"), "Did you mean 'X'"),
        (lambda: en.time_average(paths, "X", burn_in=5), "burn-in"),
        (lambda: en.growth_rate(paths), "List infected"),
    ):
        with pytest.raises(en.ModelError, match=message):
            attempt()

"""Derived quantities, against the same formulas in xarray."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import assert_near, model

import epinoise as en

SIR = en.Model(
    """
    N = S + I + R
    force = beta*(1 + cos(t)/2)*I/N
    dS = (mu*N - force*S - mu*S)*dt
    dI = (force*S - (gamma + mu)*I)*dt + sigma*I*dB
    dR = (gamma*I - mu*R)*dt
    """,
    infected=["I"],
    parameters={"R_0": 2, "beta": "R_0*K0", "K0": "gamma + mu"}
    | {"gamma": 0.3, "mu": 0.1, "sigma": 0.2},
    initial={"S": "1 - I", "I": 0.1, "R": 0},
    notation="share = I/N",
)
SWEEP = {"gamma": [0.2, 0.5], "I": [0.1, 0.3, 0.4]}


@pytest.fixture(scope="module")
def paths():
    return en.simulate(SIR, 6, 0.05, 5, 0.5, sweep=SWEEP)


def incidence(ds):
    force = 2 * (ds.gamma + 0.1) * (1 + np.cos(ds.time) / 2) * ds.I / (ds.S + ds.I + ds.R)
    return (force * ds.S).transpose(*ds.S.dims)


@pytest.mark.parametrize(
    "part",
    [{}, {"gamma": 1}, {"time": slice(3, None, 2)}, {"time": -1, "path": [3, 1]}, {"initial_I": 2}],
)
def test_it_knows_definitions_time_and_what_follows_a_sweep(paths, part):
    found = en.observe(paths.isel(part), "force*S")
    xr.testing.assert_allclose(found, incidence(paths).isel(part))


def test_notation_starts_constants_and_other_variables(paths):
    xr.testing.assert_allclose(en.observe(paths, "share"), paths.I / (paths.S + paths.I + paths.R))
    xr.testing.assert_allclose(en.observe(paths, "S - S(0)"), paths.S - (1 - paths.initial_I))
    xr.testing.assert_allclose(en.observe(paths, "mu"), xr.full_like(paths.S, 0.1))
    xr.testing.assert_allclose(en.observe(paths, "1/4"), xr.full_like(paths.S, 0.25))
    own = paths.assign(cases=2 * paths.I)
    xr.testing.assert_allclose(en.observe(own, "cases - exp(log_I)"), paths.I)


def test_rows_of_cases_a_file_and_a_lazy_ensemble(tmp_path):
    settings = {"sweep": pd.DataFrame({"gamma": [0.2, 0.5], "sigma": [0.1, 0.3]}), "n_paths": 4}
    eager = en.simulate(SIR, 2, 0.05, save_every=0.5, **settings)
    eager.to_netcdf(tmp_path / "paths.nc")
    saved = xr.load_dataset(tmp_path / "paths.nc")
    xr.testing.assert_allclose(en.observe(saved, "force*S"), incidence(eager))
    lazy = en.simulate(SIR, 2, 0.05, save_every=0.5, chunks={"path": 2}, **settings)
    for text in ("force*S", "gamma", "I(t - 1)"):
        found = en.observe(lazy, text)
        assert found.chunks
        xr.testing.assert_identical(found.compute(), en.observe(eager, text))


def test_the_noise_free_solution():
    solution = en.solve(SIR, 3)
    expected = incidence(solution.assign_coords(gamma=0.3)).drop_vars("gamma")
    xr.testing.assert_allclose(en.observe(solution, "force*S"), expected)


def test_a_parameter_that_switches_has_the_value_of_the_regime():
    switching = en.Model(
        "dI = (b*(1 - I) - 1)*I*dt",
        ["I"],
        {"high": 3},
        {"I": 0.1},
        regimes={"generator": [[-1, 1], [1, -1]], "values": {"b": [0.5, "high"]}},
    )
    ds = en.simulate(switching, 5, 0.01, 4, sweep={"high": [2, 4]})
    expected = ds.I * xr.where(ds.regime == 0, 0.5, ds.high)
    assert set(np.unique(ds.regime)) == {0, 1}
    xr.testing.assert_allclose(en.observe(ds, "b*I"), expected)
    masked = ds.where(ds.regime == 0)
    xr.testing.assert_allclose(en.observe(masked, "b*I"), expected.where(ds.regime == 0))
    assert (en.observe(ds, "b(0)") == 0.5).all()
    for edited in (100 * ds, ds.mean("path", keep_attrs=True)):
        with pytest.raises(en.ModelError, match="scaled or averaged"):
            en.observe(edited, "b")
    with pytest.raises(en.ModelError, match="needs regime"):
        en.observe(ds[["I"]], "b*I")


def test_a_delay_on_the_saves_has_the_start_as_its_history():
    delayed = model("dI = (2*I(t - tau)*(1 - I) - I)*dt + 0.1*I*dB", "I", tau=1, I=0.1)
    ds = en.simulate(delayed, 4, 0.05, 3, 0.5, sweep={"tau": [0.5, 1.5]})
    found = en.observe(ds, "I(t - tau)")
    for tau in (0.5, 1.5):
        expected = ds.I.sel(tau=tau).shift(time=round(tau / 0.5), fill_value=0.1)
        xr.testing.assert_allclose(found.sel(tau=tau), expected)


@pytest.mark.parametrize(
    ("change", "text", "cause"),
    [
        (lambda ds: ds, "I(t - 0.7)", "at t = 0.3, which is not among the saves"),
        (lambda ds: ds.sel(time=slice(2, None)), "I(t - 1)", "at t = 1, .* before you slice"),
        (lambda ds: ds.isel(time=-1), "I(t - 1)", "at t = 5"),
        (lambda ds: ds, "log_I(t - 1)", "Only a compartment takes a delay"),
        (lambda ds: ds, "I(t + 0.5)", "looks ahead"),
        (lambda ds: ds[["I"]], "share", "needs R"),
        (lambda ds: ds.isel(gamma=0, drop=True), "beta*I", "needs gamma"),
        (lambda ds: ds, "I - I_star", "no function of the saved values"),
        (lambda ds: ds, "sigma*I*dB", "differential"),
        (lambda ds: ds, "forse", "Did you mean 'force'"),
        (lambda ds: ds, 3, "as text"),
        (lambda ds: ds.drop_attrs(), "I", "lost its attrs"),
    ],
)
def test_what_the_saves_cannot_give_is_refused(paths, change, text, cause):
    with pytest.raises(en.ModelError, match=cause):
        en.observe(change(paths), text)


def test_statistics_take_a_formula(paths):
    point = paths.isel(gamma=0, initial_I=0)
    named = point.assign(new=incidence(point))
    for statistic, more in ((en.time_average, ()), (en.moment, (2,))):
        assert statistic(point, "force*S", *more).value == pytest.approx(
            statistic(named, "new", *more).value
        )
    for key in ("force*S", "new"):
        assert en.mean_square_distance(named, {key: 0}).value == pytest.approx(
            en.moment(named, "new", 2).value
        )
    densities = (en.stationary_density(named, key).density for key in ("force*S", "new"))
    np.testing.assert_allclose(*densities)


def test_the_growth_rate_of_a_sum_goes_on_below_the_floats():
    equations = "dL = (I - 3*L)*dt + 0.1*L*dB, dI = (L - 3*I)*dt + 0.1*I*dB"
    ds = en.simulate(model(equations, "L I", L=1, I=0), 600, 0.01, 32)
    assert not ds.I.isel(time=-1).any()
    for text, power in (("L + 2*I", 1), ("(L + I)/(1 + L)", 1), ("I^2*L", 3), ("I^2 + I*L", 2)):
        assert_near(en.growth_rate(ds, of=text), power * (-2 - 0.1**2 / 2))
    late = (1000 * ds).sel(time=slice(100, 200))
    assert_near(en.growth_rate(late), -2 - 0.1**2 / 2)
    assert en.observe(ds, "ln(I)").isel(time=0).max() == -np.inf
    with pytest.warns(en.ModelWarning, match="too small for a float"):
        en.observe(ds, "I/(L + I)")
    assert np.exp(en.observe(ds, "ln(I) - ln(L + I)")[:, -1].values) == pytest.approx(0.5)


@pytest.mark.parametrize(
    "text", ["(mu - gamma)*I/(mu - gamma)", "((mu - gamma)*I - I^2)^2", "sqrt(I*S)/I", "I - 0.2"]
)
def test_a_logarithm_is_that_of_the_value_whatever_the_signs_within(paths, text):
    with np.errstate(invalid="ignore"):
        expected = np.log(en.observe(paths, text))
    xr.testing.assert_allclose(en.observe(paths, f"ln({text})"), expected)


def test_a_power_zero_of_an_empty_compartment():
    ds = en.simulate(model("dI/dt = 1 - p*I", "I", p=1, I=0), 1, 0.1, 1, sweep={"p": [0, 1, 2]})
    assert en.observe(ds, "ln(2*I^p)")[:, 0, 0].values.tolist() == [np.log(2), -np.inf, -np.inf]


def test_a_path_that_sticks_at_the_last_float_has_no_growth_rate():
    ds = en.simulate(model("dI/dt = -3*I", "I", I=1), 400, 0.01, 1, scheme="euler")
    assert ds.I[0, -1] > 0
    with pytest.raises(en.ModelError, match="underflow in an Euler"):
        en.growth_rate(ds)
    assert en.growth_rate(ds.sel(time=slice(200))).value == pytest.approx(100 * np.log(0.97))


def test_a_remainder_is_exact_at_the_saves():
    weekdays = model("dC/dt = (mod(t, 7) < 5)", C=0)
    ds = en.simulate(weekdays, 15, 0.01, 1, 1).isel(path=0)
    np.testing.assert_allclose(en.observe(ds, "(mod(t, 7) < 5)")[:-1], np.diff(ds.C), atol=1e-9)


def test_a_remainder_of_decimal_times(paths):
    ds = en.simulate(SIR, 10, 0.05, 1, 0.1).isel(path=0)
    tenths = np.arange(101)
    assert en.observe(ds, "(mod(t, 1) < 0.3)").values.tolist() == list(tenths % 10 < 3)
    for period in (1, 3, 11):
        found = en.observe(ds, f"mod(t, {period / 10})")
        np.testing.assert_allclose(found, tenths % period / 10)


@pytest.mark.parametrize("text", ["2S(0)", "2 S ( 0.0 )", r"2S\left(0\right)", "20μS(0)"])
def test_spellings_of_a_start(paths, text):
    xr.testing.assert_allclose(en.observe(paths, text), 2 * paths.S.isel(time=0) + 0 * paths.S)


def test_a_definition_at_the_start(paths):
    expected = 2 * (paths.gamma + 0.1) * 1.5 * paths.initial_I + 0 * paths.S
    xr.testing.assert_allclose(en.observe(paths, "force(0)*N(0)"), expected)


def test_an_edited_or_joined_ensemble(paths):
    scaled = paths.assign(I=100 * paths.I)
    xr.testing.assert_allclose(en.observe(scaled, "ln(I)"), np.log(scaled.I))
    joined = [xr.concat([paths, paths], dim) for dim in ("run", "path", "case", "mu")]
    for ds in (*joined, joined[0].assign_coords(run=["a", "b"]).sel(run="b")):
        with pytest.warns(en.ModelWarning, match="one value of mu"):
            en.observe(ds, "mu*I")
    stacked = paths.stack(point=["path", "time"])
    xr.testing.assert_allclose(en.observe(stacked, "mu*I"), 0.1 * stacked.I)


def test_statistics_follow_an_ensemble_that_was_scaled_averaged_or_masked():
    ds = en.simulate(model("dI = -0.2*I*dt + 0.5*I*dB", "I", I=1), 20, 0.05, 64, 0.05)
    assert en.growth_rate(1000 * ds).value == pytest.approx(en.growth_rate(ds).value)
    assert en.time_to_level(1000 * ds, 500).value == pytest.approx(en.time_to_level(ds, 0.5).value)
    mean = ds.I.mean("path")
    assert en.growth_rate(ds.mean("path"), 0).value == pytest.approx(np.log(mean[-1].item()) / 20)
    assert np.isnan(en.time_to_level(ds.where(ds.path < 4), 0.5).value)
    histogram = en.stationary_density(ds.where(ds.I < 0.01), "I")
    assert histogram.density.sum() * np.diff(histogram.I)[0] == pytest.approx(0.998, abs=1e-3)

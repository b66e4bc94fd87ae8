import numpy as np
import pandas as pd
import pytest
import sympy as sp
from helpers import model

import epinoise as en
from epinoise.kernel import cache
from epinoise.report import Study, plots
from epinoise.report.diagram import flows, influences


def test_zhangs_transfer_diagram():
    zhang = en.load("zhang2019")
    expected = {
        (None, "S"): "Lambda",
        ("S", "L"): "(1 - p)*g",
        ("S", "I"): "p*g",
        ("L", "I"): "k*L",
        ("L", "R"): "r1*L",
        ("I", "R"): "r2*I",
        ("I", None): "(mu + d)*I",
    } | {(name, None): f"mu*{name}" for name in "SLR"}
    found = flows(zhang)
    assert set(found) == set(expected)
    assert all(
        sp.cancel(found[pair] - zhang.expression(text)) == 0 for pair, text in expected.items()
    )


@pytest.mark.parametrize("key", [*en.papers(), "cholera"])
def test_the_arrows_add_up_to_the_drift(key):
    model = en.load(key)
    for name, drift in zip(model.compartments, model.system.drift, strict=True):
        net = sum(
            rate * ((target == name) - (source == name))
            for (source, target), rate in flows(model).items()
        )
        assert sp.cancel(net - drift) == 0


@pytest.mark.parametrize("key, name, value", [("zhao2019", "h", 0.7), ("zhang2019", "sigma1", 0)])
@pytest.mark.slow
def test_a_slider_redraws_and_compiles_nothing(key, name, value):
    controls, summary, picture = en.explore(en.load(key)).children
    sliders = {slider.description: slider for slider in controls.children}
    before, compiled = picture.value, set(cache._loaded)
    sliders[name].value, sliders["beta"].value = value, 0.25
    assert f"R₀ = {en.r0(en.load(key).with_values(beta=0.25)):.4g}" in summary.value
    assert picture.value != before and set(cache._loaded) == compiled
    sliders["mu"].value = 0
    assert "no disease-free state" in summary.value


def test_a_reservoir_is_joined_by_influence():
    assert influences(en.load("cholera")) == {("B", "S", "I"), ("I", None, "B")}


def test_regimes_are_shaded_where_the_first_path_is_in_them():
    paths = en.simulate(en.load("regimes"), 100, n_paths=3)
    axes = plots.ensemble(paths, ["I"]).axes[0]
    (shading,) = (each for each in axes.collections if "regime" in each.get_label())
    (outline,) = shading.get_paths()
    shaded = [outline.contains_point((time, 0.5)) for time in paths.time.values[1:-1]]
    assert any(shaded) and shaded == (paths.regime[0, 1:-1] == 1).values.tolist()


@pytest.mark.parametrize("count", [11, 13, 25])
def test_a_long_chain_has_an_arrow_for_each_step(count):
    links = [f"dX{i}/dt = X{i - 1} - X{i}" for i in range(1, count)]
    chain = model(",".join(["dX0/dt = -X0", *links]), **{f"X{i}": 1 for i in range(count)})
    assert len(plots.flow_diagram(chain).axes[0].patches) == count - 1


def test_a_swept_point_is_drawn_against_its_own_solution():
    decay = model("dI/dt = -k*I", "I", k=1, I=1)
    paths = en.simulate(decay, 1, n_paths=2, sweep={"k": [2, 3], "I": [5]})
    line = plots.ensemble(paths.sel(k=3)).axes[0].lines[-1]
    assert line.get_ydata()[-1] == pytest.approx(5 * np.exp(-3))
    with pytest.raises(en.ModelError, match="Select one swept point"):
        plots.ensemble(paths)
    with pytest.warns(en.ModelWarning, match="was dropped"):
        plots.ensemble(paths.sel(k=3, initial_I=5, drop=True))


def test_names_that_look_alike_keep_their_own_bars():
    table = pd.DataFrame({"parameter": ["sigma1", "sigma_1"], "R0": [1.0, -3.0]})
    assert [bar.get_width() for bar in plots.elasticities(table).axes[0].patches] == [1, -3]


def test_random_cases_lie_within_their_ranges():
    ranges = {"a": (0, 2), "b": (-1, 1), "c": (-5, -2), "d": (1, 10)}
    cases = Study("zhao2019", t_end=1, dt=0.1, n_cases=200).cases(ranges)
    for name, (low, high) in ranges.items():
        assert cases[name].between(low, high).all() and np.ptp(cases[name]) > 0.8 * (high - low)


def test_a_single_path_is_the_median_one_and_panels_share_their_axis():
    decay = model("dI = -I*dt + s*I*dB", "I", s=1, I=1)
    runs = {str(s): en.simulate(decay.with_values(s=s), 5, n_paths=9) for s in (0.1, 1)}
    first, second = plots.single_paths(runs).axes[:2]
    levels = runs["1"].log_I.mean("time")
    assert np.log(second.lines[0].get_ydata()).mean() == pytest.approx(float(levels.median()))
    assert first.get_ylim() == second.get_ylim()


def test_a_long_rate_stays_between_its_boxes_and_all_labels_are_in_view():
    force = "(b1*I + b2*I^2 + b3*R*I + b4*I^3)*S/(1 + a*I)"
    equations = f"dS/dt = R - {force}, dI/dt = {force} - I, dR/dt = I - R"
    sirs = model(equations, "I", b1=1, b2=1, b3=1, b4=1, a=1, S=1, I=1, R=0)
    figure = plots.flow_diagram(sirs)
    figure.draw_without_rendering()
    frames = [text.get_bbox_patch().get_window_extent() for text in figure.axes[0].texts]
    assert any("b_{4}" in text.get_text() for text in figure.axes[0].texts)
    assert all(frame.count_overlaps(frames) == 1 for frame in frames)
    assert all(figure.bbox.contains(*corner) for frame in frames for corner in frame.corners())


def test_a_failed_claim_is_drawn_over_the_value_that_its_verdict_names():
    found = en.check(en.load("jumps"), n_cases=128)
    (failed,) = (each for each in found.values() if each.verdict == "counterexample")
    assert plots.finding(failed).axes[0].get_xlabel() in map(plots.label, failed.changed)

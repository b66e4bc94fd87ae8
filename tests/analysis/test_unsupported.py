"""A number that a run or a search cannot support is mended, or not given."""

import numpy as np
import pytest
from helpers import assert_near, model

import epinoise as en

BURSTS = "dS = (1 - 0.1*S)*dt + s*S*dB"  # its mean is 10, however heavy the tail


@pytest.mark.parametrize("noise", [0.3, 0.8])
def test_a_simulated_rate_makes_up_for_bursts_that_the_run_missed(noise):
    """S acts alike on both, so the rate is its mean plus the top eigenvalue of the rest, -2."""
    text = f"{BURSTS}, dX/dt = (S - 3)*X + Y, dY/dt = (S - 3)*Y + X"
    pair = model(text, "X Y", s=noise, S=10, X=1, Y=1)
    assert_near(en.invasion_rate(pair, n_paths=64), 8, slack=1e-3)


def test_a_log_normal_rate_on_two_compartments():
    """exp(x) acts alike on both, and has the mean exp(s²/4)."""
    text = "dx = -x*dt + 2.5*dB, dX/dt = (exp(x) - 3)*X + Y, dY/dt = (exp(x) - 3)*Y + X"
    found = en.invasion_rate(model(text, "X Y", x=0, X=1, Y=1))
    assert_near(found, np.exp(2.5**2 / 4) - 2, slack=2e-3)


def driven(driver, rate):
    starts = {"x": 0.5} | ({"y": 0} if "dy" in driver else {})
    return model(f"{driver}, dI/dt = 0.3*{rate}*I*(1 - I) - 0.2*I", "I", I=0.1, **starts)


@pytest.mark.parametrize(
    "driver, rate",
    [
        ("dx = 0.01*dB", "exp(x)"),
        ("dx = 0.3*dB", "(1 + tanh(x))"),
        ("dx/dt = y, dy = -y*dt + 0.3*dB", "exp(x)"),
        ("dx = -0.1*x/(1 + x^2)*dt + dB", "12/(1 + x^2)"),
        ("dx = -0.01*x/(1 + x^2)*dt + 0.3*dB", "exp(x)"),
    ],
)
def test_a_random_walk_has_no_invasion_rate(driver, rate):
    with pytest.raises(en.ModelError, match="no long run"):
        en.invasion_rate(driven(driver, rate))


def test_a_phase_may_wander_but_paths_that_part_for_good_are_told():
    assert_near(en.invasion_rate(driven("dx = dB", "(1 + cos(x))")), 0.1)
    with pytest.warns(en.ModelWarning, match="no one long run"):
        en.invasion_rate(driven("dx = 0.3*x*(1 - x)*dB", "x"))


def test_the_time_to_a_level_with_jumps_is_right_or_told():
    jumps = {"J": {"rate": 0.5, "compensated": False}}
    halved = en.Model("dI = 0.1*I*dB - 0.5*I*dJ", "I", initial={"I": 100}, jumps=jumps)
    with pytest.warns(en.ModelWarning, match="too far apart"):
        en.time_to_level(en.simulate(halved, 400, 0.05, 2000), 1)
    # Wald: the mean time is the mean fall of ln I, overshoot included, over its rate.
    paths = en.simulate(halved, 60, 0.05, 2000, 0.05)
    first = paths.log_I.isel(time=(paths.log_I <= 0).argmax("time"))
    wald = (np.log(100) - first.mean().item()) / (0.005 + 0.5 * np.log(2))
    assert_near(en.time_to_level(paths, 1), wald)


VACCINATED = "dS/dt = mu*(1 - p) - b*S*I - mu*S, dI/dt = b*S*I - g*I"


@pytest.mark.parametrize("start, root", [(0.9, 0.941), (0.5, 0.99999), (0.2, -0.25), (0, -3)])
def test_a_critical_value_near_the_edge_of_meaning_or_across_zero(start, root):
    found = model(VACCINATED, "I", mu=0.01, p=start, b=1, g=1 - root, S=1, I=0.1)
    assert en.critical_value(found, "p") == pytest.approx(root)


def test_a_pole_is_no_critical_value():
    with pytest.raises(en.ModelError, match="does not change sign"):
        en.critical_value(model("dI/dt = I*(1 - I)/(a - 3)", "I", a=1, I=0.1), "a")


@pytest.mark.parametrize(
    "factor", ["1 - 0.8*(t > 20)", "0.2 + 0.8*exp(-t/9)", "(t > 0)*(t < 9)", "min(1, 20/t)"]
)
def test_r0_is_that_before_a_lockdown_and_says_so(factor):
    sir = model(f"dS/dt = -b*({factor})*S*I, dI/dt = b*({factor})*S*I - g*I", "I", b=0.3, g=0.1,
                S=0.99, I=0.01)  # fmt: skip
    with pytest.warns(en.ModelWarning, match="at t = 0"):
        found = en.next_generation(sir)
    assert found.value == pytest.approx(3) == sir.evaluate(found.formula)

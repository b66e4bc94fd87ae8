"""The field's usual models, each against a value that is known."""

import numpy as np
import pytest
from helpers import assert_near, model
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import epinoise as en
from epinoise.analysis.horizon import horizon_and_step

SIS = model(
    "dI = (beta*I*(N - I) - gamma*I)*dt + sigma*I*(N - I)*dB",
    "I",
    beta=0.5,
    N=2,
    gamma=0.4,
    sigma=0.2,
    I=0.1,
)
SEIR = """
N = S + E + I + R
dS = (mu*N - beta*S*I/N - mu*S)*dt - sigma*S*I/N*dB
dE = (beta*S*I/N - (k + mu)*E)*dt + sigma*S*I/N*dB
dI = (k*E - (gamma + mu)*I)*dt
dR = (gamma*I - mu*R)*dt
"""
RATES = {"beta": 0.9, "k": 0.2, "gamma": 0.25, "mu": 4e-5}


def r0_with_formula(parsed):
    generation = en.next_generation(parsed)
    assert parsed.evaluate(generation.formula) == pytest.approx(generation.value)
    return generation.value


def test_sis_with_one_equation():
    assert r0_with_formula(SIS) == pytest.approx(2.5)
    assert [each.state["I"] for each in en.equilibria(SIS)] == pytest.approx([0, 1.2])
    assert en.invasion_rate(SIS).value == pytest.approx(0.6 - 0.08)
    paths = en.simulate(SIS, 200, 0.01, 500)
    mean = 0.52 / (0.5 - 0.08 + 0.04 * 0.6)  # from the averages of dI and of d ln I
    assert_near(en.time_average(paths, "I"), mean)


def test_seir_with_standard_incidence_in_millions():
    seir = model(SEIR, "E I", **RATES, sigma=0, S=6e7 - 100, E=0, I=100, R=0)
    r0 = 0.9 * 0.2 / (0.20004 * 0.25004)
    assert r0_with_formula(seir) == pytest.approx(r0)
    free, endemic = en.equilibria(seir)
    assert free.state == pytest.approx({"S": 6e7, "E": 0, "I": 0, "R": 0})
    assert endemic.stable and endemic.state["I"] == pytest.approx(6e7 * 4e-5 * (r0 - 1) / 0.9)
    rate = en.invasion_rate(seir)
    assert rate.method == "eigenvalue"
    assert (rate.value + 0.20004) * (rate.value + 0.25004) == pytest.approx(0.18)
    paths = en.simulate(seir, 200, 0.02, 1, 1).isel(path=0)
    np.testing.assert_allclose(paths.I, en.solve(seir, 200, 1).I, rtol=1e-3)


def test_noise_that_one_infected_compartment_takes_from_another():
    seir = model(SEIR, "E I", **RATES, sigma=1.5, S=1, E=0, I=0, R=0)
    exact = en.invasion_rate(seir)
    assert exact.method == "quadrature"
    assert_near(en.invasion_rate(seir, "simulation", t_end=1000, dt=0.01), exact.value)


def test_vector_and_host_are_two_closed_populations():
    malaria = model(
        """
        dSh/dt = -a*Sh*Iv + r*Ih
        dIh/dt = a*Sh*Iv - r*Ih
        dSv/dt = -b*Sv*Ih + g*Iv
        dIv/dt = b*Sv*Ih - g*Iv
        """,
        "Ih Iv", a=0.3, b=0.2, r=0.05, g=0.1, Sh=0.9, Ih=0.1, Sv=1.5, Iv=0.5,
    )  # fmt: skip
    assert r0_with_formula(malaria) == pytest.approx(np.sqrt(24))
    assert en.equilibria(malaria)[-1].state["Ih"] == pytest.approx(23 / (24 + 2))


def test_two_strains():
    strains = model(
        """
        dS = (1 - S - b1*S*I1 - b2*S*I2)*dt
        dI1 = (b1*S - 1)*I1*dt + s*I1*dB1
        dI2 = (b2*S - 1)*I2*dt + 0.1*I2*dB2
        """,
        "I1 I2", b1=3, b2=2, s=2, S=1, I1=0.1, I2=0.1,
    )  # fmt: skip
    assert r0_with_formula(strains) == pytest.approx(3)
    found = [(tuple(each.state.values()), each.stable) for each in en.equilibria(strains)]
    assert found == [
        ((1, 0, 0), False),
        (pytest.approx((0.5, 0, 0.5)), False),
        (pytest.approx((1 / 3, 2 / 3, 0)), True),
    ]
    rate = en.invasion_rate(strains)
    assert (rate.value, strains.evaluate(rate.formula)) == pytest.approx((0.995, 0.995))


def test_a_water_compartment():
    cholera = en.load("cholera")
    assert r0_with_formula(cholera) == pytest.approx((0.1 + 0.04 * 1e4 / 1e5 * 100) / 0.201)
    assert_near(en.invasion_rate(cholera, "simulation"), en.invasion_rate(cholera).value)


def test_seasonal_rates():
    seasonal = model(
        """
        beta(t) = b*(1 + 0.8*cos(2*pi*t/365))
        dS = (1 - S - beta(t)*S*I)*dt
        dI = (beta(t)*S - 0.2)*I*dt + s*I*dB
        """,
        "I", b=0.3, s=0.2, S=1, I=0.01,
    )  # fmt: skip
    assert_near(en.invasion_rate(seasonal), 0.08)
    assert en.invasion_rate(seasonal.with_values(s=0), dt=0.01).value == pytest.approx(
        0.1, abs=1e-5
    )


def test_a_mean_reverting_rate():
    wandering = model(
        "dS = (1 - S - exp(x)*S*I)*dt, dI = (exp(x)*S - 0.5)*I*dt, dx = -(x + 1)*dt + 0.8*dB",
        "I", "x", S=1, I=0.01, x=-2,
    )  # fmt: skip
    assert en.r0(wandering) == pytest.approx(2 / np.e)
    assert [each.state for each in en.equilibria(wandering)] == [
        pytest.approx({"S": 1, "I": 0, "x": -1})
    ]
    rate = en.invasion_rate(wandering)
    assert (rate.value, rate.method) == (pytest.approx(np.exp(-1 + 0.16) - 0.5), "quadrature")
    assert_near(en.invasion_rate(wandering, "simulation", dt=0.01), rate.value)


def test_a_random_disease_free_state_with_saturated_incidence():
    saturated = model(
        "dS = (1 - S - S*I/(1 + S))*dt + 0.9*S*dB, dI = (S/(1 + S) - 0.4)*I*dt", "I", S=1, I=1
    )
    law = stats.invgamma(1 + 2 / 0.81, scale=2 / 0.81)
    exact = integrate.quad(lambda s: law.pdf(s) * s / (1 + s), 0, np.inf)[0] - 0.4
    assert en.invasion_rate(saturated).value == pytest.approx(exact, abs=1e-8)


def test_heavy_tails():
    assert en.invasion_rate(en.load("wang2019").with_values(sigma1=2)).value == pytest.approx(
        0.8998
    )
    # S has no second moment, so the Itô term has no mean.
    wild = model("dS = (1 - S/10)*dt + 0.6*S*dB1, dI = -I*dt + S*I/20*dB2", "I", S=1, I=1)
    with pytest.raises(en.ModelError, match=r"not finite: it needs the mean of S\*\*2"):
        en.invasion_rate(wild)


def test_demographic_noise():
    births = "dI = (b - g)*I*dt + sqrt(b*I)*dB1 - sqrt(g*I)*dB2"
    with pytest.warns(en.ModelWarning, match="reached zero"):
        paths = en.simulate(model(births, "I", b=1, g=0.5, I=2), 15, 0.01, 20_000)
    assert_near(
        en.path_mean(1.0 * paths.reached_zero), np.exp(-2 * 0.5 * 2 / 1.5 / (1 - np.exp(-7.5)))
    )
    sir = model(
        """
        dS = -b*S*I*dt - s*sqrt(b*S*I)*dB1
        dI = (b*S - 1)*I*dt + s*(sqrt(b*S*I)*dB1 - sqrt(I)*dB2)
        dR = I*dt + s*sqrt(I)*dB2
        """,
        "I", b=0.002, s=1, S=997, I=3, R=0,
    )  # fmt: skip
    with pytest.warns(en.ModelWarning, match="reached zero"):
        paths = en.simulate(sir, 30, n_paths=200)
    assert abs(paths.S + paths.I + paths.R - 1000).max() < 1e-9
    assert en.r0(sir) == pytest.approx(2) and en.invasion_rate(
        sir.with_values(s=0)
    ).value == pytest.approx(1)
    with pytest.raises(en.ModelError, match="like a square root"):
        en.invasion_rate(sir)
    with pytest.raises(en.ModelError, match="at zero"):
        en.growth_rate(paths)
    (only,) = en.equilibria(sir)  # it stands for the whole family
    assert only.state == {"S": 1000, "I": 0, "R": 0} and not only.stable


def test_a_continuum_of_equilibria_and_the_horizon():
    sir = model(
        "dS/dt = -b*S*I/N, dI/dt = b*S*I/N - I/5, dR/dt = I/5", "I", b=0.4, N=1e4, S=9995, I=5, R=0
    )
    assert [each.state for each in en.equilibria(sir)] == [{"S": 1e4, "I": 0, "R": 0}]
    assert horizon_and_step(sir) == (200, 0.2)
    # Just past the threshold, noise ends the epidemic slowly, whatever the other rates are.
    assert horizon_and_step(SIS.with_values(sigma=0.6))[0] >= 20 / 0.12


def test_logistic_hosts_and_imported_cases():
    logistic = model("dS = (S*(1 - S/K) - S*I)*dt, dI = (S - 2)*I*dt", "I", K=5, S=1, I=1)
    assert en.r0(logistic) == pytest.approx(2.5)
    states = sorted(tuple(each.state.values()) for each in en.equilibria(logistic))
    assert states == [(0, 0), pytest.approx((2, 0.6)), pytest.approx((5, 0))]
    imported = model("dI = (a + I*(1 - I) - 2*I)*dt", "I", a=2, I=0)
    assert [each.state["I"] for each in en.equilibria(imported)] == pytest.approx([1])
    with pytest.raises(en.ModelError, match="no disease-free state"):
        en.invasion_rate(imported)
    with pytest.raises(en.ModelError, match="does not settle"):
        en.r0(model("dS = (1 - S*I)*dt, dI = (S - 1)*I*dt", "I", S=1, I=1))
    with pytest.raises(en.ModelError, match="who is infected"):
        en.r0(model("dX = -X*dt", X=1))


@given(st.floats(4.001, 1e4), st.floats(-3, 8))
@settings(max_examples=40)
def test_both_endemic_states_of_a_bistable_model_are_found(beta, decades):
    size = 10**decades
    bistable = model(
        "dS = (N - S - b*S*I^2/N^2)*dt, dI = (b*S*I^2/N^2 - I)*dt", "I", b=beta, N=size, S=size, I=0
    )
    found = en.equilibria(bistable)
    roots = (1 + np.array([-1, 1]) * np.sqrt(1 - 4 / beta)) / 2
    assert [each.state["I"] / size for each in found] == pytest.approx([0, *roots])
    assert [each.stable for each in found] == [True, False, True]
    assert en.invasion_rate(bistable).value == -1


@pytest.mark.parametrize("excess", [-1e-6, 0, 1e-6])
def test_equilibria_at_the_threshold(excess):
    found = en.equilibria(SIS.with_values(gamma=1 - excess))
    assert [each.state["I"] for each in found] == pytest.approx(
        [0, 2 * excess][: 1 + (excess > 0)], rel=1e-6
    )


def test_new_infections_can_be_named():
    text, values = "dI = (b*I + v*I - g*I)*dt", {"b": 2, "v": 0.5, "g": 1}
    with pytest.raises(en.ModelError, match="new_infections"):
        en.r0(en.Model(text, ["I"], values, {"I": 1}))
    for named, r0 in (("b*I", 4), ("(b + v)*I", 2.5)):
        assert en.r0(
            en.Model(text, ["I"], values, {"I": 1}, new_infections={"I": named})
        ) == pytest.approx(r0)


@pytest.mark.slow
def test_thirty_compartments():
    groups = range(10)
    lines = ["force = beta*(" + " + ".join(f"I{i}" for i in groups) + ")/N"]
    lines.append("N = " + " + ".join(f"S{i} + I{i} + R{i}" for i in groups))
    for i in groups:
        lines += [
            f"dS{i} = (0.1 - force*S{i} - 0.1*S{i})*dt",
            f"dI{i} = (force*S{i} - (0.1 + {i + 1}/10)*I{i})*dt + 0.1*I{i}*dB{i}",
            f"dR{i} = ({i + 1}/10*I{i} - 0.1*R{i})*dt",
        ]
    start = {
        f"{kind}{i}": value
        for i in groups
        for kind, value in zip("SIR", (0.9, 0.1, 0), strict=True)
    }
    large = en.Model("\n".join(lines), [f"I{i}" for i in groups], {"beta": 1}, start)
    assert en.next_generation(large).value == pytest.approx(np.mean(1 / (0.2 + np.arange(10) / 10)))
    _, endemic = en.equilibria(large)
    assert endemic.state["I3"] == pytest.approx(float(en.solve(large, 500).I3[-1]))
    rare = large.with_values({f"S{i}": 1 for i in groups} | {f"I{i}": 1e-100 for i in groups})
    rate, measured = en.invasion_rate(large), en.growth_rate(en.simulate(rare, 200, n_paths=64))
    assert rate.method == "simulation"
    assert_near(measured, rate.value, slack=4 * rate.stderr)


def test_algebra_that_would_explode_is_not_attempted():
    product = "*".join(f"(1 + a{n}*I)" for n in range(30))
    knot = model(
        f"dS = (1 - S - S*I)*dt, dI = (2*S*I*{product}/(1 + S + I)^90 - I)*dt",
        "I",
        S=1,
        I=0.1,
        **{f"a{n}": 0.01 for n in range(30)},
    )
    assert en.next_generation(knot).value == pytest.approx(2.0**-89)
    assert en.invasion_rate(knot).formula is not None
    assert en.simulate(knot, 1, n_paths=1).I[0, -1] == pytest.approx(0.1 / np.e)

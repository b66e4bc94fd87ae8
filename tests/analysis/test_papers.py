"""The five papers, against values from separate programs."""

import numpy as np
import pytest
import sympy as sp
from helpers import assert_near
from scipy.special import kve

import epinoise as en
from epinoise.analysis.quadrature import planar_exponent


def paper(name, **values):
    key, _, scenario = name.partition(" ")
    return (en.load(key).scenario(scenario) if scenario else en.load(key)).with_values(values)


@pytest.mark.parametrize(
    "name, r0, formula",
    [
        ("zhao2019 fig1", 4 / 3, "Lambda*beta/(mu*(mu + gamma + epsilon))"),
        ("zhou2014 fig1a", 0.8, "beta*b/(d*(d + eta + mu))"),
        ("wang2019", 2.5, "lambda*beta/(mu*(mu + gamma1 + gamma2 + alpha))"),
        ("zhang2019", 1.75, "beta*Lambda/mu*(k + p*(mu + r1))/((mu + k + r1)*(mu + d + r2))"),
        ("elkoufi2018", 0.990676, "beta/(p*d + r)/((b + gamma)/(b*(1 - m) + gamma) + alpha1)"),
    ],
)
def test_r0(name, r0, formula):
    assert en.r0(paper(name)) == pytest.approx(r0, abs=1e-6)
    assert sp.cancel(en.next_generation(paper(name)).formula - paper(name).expression(formula)) == 0


@pytest.mark.parametrize(
    "name, values, state",
    [
        ("zhao2019", {}, (1.089941, 0.202235, 0.303353)),
        ("zhou2014 fig2a", {}, (4.542847, 0.272927, 0.081878)),
        ("elkoufi2018", {"beta": 0.9}, (0.572758, 0.181204, 0.246038)),
        ("wang2019", {}, (3.5, 0.75, 0.375)),
        ("zhang2019", {}, (7.142857, 0.571429, 0.5, 1.285714)),
    ],
)
def test_equilibria(name, values, state):
    free, endemic = en.equilibria(paper(name, **values))
    assert (free.endemic, free.stable, endemic.endemic, endemic.stable) == (
        False,
        False,
        True,
        True,
    )
    assert tuple(endemic.state.values()) == pytest.approx(state, abs=1e-6)


@pytest.mark.parametrize("alpha, infected", [(0, 0.75), (0.1, 0.700877), (10, 0.228388)])
def test_zhangs_figure_2(alpha, infected):
    assert en.equilibria(paper("zhang2019", alpha=alpha))[-1].state["I"] == pytest.approx(
        infected, abs=1e-6
    )


@pytest.mark.parametrize(
    "name, values, rate, method",
    [
        ("zhao2019 fig1", {}, -0.12, "formula"),
        ("zhao2019 fig2_right", {}, -0.38, "formula"),
        ("zhou2014 fig3_text", {}, 0.18, "formula"),
        ("zhou2014 fig3", {}, -1.32, "formula"),
        ("elkoufi2018 fig1", {}, -0.099106, "formula"),
        ("elkoufi2018 fig2", {}, -0.007903, "formula"),
        ("wang2019", {"sigma2": 1.5}, -0.225, "quadrature"),
        ("wang2019", {"sigma1": 0.3, "sigma2": 1.5}, -0.225, "quadrature"),
        ("zhang2019", {"sigma1": 0, "sigma2": 0.1, "sigma3": 0.1}, 0.166739, "quadrature"),
        ("zhang2019", {"sigma1": 0, "sigma2": 0.5, "sigma3": 0.5}, 0.098600, "quadrature"),
        ("zhang2019", {"sigma1": 0, "sigma2": 1, "sigma3": 1}, -0.132060, "quadrature"),
        ("zhang2019", {"sigma1": 0, "sigma2": 1.5, "sigma3": 1.5}, -0.548023, "quadrature"),
    ],
)
def test_invasion_rates_and_their_methods_agree(name, values, rate, method):
    exact = en.invasion_rate(paper(name, **values))
    assert (exact.value, exact.stderr, exact.method) == (pytest.approx(rate, abs=1e-6), 0, method)
    simulated = en.invasion_rate(paper(name, **values), "simulation", t_end=1000, dt=0.02)
    assert simulated.method == "simulation" and simulated.stderr > 0
    assert_near(simulated, rate)


def test_the_rate_is_shown_as_a_formula():
    zhao = paper("zhao2019")
    expected = zhao.expression("beta*Lambda/mu - mu - gamma - epsilon - (sigma*Lambda/mu)^2/2")
    assert sp.expand(en.invasion_rate(zhao).formula - expected) == 0
    assert r"\sigma" in en.invasion_rate(zhao)._repr_markdown_()


@pytest.mark.parametrize("sigma2, sigma3", [(0.02, 0), (0, 0.3), (3, 0.5), (6, 6)])
def test_the_quadrature_on_the_circle_against_bessel_functions(sigma2, sigma3):
    spread = (sigma2**2 + sigma3**2) / 2
    own = 0.3 - 0.4 - sigma3**2 / 2
    order, root = (-0.35 - sigma2**2 / 2 - own) / spread, np.sqrt(0.7 * 0.2)
    exact = own + root * kve(order + 1, 2 * root / spread) / kve(order, 2 * root / spread)
    found = en.invasion_rate(paper("zhang2019", sigma1=0, sigma2=sigma2, sigma3=sigma3))
    assert found.value == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize("coupling", [1e-3, 1e-4])
@pytest.mark.parametrize("gap", [-0.4, 0.0, 1.0])
def test_weakly_coupled_compartments_against_the_law_of_their_ratio(coupling, gap):
    growth = np.array([[0.1, coupling], [coupling, 0.1 - gap]])
    noises = np.array([np.diag([1.0, 0.0]), np.diag([-0.2, 0.3])])
    first, second, variance = 0.1 - 1.04 / 2, 0.1 - gap - 0.09 / 2, 1.25
    z = np.linspace(-20, 20, 4001)  # the logarithm of the ratio
    density = np.exp(2 * ((second - first) * z - 2 * coupling * np.cosh(z)) / variance)
    expected = first + coupling * np.average(np.exp(z), weights=density)
    assert planar_exponent(growth, noises) == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("sigma", [1e-12, 5e-7, 1e-5, 2e-3, 3e-3, 5e-3])
def test_weak_noise_on_the_way_into_a_latent_class(sigma):
    """Noise lowers the top eigenvalue by σ²(∂λ/∂β)²/2, on both sides of where the series starts."""
    growth = np.array([[-0.25, 0.6], [0.25, -0.2]])
    root = np.sqrt(0.05**2 + 4 * 0.6 * 0.25)
    expected = (root - 0.45) / 2 - (sigma * 0.25 / root) ** 2 / 2
    found = planar_exponent(growth, np.array([[[0, sigma], [0, 0]]]))
    assert found == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("gap", [1e-8, 1e-6, 1e-4])
def test_strong_noise_that_is_nearly_common(gap):
    growth = np.array([[-0.3, 0.01], [0.01, -0.3]])
    found = planar_exponent(growth, np.array([np.diag([3 - gap, 3 + gap])]))
    assert found == pytest.approx(-0.3 + np.hypot(0.01, 3 * gap) - 4.5, abs=gap**2 + 1e-12)


def test_critical_values():
    assert en.critical_value(paper("wang2019"), "sigma2") == pytest.approx(np.sqrt(1.8))
    assert en.critical_value(paper("zhao2019", sigma=0), "σ") == pytest.approx(np.sqrt(0.3))
    assert en.critical_value(paper("zhao2019"), "beta", (0, 1)) == pytest.approx(0.31)
    zhang = paper("zhang2019", sigma1=0)
    assert en.critical_value(zhang, ["sigma2", "sigma3"]) == pytest.approx(0.761050, abs=1e-6)
    with pytest.raises(en.ModelError, match="does not change sign"):
        en.critical_value(paper("zhou2014 fig1a"), "sigma")
    with pytest.raises(en.ModelError, match="Did you mean"):
        en.critical_value(zhang, "sigam2")


def test_the_delay_system_starts_to_oscillate_where_it_should():
    zhao = paper("zhao2019", Lambda=2, alpha=4, h=4, sigma=0)
    equations = zhao.equations.replace("S*I/(1 + alpha*I^h)", "S*I(t-tau)/(1 + alpha*I(t-tau)^h)")
    delayed = en.Model(equations, ["I"], {**zhao.parameters, "tau": 1.318819}, zhao.initial)
    endemic = en.equilibria(delayed)[-1]
    assert tuple(endemic.state.values()) == pytest.approx((13.962344, 1.341701, 2.012552), abs=1e-6)
    assert endemic.eigenvalues[0] == pytest.approx(1.507379j, abs=2e-6)
    assert [en.equilibria(delayed.with_values(tau=tau))[-1].stable for tau in (0, 1.3, 1.33)] == [
        True,
        True,
        False,
    ]
    late = delayed.with_values(tau=2)
    for result in (en.solve(late, 150, 0.02), en.simulate(late, 150, 0.01, 1, 0.02)):
        swing = result.I.sel(time=slice(130, None))
        assert (float(swing.min()), float(swing.max())) == pytest.approx((0.72, 2.83), abs=0.005)
    rate = en.invasion_rate(late, dt=0.002).value
    assert rate == pytest.approx(12 * np.exp(-2 * rate) - 0.6, abs=1e-4)

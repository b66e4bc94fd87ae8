"""Every tool on the standard models: the known values, under any spelling, and no warning."""

import numpy as np
import pytest
import rewriting
from hypothesis import given, settings
from hypothesis import strategies as st
from standard import CASES

import epinoise as en

EACH = pytest.mark.parametrize("name", CASES)


def assert_answers(case, model, names=None, time=1, size=1):
    if case.r0 is not None:
        assert en.r0(model) == pytest.approx(case.r0, rel=1e-7)
    rate = en.invasion_rate(model)
    assert (rate.value / time, rate.stderr) == (pytest.approx(case.rate, rel=1e-6), 0)
    if case.endemic is not None:
        found = [each.state for each in en.equilibria(model) if each.endemic]
        found = [
            {x: state[(names or {}).get(x, x)] / size for x in case.endemic} for state in found
        ]
        assert found == ([pytest.approx(case.endemic, rel=1e-6)] if case.endemic else [])


def without_noise(model):
    rows = model.system.equations.items()
    return rewriting.rebuilt(model, {x: (row[0], *[0] * len(row[1:])) for x, row in rows})


@EACH
def test_known_values(name):
    case = CASES[name]
    assert_answers(case, case.model)
    if case.r0 is not None and (formula := en.next_generation(case.model).formula) is not None:
        state = {
            f"{x}^0": value for x, value in en.next_generation(case.model).disease_free.items()
        }
        assert case.model.evaluate(formula, state) == pytest.approx(case.r0)


@EACH
@pytest.mark.parametrize("respelled", [rewriting.multiplied_out, rewriting.factored])
def test_brackets_change_nothing(name, respelled):
    assert_answers(CASES[name], respelled(CASES[name].model, None))


@given(
    st.sampled_from(list(CASES)),
    st.lists(st.sampled_from(rewriting.RESPELLINGS), max_size=3, unique=True),
    st.sampled_from([1, 365, 1 / 86400]),
    st.sampled_from([1, 1e7, 1e-3]),
    st.randoms(use_true_random=False),
)
@settings(max_examples=70)
def test_no_rewriting_changes_an_answer(name, respellings, time, size, random):
    model = rewriting.rescaled(CASES[name].model, time, size)
    for respelled in respellings:
        model = respelled(model, random)
    model, names = rewriting.renamed(model, random)
    assert_answers(CASES[name], model, names, time, size)


@given(
    st.sampled_from([name for name in CASES if CASES[name].r0]), st.randoms(use_true_random=False)
)
@settings(max_examples=100)
def test_r0_is_above_one_exactly_when_the_noise_free_rate_is_positive(name, random):
    model = without_noise(CASES[name].model)
    rates = [x for x in model.parameters if x[0] in "bgk"]
    model = model.with_values({x: model.parameters[x] * 5 ** random.uniform(-1, 1) for x in rates})
    r0, rate = en.r0(model), en.invasion_rate(model).value
    assert np.sign(round(r0 - 1, 9)) == np.sign(round(rate, 9))


@pytest.mark.parametrize(
    "name",
    ["Gray's SIS", "closed cholera", "within a host", "seasonal SEIR", "log-normal rate",
     "mean-reverting rate", "growing population", "limited treatment"],
)  # fmt: skip
def test_the_rate_is_the_slope_of_a_rare_infection(name):
    case = CASES[name]
    start = en.disease_free_state(case.model) if name != "growing population" else {}
    rare = case.model.with_values(start | dict.fromkeys(case.model.infected, 1e-280))
    slope = en.growth_rate(en.simulate(rare, 300, n_paths=64, save_every=30), burn_in=120)
    assert slope.value == pytest.approx(case.rate, rel=1e-3, abs=4 * slope.stderr)


@pytest.mark.parametrize(
    "name",
    ["closed cholera", "within a host", "seasonal SEIR", "fixed immunity", "Poisson contacts"],
)
def test_solve_is_simulate_without_noise(name):
    model = CASES[name].model
    solution, paths = en.solve(model, 200, 1), en.simulate(model, 200, n_paths=1, save_every=1)
    for x in model.compartments:
        np.testing.assert_allclose(paths[x][0], solution[x], rtol=2e-3)

"""One case and a batch of cases mean the same state of rest."""

import numpy as np
import pandas as pd
import pytest
from helpers import model

import epinoise as en
from epinoise.claims.cases import Cases
from epinoise.claims.family import Family
from epinoise.symbolic.errors import collected


def test_a_batch_shares_the_infected_among_their_sources_as_one_case_does():
    two = model(
        "dS/dt = -b*S*I, dV/dt = -c*V*I, dI/dt = b*S*I + c*V*I - g*I",
        "I", b=1, c=0.25, g=0.5, S=0.4, V=0.4, I=0.2,
    )  # fmt: skip
    cases = Cases(Family(two), pd.DataFrame({"c": [0.25, 1.0]}))
    np.testing.assert_allclose(cases.free.states, [[0.56, 0.44, 0], [0.5, 0.5, 0]])
    assert cases.r0 == pytest.approx([1.34, 2])
    assert cases.one_by_one().r0 == pytest.approx([1.34, 2])


def test_a_population_that_grows_linearly_is_not_at_rest():
    growing = model("dS/dt = a - S*I, dI/dt = (S - 1)*I", "I", a=1, S=1, I=1)
    cases = Cases(Family(growing), pd.DataFrame({"a": [0.5, 2.0]}))
    assert np.isnan(cases.free.top).all()
    np.testing.assert_allclose(cases.endemic.states, [[1, 0.5], [1, 2]])


def test_a_growing_population_has_no_equilibrium():
    """It grows at the rate 0.1. A rare infection does not feel that, and S² underflows near 0."""
    growing = model(
        "dS/dt = (0.1*S^2 + 0.2*I^2 - 0.5*S*I)/(S + I), dI/dt = (0.7*S*I - 0.1*I^2)/(S + I)",
        "I", S=90, I=5,
    )  # fmt: skip
    with collected():
        assert en.equilibria(growing) == []
    with pytest.raises(en.ModelError, match="grows without bound"):
        en.disease_free_state(growing)
    assert en.invasion_rate(growing).value == pytest.approx(0.7)


@pytest.mark.parametrize("fast", [1e6, 1e10])
def test_a_slowly_closing_spiral_ends_at_its_focus(fast):
    predators = model(
        "dx/dt = x*(1 - x/1000) - y*S, dy/dt = r*(x - y), dS/dt = (x - 0.4 - I)*S,"
        "dI/dt = (S - 2)*I", "I", r=fast, x=1, y=1, S=1, I=0.1,
    )  # fmt: skip
    found = en.disease_free_state(predators)
    assert found == pytest.approx({"x": 0.4, "y": 0.4, "S": 0.9996, "I": 0}, rel=1e-12)


def test_a_disease_free_table_that_is_no_equilibrium_is_told():
    def with_table(value):
        text = "dS/dt = 1 - 3*S - S*I, dI/dt = S*I - I"
        return en.Model(text, ["I"], {}, {"S": 1, "I": 0.1}, disease_free={"S": value})

    assert en.r0(with_table("0.33333333")) == pytest.approx(1 / 3)
    with pytest.warns(en.ModelWarning, match="table is no equilibrium"):
        en.r0(with_table("0.3333"))

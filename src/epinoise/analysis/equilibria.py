"""The equilibria of the noise-free model, and their stability.

The disease-free state comes from `disease_free`, and the others from the search in `newton`. This
file chooses the starts of that search, keeps one of each root that it finds, and fills in the
counters, such as a tally of all cases, which the search leaves out because they need not rest.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from epinoise.analysis.disease_free import resting_free_state
from epinoise.analysis.linearisation import (
    UnlistedInfected,
    at,
    require_autonomous,
    require_infected,
)
from epinoise.analysis.newton import MANY_STATES, NewtonSearch
from epinoise.analysis.reproduction import r0
from epinoise.analysis.steady_states import imbalance
from epinoise.flows.structure import structure
from epinoise.model.model import Model
from epinoise.ode.averaging import noise_free
from epinoise.ode.blas import one_thread
from epinoise.ode.progress import shows_wait
from epinoise.ode.rates import sup_norm
from epinoise.symbolic.errors import ModelError, collected, warn

_SAME = 1e-6  # two roots are one if each compartment agrees to this share
_ZERO_EIGENVALUE = 1e-11  # times the largest one that any equilibrium has shown so far


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A state at which the noise-free model rests, as `equilibria` returns it.

    Attributes
    ----------
    state : dict of str to float
        The value of every compartment.
    eigenvalues : ndarray of complex
        Those of the Jacobian, rightmost first, without the zero of each conserved total. With
        delays they are the rightmost roots of the characteristic equation.
    stable : bool
        Whether all eigenvalues have a negative real part.
    endemic : bool
        Whether any infected compartment is above zero.
    counters : tuple of str
        The compartments that go on accumulating here, such as a tally of all cases. In `state`
        they have their initial values.
    """

    state: dict[str, float]
    eigenvalues: np.ndarray
    stable: bool
    endemic: bool
    counters: tuple[str, ...] = ()


@shows_wait
def equilibria(model: Model) -> list[Equilibrium]:
    """Find the equilibria of the noise-free model at which no compartment is negative.

    Newton's method runs from some hundreds of starts. That is a search, and no proof that none is
    missed. Conserved totals keep their initial values. Of a continuum of equilibria, as in a
    closed SIR model, one member stands for all, and it is not called stable.

    Parameters
    ----------
    model : Model
        It must say which compartments are infected, and must not depend on time.

    Returns
    -------
    list of Equilibrium
        The disease-free ones first, and then the endemic ones by rising prevalence.

    Warns
    -----
    ModelWarning
        If R0 is above 1 and nothing endemic is found, unless every outbreak must burn out.

    Examples
    --------
    >>> sis = en.Model("dI/dt = b*I*(1 - I) - g*I", ["I"], {"b": 0.5, "g": 0.2}, {"I": 0.1})
    >>> [(round(each.state["I"], 6), each.stable) for each in en.equilibria(sis)]
    [(0.0, False), (0.6, True)]
    """
    model = noise_free(model, "Each equilibrium")
    with one_thread(model.system):
        return equilibria_of_drift(model)


def equilibria_of_drift(model: Model) -> list[Equilibrium]:
    """Find the `equilibria` of the model's drift as it stands."""
    require_infected(model)
    system = model.system.without_counters
    require_autonomous(system, "equilibria")
    free = {}
    try:
        free = resting_free_state(model)
    except UnlistedInfected as error:
        warn(str(error))
    except ModelError:
        pass  # the search may still find equilibria
    values = at(model, {})
    start = system.point(at(model, free))  # without a disease-free state, the initial one
    search = NewtonSearch(system, values, np.r_[system.point(values), start])
    points = [start] * bool(free) + search.roots(search.random_starts())
    if is_large := len(start) > MANY_STATES:
        points += search.roots(np.r_[search.outbreak_starts(start), search.even_starts(start)])

    def is_all_free() -> bool:
        return not any(point[system.is_infected].any() for point in points)

    if is_all_free() and (value := _r0(model)) > 1 + 1e-6:
        if not is_large:
            points += search.roots(search.outbreak_starts(start))
        if is_all_free() and not burns_out(model):
            warn(
                f"R0 = {value:.4g} is above 1, but no endemic equilibrium was found. The "
                "population may grow or die out with the disease, or the search missed one. "
                "Look at solve."
            )
    found = [_with_counters(model, each) for each in _distinct(search, points)]
    if free:
        found[0] = replace(found[0], state=free)
    return sorted(found, key=lambda each: sum(map(each.state.__getitem__, model.infected)))


def _r0(model: Model) -> float:
    """Give R0 without its warnings, or 0 if the model has none."""
    with suppress(ModelError), collected():
        return r0(model)
    return 0.0


def burns_out(model: Model) -> bool:
    """Tell whether the infected drain a stock that nothing refills, as in a closed SIR model."""
    return structure(model.system, model.values).burns_out(model.values)


def _distinct(search: NewtonSearch, points: list[np.ndarray]) -> Iterator[Equilibrium]:
    """Yield each root once, with its stability. Of a continuum, the first stands for all."""
    kept: list[np.ndarray] = []
    seen: list[np.ndarray] = []
    margin = 0.0  # below which an eigenvalue counts as zero
    for point in points:
        if seen and (np.abs(seen - point) <= _SAME * np.abs(point)).all(axis=1).any():
            continue
        seen.append(point)
        eigenvalues = search.eigenvalues(point)
        margin = max(margin, _ZERO_EIGENVALUE * sup_norm(eigenvalues))
        endemic = bool(point[search.system.is_infected].any())
        # A zero eigenvalue shows a continuum. We have a member of it already if an earlier root
        # has the same compartments empty, or if this one is disease-free and not the first.
        is_second_free = kept and not endemic
        is_alike = any(((point != 0) == (other != 0)).all() for other in kept)
        if (np.abs(eigenvalues) <= margin).any() and (is_alike or is_second_free):
            continue
        # Along a conserved total that eigenvalue is left out, so we try a point in between. It
        # is not the midpoint, which symmetry might make a third equilibrium.
        if is_second_free and not search.imbalance(0.37 * kept[0] + 0.63 * point).any():
            continue
        kept.append(point)
        state = dict(zip(map(str, search.system.states), point.tolist(), strict=True))
        yield Equilibrium(state, eigenvalues, bool((eigenvalues.real < -margin).all()), endemic)


def _with_counters(model: Model, found: Equilibrium) -> Equilibrium:
    """Add the counters to an equilibrium of the other states.

    One that still grows keeps its initial value. One that stands still, as R does at the end of
    a closed SIR epidemic, gets what the conserved totals leave for it.
    """
    system = model.system
    values = at(model, found.state)
    counters = [x for x in system.states if x in system.counters]
    growing = [x for x in counters if imbalance(system.equations[x][:1], values).any()]
    if still := [x for x in counters if x not in growing]:
        resting = system.restricted(set(system.states).difference(growing))
        search = NewtonSearch(resting, at(model, {}), system.point(values))
        excess = search.excess(resting.point(values))
        changes = np.linalg.lstsq(search.laws[resting.mask(still)].T, -excess, rcond=1e-9)[0]
        changes[np.abs(changes) < 1e-10 * search.size] = 0
        values |= {x: values[x] + change for x, change in zip(still, changes, strict=True)}
    state = {x.name: float(values[x]) for x in system.states}
    return replace(found, state=state, counters=tuple(map(str, growing)))

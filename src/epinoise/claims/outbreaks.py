"""What the equilibria and the invasion rate of each case foretell of an outbreak.

That says where a run of the full model should start, how long it must be, and what a run cannot
be trusted to show.
"""

import numpy as np

from epinoise.claims.cases import Cases
from epinoise.symbolic.system import evaluate

# The length of a run, in units of the time in which the model forgets its start. Longer runs
# would leave less of the start in an average, and more cases undecided for their cost.
MIXING_TIMES = 16  # from an equilibrium
_MIXING_TIMES_FROM_AFAR = 60


def _noise_at(cases: Cases, states: np.ndarray) -> np.ndarray:
    """Sum the sizes of all noise coefficients, at states that are given as (case, state)."""
    noises = [g for row in cases.system.diffusion for g in row]
    return np.abs(evaluate(noises, cases.at(states))).sum(axis=0)


def is_noisy(cases: Cases) -> np.ndarray:
    """Tell which cases are random at all, by their noise where no compartment is empty."""
    inside = cases.initial + 0.1 * cases.family.size
    return (_noise_at(cases, inside) != 0) | bool(cases.system.regimes)


def subthreshold_prevalence(cases: Cases) -> np.ndarray:
    """Find the prevalence at a stable endemic state that a rare infection does not lead to.

    A backward bifurcation has such a state. The result is 0 where there is none. It is unknown,
    NaN, where noise acts on that state, since the epidemic may then end later than any run.
    """
    has_regimes = bool(cases.system.regimes)
    cases = cases.without_seasons  # a lead, which only a run of the model itself confirms
    is_stable = cases.endemic.top < 0
    is_there = is_stable & ~(cases.plain_rate > -1e-6 * cases.speed)
    prevalence = cases.endemic.states[:, cases.is_infected].sum(axis=1)
    noise = _noise_at(cases, cases.endemic.states)
    # Noise that vanishes at an endemic state may end a rare infection, and spare that state.
    vanishes = noise < 1e-7 * cases.family.size * np.sqrt(cases.speed)
    is_spared = vanishes & is_stable & (cases.log_variance > 1e-3 * cases.speed)
    is_unknown = np.where(is_there, (noise != 0) | has_regimes, is_spared)
    return np.select([is_unknown, is_there], [np.nan, prevalence], 0)


def long_run_growth(if_it_gets_rare: np.ndarray, prevalence: np.ndarray) -> np.ndarray:
    """Correct a growth rate for the `prevalence` at a subthreshold endemic state.

    An outbreak that stays in one has the rate 0. Where it may or may not stay, the rate is unknown.
    """
    return np.select([prevalence == 0, prevalence > 0], [if_it_gets_rare, 0], np.nan)


def _cautious_rate(cases: Cases) -> np.ndarray:
    """Give the invasion rate where it is cheap, and elsewhere a guess that errs toward 0.

    The guess is the rate without noise. If that is positive, half the variance of the logarithm is
    taken off, down to 0 at most.
    """
    family = cases.family
    if family.formula is not None or (cases.system.has_events and family.exact_rate):
        return cases.invasion
    plain = cases.plain_rate
    return np.where(plain > 0, np.maximum(plain - cases.log_variance / 2, 0), plain)


def fates(cases: Cases) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give three masks: where an infection must last, where it must end, and where it surely dies.

    A run that shows the opposite of one of the first two has not mixed.
    """
    rate = _cautious_rate(cases)
    # Rare surges of heavy-tailed hosts may sustain what every run sees die out.
    must_last = (cases.host_variance > 1) & (rate > 0)
    # Noise ends an endemic state that a rare infection does not lead to, but when?
    must_end = (rate < 0) & (cases.endemic.top < 0)
    must_end &= is_noisy(cases) & ~(subthreshold_prevalence(cases) > 0)
    return must_last, must_end, (rate < 0) & (cases.family.formula is not None)


def starts(cases: Cases, watched: set) -> tuple[np.ndarray, np.ndarray]:
    """Choose where the full model starts, as (case, state), and say how fast it forgets that.

    A run starts at the equilibrium where it is expected to end, which saves the way there. It
    starts from the model's initial state if the claim is about that, or if the equilibrium is in
    doubt; the rate is then scaled down, for a longer run. A rate of 0 means that no run will do.
    `watched` are the compartments whose growth is measured.
    """
    family, endemic = cases.family, cases.endemic
    rate, prevalence = _cautious_rate(cases), subthreshold_prevalence(cases)
    dies = (rate < 0) & (prevalence == 0)
    is_endemic = np.isfinite(endemic.top) & ~dies
    mixing = np.where(is_endemic, endemic.slowest, cases.free.slowest)
    if family.rate_decides:
        # Near the threshold, the logarithm of the infected wanders far before it comes back.
        wandering = np.fmin(np.abs(rate), rate**2 / cases.log_variance)
        mixing = np.where(dies & (not family.has_own_starts), mixing, np.fmin(mixing, wandering))
    else:
        # Without an equilibrium to tell, the slowest rate is guessed from the fastest.
        mixing = np.where(np.isfinite(mixing), mixing, cases.speed / 20)
        mixing = np.minimum(mixing, cases.slowest_leak)
    afar = mixing * MIXING_TIMES / _MIXING_TIMES_FROM_AFAR
    if family.has_own_starts or not family.rate_decides:
        return cases.initial, afar
    if cases.system.depends_on_time:
        stays = prevalence[:, None] > 0
        return np.where(stays, cases.without_seasons.endemic.states, cases.initial), afar
    # A run would stay at an unstable state, and never bring back a strain that is 0 there.
    lacks = (endemic.states[:, cases.system.mask(watched)] == 0).any(axis=1)
    is_far = is_endemic & (lacks | (endemic.top > 0) | bool(cases.system.delays))
    return (
        np.select(
            [is_far[:, None], is_endemic[:, None]], [cases.initial, endemic.states], cases.rare
        ),
        np.select([is_far, is_endemic | dies], [afar, mixing], 0),
    )

"""Long-run quantities of many cases, simulated in one sweep of the kernel.

The cases of a claim may differ in speed by orders of magnitude, and a sweep has one grid. So time
is rescaled case by case: a step of the kernel has length 1, and stands for a *pace* of the model's
time that each case sets by its own fastest rate.

Each quantity comes as samples, one for each half of the settled run, case and path, so that
`evidence` can compare the halves. A sample is NaN where the run says nothing of the long run. That
leaves the case undecided, which is far better than calling a true theorem false.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import lru_cache
from operator import mul

import numpy as np
import sympy as sp

from epinoise.analysis.growth_runs import (
    PARTS,
    Paths,
    in_shares,
    log_total,
    run_paths,
)
from epinoise.analysis.linearisation import linearised, relevant, with_equations
from epinoise.claims.cases import RARE, Cases
from epinoise.claims.mixing import changes_by_half, in_a_trough, is_invading
from epinoise.claims.outbreaks import fates
from epinoise.claims.quantities import QUANTITIES, values_of
from epinoise.engine.grid import TimeGrid
from epinoise.flows.roles import Group, totals
from epinoise.kernel.schemes import scheme_named
from epinoise.language.notation import Statistic
from epinoise.ode.rates import imposed_rates, slow_events
from epinoise.ode.troughs import self_sustaining
from epinoise.symbolic.system import TIME, SymbolValues, System, evaluate, symbol
from epinoise.symbolic.walks import substitution

_PACE = symbol("the pace")  # the model's time that one step of the kernel takes
_LOG = symbol("the logarithm")  # of the total of the infected, where they are run as shares
_MAX_VALUES = 8_000_000  # saved in one sweep, which is 64 MB; more cases are run in batches
_EULER_RANGE = 500  # of a logarithm. Euler's scheme does not rescale, and a float ends near e^±709
_VAST_FALL = -1e6  # of a logarithm; it stands for -inf, so that means and errors stay finite
# Shares of the population, below which an infection has faded or is rare, and above which it lasts.
_FADED, _SCARCE, _PRESENT = 1e-10, 1e-3, 1e-4

Samples = dict[sp.Symbol, np.ndarray]  # each as (half of the run, case, path)


@dataclass(frozen=True)
class Effort:
    """The size of a run, in units that suit every case."""

    steps: int
    n_paths: int  # of each case
    seed: int
    step: float  # dt times the case's fastest rate
    scheme: str = "positive"


@lru_cache(maxsize=32)
def _paced(system: System, followed: frozenset[sp.Symbol]) -> System:
    """Rescale time by the pace: drifts and rates of events by it, and Brownian noise by its root.

    The `followed` states are treated as infected, so that the run keeps their logarithm.
    """
    stretched = system.mapped(substitution({TIME: _PACE * TIME}))
    factors = [1 if j in system.jump_rates else sp.sqrt(_PACE) for j in range(len(system.noises))]
    regimes = system.regimes and system.regimes._replace(
        generator=tuple(tuple(_PACE * rate for rate in row) for row in system.regimes.generator)
    )
    return replace(
        system,
        parameters=(*system.parameters, _PACE),
        drift=tuple(_PACE * drift for drift in stretched.drift),
        diffusion=tuple(tuple(map(mul, factors, row)) for row in stretched.diffusion),
        jumps=tuple(jump._replace(rate=_PACE * jump.rate) for jump in system.jumps),
        regimes=regimes,
        delays=tuple(delay._replace(lag=delay.lag / _PACE) for delay in system.delays),
        infected=tuple(x for x in system.states if x in system.infected or x in followed),
        totals=totals(system),
    )


def forcing_rates(cases: Cases) -> tuple[np.ndarray, np.ndarray]:
    """Return, by case, half the slowest rate of seasons, delays and events, and the fastest one.

    Where there is none of these, they are inf and 0.
    """
    system, values = cases.system, cases.values
    rates = np.vstack([imposed_rates(system, values), *slow_events(system, values)])
    acts = (rates > 0) & np.isfinite(rates)
    return rates.min(0, where=acts, initial=np.inf) / 2, rates.max(0, where=acts, initial=0)


def _sweep(
    system: System,
    values: SymbolValues,
    speed: np.ndarray,
    effort: Effort,
    saves: int,
    *,
    linear: bool,
    may_overflow: bool,
) -> tuple[Paths, np.ndarray]:
    """Run a paced system, for cases whose fastest rates are `speed`.

    Returns the paths, and how long each case ran in the model's time, as (case, 1). A run by
    Euler's scheme is shortened if the infected `may_overflow` or underflow in it.
    """
    span = effort.step * effort.steps
    if may_overflow and scheme_named(effort.scheme).can_underflow:
        span = min(span, _EULER_RANGE)
    duration = span / np.where(speed > 0, speed, 1)
    stride = math.ceil(effort.steps / saves)
    steps = stride * saves
    grid, values = TimeGrid(steps, 1.0, steps, stride), values | {_PACE: duration / steps}
    paths = run_paths(
        system, values, grid, effort.n_paths, effort.seed, linear, len(speed), effort.scheme
    )
    return paths, duration[:, None]


def _growth_rates(logs: np.ndarray, duration: np.ndarray) -> np.ndarray:
    """Return the slope of (case, path, save) logarithms over each half of the settled run."""
    changes = changes_by_half(logs, _VAST_FALL)
    changes[:, np.isneginf(logs).all(axis=-1)] = np.nan  # what was never there has no rate
    return changes / (duration * 4 / PARTS)


@lru_cache(maxsize=32)
def _with_logarithm(system: System) -> System:
    """Put the infected of a linear system in shares, and add the logarithm of their total."""
    shares, drift = in_shares(system, system.infected)
    rows = shares.equations | {_LOG: (drift, *[sp.S.Zero] * len(system.noises))}
    return with_equations(system, rows, infected=(), totals=(), signed=(*system.signed, _LOG))


def rare_growth(
    cases: Cases, speed: np.ndarray, effort: Effort, in_shares: bool = False
) -> np.ndarray:
    """Return samples of the invasion rate, from the linearised model, as (half, case, path).

    `in_shares` leaves out the noise of the logarithm, which gives a smaller error but relies on
    Itô's formula. Euler's scheme takes it anyway, so as not to overflow. It does not apply with
    delays, with jumps, or where one compartment's noise may push another below zero.
    """
    system = relevant(linearised(cases.family.model))
    may_cross_zero = any(
        noise.has(*set(system.carriers) - {state})
        for state in system.infected
        for noise in system.equations[state][1 : 1 + system.n_brownian]
    )
    in_shares |= scheme_named(effort.scheme).can_underflow
    linear = not in_shares or may_cross_zero or bool(system.delays or system.jump_rates)
    if may_cross_zero:
        system = replace(system, signed=system.signed + system.infected)
    values = cases.at(np.where(cases.is_infected, 1.0, cases.rare)) | {_LOG: 0.0}
    paced = _paced(system if linear else _with_logarithm(system), frozenset())
    paths, duration = _sweep(
        paced, values, speed, effort, PARTS, linear=linear, may_overflow=linear
    )
    logs = log_total(paths, system.infected) if linear else paths[_LOG.name]
    return _growth_rates(logs, duration)


def _settled_part(
    cases: Cases, paths: Paths, skipped: int, first: np.ndarray, last: np.ndarray
) -> SymbolValues:
    """Return each state's series without the `skipped` saves, and with 0 for a mere trace.

    `first` and `last` are the prevalence at the two ends of the run. A case whose infection began
    as a trace and is on its way up has not settled, and is NaN.
    """
    trace = cases.family.size * RARE**0.5
    is_rising = (first < trace) & (np.median(last, axis=1) > first)
    found = {}
    for state in cases.system.states:
        series = paths[state.name][..., skipped:]
        found[state] = np.where(is_rising[:, None, None], np.nan, series * (np.abs(series) > trace))
    return found


def unseen_of(name: sp.Symbol) -> sp.Symbol:
    """Return the key of what a far longer run might add to the samples of `name`; 0 if nothing."""
    return symbol(f"unseen of {name}")


def tolerance_of(name: sp.Symbol) -> sp.Symbol:
    """Return the key of how near to a limit a run must end. That is our choice, not a theorem's."""
    return symbol(f"tolerance of {name}")


def long_run(
    cases: Cases,
    starts: np.ndarray,
    speed: np.ndarray,
    effort: Effort,
    statistics: dict[sp.Symbol, Statistic],
    growths: dict[sp.Symbol, Group],
) -> Samples:
    """Simulate the full model from the (case, state) `starts`, and sample its long-run quantities.

    Those are the `statistics`, and the growth rate of the total of each group in `growths`. A case
    is NaN if its run has not mixed. By what `fates` knows of its infection, that is where:

    - an infection that `must_last` fades on over a tenth of the paths;
    - one that `must_end` stays on over a fiftieth;
    - a population lies in a trough, unless it is an infection that `dies`;
    - a rare population is on its way up;
    - a population lasts although its noise must take it to 0 one day.
    """
    system, size = cases.system, cases.family.size
    groups = [x for x in self_sustaining(system) if x.isdisjoint(system.counters)]
    paced = _paced(system, frozenset().union(*growths.values(), *groups))
    # Statistics get a save every 40 steps, but 100 to 1000 in all. Slopes and troughs need few.
    saves = PARTS * (min(max(effort.steps // 400, 10), 100) if statistics else 2)
    batch = max(_MAX_VALUES // (effort.n_paths * saves * 2 * len(system.states)), 1)
    known = values_of(cases, {x for each in statistics.values() for x in each.of.free_symbols})
    found: dict[sp.Symbol, list[np.ndarray]] = defaultdict(list)
    is_unmixed = np.zeros(len(cases), bool)
    must_last, must_end, dies = fates(cases)
    skipped = saves // 5 + 1  # the first fifth of the run
    for offset in range(0, len(cases), batch):
        part = slice(offset, offset + batch)
        values = {name: value[part] for name, value in cases.at(starts).items()}
        paths, duration = _sweep(
            paced, values, speed[part], effort, saves, linear=False, may_overflow=bool(growths)
        )
        first = starts[part, cases.is_infected].sum(axis=1)
        last = sum((paths[x.name][..., -1] for x in system.infected), np.zeros((1, 1)))
        fades = np.mean(last < _FADED * size, axis=1) > 0.1
        stays = np.mean(last > _PRESENT * size, axis=1) > 0.02
        is_unmixed[part] = (must_last[part] & fades) | (must_end[part] & stays)
        for group in groups:
            logs = log_total(paths, group)
            is_known = dies[part] & group.issubset(system.infected)
            lasts = (logs[..., -1] > math.log(_PRESENT * size)).any(axis=1)
            is_unmixed[part] |= (
                (in_a_trough(logs) & ~is_known)
                | is_invading(logs, _SCARCE * size)
                | (cases.can_vanish(group)[part] & lasts)
            )
        at_start = {name: value[part, None, None] for name, value in known.items()}
        along = at_start | _settled_part(cases, paths, skipped, first, last)
        along[TIME] = duration[..., None] * np.arange(skipped, saves + 1) / saves
        for name, (kind, inner) in statistics.items():
            series, usual = (evaluate([inner], each)[0] for each in (along, at_start))
            summary = QUANTITIES[kind].summary(series, usual.ravel())
            for key, each in zip(
                (name, unseen_of(name), tolerance_of(name)), summary, strict=False
            ):
                found[key].append(each)
        for name, members in growths.items():
            found[name].append(_growth_rates(log_total(paths, members), duration))
    return {
        name: np.where(is_unmixed[:, None], np.nan, np.hstack(parts))
        for name, parts in found.items()
    }

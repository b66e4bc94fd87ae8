"""One claim's conclusion on many cases: exactly where that can be, and else by simulation.

The table in `quantities.py` says which quantities of a conclusion are about the long run. Some of
those follow from an invasion rate λ: an infection that dies out does so at the rate λ, and one that
persists has a growth rate of 0. The others take a run of the full model.

A screen is a short run of many cases, which only says where to look. It takes what it can from
the linearised model. A run that is to confirm a failure uses the full model.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from operator import attrgetter

import numpy as np
import sympy as sp

from epinoise.claims import long_runs, outbreaks
from epinoise.claims.cases import Cases
from epinoise.claims.conclusion import NEGLIGIBLE, Conclusion
from epinoise.claims.evidence import Evidence, Reading, read
from epinoise.claims.family import Family
from epinoise.claims.long_runs import Effort, Samples
from epinoise.claims.outbreaks import long_run_growth, subthreshold_prevalence
from epinoise.claims.quantities import REMAINING, values_of
from epinoise.flows.roles import closure
from epinoise.kernel.schemes import scheme_named
from epinoise.language.notation import GROWTH, INVASION, Statistic
from epinoise.symbolic.system import SymbolValues

WHEN_RARE = "This is about the rate at which a rare infection grows."


class Trial(Conclusion):
    """A conclusion, with the ways to evaluate it. Its properties say what that will cost."""

    @cached_property
    def follows_rate(self) -> dict[sp.Symbol, Family]:
        """The growth rates that are min(λ, 0), each with the family whose invasion rate λ is.

        A compartment that only the infected feed, such as the recovered, counts as infected in a
        family of its own.
        """
        family, system, found = self.family, self.family.system, {}
        infected = set(system.infected)
        for name, members in self.growths.items() if family.rate_decides else ():
            carriers = infected if name == GROWTH else closure(system, members) or set()
            if carriers == infected:
                found[name] = family
            elif carriers > infected:
                model = family.model._with_infected(x.name for x in system.states if x in carriers)
                wider = replace(family, model=model)
                if wider.rate_decides:
                    found[name] = wider
        return found

    @cached_property
    def _long_run(self) -> set[sp.Symbol]:
        """The quantities that say what becomes of an outbreak."""
        return {name for name, each in self.quantities.items() if each.is_long_run}

    @cached_property
    def _needs_run(self) -> set[sp.Symbol]:
        """Those of them that nothing gives but a run of the full model."""
        by_equilibria = {REMAINING} if self.family.rate_decides else ()
        return self._long_run.difference(self.follows_rate, by_equilibria)

    @property
    def is_about_the_long_run(self) -> bool:
        """Whether it asks what becomes of an outbreak."""
        return self.is_about_fate or bool(self._long_run)

    @property
    def is_simulated(self) -> bool:
        """Whether it needs more than algebra, if only to confirm a failure."""
        return INVASION in self.names or bool(self._long_run)

    @property
    def is_about_rates(self) -> bool:
        """Whether invasion rates decide it."""
        return self.is_simulated and not self._needs_run

    @property
    def _rate_families(self) -> list[Family]:
        """The families whose invasion rates it takes."""
        return [*self.follows_rate.values(), *[self.family] * (INVASION in self.names)]

    @property
    def is_exact(self) -> bool:
        """Whether each quantity has a value without a run, by a formula or a quadrature."""
        return not self._needs_run and all(x.exact_rate for x in self._rate_families)

    @property
    def is_quick(self) -> bool:
        """Whether it is a formula, which is evaluated on all cases at once."""
        has_formulas = all(x.formula is not None for x in self._rate_families)
        return has_formulas and not (self._needs_run or self.family.is_one_by_one)

    def _in_family(self, cases: Cases, family: Family) -> Cases:
        """Take the same values as cases of one of the families in `follows_rate`."""
        if family is self.family:
            return cases
        own = Cases(family, cases.frame)
        return own.one_by_one() if cases.family.is_one_by_one else own

    def exact(self, cases: Cases, is_rough: bool = False) -> Reading:
        """Judge the cases without a run, which needs `is_exact`.

        `is_rough` needs only `is_about_rates`. It takes an approximate invasion rate and ignores
        endemic states, which tells where to look and no more.
        """
        values = values_of(cases, self.names - {INVASION})
        rate = attrgetter("rough_invasion" if is_rough else "invasion")
        if self._long_run:
            values[REMAINING] = np.zeros(len(cases)) if is_rough else subthreshold_prevalence(cases)
        if INVASION in self.names:
            values[INVASION] = rate(cases)
        for name, family in self.follows_rate.items():
            growth = np.minimum(rate(self._in_family(cases, family)), 0)
            values[name] = long_run_growth(growth, values[REMAINING])
        return self._read(cases, values, {}, None)

    def simulated(
        self, cases: Cases, effort: Effort, seeds: Iterator[int] | None = None
    ) -> Reading:
        """Judge the cases by a run.

        With `seeds` it is a screen, which runs again at twice the step, so that its error also
        covers the step.
        """
        values = values_of(cases, self.names - {INVASION})
        samples = self._samples(cases, effort, is_screen=bool(seeds))
        coarse = None
        if seeds:
            effort = replace(
                effort, steps=effort.steps // 2, step=2 * effort.step, seed=next(seeds)
            )
            coarse = self._samples(cases, effort, is_screen=True)
        if REMAINING in self.names and REMAINING not in samples:
            values[REMAINING] = subthreshold_prevalence(cases)
        return self._read(cases, values, samples, coarse)

    def _read(
        self, cases: Cases, values: SymbolValues, samples: Samples, coarse: Samples | None
    ) -> Reading:
        units = {name: each.unit(cases) for name, each in self.quantities.items() if each.unit}
        reading = read(self.lenient, Evidence(values, samples, coarse, units, self.quantities))
        if self.family.rate_decides and (self.is_about_fate or self.growths):
            # What the invasion rate says of an outbreak that escapes is not its long run.
            reading.put(cases.escapes, Reading.unknown(1))
        return reading

    def _runs_full_model(self, is_screen: bool) -> bool:
        return bool(self._needs_run if is_screen else self._long_run)

    def _starts(self, cases: Cases) -> tuple[np.ndarray, np.ndarray]:
        watched = set(self.family.system.infected).union(*self.growths.values())
        return outbreaks.starts(cases, watched)

    def _speed(self, cases: Cases, is_screen: bool) -> np.ndarray:
        """Find the fastest rate that a run will meet, which sets its step."""
        speeds = [cases.speed, long_runs.forcing_rates(cases)[1]]
        if self._runs_full_model(is_screen):
            speeds += map(cases.speed_at, (self._starts(cases)[0], cases.endemic.states))
        return np.max(speeds, axis=0)

    def steps_needed(self, cases: Cases, step: float, is_screen: bool) -> np.ndarray:
        """Count the steps in which a run outlasts the slowest rate that matters; inf if unknown.

        `step` is in units of the fastest time scale.
        """
        family, system = self.family, self.family.system
        mixing = long_runs.forcing_rates(cases)[0]
        if self._needs_run.difference(self.growths):  # a level is measured, and not only rates
            mixing = np.minimum(mixing, self._starts(cases)[1])
        else:
            if len(system.infected) > 1:
                # The shares of the infected settle at the gap between the top two eigenvalues. A
                # tiny gap hardly moves the growth rate, and is not waited for.
                gaps = np.diff(cases.rates_when_rare[:, -2:]).sum(axis=1) + cases.log_variance / 2
                mixing = np.minimum(mixing, np.maximum(gaps, 0.02 * cases.speed))
            if family.has_own_starts or not family.rate_decides or self._needs_run:
                mixing = np.fmin(mixing, self._starts(cases)[1])
            else:
                # Uninfected that hardly leave their rest have nothing to forget.
                rests = (cases.host_variance < 1e-3) & (not system.depends_on_time)
                mixing = np.fmin(mixing, np.where(rests, np.inf, cases.free.slowest))
        steps = outbreaks.MIXING_TIMES * self._speed(cases, is_screen) / mixing / step
        return np.fmin(steps, np.inf)  # NaN becomes inf

    def _samples(self, cases: Cases, effort: Effort, is_screen: bool) -> Samples:
        """Simulate each quantity that needs it, by the full model or else the linearised one."""
        speed, samples = self._speed(cases, is_screen), {}
        statistics = dict(self.statistics)
        if REMAINING in self.names:
            statistics[REMAINING] = Statistic("mean", sp.Add(*self.family.system.infected))
        # Euler underflows before the uninfected are back, so it takes the linearised model.
        by_rate = self.follows_rate if scheme_named(effort.scheme).can_underflow else ()
        growths = {name: each for name, each in self.growths.items() if name not in by_rate}
        if self._runs_full_model(is_screen) and (statistics or growths):
            starts = self._starts(cases)[0]
            samples = long_runs.long_run(cases, starts, speed, effort, statistics, growths)
        for name, family in self.follows_rate.items():
            if name not in samples:
                own = self._in_family(cases, family)
                rates = long_runs.rare_growth(own, speed, effort, is_screen)
                growth = np.where(rates.mean(axis=(0, 2))[:, None] > 0, 0, rates)
                samples[name] = long_run_growth(growth, subthreshold_prevalence(cases)[:, None])
        if INVASION in self.names:
            samples[INVASION] = long_runs.rare_growth(cases, speed, effort, is_screen)
        if REMAINING in samples:
            samples[REMAINING] = self._remaining(cases, samples[REMAINING])
        return samples

    def _remaining(self, cases: Cases, prevalence: np.ndarray) -> np.ndarray:
        """Count the mean prevalence of a run only where nothing could end it later; else NaN."""
        above = np.maximum(prevalence - NEGLIGIBLE * self.family.size, 0)
        if self.family.rate_decides:
            exact = subthreshold_prevalence(cases)[:, None]
            return np.where(exact > 0, above, exact)
        # Without an endemic state or seasons to hold it, the infection may be fading slowly.
        is_held = np.isfinite(cases.endemic.top) | self.family.system.depends_on_time
        is_final = (is_held & ~outbreaks.is_noisy(cases)) | (above.mean(axis=(0, 2)) == 0)
        return np.where(is_final[:, None], above, np.nan)

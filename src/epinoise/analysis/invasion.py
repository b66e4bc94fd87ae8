"""The invasion rate: the top Lyapunov exponent of the infected at the disease-free state.

While an infection is rare, the infected X follow a linear equation, dX = A X dt + Σ G_k X dB_k,
whose coefficients depend on the uninfected (see `background`). The invasion rate is

    λ = lim (ln |X(t)|) / t,

along almost every path. The infected are split into blocks, and λ is the largest of their rates.
A block's rate comes from `exact_rate` if it can, and else from `simulated_rate`.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import sympy as sp

from epinoise.analysis.background import Background, background_of
from epinoise.analysis.delays import delayed_losers, fixed_stays
from epinoise.analysis.disease_free import with_disease_free
from epinoise.analysis.exact_rate import Block, blocks, exact_rate
from epinoise.analysis.linearisation import tidy
from epinoise.analysis.means import METHODS, Exact, least_explicit
from epinoise.analysis.rate_experiment import Settings
from epinoise.analysis.simulated_rate import simulated_rate
from epinoise.analysis.statistics import Estimate
from epinoise.engine.seeds import chosen_seed
from epinoise.language.numbers import positive_number, whole_number
from epinoise.model.model import Model, require_model
from epinoise.ode.blas import one_thread
from epinoise.ode.forcing import has_trend
from epinoise.ode.progress import shows_wait
from epinoise.symbolic.errors import ModelError, collected, unknown, warn
from epinoise.symbolic.system import SymbolValues

_MOST_IN_A_FORMULA = 12  # blocks; SymPy compares each pair


@dataclass(frozen=True)
class InvasionRate(Estimate):
    """The result of `invasion_rate`: a rare infection grows like exp(value * t).

    Attributes
    ----------
    value : float
        The rate, in the model's unit of time. `float(rate)` gives it too.
    stderr : float
        Its standard error, which also covers the step and the horizon. It is 0 for an exact rate.
    n_paths : int
        The number of simulated paths, or 0 for an exact rate.
    method : {"formula", "eigenvalue", "quadrature", "simulation"}
        How it was found. With several blocks of infected, this is the least explicit one used.
    formula : sympy.Expr or None
        The rate in the model's parameters, if it has such a form.

    Examples
    --------
    >>> equation = "dI = (b*(1 - I) - g)*I*dt + s*I*dB"
    >>> sis = en.Model(equation, "I", {"b": 1, "g": 0.5, "s": 0.4}, {"I": 0.1})
    >>> rate = en.invasion_rate(sis)
    >>> round(rate.value, 6), rate.stderr, rate.method
    (0.42, 0.0, 'formula')
    >>> rate.formula
    b - g - s**2/2
    """

    method: str = "simulation"
    # The rate with each uninfected state for its value at rest, and the model and the values at
    # rest that turn it into `formula`.
    _at_rest: sp.Expr | None = field(default=None, repr=False, compare=False)
    _origin: tuple = field(default=(), repr=False, compare=False)

    @cached_property
    def formula(self) -> sp.Expr | None:
        """The rate in the model's parameters, or None. The algebra is done on first use."""
        if self._at_rest is None:
            return None
        model, values = self._origin
        rates = map(sp.Add.make_args, sp.Max.make_args(self._at_rest))
        return sp.Max(
            *(sum(tidy(with_disease_free(model, x, values)) for x in terms) for terms in rates)
        )

    def _repr_markdown_(self) -> str:
        formula = "" if self.formula is None else f"{self._origin[0]._latex(self.formula)} = "
        value = str(self).replace("±", r"\pm")
        return rf"$$\lambda = {formula}{value} \quad \text{{(by {self.method})}}$$"


@shows_wait
def invasion_rate(
    model: Model,
    method: str | None = None,
    *,
    t_end: float | None = None,
    dt: float | None = None,
    n_paths: int | None = None,
    seed: int | None = 0,
) -> InvasionRate:
    """Return the rate at which a rare infection grows in the long run.

    This is the top Lyapunov exponent of the infected at the disease-free state, and the threshold
    of the stochastic model as R0 is that of the noise-free one. If it is positive, a rare infection
    invades. If it is negative, a small enough one dies out, though a large one may persist.

    Parameters
    ----------
    model : Model
        A model that lists its `infected`.
    method : {"formula", "eigenvalue", "quadrature", "simulation"}, optional
        By default the most explicit one that applies is used. "simulation" always applies, and
        gives an independent check of the others. Another that is not the model's is refused.
    t_end, dt : float, optional
        The horizon and the step with which a simulation begins, by default from the model's time
        scales. It raises `t_end` and lowers `dt` where they move the result.
    n_paths : int, optional
        The number of simulated paths. The default is 256 to 8192; a model without noise takes 2.
    seed : int or None, default 0
        The seed of a simulation. None takes a fresh one.

    Returns
    -------
    InvasionRate
        With `value`, `stderr` (0 if exact), `method` and `formula` (or None).

    Raises
    ------
    ModelError
        If the model has no such rate: for example with square-root noise on the infected, or where
        the rate depends on a random walk or on an infinite moment. docs/numerics.md has the list.

    Examples
    --------
    Noise on the infected lowers the rate by σ²/2, so an infection with R0 = 2 may die out.

    >>> equation = "dI = (b*(1 - I) - g)*I*dt + s*I*dB"
    >>> sis = en.Model(equation, "I", {"b": 1, "g": 0.5, "s": 1.2}, {"I": 0.1})
    >>> round(en.r0(sis), 6), round(en.invasion_rate(sis).value, 6)
    (2.0, -0.22)
    >>> simulated = en.invasion_rate(sis, "simulation", n_paths=64)
    >>> abs(simulated.value + 0.22) < 4 * simulated.stderr
    True
    """
    if method is not None and method not in METHODS:
        raise ModelError(unknown("method", method, METHODS))
    settings = Settings(
        t_end=None if t_end is None else positive_number(t_end, "t_end"),
        dt=None if dt is None else positive_number(dt, "dt"),
        n_paths=None if n_paths is None else max(whole_number(n_paths, "n_paths"), 2),
        seed=chosen_seed(seed),
        is_plain=method == "simulation",
    )
    require_model(model)
    with one_thread(model.system), np.errstate(all="ignore"):
        background = background_of(model)
        rate = _rate(background, method, settings)
    if background.may_remember_its_start:
        warn(
            "The model leaves its first regime for good, and the invasion rate is for the later "
            "ones. If the uninfected can die out or settle elsewhere before then, it does not "
            "hold on those paths."
        )
    if background.early:
        _warn_of_the_change(background, rate, settings)
    if has_trend(background.system):
        warn(
            "A rate of the model keeps changing with time, and has no limit. The invasion rate "
            "is a mean over the run; give that rate a constant value to ask about one time."
        )
    return rate


def exact_invasion_rate(model: Model) -> InvasionRate | None:
    """Return the invasion rate, or None where it would take a simulation."""
    background = background_of(model)
    exact, others, _ = _exact_parts(background, None)
    return None if others else _largest(background, exact)


def _exact_parts(
    background: Background, method: str | None
) -> tuple[list[Exact], list[Block], SymbolValues]:
    """Return the rates of the blocks that have an exact one, and the other blocks.

    Also return the death rate m in each compartment that is left after a fixed time. Its equation
    has a spurious mode exp(-mt), which must not count as the invasion rate.
    """
    stays = fixed_stays(background.model, background.averaged, background.values)
    losers = delayed_losers(background.averaged, background.values)
    exact = []
    others = []
    for block in blocks(background):
        spurious = [-stays[state] for state in block.states if state in stays]
        if not block.has_memory and len(block.states) == 1:
            if spurious:
                continue  # it holds the infected of other compartments, and grows as they do
            if block.states[0] in losers:
                warn(
                    f"{block.states[0]} has a delayed loss that is not its earlier gain less the "
                    "deaths since. Its own decay counts in the invasion rate; check that term."
                )
        if method == "simulation" or not (found := exact_rate(block, spurious)):
            others.append(block)
        elif math.isfinite(found.value):
            exact.append(found)
        else:
            ending = ", or a jump leaves none of them" * bool(background.system.jump_rates)
            raise ModelError(
                f"There is no invasion rate: a rate of the infected is not finite{ending}."
            )
    return exact, others, stays


def _largest(background: Background, parts: list[Exact]) -> InvasionRate:
    """Return the largest of the blocks' exact rates, with a formula if each of them has one."""
    values, _, expressions = zip(*parts, strict=True)
    has_formula = None not in expressions and len(parts) <= _MOST_IN_A_FORMULA
    return InvasionRate(
        max(values),
        method=least_explicit(parts),
        _at_rest=sp.Max(*expressions) if has_formula else None,
        _origin=(background.model, background.values) if has_formula else (),
    )


def _rate(background: Background, method: str | None, settings: Settings) -> InvasionRate:
    """Return the largest rate of all blocks, and simulate those that need it."""
    exact, others, stays = _exact_parts(background, method)
    if method not in (None, "simulation" if others else least_explicit(exact)):
        raise ModelError(f"{method!r} does not apply to this model. Leave method out.")
    if not others:
        return _largest(background, exact)
    found = simulated_rate(others, settings)
    for state in (x for block in others for x in block.states if x in stays):
        # A run cannot tell a rate that is within its error of the spurious mode from that mode.
        mode = -stays[state]
        if found.value - 4 * found.stderr < mode + 1e-3 * abs(mode) + 1e-9:
            warn(
                f"The infection may die out faster than this rate: written with a delayed loss, "
                f"{state} has a mode of rate {mode:g} that no consistent history has."
            )
    value = max([found.value, *(each.value for each in exact)])
    return InvasionRate(value, found.stderr, found.n_paths)


def _warn_of_the_change(background: Background, rate: Estimate, settings: Settings) -> None:
    """Say that the rate is that after a lasting change, unless it was the same before."""
    before = ""
    with suppress(ModelError), collected():
        early = _rate(background.before_the_change(), None, settings)
        error = 1e-6 * abs(rate.value) + 2 * (early.stderr + rate.stderr)
        if abs(early.value - rate.value) <= error:
            return
        before = f" With the rates of t = 0 it is {early}."
    warn(
        f"The model's rates change with time. The invasion rate {rate} is for their final "
        f"values.{before} To ask about another time, give them constant values."
    )

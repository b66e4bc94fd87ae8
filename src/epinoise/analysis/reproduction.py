"""The basic reproduction number R0, by the next-generation matrix.

Near the disease-free state the infected compartments x follow x' = (F - V) x. Here F holds the
new infections, and V all other ways into and out of them. Entry (i, j) of F V⁻¹ is the number of
new infections in compartment i that one case entering j causes, and R0 is the spectral radius of
that matrix. The method is due to Diekmann et al. (1990) and to van den Driessche and Watmough
(2002), as cited in https://en.wikipedia.org/wiki/Next-generation_matrix.

Which terms are new infections is a matter of biology, and R0 depends on it. `flows.structure`
reads them off the equations, unless the model names them. Where another reading would give
another R0, we warn.
"""

import math
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import sympy as sp

from epinoise.analysis.delays import delayed_losers, fixed_stays
from epinoise.analysis.disease_free import (
    Rest,
    free_state,
    rest,
    uninfected_start,
    with_disease_free,
)
from epinoise.analysis.linearisation import (
    at,
    derivatives,
    jacobian,
    linearised,
    relevant,
    require_autonomous,
    tidy,
    top_eigenvalue,
)
from epinoise.flows.structure import structure
from epinoise.model.model import Model
from epinoise.ode.averaging import noise_free
from epinoise.ode.blas import one_thread
from epinoise.ode.progress import shows_wait
from epinoise.symbolic.errors import ModelError, collected, warn
from epinoise.symbolic.system import TIME, WAVES, Switch, SymbolValues, System, evaluate
from epinoise.symbolic.terms import at_zero, expanded, is_undefined
from epinoise.symbolic.typeset import latex, latex_name
from epinoise.symbolic.walks import symbols_of

MAX_FORMULA_SIZE = 6  # infected compartments; a budget for inverting V in symbols
_HINT = 'Name them in a new_infections table, like I = "beta*S*I".'

Gains = dict[sp.Symbol, sp.Expr]  # the rate of new infections into each infected compartment
Rows = tuple[sp.Expr, ...]  # one expression for each infected compartment, linear in them all


@dataclass(frozen=True)
class NextGeneration:
    """R0 as the spectral radius of F V⁻¹, as `next_generation` returns it.

    Attributes
    ----------
    value : float
        R0.
    formula : sympy.Expr or None
        R0 in the parameters, or None where no short formula exists. A disease-free value that
        has no short formula of its own appears as a symbol, such as S^0.
    new_infections : dict of str to sympy.Expr
        The terms that were counted as new infections, for each infected compartment.
    disease_free : dict of str to float
        The state at which F and V were taken. For a population that grows or shrinks for ever,
        it has the shares that the population tends to, at its initial size.
    F, V : ndarray
        The Jacobians of the new infections and of the other net losses of the infected. Their
        rows and columns are in the order of `new_infections`.
    """

    value: float
    formula: sp.Expr | None
    new_infections: dict[str, sp.Expr]
    disease_free: dict[str, float]
    F: np.ndarray
    V: np.ndarray
    _latex: Callable[[sp.Expr], str] = field(default=latex, repr=False, compare=False)

    def _repr_markdown_(self) -> str:
        formula = "" if self.formula is None else f"{self._latex(self.formula)} = "
        split = "; ".join(
            f"${self._latex(sp.factor_terms(gain))}$ into ${latex_name(name)}$"
            for name, gain in self.new_infections.items()
            if gain
        )
        text = f"$$R_0 = {formula}{self.value:.6g}$$\n\nCounted as new infections: {split}."
        # Where the infection alternates, as between hosts and vectors, -R0 is an eigenvalue too.
        roots = np.linalg.eigvals(np.linalg.solve(self.V, self.F))
        if (np.abs(roots + self.value) < 1e-9 * self.value).any():
            text += (
                " The infection alternates between two populations, and each passage counts as a "
                "generation. Some authors count the whole cycle; their $R_0$ is the square, "
                f"{self.value**2:.6g}."
            )
        return text


@shows_wait
def r0(model: Model) -> float:
    """Compute the basic reproduction number of the noise-free model.

    R0 is the spectral radius of the next-generation matrix at the disease-free state. With noise
    it need not be the threshold: see `invasion_rate`. `next_generation` also gives its formula.

    Parameters
    ----------
    model : Model
        It must say which compartments are infected. Rates that change once, as at a lockdown,
        are taken at t = 0, with a warning. A model with seasons is refused.

    Returns
    -------
    float
        R0. Between hosts and vectors, each passage counts as a generation.

    Warns
    -----
    ModelWarning
        If another choice of new infections gives another R0, or if this one is no threshold.

    Examples
    --------
    >>> sis = en.Model("dI/dt = b*I*(1 - I) - g*I", ["I"], {"b": 0.5, "g": 0.2}, {"I": 0.1})
    >>> round(en.r0(sis), 6)
    2.5
    """
    return _checked_split(_at_the_start(model)).r0


@shows_wait
def next_generation(model: Model) -> NextGeneration:
    """Compute R0 with its formula, and with the matrices F and V behind it.

    Parameters
    ----------
    model : Model
        As for `r0`.

    Returns
    -------
    NextGeneration
        In a notebook it shows the formula, and which terms were counted as new infections.

    Examples
    --------
    >>> sir = en.Model(
    ...     "dS/dt = A - b*S*I - m*S, dI/dt = b*S*I - g*I",
    ...     ["I"], {"A": 1, "b": 0.1, "m": 0.1, "g": 0.4}, {"S": 5, "I": 1},
    ... )
    >>> found = en.next_generation(sir)
    >>> found.formula, round(found.value, 6), found.new_infections
    (A*b/(g*m), 2.5, {'I': I*S*b})
    """
    model = _at_the_start(model)
    split = _checked_split(model)
    system = model.system
    values, drifts = split.rest
    if drifts:
        start = system.point(uninfected_start(model))
        far = system.point(values)
        has_moved = (far != start) & ~system.is_signed
        far[has_moved] *= start[has_moved].sum() / far[has_moved].sum()
        state = dict(zip(model.compartments, far.tolist(), strict=True))
    else:
        with collected():  # its warnings were given above
            state = free_state(model)
    formula = spectral_radius(split.births, split.losses, system.infected)
    if formula is not None:
        formula = tidy(with_disease_free(model, formula, values))
    gains = {state.name: gain for state, gain in split.gains.items()}
    return NextGeneration(split.r0, formula, gains, state, split.F, split.V, model._latex)


def r0_of_cases(model: Model, values: SymbolValues) -> np.ndarray:
    """Compute R0 for many cases by the model's own F and V; NaN where it is undefined.

    `values` has one entry a case, with the states at their disease-free values.
    """
    return _radii(_checked_split(model).matrices(values))


def new_infections(model: Model) -> Gains:
    """Give the new infections: those that the model names, or else those that its flows show."""
    if named := model.new_infections:
        return {x: model.expression(named.get(x.name, "0")) for x in model.system.infected}
    gains = structure(model.system, model.values).new_infections
    if not any(gains.values()):
        raise ModelError(f"No term looks like new infections: none is a nonlinear gain. {_HINT}")
    return gains


def infections_alone(system: System, gains: Gains) -> System:
    """Give the system in which nothing happens but the new infections."""
    return replace(system, drift=tuple(gains.get(x, sp.S.Zero) for x in system.states))


def births_and_losses(
    infections: System, whole: System, deathless: Collection[sp.Symbol] = ()
) -> tuple[Rows, Rows]:
    """Give F x and V x, from the linearised `infections_alone` and the `whole` linearised model.

    A delay changes when an infection happens and not how many do, so it is left out. The
    exception is a `deathless` stay of fixed length, X' = g(t) - g(t - τ), whose gain and loss
    would then cancel. That equation is replaced by 0 = τg - X, which it stands for.
    """
    pasts = [delay for delay in whole.delays if delay.state in whole.infected]
    births = []
    losses = []
    for x in whole.infected:
        birth = infections.equations[x][0]
        change = whole.equations[x][0]
        if x in deathless:
            birth, change = (
                sp.Add(*(-past.lag * row.diff(past.symbol) * past.state for past in pasts))
                for row in (birth, change)
            )
            change -= x
        births.append(infections.undelayed(birth))
        losses.append(expanded(infections.undelayed(birth - change)))
    return tuple(births), tuple(losses)


def _radii(matrices: np.ndarray) -> np.ndarray:
    """Give the spectral radius of F V⁻¹ for each case, from (which, row, column, case).

    It is NaN unless all eigenvalues of V have a positive real part, beyond rounding. That is,
    the infected must die out without new infections.
    """
    F, V = np.moveaxis(matrices, 3, 1)
    usable = np.isfinite(F + V).all(axis=(1, 2))
    rounding = 1e-14 * np.abs(V[usable].diagonal(0, 1, 2)).max(axis=1)
    usable[usable] = np.linalg.eigvals(V[usable]).real.min(axis=1) > rounding
    found = np.full(len(V), np.nan)
    found[usable] = np.abs(np.linalg.eigvals(np.linalg.solve(V[usable], F[usable]))).max(axis=1)
    return found


class _Split:
    """One way to split the linearised infected into new infections and the rest, with its R0.

    `system` is the model's linearised, `relevant` one, and `rest` its disease-free state. This
    raises a `ModelError` if the split has no R0.
    """

    def __init__(self, model: Model, system: System, rest: Rest, gains: Gains) -> None:
        self.rest = rest
        self.gains = gains
        self.stays = fixed_stays(model, system, rest.values)
        deathless = [x for x, mortality in self.stays.items() if mortality == 0]
        infections = linearised(model, noise=False, system=infections_alone(model.system, gains))
        self.births, self.losses = births_and_losses(infections, system, deathless)
        self.F, self.V = matrices = self.matrices(rest.values)
        if not np.isfinite(matrices).all():
            raise ModelError("R0 is undefined: a rate is not finite at the disease-free state.")
        self.r0 = _radii(matrices[..., None]).item()
        if math.isnan(self.r0):
            raise ModelError(
                "R0 is undefined: even without new infections, the infected would not die out. "
                f"Either they never leave, or some new infections were missed. {_HINT}"
            )

    def matrices(self, values: SymbolValues) -> np.ndarray:
        """Give F and V, as (which, row, column, *the shape of the values)."""
        return np.array(np.split(jacobian(self.births + self.losses, tuple(self.gains), values), 2))


def _checked_split(model: Model) -> _Split:
    """Split the model by its own new infections, and warn of what casts doubt on that R0."""
    with one_thread(model.system):
        system = relevant(linearised(model, noise=False))
        require_autonomous(system, "R0")
        found = rest(model, system, uninfected_start(model))
        split = _Split(model, system, found, new_infections(model))
        _check_threshold(system, split)
        if not model.new_infections:
            _check_other_readings(model, system, split)
    return split


def _check_threshold(system: System, split: _Split) -> None:
    """Warn if R0 > 1 may not be the same as the growth of a rare infection."""
    value = split.r0
    if losers := [x for x in delayed_losers(system, split.rest.values) if x not in split.stays]:
        warn(
            f"R0 = {value:.6g} may be no threshold: {losers[0]} has a delayed loss that is not "
            "its earlier gain less the deaths since. Check that term, or use invasion_rate."
        )
    elif abs(value - 1) > 1e-6 and (value > 1) != (top_eigenvalue(split.F - split.V) > 0):
        warn(
            f"R0 = {value:.6g} is no threshold here: some of the new infections or transitions "
            f"are negative. Use invasion_rate, or choose others. {_HINT}"
        )


def _check_other_readings(model: Model, system: System, split: _Split) -> None:
    """Warn if other terms might be the new infections, and that may change R0."""
    value, gains, reasons = split.r0, dict(split.gains), []
    for doubt in structure(model.system, model.values).doubts:
        if doubt.change is None:
            warn(f"R0 = {value:.6g} if {doubt.reason}. Which are the new infections? {_HINT}")
        else:
            gains[doubt.state] += doubt.change
            reasons.append(doubt.reason)
    with suppress(ModelError):  # a reading that has no R0 is no rival
        other = _Split(model, system, split.rest, gains).r0 if reasons else value
        if not math.isclose(other, value, rel_tol=1e-9):
            warn(
                f"R0 = {value:.6g} if {' and '.join(reasons[:3])}; read "
                f"the other way, it is {other:.6g}. Which are the new infections? {_HINT}"
            )


def _at_the_start(model: Model) -> Model:
    """Give the noise-free model, with the rates that change once at their values just after t = 0.

    A lockdown is such a change. Seasons stay in the model, which is then refused: no one time
    stands for them.
    """
    model = noise_free(model, "R0")
    drift = sp.Tuple(*model.system.drift)
    if TIME not in symbols_of(drift) or any(wave.has(TIME) for wave in drift.atoms(*WAVES)):
        return model
    with suppress(ModelError):  # such as cases that are imported only later
        if not relevant(linearised(model, noise=False)).depends_on_time:
            return model
    warn(
        "The model's rates change with time, and R0 is for those at t = 0. It is no threshold "
        "for later times: see invasion_rate."
    )
    steps = list(drift.atoms(Switch))
    just_after = at(model, {}) | {TIME: 1e-300}
    held = dict(zip(steps, map(sp.Integer, evaluate(steps, just_after)), strict=True))
    drift = drift.xreplace(held)
    if is_undefined(first := at_zero(drift, [TIME])):  # as min(1, 20/t) is
        first = drift.xreplace({TIME: sp.Float(just_after[TIME])})
    return model._with_system(drift=first.args)


def spectral_radius(births: Rows, losses: Rows, infected: tuple[sp.Symbol, ...]) -> sp.Expr | None:
    """Give the spectral radius of F V⁻¹ as a formula, or None if it has no short one.

    Only the compartments that get new infections matter, so let K be their block of F V⁻¹. There
    is a formula if K has rank one (its trace), is triangular (its largest diagonal entry) or has
    two rows (the larger root of a quadratic).
    """
    if (size := len(infected)) > MAX_FORMULA_SIZE:
        return None
    gained = derivatives(births, infected)
    lost = derivatives(losses, infected)
    if sum(map(bool, lost)) > 2 * size + 1:  # the inverse of a full V is long
        return None
    # The algebra is done on placeholders, so its cost does not depend on the entries.
    holders = {entry: sp.Symbol(f"entry {at}") for at, entry in enumerate(gained + lost) if entry}
    F, V = (sp.Matrix(size, size, [holders.get(e, 0) for e in each]) for each in (gained, lost))
    rows = [index for index in range(size) if any(F[index, :])]
    K = (F * V.to_DM().to_field().inv().to_Matrix()).extract(rows, rows)
    if len(rows) <= 1 or sum(any(F[:, index]) for index in range(size)) == 1:
        radius = sp.factor(K.trace())
    elif K.is_upper or K.is_lower:
        radius = sp.Max(*K.diagonal())
    elif len(rows) == 2:
        radius = K.trace() / 2 + sp.sqrt((K[0, 0] - K[1, 1]) ** 2 / 4 + K[0, 1] * K[1, 0])
    else:
        return None
    return radius.xreplace({holder: tidy(entry) for entry, holder in holders.items()})

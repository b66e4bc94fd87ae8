"""The basic reproduction number, by the next-generation matrix."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import sympy as sp

from epinoise.analysis.disease_free import disease_free_state, with_disease_free
from epinoise.analysis.linear import (
    at,
    derivatives,
    linearised,
    require_autonomous,
    require_infected,
    tidy,
)
from epinoise.model.errors import ModelError
from epinoise.model.model import Model
from epinoise.model.system import System, evaluate
from epinoise.model.terms import terms
from epinoise.model.typeset import latex, latex_name

_MAX_FORMULA_SIZE = 6  # infected compartments
_HINT = 'Name them in a new_infections table, like I = "beta*S*I".'


@dataclass(frozen=True)
class NextGeneration:
    """R0 as the spectral radius of F V⁻¹. `formula` is None where no short one exists."""

    value: float
    formula: sp.Expr | None
    new_infections: dict[str, sp.Expr]
    disease_free: dict[str, float]
    F: np.ndarray
    V: np.ndarray

    def _repr_markdown_(self) -> str:
        formula = "" if self.formula is None else f"{latex(self.formula)} = "
        split = "; ".join(
            f"${latex(gain)}$ into ${latex_name(name)}$"
            for name, gain in self.new_infections.items()
            if gain != 0
        )
        return f"$$R_0 = {formula}{self.value:.6g}$$\n\nCounted as new infections: {split}."


@lru_cache(maxsize=128)
def _nonlinear_terms(system: System) -> dict[sp.Symbol, list[sp.Expr]]:
    states = system.states

    def is_pool(factor: sp.Expr) -> bool:
        """N - I, or a constant: multiplying these out would hide the term's meaning."""
        if not factor.has(*states):
            return True
        signs = {(t.has(*states), t.could_extract_minus_sign()) for t in terms(factor)}
        return signs == {(False, False), (True, True)}

    found = {}
    for state in system.infected:
        drift = system.undelayed(system.drift[states.index(state)])
        parts = [
            (term, term.as_independent(*states, as_Add=False)[1]) for term in terms(drift, is_pool)
        ]
        found[state] = [term for term, varying in parts if varying not in (*states, 1)]
    return found


def _slopes(model: Model, expressions: list[sp.Expr]) -> tuple[sp.Expr, ...]:
    """The Jacobian by the infected, where there are none."""
    rows = dict(zip(model.system.infected, expressions, strict=True))
    drift = tuple(rows.get(state, sp.S.Zero) for state in model.system.states)
    linear = linearised(model, noise=False, system=replace(model.system, drift=drift))
    drift = tuple(linear.undelayed(linear.drift[linear.states.index(x)]) for x in rows)
    return derivatives(drift, linear.infected)


def _matrices(model: Model) -> tuple[dict[str, sp.Expr], tuple, tuple, dict[str, float]]:
    require_infected(model)
    require_autonomous(model, "R0")
    state, system = disease_free_state(model), model.system
    values = at(model, state)
    if model.new_infections:
        gains = [model.expression(model.new_infections.get(name, "0")) for name in model.infected]
    else:
        # Gain or loss is told by a term's sign just off the disease-free state.
        nearby = values | dict.fromkeys(system.infected, 1e-9 * (max(state.values()) or 1))
        gains = [
            sp.Add(*(term for term in candidates if _is_gain(term, nearby)))
            for candidates in _nonlinear_terms(system).values()
        ]
        if not any(gain != 0 for gain in gains):
            raise ModelError(
                f"No term looks like new infections: none is a nonlinear gain. {_HINT}"
            )
    drifts = [system.drift[system.states.index(x)] for x in system.infected]
    births, changes = _slopes(model, gains), _slopes(model, drifts)
    losses = tuple(sp.Add(*terms(f - a)) for f, a in zip(births, changes, strict=True))
    return dict(zip(model.infected, gains, strict=True)), births, losses, state


def _is_gain(term: sp.Expr, values: dict) -> bool:
    size = evaluate([term], values)[0]
    return size > 0 or (size == 0 and not term.could_extract_minus_sign())


def _numbers(model: Model) -> tuple[NextGeneration, tuple, tuple]:
    gains, births, losses, state = _matrices(model)
    size = len(gains)
    F, V = evaluate(births + losses, at(model, state)).reshape(2, size, size)
    if not np.isfinite(F + V).all():
        raise ModelError("R0 is undefined: a rate is not finite at the disease-free state.")
    if np.linalg.eigvals(V).real.min() <= 1e-14 * np.abs(V).max():
        raise ModelError(
            "R0 is undefined: even without new infections, the infected would not die out. "
            f"Either they never leave, or some new infections were missed. {_HINT}"
        )
    value = float(np.abs(np.linalg.eigvals(np.linalg.solve(V, F))).max())
    return NextGeneration(value, None, gains, state, F, V), births, losses


def r0(model: Model) -> float:
    """The basic reproduction number of the noise-free model."""
    return _numbers(model)[0].value


def next_generation(model: Model) -> NextGeneration:
    """R0 with its formula, and the split into new infections and transitions behind it."""
    result, births, losses = _numbers(model)
    radius = _spectral_radius(births, losses, len(result.F))
    if radius is None:
        return result
    return replace(result, formula=tidy(with_disease_free(model, radius)))


def _spectral_radius(births: tuple, losses: tuple, size: int) -> sp.Expr | None:
    if size > _MAX_FORMULA_SIZE or sum(entry != 0 for entry in losses) > 2 * size + 1:
        return None
    # The algebra is done on placeholders, so its cost does not depend on the entries.
    holders = {
        entry: sp.Symbol(f"entry {at}") for at, entry in enumerate(births + losses) if entry != 0
    }
    F, V = (sp.Matrix(size, size, [holders.get(e, 0) for e in each]) for each in (births, losses))
    product = F * V.to_DM().to_field().inv().to_Matrix()
    rows = [index for index in range(size) if any(F[index, :])]
    K = product.extract(rows, rows)
    if len(rows) <= 1 or sum(any(F[:, index]) for index in range(size)) == 1:
        radius = sp.factor(K.trace())
    elif K.is_upper or K.is_lower:
        radius = sp.Max(*K.diagonal())
    elif len(rows) == 2:
        radius = K.trace() / 2 + sp.sqrt((K[0, 0] - K[1, 1]) ** 2 / 4 + K[0, 1] * K[1, 0])
    else:
        return None
    return radius.xreplace({holder: tidy(entry) for entry, holder in holders.items()})

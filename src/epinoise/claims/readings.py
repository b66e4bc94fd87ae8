"""A conclusion held against numbers with errors: it holds, it fails, or they cannot tell."""

from dataclasses import dataclass, fields, replace

import numpy as np
import sympy as sp

from epinoise.claims.runs import Samples, tail_of
from epinoise.model.notation import INVASION, R0
from epinoise.model.statements import Comparison, Junction
from epinoise.model.system import evaluate

FAILS, HOLDS = 5, 4  # standard errors past the limit; in between, a run cannot tell
TIE = 0.25  # a near tie counts as holding only if 5 standard errors are this share of the value
_ROUNDING = 1e-7  # of quadratures and equilibria
_PLAIN = "our value"
_MAX_SKEW = 3  # beyond it a few paths carry a mean, and its standard error says little
_MAX_TAIL = 0.2  # beyond it the values that no run has seen may carry most of a mean


@dataclass(frozen=True)
class Reading:
    """By case. `excess` is how far the value is past its limit; `scale` is the size of the two.

    `about` says in words what the value is.
    """

    value: np.ndarray
    limit: np.ndarray
    stderr: np.ndarray
    excess: np.ndarray
    scale: np.ndarray
    fails: np.ndarray
    holds: np.ndarray
    about: np.ndarray

    @property
    def score(self) -> np.ndarray:
        """How plainly it fails. A tie, which no run could confirm, scores 0."""
        return np.nan_to_num((self.excess - 2 * self.stderr) / self.scale, nan=-np.inf)

    def part(self, chosen: np.ndarray) -> "Reading":
        return Reading(*(getattr(self, each.name)[chosen] for each in fields(self)))

    @classmethod
    def joined(cls, parts: list["Reading"]) -> "Reading":
        return cls(
            *(np.concatenate([getattr(p, each.name) for p in parts]) for each in fields(cls))
        )

    @classmethod
    def unknown(cls, count: int) -> "Reading":
        numbers, outcomes = np.full((5, count), np.nan), np.zeros((2, count), bool)
        return cls(*(*numbers, *outcomes, np.full(count, _PLAIN, object)))


@dataclass(frozen=True)
class Evidence:
    """`known` has one value a case. `coarse` repeats the `samples` at twice the step.

    `units` gives, for a rate, the size below which it is hard to tell from zero.
    """

    known: dict
    samples: Samples
    coarse: Samples | None
    units: dict[sp.Symbol, np.ndarray]
    words: dict[sp.Symbol, str]


def read(statement: Comparison | Junction, evidence: Evidence) -> Reading:
    if isinstance(statement, Comparison):
        return _compare(statement, evidence)
    parts = [read(part, evidence) for part in statement.parts]  # type: ignore[arg-type]
    fails, holds = (np.array([getattr(part, key) for part in parts]) for key in ("fails", "holds"))
    # The numbers are those of the part that decides, and of one that has numbers if it can be.
    ranks = np.array([np.clip(part.score, -3, 3) + 10 * part.fails for part in parts])
    if statement.word == "and":
        ranks -= 5 * np.array([(part.value == 0) & (part.limit == 0) for part in parts])
        chosen, least_failing, least_holding = ranks.argmax(axis=0), 1, len(parts)
    else:
        chosen, least_failing, least_holding = (ranks - 10 * holds).argmin(axis=0), len(parts), 1
    picked = Reading.joined(parts).part(chosen * len(chosen) + np.arange(len(chosen)))
    return replace(
        picked, fails=fails.sum(axis=0) >= least_failing, holds=holds.sum(axis=0) >= least_holding
    )


def _estimate(sides: list[sp.Expr], known: dict, samples: dict) -> tuple[np.ndarray, ...]:
    """Both sides at the means over paths, and the error and skew of their gap by the jackknife."""
    values = {name: value[:, None] for name, value in known.items()}
    count = max((each.shape[-1] for each in samples.values()), default=1)
    for name, paths in samples.items():
        mean = paths.mean(axis=-1, keepdims=True)
        values[name] = np.hstack([mean, mean + (mean - paths) / max(count - 1, 1)])
    left, right = evaluate(sides, values)
    gaps = (left - right)[:, bool(samples) :]
    deviations = gaps - gaps.mean(axis=1, keepdims=True)
    variance = np.mean(deviations**2, axis=1)
    skew = -np.mean(deviations**3, axis=1) / (variance**1.5 + 1e-300)
    return left[:, 0], right[:, 0], np.sqrt((count - 1) * variance), skew


def _unexplained(first: tuple, second: tuple) -> np.ndarray:
    """Half of how far the gap moves between two estimates, beyond what sampling explains."""
    change = (first[0] - first[1]) - (second[0] - second[1])
    return np.sqrt(np.maximum(change**2 - first[2] ** 2 - second[2] ** 2, 0)) / 2


def _conditioning(gap: sp.Expr, known: dict) -> np.ndarray:
    """How far rounding may move the gap: as far as a change in the tenth digit of the values."""
    random = np.random.default_rng(0)
    shakes = {name: 1 + 1e-10 * np.append(0, random.normal(size=3))[:, None] for name in known}
    gaps = evaluate([gap], {name: value * shakes[name] for name, value in known.items()})[0]
    return 20 * np.nan_to_num(np.abs(gaps - gaps[0])).max(axis=0)


def _compare(comparison: Comparison, evidence: Evidence) -> Reading:
    left, relation, right = comparison.left, comparison.relation, comparison.right
    measured = {*evidence.samples, *evidence.units}
    if right.has(*measured) and not left.has(*measured):
        left, relation, right = right, relation.translate(str.maketrans("<>", "><")), left
    names = left.free_symbols | right.free_symbols
    samples = {name: each for name, each in evidence.samples.items() if name in names}

    def estimate(taken: dict) -> tuple[np.ndarray, ...]:
        return _estimate([left, right], evidence.known, taken)

    with np.errstate(all="ignore"):
        whole = estimate({name: each.mean(axis=0) for name, each in samples.items()})
        value, limit, stderr, skew = whole
        if samples:
            halves = (estimate({k: v[half] for k, v in samples.items()}) for half in (0, 1))
            stderr = np.hypot(stderr, _unexplained(*halves))
        if samples and evidence.coarse:
            coarse = estimate({name: evidence.coarse[name].mean(axis=0) for name in samples})
            stderr = np.hypot(stderr, _unexplained(whole, coarse))
        side = np.sign(value - limit) if relation == "==" else -1 if ">" in relation else 1
        size = np.maximum(np.abs(value), np.abs(limit))
        unit = sum(each for name, each in evidence.units.items() if name in names)
        excess = side * (value - limit) - _ROUNDING * (size + 0.01 * unit)
        is_trusted = (side * skew > -_MAX_SKEW) | (stderr <= _ROUNDING * size)
        is_safe = np.ones(len(value), bool)
        for name in (each for each in samples if tail_of(each) in evidence.samples):
            # A heavy tail hides mass, so either outcome must outlast a mean many times as large.
            raised = estimate(
                {k: v.mean(axis=0) * (100 if k == name else 1) for k, v in samples.items()}
            )
            is_light = evidence.samples[tail_of(name)][0, :, 0] < _MAX_TAIL
            is_past = side * (raised[0] - raised[1]) > 0
            is_trusted &= is_light | is_past
            is_safe &= is_light | ~is_past | (relation == "==")
        if not samples:
            excess -= _conditioning(left - right, evidence.known)
        # What persists has a growth rate of just 0, which no error is a small share of.
        yardstick = size if INVASION in names else np.maximum(size, 0.2 * unit)
        is_sharp = (excess <= -FAILS * stderr) | (FAILS * stderr <= TIE * yardstick)
        about = next((text for name, text in evidence.words.items() if name in names), _PLAIN)
        about = "R0" if left == R0 else about
        return Reading(
            value=value,
            limit=limit,
            stderr=stderr,
            excess=np.where(is_trusted, excess, np.minimum(excess, 0)),
            scale=size + unit + 1e-300,
            fails=(excess > FAILS * stderr) & is_trusted,
            holds=(excess <= HOLDS * stderr) & is_sharp & is_safe,
            about=np.full(len(value), about, object),
        )

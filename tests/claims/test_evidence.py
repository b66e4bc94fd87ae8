"""The rules by which numbers become a verdict, on numbers that are made up for each rule."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
import sympy as sp

from epinoise.claims import confirm
from epinoise.claims.evidence import Evidence, Reading, judge, read
from epinoise.claims.long_runs import unseen_of
from epinoise.claims.mixing import in_a_trough, summarised
from epinoise.language.conditions import Comparison, Junction

X, A = sp.symbols("x a")
NOISE = np.tile([-0.01, 0.01], 32)


@pytest.mark.parametrize(
    ("excess", "yardstick", "is_strict", "outcome"),
    [
        (5.5, 100, False, "fails"),
        (4.5, 100, False, None),
        (3.5, 100, False, "holds"),
        (0, 10, False, None),
        (-6, 10, False, "holds"),
        (0, 100, True, "ties"),
    ],
)
def test_standard_errors_decide(excess, yardstick, is_strict, outcome):
    found = judge(*np.array([[excess], [1], [0], [yardstick]]), is_strict)
    assert [each[0] for each in found] == [outcome == x for x in ("fails", "holds", "ties")]


def reading(statement, early=2, late=2, unseen=0):
    halves = np.array([[early + NOISE], [late + NOISE]])
    samples = {X: halves, unseen_of(X): np.full((1, 1, 1), unseen)}
    return read(statement, Evidence({A: np.ones(1)}, samples, None, {}, {}))


BELOW, ABOVE = Comparison(X, "<=", A), Comparison(X, ">=", A)


def test_and_needs_all_and_or_needs_one():
    both, either = (reading(Junction(word, (BELOW, ABOVE))) for word in ("and", "or"))
    assert both.fails and not both.holds
    assert either.holds and not either.fails


def test_a_run_that_still_moves_toward_the_limit_does_not_fail():
    assert not reading(BELOW, early=2.1, late=2).fails
    assert reading(BELOW, early=2, late=2.1).fails


def test_a_failure_must_outlast_what_no_run_saw():
    assert not reading(BELOW, unseen=-5).fails
    assert reading(BELOW, unseen=5).fails


def test_a_mean_that_bursts_carry_may_hide_more():
    series = np.ones((2, 10, 100))
    series[1, 0, 0] = 1e4
    hidden = summarised("mean", series, np.ones(2))[1].ravel()
    assert hidden[0] == 0 and hidden[1] > 100


def test_a_trough_is_neither_a_level_nor_a_decline():
    level, trough = np.zeros(21), np.append(0, np.full(20, -300.0))
    logs = np.array([level, trough, -10.0 * np.arange(21)])[:, None].repeat(8, axis=1)
    assert in_a_trough(logs).tolist() == [False, True, False]


def line(result):
    excess, stderr = (1, 0.3) if result == "blurred" else (result, 0.001)
    numbers = np.array([[1 + excess], [1], [stderr], [excess], [1]])
    outcomes = np.array([[excess > 5 * stderr], [excess <= 0], [False]])
    return Reading(*numbers, *outcomes, np.array(["our value"], object))


@pytest.mark.parametrize(
    ("exact", "runs", "is_confirmed"),
    [
        (None, [1, 1, 1], True),
        (None, [-1, 1, 1], False),
        (None, ["blurred", "blurred", 1, 1], False),
        (None, [1, -1, 1], False),
        (None, [1, 0.5, 1], False),  # it halves with the step
        (None, [1, 1, -1], False),
        (1, [1, 1], True),
        (1, [-1, 1], False),
        (-1, [1, 1], False),
    ],
)
def test_an_accusation_takes_every_line_of_evidence(exact, runs, is_confirmed):
    lines = map(line, runs)
    trial = SimpleNamespace(
        is_exact=exact is not None,
        is_simulated=True,
        exact=lambda _: line(exact),
        steps_needed=lambda *_, is_screen: [1000],
        simulated=lambda *_: next(lines),
        family=SimpleNamespace(system=SimpleNamespace(depends_on_time=False)),
    )
    case = SimpleNamespace(one_by_one=lambda: None)
    assert confirm.examine(trial, case, itertools.count()).is_confirmed == is_confirmed

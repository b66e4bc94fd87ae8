"""Threads, pickling, and what we ask of the libraries below us."""

import gc
import pickle
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numba
import pytest
from helpers import groups, model
from threadpoolctl import threadpool_info

import epinoise as en

SIS = model("dI = (b*I*(1 - I) - 0.2*I)*dt + 0.4*I*(1 - I)*dB", "I", b=0.5, I=0.1)


def test_threads_get_the_same_numbers_and_leave_the_process_as_it_was():
    large = groups(20)

    def work(b):
        case = SIS.with_values(b=b)
        ends = en.solve(case, 30).I[-1], en.simulate(case, 1, n_paths=8).I.sum()
        return *map(float, ends), en.critical_value(case, "b"), en.r0(large)

    values = [0.3 + 0.1 * step for step in range(8)]
    alone = list(map(work, values))
    filters, pools = list(warnings.filters), threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, values)) == alone
    assert (warnings.filters, threadpool_info()) == (filters, pools)


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(en.ModelWarning) as caught:
        en.solve(model("dX/dt = -1", X=1), 2)
    assert (caught[0].filename, caught[0].category) == (__file__, en.ModelWarning)


def test_solve_keeps_no_memory_for_its_legs():
    lines = [f"dX{i}/dt = -X{i}*(sin(t) > 0)" for i in range(60)]
    switched = model(",".join(lines), **{f"X{i}": 1 for i in range(60)})
    en.solve(switched, 1)
    tracemalloc.start()
    try:
        en.solve(switched, 16, 16)
        gc.collect()
        kept = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert kept < 3 * 8 * 120**2  # each of the six legs has a matrix of that size


def test_results_and_refusals_can_be_pickled():
    def copied(value):
        return pickle.loads(pickle.dumps(value))

    rate, generation = copied(en.invasion_rate(SIS)), copied(en.next_generation(SIS))
    assert SIS.evaluate(rate.formula) == pytest.approx(rate.value) == 0.22
    assert rate._repr_markdown_() == en.invasion_rate(SIS)._repr_markdown_()
    assert generation.value == 2.5 and copied(en.equilibria(SIS))[1].state["I"] == pytest.approx(
        0.6
    )
    claimed = en.Model(**SIS.to_dict(), claims={"it": {"then": "R0 > 1"}})
    assert copied(en.check(claimed, n_cases=16))["it"].verdict == "counterexample"
    with pytest.raises(en.ModelError) as refusal:
        en.solve(model("dX/dt = log(X)", X=0.5), 2)
    assert str(copied(refusal.value)) == str(refusal.value)


def test_without_numbas_compiler_a_run_is_refused(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(en.ModelError, match="NUMBA_DISABLE_JIT"):
        en.simulate(SIS, 1)

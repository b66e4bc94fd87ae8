"""Plant one fault at a time in a copy of the code that decides a verdict, and see it caught.

Run it from the project's root: .venv/bin/python tests/mutants/plant.py
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

# By the tests that must catch them: a file of epinoise.claims, its text, and the fault.
FAULTS = {
    "test_evidence.py": [
        ("evidence", "fails = excess > FAILS * stderr", "fails = excess > 2 * stderr"),
        ("evidence", " & (FAILS * stderr <= TIE * yardstick)", ""),
        ("evidence", "(is_near & (not is_strict))", "is_near"),
        ("evidence", "refined.excess > 2 * change", "refined.excess > 0"),
        ("evidence", "parts.holds.all(axis=0)", "parts.holds.any(axis=0)"),
        ("evidence", "parts.fails.all(axis=0)", "parts.fails.any(axis=0)"),
        ("evidence", "may_fail &= is_seen | is_past", "pass"),
        ("evidence", "may_fail &= ~_is_on_its_way(early, late, side, excess)", "pass"),
        ("mixing", "tail < _MAX_TAIL", "tail < 2"),
        ("mixing", " & ~is_dying", ""),
        ("confirm", "if not second.fails:", "if False:"),
        ("confirm", "if not first.fails:", "if False:"),
        ("confirm", "if not (refined.fails and survives(first, refined)):", "if False:"),
    ],
    "test_proof.py": [
        ("solver", '"<": operator.lt', '"<": operator.le'),
        ("solver", "*left.defined, *right.defined", "True"),
        ("solver", "if node.is_positive else variable >= 0", ""),
        ("solver", 'compare(y, ">", 1 + x)', 'compare(y, "<", 1 + x)'),
        ("formulas", "self._at_rest(rate) if noisy else rate", "self._at_rest(rate)"),
        ("algebra", ", formulas.grows_best_when_rare()", ""),
        ("search", " or not (len(cases) or (proof and proof.can_be_met()))", ""),
    ],
    "test_accusations.py": [
        ("space", "np.where(is_equal, _MARGIN, room - _MARGIN)", "room - _MARGIN"),
        ("long_runs", " | (must_end[part] & stays)", ""),
        ("mixing", "rises.mean(axis=1) > margin", "False"),
        ("long_runs", "cases.can_vanish(group)[part] & lasts", "False"),
        ("outbreaks", "np.minimum(mixing, cases.slowest_leak)", "mixing"),
        ("mixing", "sign * _ANY_DISTANCE", "0"),
    ],
}


def is_caught(tests, module, text, fault):
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree("src", Path(folder, "src"))
        shutil.copytree("data", Path(folder, "data"))
        path = Path(folder, "src", "epinoise", "claims", f"{module}.py")
        source = path.read_text(encoding="utf-8")
        assert source.count(text) == 1, f"{module}.py must have `{text}` once"
        path.write_text(source.replace(text, fault), encoding="utf-8")
        command = [sys.executable, "-m", "pytest", "-x", f"tests/claims/{tests}"]
        environment = os.environ | {"PYTHONPATH": str(Path(folder, "src"))}
        return subprocess.run(command, env=environment, capture_output=True).returncode == 1


if __name__ == "__main__":
    missed = 0
    for tests, faults in FAULTS.items():
        for module, text, fault in faults:
            caught = is_caught(tests, module, text, fault)
            missed += not caught
            print("caught" if caught else "MISSED", module, text, flush=True)
    sys.exit(missed > 0)

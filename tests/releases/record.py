"""What a release offers and answers. To pin one, run this with that release's `src` on the path:

PYTHONPATH=RELEASE/src:tests python tests/releases/record.py COMMIT
"""

import dataclasses
import inspect
import json
import sys
import warnings

import pandas as pd
import typer
from helpers import FIXTURES, model
from standard import CASES

import epinoise as en
from epinoise import cli, report

MODELS = {name: case.model for name, case in CASES.items()} | {
    "immigration and death": model("dX = (1 - 0.1*X)*dt + dW1 - sqrt(0.1*X)*dW2", X=0),
    "imported cases": model(
        "dS/dt = -0.5*S*I/1e9, dI/dt = 0.5*S*I/1e9 - 0.2*I + 0.01", "I", S=1e9, I=0
    ),
    "starts in another order": model(
        "dS/dt = 1 - 0.1*S*I - 0.1*S, dI/dt = 0.1*S*I - 0.4*I", "I", I=1, S=5
    ),
}
QUESTIONS = {
    "r0": en.r0,
    "invasion rate": lambda m: (lambda rate: [rate.value, rate.stderr])(en.invasion_rate(m)),
    "disease-free state": lambda m: list(en.disease_free_state(m).items()),
    "equilibria": lambda m: [[*each.state.items(), each.stable] for each in en.equilibria(m)],
    "solution": lambda m: en.solve(m, 70).isel(time=-1).to_array().values.tolist(),
    "paths": lambda m: (
        en.simulate(m, 4, 0.002, n_paths=2).isel(time=-1)[list(m.compartments)].to_array()
    ).values.tolist(),
}


def answer(name, question):
    """As JSON has it; None for a refusal, or for a crash of dab4da6."""
    with warnings.catch_warnings(action="ignore"):
        try:
            return json.loads(json.dumps(QUESTIONS[question](MODELS[name])))
        except (en.ModelError, TypeError):
            return None


def _arguments(function):
    """Each as "name kind default", in their order."""
    return [
        f"{each.name} {each.kind.name} {'' if each.default is each.empty else _shown(each.default)}"
        for each in inspect.signature(function).parameters.values()
        if not each.name.startswith("_")
    ]


def _shown(default):
    return repr(default) if isinstance(default, str | int | float | tuple | None) else "..."


def _members(kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    found = {field.name: [] for field in fields}
    for name, member in inspect.getmembers(kind):
        found[name] = _arguments(member) if inspect.isfunction(member) else []
    return {f"{kind.__name__}.{name}": each for name, each in found.items() if name[0] != "_"}


def interface():
    """By public name, its arguments; by command, its flags."""
    found = {}
    for module in (en, report.plots, report.checks):
        own = (
            n for n, x in vars(module).items() if getattr(x, "__module__", "") == module.__name__
        )
        for name in getattr(module, "__all__", None) or [n for n in own if n[0] != "_"]:
            member = getattr(module, name)
            has_arguments = inspect.isfunction(member) or member is en.Model
            found[f"{module.__name__}.{name}"] = _arguments(member) if has_arguments else []
    sir, study = MODELS["SIR with births"], report.Study("zhao2019", t_end=1, dt=0.1)
    results = [en.next_generation(sir), en.invasion_rate(sir), en.equilibria(sir)[0]]
    results += [
        en.time_to_level(en.solve(sir, 1), 100, of="I"),
        sir,
        study,
        study.ledger,
        study.run,
    ]
    if hasattr(en, "check"):
        claimed = en.Model(**sir.to_dict(), claims={"it": {"then": "b > 0"}})
        results.append(en.check(claimed, n_cases=8)["it"])
    for result in results:
        found |= _members(type(result))
    for name, command in typer.main.get_command(cli.app).commands.items():
        found[f"epinoise {name}"] = sorted(flag for each in command.params for flag in each.opts)
    return found


def ensembles():
    """Runs with all that dab4da6 added."""
    every_key = en.load(FIXTURES / "format1_every_key.toml")
    cases = pd.DataFrame({"N": [2, 5], "T": [0.5, 1.237]})
    counted = "dX = (9 - 0.1*X)*dt + dW1 - sqrt(0.1*X)*dW2"
    roots = model(f"{counted}, dY = Y*sqrt(1 - Y)/9*dB, dZ = sqrt(9 + Z)*dB", X=90, Y=0.1, Z=0)
    log_ou = en.load("log_ou")
    return {
        "events": en.simulate(every_key, 2, 0.02, 3, 0.5, seed=7, sweep={"beta0": [0.1, 0.3]}),
        "euler": en.simulate(every_key, 2, 0.02, 3, 0.5, 2**70, "euler", cases),
        "driver": en.simulate(roots, 2, n_paths=3, save_every=1),
        "logarithm": en.simulate(log_ou, 2, n_paths=3, save_every=1),
    }


if __name__ == "__main__":
    commit = sys.argv[1]
    answers = {name: {each: answer(name, each) for each in QUESTIONS} for name in MODELS}
    for kind, table in (("interface", interface()), ("answers", answers)):
        rows = ",\n".join(f"{json.dumps(key)}: {json.dumps(row)}" for key, row in table.items())
        (FIXTURES / f"{commit}_{kind}.json").write_text(f"{{\n{rows}\n}}\n")
    if hasattr(en, "check"):
        for name, paths in ensembles().items():
            paths.to_netcdf(FIXTURES / f"{commit}_{name}.nc", engine="h5netcdf")

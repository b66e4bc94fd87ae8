"""Derived quantities, such as an incidence or a total, worked out from the saved values."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp
import xarray as xr

from epinoise.engine.grid import coordinate
from epinoise.engine.simulate import saved_model
from epinoise.kernel.schemes import SCHEMES
from epinoise.kernel.schemes.scaled import ScaledScheme
from epinoise.language.notation import read_notation
from epinoise.model.model import Model
from epinoise.symbolic.errors import ModelError, collected, warn
from epinoise.symbolic.system import TIME, Delay, evaluate, symbol

_SAME_LOG = 1e-4  # a log_X that is further from ln X is more than rounded
_LOWEST_LOG = -1e300  # stands for ln 0 where it is subtracted, so that no inf - inf arises
_SAME_TIME = 1e-9  # times that differ by less than this share of the horizon differ by rounding
_AT_ZERO = r"\s*(\\left)?\(\s*0\.?0*\s*(\\right)?\)"  # the bracket of S(0)
_DECIMALS = 10  # of a remainder, so that mod(2.3, 1) is 0.3 and not just below it


def observe(ensemble: xr.Dataset, text: str) -> xr.DataArray:
    """A formula of the state, at every saved point of an ensemble.

    Parameters
    ----------
    ensemble
        What `simulate` or `solve` returned: whole, sliced, or loaded from a file.
    text
        A formula in the language of the equations. It may use the model's compartments, parameters,
        definitions and notation, `t`, an initial value as `S(0)`, and the ensemble's other
        variables, such as `log_I` and `regime`. A swept parameter has its value at each point, and
        one that switches has that of each path's regime. A delay must be a whole number of saves.

    Returns
    -------
    xarray.DataArray
        With the ensemble's dims and coordinates. It is lazy if the ensemble is.

    Examples
    --------
    >>> paths = en.simulate(en.load("cholera"), t_end=10, n_paths=4, save_every=5)
    >>> incidence = en.observe(paths, "force*S")
    >>> incidence.dims
    ('path', 'time')
    >>> round(incidence.sel(path=0, time=0).item(), 3)
    0.999
    """
    if not isinstance(text, str):
        raise ModelError(f'Expected a formula as text, like "S + I", not {str(text)[:60]!r}.')
    with collected():  # the model gave its warnings when it was made
        model = saved_model(ensemble)
    if not ensemble.data_vars:
        raise ModelError("This Dataset holds no variable.")
    formula, delays = _read(text, model, ensemble)
    formula = formula.replace(sp.log, lambda inner: _log_without_underflow(inner, ensemble))
    widest = max(ensemble.data_vars.values(), key=lambda variable: variable.ndim)
    # Adding zeros gives a constant, too, the dims, coordinates and chunks of the ensemble.
    found = xr.zeros_like(widest, float) + _Observer(ensemble, model, delays).value_of(formula)
    if not found.chunks:
        _warn_of_underflow(found, ensemble)
    return found.rename(text).drop_attrs(deep=False)


def _read(text: str, model: Model, ensemble: xr.Dataset) -> tuple[sp.Expr, dict[sp.Symbol, Delay]]:
    """Parse the text, in which the ensemble's variables are names too. Also return its delays."""
    own = model._names
    # Compartments, and definitions such as N or b(t): "N(0)" is the value at the start.
    varying = [
        *model.initial,
        *(name for name, formal in own._arguments.items() if formal == ["t"]),
    ]
    varying += map(str, model.system.switched)
    at_start = re.compile(rf"(?<![A-Za-z_])({'|'.join(map(re.escape, varying))}){_AT_ZERO}")
    started = {call[1] for call in at_start.finditer(text)}
    for name in re.findall(r"(\w+)\s*\(\s*t\s*[-+−]", text):  # such as log_I(t - 1)
        if name in ensemble.data_vars and name not in own._known:
            raise ModelError(f"Only a compartment takes a delay. Shift {name} in time instead.")
    more = [*map(str, ensemble.data_vars), *(f"initial_{x}" for x in (*model.initial, *started))]
    constants = [name for name in own._parameters if name not in model.values]
    constants += [name for name in dict.fromkeys(more) if name not in own._known]
    with collected():
        names = read_notation(model._parsed, model.notation, constants)
    formula = names.as_written(at_start.sub(r" initial_\1", text), model.values)
    for name in started:
        meaning = _at_start(names.as_written(name, model.values), model)
        formula = formula.xreplace({symbol(f"initial_{name}"): meaning})
    return formula, names._delays


def _at_start(formula: sp.Expr, model: Model) -> sp.Expr:
    """The formula at time 0, with `initial_X` for each compartment X and for its past."""
    system = model.system
    if regimes := system.regimes:
        first = zip(regimes.names, regimes.values[regimes.start], strict=True)
        formula = formula.xreplace(dict(first))
    starts = {state: symbol(coordinate(model, state.name)) for state in system.states}
    return system.undelayed(formula).xreplace(starts | {TIME: sp.S.Zero})


def _warn_of_underflow(found: xr.DataArray, ensemble: xr.Dataset) -> None:
    """Warn where the result is no number and an infected compartment has rounded to 0."""
    for log, name in logged(ensemble).items():
        is_rounded = (ensemble[name] == 0) & np.isfinite(ensemble[log])
        if count := int((is_rounded & ~np.isfinite(found)).sum()):
            warn(
                f"The formula is not finite at {count} points where {name} is too small for a "
                "float. Observe its logarithm instead, such as ln(I/(E + I))."
            )
            return


@dataclass
class _Observer:
    """Finds the value of each symbol as a number or a DataArray, which xarray then lines up."""

    ensemble: xr.Dataset
    model: Model
    delays: Mapping[sp.Symbol, Delay]

    def value_of(self, formula: sp.Expr) -> Any:
        marks = {each: sp.Dummy() for each in formula.atoms(sp.Mod)}
        known = {mark: self._remainder(each) for each, mark in marks.items()}
        formula = formula.xreplace(marks)
        used = sorted(formula.free_symbols, key=str)

        def on_arrays(*arrays: Any) -> np.ndarray:
            return evaluate([formula], dict(zip(used, arrays, strict=True)))[0]

        values = [known[name] if name in known else self._meaning(name) for name in used]
        return xr.apply_ufunc(on_arrays, *values, dask="parallelized", output_dtypes=[float])

    def _remainder(self, mod: sp.Mod) -> Any:
        """mod(x, period), as if the times and the period were the decimals that they stand for."""
        x, period = map(self.value_of, mod.args)
        rest = np.round(x % period, _DECIMALS)
        return rest * (rest != np.round(period, _DECIMALS))

    def _meaning(self, name: sp.Symbol) -> Any:
        system = self.model.system
        if name in self.delays:
            return self._past(self.delays[name])
        if system.regimes and name in system.switched:
            column, regime = system.regimes.names.index(name), self._saved("regime")
            indices = range(len(system.regimes.values))
            if not regime.chunks and not regime.fillna(0).isin(indices).all():
                raise ModelError(
                    f"{name} follows the regime, which has been scaled or averaged in this "
                    "Dataset. Observe first, and scale or average the result."
                )
            value: Any = np.nan  # where the regime was masked, there is none
            for index, row in enumerate(system.regimes.values):
                value = xr.where(regime == index, self.value_of(row[column]), value)
            return value
        if name == TIME:
            return self._saved("time")
        if state := logged(self.ensemble).get(name.name):
            return saved_log(self.ensemble, state)
        # A parameter may be called `time` or `path`, and is then not that coordinate.
        is_namesake = name.name in {"time", "path"}.intersection(self.model.parameters)
        if name in system.states or (name.name in self.ensemble.variables and not is_namesake):
            return self._saved(name.name)
        return self._constant(name.name)

    def _saved(self, name: str) -> xr.DataArray:
        if name not in self.ensemble.variables:
            raise ModelError(f"The formula needs {name}, which this Dataset does not hold.")
        return self.ensemble[name]

    def _constant(self, label: str) -> Any:
        """A parameter, or a start as `initial_X`, that has no coordinate of its own."""
        model = self.model
        name = {coordinate(model, each): each for each in model.values}.get(label)
        if name is None:
            raise ModelError(
                f"{label.removeprefix('the ')} is no function of the saved values. Compute it, and "
                "write its value in the formula."
            )
        if name in json.loads(self.ensemble.attrs.get("sweep", "{}")):
            return self._saved(label)
        if name in model._formulas:  # it follows whatever was swept
            return self.value_of(_at_start(model._formulas[name].expression, model))
        if self._is_joined():
            warn(
                f"Several runs seem to be joined here, but the attrs have one value of {name}. If "
                "the runs differ in it, observe each before you join them."
            )
        return model.values[name]

    def _is_joined(self) -> bool:
        """Has the ensemble a label twice, or a dim or a chosen label that no run gave it?"""
        ensemble = self.ensemble
        own = {coordinate(self.model, each) for each in self.model.values} & set(ensemble.coords)
        own |= {"path", "time", "case" if ensemble.attrs.get("sweep_kind") == "cases" else ""}
        own |= {name for name, index in ensemble.indexes.items() if index.nlevels > 1}  # stacked
        seen = {*ensemble.dims, *(name for name, each in ensemble.coords.items() if not each.ndim)}
        return bool(seen - own) or not all(x.is_unique for x in ensemble.indexes.values())

    def _past(self, delay: Delay) -> xr.DataArray:
        """A compartment one delay earlier. Before time 0 it has its initial value, as in a run."""
        present, time = self._saved(delay.state.name), self._saved("time")
        if np.min(lag := self.value_of(delay.lag)) < 0:
            raise ModelError(f"The formula looks ahead in {delay.state}. Shift the result instead.")
        wanted = (time - lag).clip(min=0)
        saves = pd.Index(np.atleast_1d(time))
        places = saves.get_indexer(np.ravel(wanted), "nearest", tolerance=_SAME_TIME * saves.max())
        if (places < 0).any():
            raise ModelError(
                f"{delay.symbol} needs {delay.state} at t = {np.ravel(wanted)[places < 0][0]:g}, "
                "which is not among the saves. Let save_every divide the delay and t_end, and "
                "observe before you slice in time."
            )
        if "time" not in present.dims:  # only at time 0, which is its own past
            return present
        earlier = present.variable.isel(time=xr.Variable(wanted.dims, places.reshape(wanted.shape)))
        return xr.DataArray(earlier, present.coords)


def plain_log(values: xr.DataArray) -> xr.DataArray:
    """The logarithm, which is -inf at 0 and NaN below it without a warning, also if it is lazy."""
    return xr.apply_ufunc(_quiet_log, values, dask="parallelized")


@np.errstate(all="ignore")
def _quiet_log(values: np.ndarray) -> np.ndarray:
    return np.log(values)


def logged(ensemble: xr.Dataset) -> dict[str, str]:
    """The variables X that have a `log_X` beside them, by the name of that logarithm."""
    return {f"log_{x}": str(x) for x in ensemble.data_vars if f"log_{x}" in ensemble}


def saved_log(ensemble: xr.Dataset, name: str) -> xr.DataArray:
    """The logarithm of an infected X, which `log_X` keeps also where X is too small for a float.

    Scaling or averaging an ensemble parts the two, and X is then the one that was meant.
    """
    values, saved = ensemble[name], ensemble[f"log_{name}"]
    plain = plain_log(values)
    has_digits = values > np.finfo(plain.dtype).smallest_normal
    if SCHEMES.get(ensemble.attrs.get("scheme", ""), ScaledScheme).can_underflow:
        return plain.where(has_digits | ~(values > 0), -np.inf)  # X may stick at the last float
    is_apart = abs(plain.where(has_digits) - saved) > _SAME_LOG
    return saved.where(~is_apart.any({"time"}.intersection(values.dims)), plain)


def _log_without_underflow(product: sp.Expr, ensemble: xr.Dataset) -> sp.Expr:
    """ln(product), where each factor that is a power of a sum of infected goes by their `log_X`.

    Σ c X = exp(m) Σ c exp(log_X - m), with m the largest log_X, and the second sum is no tiny
    number. A term may also hold several infected, and their powers.
    """
    logs = {symbol(name): symbol(log) for log, name in logged(ensemble).items()}
    total, rest = sp.S.Zero, sp.S.One
    for factor in sp.Mul.make_args(product):
        base, power = factor.as_base_exp()
        terms = []
        for term in sp.Add.make_args(base):
            powers = {x: p for x, p in term.as_powers_dict().items() if x in logs}
            log = sp.Add(*(p * logs[x] for x, p in powers.items()))
            terms.append((term / sp.Mul(*(x**p for x, p in powers.items())), log))
        if all(log != 0 for _, log in terms):
            largest = sp.Max(_LOWEST_LOG, *(log for _, log in terms))
            total += power * largest
            # Unevaluated, or a power 0 would move into the exponent, where it may meet ln 0.
            base = sp.UnevaluatedExpr(sum(weight * sp.exp(log - largest) for weight, log in terms))
        rest *= base**power
    return total + sp.log(rest)

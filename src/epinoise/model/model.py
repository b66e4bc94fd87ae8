"""The Model: a system of stochastic differential equations, with its values.

A Model holds its arguments in checked form, and the System that the parser made of its equations.
It never changes. `with_values` returns a copy that shares the System, so new values need no new
parsing, algebra or compiling. `construction` has the steps by which a Model is made.
"""

import json
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from inspect import signature
from typing import Any

import numpy as np
import sympy as sp

from epinoise.flows.roles import drivers
from epinoise.language.equations import Equations
from epinoise.language.names import as_declared, plain_name
from epinoise.language.notation import Notation
from epinoise.model.claim_tables import Claim
from epinoise.model.construction import build, check_values, set_values, value_table, warn_of_frozen
from epinoise.model.event_tables import latex_lines
from epinoise.model.tables import read_only, text_table
from epinoise.model.values import Formula, worked_out
from epinoise.symbolic.errors import ModelError, check_known, collected, unknown, warn
from epinoise.symbolic.system import NamedValues, System, evaluate, symbol
from epinoise.symbolic.typeset import markdown_text

FORMAT = 1  # the version of model files and of saved ensembles


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A stochastic epidemic model: its equations, parameters and initial state.

    The arguments are the keys of a model file, which `load` reads and docs/model-file.md
    describes. A model is immutable, so changes return a new one. In Jupyter it typesets itself.

    Parameters
    ----------
    equations : str
        One equation for each compartment, as plain text or LaTeX; see docs/equations.md. Noise is
        in Itô's sense unless it is written as Stratonovich's.
    infected : list of str, optional
        The infected compartments, reservoirs included. Analysis needs them; simulation does not.
    parameters, initial : dict
        A value for each parameter, and for each compartment at time 0. It is a number, text such
        as "1/14", or a formula in the other values such as "R0*gamma".
    signed : list of str, optional
        The compartments that may be negative.
    name : str, optional
        A title.
    scenarios : dict of dict, optional
        Other sets of values by name, for `scenario`.
    new_infections : dict, optional
        The rate of new infections in each infected compartment that has any, for R0. By default
        they are read off the equations.
    disease_free : dict, optional
        Values, or formulas in the parameters, that fix the disease-free state.
    citation : str, optional
        The paper that the model comes from.
    printed : dict, optional
        Numbers as that paper prints them, by the id of their verdict.
    notation : str, optional
        Abbreviations for use in claims and expressions, one to a line, such as "K = mu + gamma".
    ranges : dict, optional
        For any value, the [low, high] over which claims are tried.
    claims : dict of dict, optional
        Theorems for `check`, by id; see docs/claims.md.
    jumps, regimes : dict, optional
        Poisson counters, and a Markov chain that switches parameters; see docs/events.md.

    Attributes
    ----------
    parameters, initial : mapping
        The values as numbers, by name in plain spelling: "beta" for β. The other arguments are
        attributes too.
    system : System
        The equations as SymPy expressions, in Itô's form.

    Raises
    ------
    ModelError
        If an argument cannot be used. The message says what to correct.

    Examples
    --------
    >>> sis = en.Model(
    ...     "dI = (β I (1 - I) - γ I) dt + σ I (1 - I) dB",
    ...     infected=["I"],
    ...     parameters={"beta": 0.5, "gamma": "1/5", "sigma": 0.4},
    ...     initial={"I": 0.1},
    ...     name="SIS",
    ... )
    >>> sis
    <Model 'SIS': beta=0.5, gamma=0.2, sigma=0.4, I=0.1>
    >>> round(en.r0(sis), 6)
    2.5
    """

    equations: str
    infected: Collection[str] = ()
    parameters: Mapping[str, Any] = field(default_factory=dict)
    initial: Mapping[str, Any] = field(default_factory=dict)
    signed: Collection[str] = ()
    name: str = ""
    scenarios: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    new_infections: Mapping[str, Any] = field(default_factory=dict)
    disease_free: Mapping[str, Any] = field(default_factory=dict)
    citation: str = ""
    printed: Mapping[str, Any] = field(default_factory=dict)
    notation: str = ""
    ranges: Mapping[str, Any] = field(default_factory=dict)
    claims: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    jumps: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    regimes: Mapping[str, Any] = field(default_factory=dict)
    system: System = field(init=False)
    _formulas: Mapping[str, Formula] = field(init=False)  # each after those that it uses
    _frozen: Mapping[str, str] = field(init=False)  # see `construction.warn_of_frozen`
    _names: Notation = field(init=False)  # reads and typesets text in the model's names
    _claims: Mapping[str, Claim] = field(init=False)  # the `claims`, parsed
    _parsed: Equations = field(init=False)  # the equations as they were written

    def __post_init__(self) -> None:
        build(self)

    @property
    def compartments(self) -> tuple[str, ...]:
        """The names of the compartments, in the order of their equations.

        Examples
        --------
        >>> en.load("zhao2019").compartments
        ('S', 'I', 'R')
        """
        return tuple(state.name for state in self.system.states)

    @property
    def noises(self) -> tuple[str, ...]:
        """The differentials of the Brownian motions, in the order that `increments` must have.

        Examples
        --------
        >>> en.Model("dX = X*dB1 + dB2", initial={"X": 1}).noises
        ('dB1', 'dB2')
        """
        return self.system.noises[: self.system.n_brownian]

    @property
    def values(self) -> dict[str, float]:
        """The parameters and the initial values, as one new dict of numbers by name.

        Examples
        --------
        >>> en.Model("dI/dt = -γ*I", parameters={"γ": "1/4"}, initial={"I": 1}).values
        {'gamma': 0.25, 'I': 1.0}
        """
        return {**self.parameters, **self.initial}

    def with_values(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> "Model":
        """Return a copy with other parameters or initial values.

        Values that were given as formulas follow the new ones, unless they are set themselves.

        Parameters
        ----------
        values : dict or pandas.Series, optional
            New values by name. Use it for many values, or for a name such as "lambda".
        **named
            New values as keywords. Each is a number, text such as "1/14", or a formula.

        Returns
        -------
        Model

        Examples
        --------
        >>> decay = en.Model("dI/dt = -g*I", parameters={"D": 4, "g": "1/D"}, initial={"I": 1})
        >>> decay.with_values(D=10, I=0.5).values
        {'D': 10.0, 'g': 0.1, 'I': 0.5}
        """
        given = {} if values is None else text_table(values, "The new values")
        changes = value_table(self, given | named, "the new values")
        self._require_settable(changes)
        changed = copy(self)
        set_values(changed, changes)
        changed = changed._admitting(changed.initial)
        check_values(changed, changed.values)
        warn_of_frozen(changed, known=self._frozen.keys() - changes)
        return changed

    def scenario(self, name: str) -> "Model":
        """Return a copy with the values of a scenario, such as those of one figure of a paper.

        Parameters
        ----------
        name : str
            One of the keys of `scenarios`.

        Returns
        -------
        Model

        Examples
        --------
        >>> en.load("zhao2019").scenario("fig1").parameters["beta"]
        0.4
        """
        check_known([name], self.scenarios, "scenario")
        return self.with_values(self.scenarios[name])

    def expression(self, text: str) -> sp.Expr:
        """Read a formula in the model's names as a SymPy expression.

        Parameters
        ----------
        text : str
            A formula, written like the equations. It may use their definitions and the `notation`.

        Returns
        -------
        sympy.Expr

        Examples
        --------
        >>> en.load("zhao2019").expression("β/(μ + γ)")
        beta/(gamma + mu)
        """
        return self._names.expression(text, self.values)

    def evaluate(self, expression: str | sp.Expr, values: Any = None) -> Any:
        """Compute a formula at the model's values, or at others.

        Parameters
        ----------
        expression : str or sympy.Expr
            A formula in the model's names. A compartment stands for its initial value.
        values : dict or pandas.DataFrame, optional
            Numbers or arrays by name, to use in place of the model's own. A key of a dict that
            names nothing gets a warning.

        Returns
        -------
        float or numpy.ndarray
            An array if any of the `values` is one.

        Examples
        --------
        >>> fig1 = en.load("zhao2019").scenario("fig1")
        >>> fig1.evaluate("2*beta")
        0.8
        >>> fig1.evaluate("sigma^2/2", {"sigma": np.array([1, 2])})
        array([0.5, 2. ])
        """
        parsed = self.expression(expression) if isinstance(expression, str) else expression
        used = sorted(name.name for name in sp.S(parsed).free_symbols)
        columns = {
            self._name_of(str(key), used, is_column=not isinstance(values, Mapping)): value
            for key, value in ({} if values is None else values).items()
        }
        given = self._values_with(columns)
        check_known(used, given, "name")
        arrays = np.broadcast_arrays(*given.values())  # a joint condition needs one shape
        result = evaluate([parsed], dict(zip(map(symbol, given), arrays, strict=True)))[0]
        return result if result.ndim else float(result)

    def to_dict(self) -> dict[str, Any]:
        """Return the model as plain data, fit for JSON.

        Returns
        -------
        dict
            The arguments that are not empty, with formulas as text. `Model(**model.to_dict())` is
            the same model.

        Examples
        --------
        >>> en.Model("dI/dt = -I", initial={"I": 1}).to_dict()
        {'equations': 'dI/dt = -I', 'initial': {'I': 1.0}}
        """
        given = {key: getattr(self, key) for key in KEYS if getattr(self, key)}
        data = json.loads(json.dumps(given, default=dict))
        for name, formula in self._formulas.items():
            data["parameters" if name in self.parameters else "initial"][name] = str(formula)
        return data

    # The rest is for epinoise itself.

    def _set(self, **values: Any) -> None:
        """Set fields in spite of `frozen`. It is only for a model that is still being made."""
        for key, value in values.items():
            object.__setattr__(self, key, read_only(value))

    @property
    def _switched(self) -> Collection[str]:
        """The names of the parameters that switch with the regime."""
        return self.regimes.get("values", ())

    def _require_settable(self, names: Collection[str]) -> None:
        """Refuse a name that `with_values` or a sweep cannot give a value."""
        for name in names:
            if name in self._switched:
                raise ModelError(
                    f"{name} switches with the regime. To change its values, make them "
                    f'parameters: {name} = ["{name}0", "{name}1"] in the values of regimes.'
                )
        check_known(names, self.values, "parameter or compartment")

    def _values_with(self, columns: NamedValues) -> dict[str, Any]:
        """Return `with_values(columns).values`, but for arrays of values and without checks."""
        return worked_out(self._formulas, {**self.values, **columns}, held=columns)

    def _with_system(self, **changes: Any) -> "Model":
        """Return a copy in which these fields of the System are changed, without checks."""
        changed = copy(self)
        changed._set(system=replace(self.system, **changes))
        return changed

    def _admitting(self, starts: NamedValues) -> "Model":
        """Return the model in which the states that start below zero are drivers, if they can be.

        A state whose root is taken, for example, is usually no driver. A negative start shows
        that it is meant as one after all.
        """
        system = self.system
        unsigned = set(system.states).difference(system.signed)
        if below := [x for x in unsigned if np.min(starts.get(x.name, 0)) < 0]:
            found = tuple(x for x in drivers(replace(system, heeds_roots=False)) if x in below)
            return self._with_system(signed=system.signed + found)
        return self

    def _without_noise(self) -> "Model":
        """Return the model whose drift is the right one when the noise is switched off.

        Equations in Stratonovich's or in logarithmic form got a term such as σ²X/2 in their drift,
        on the way to Itô's form. That term belongs to the noise.
        """
        drift = self._parsed.plain_drift
        return self if self.system.drift == drift else self._with_system(drift=drift)

    def _with_infected(self, names: Iterable[str]) -> "Model":
        """Return a copy in which these compartments are the infected ones, without checks."""
        listed = tuple(names)
        changed = self._with_system(infected=tuple(map(symbol, listed)))
        changed._set(infected=listed)
        return changed

    def _name_of(self, key: str, used: list[str], is_column: bool) -> str:
        """Return the name that a key of the `values` of `evaluate` means, or warn that it has none.

        A DataFrame may have columns for other purposes, so only a near miss of a name that is
        `used` gets the warning there.
        """
        known = dict.fromkeys([*used, *self.values, *self._names._parameters, "t"])
        if key in known or re.split(r"[(^]", key)[0] in self.initial:  # as in S^* or S(t - tau)
            return key
        with suppress(ModelError):
            if name := as_declared(plain_name(key), known):
                return name
        if not is_column or get_close_matches(key, used, cutoff=0.8):
            warn(f"{unknown('name', key, known)} Its value is not used.")
        return key

    def _latex(self, formula: str | sp.Basic) -> str:
        """Typeset a formula, with its sums and factors in the order of the model's own text."""
        return self._names.latex_of(formula)

    def __copy__(self) -> "Model":
        """Share all fields. Without this, `copy` would use `__reduce__` and parse again."""
        twin = object.__new__(Model)
        vars(twin).update(vars(self))
        return twin

    def __reduce__(self) -> tuple[Callable, tuple]:
        """Pickle the model as plain data, which a later release can still read."""
        return _from_dict, (self.to_dict(),)

    def _identity(self) -> tuple:
        """Return what equal models share: all that affects a result, but no name or spelling."""
        formulas = {name: formula.expression for name, formula in self._formulas.items()}
        tables = (self.values, formulas, self.new_infections, self.disease_free)
        claims = repr((self.notation, self.ranges, self.claims)) if self.claims else ""
        contents = (frozenset(table.items()) for table in tables)
        return self.system, self._parsed.plain_drift, claims, *contents

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:g}" for name, value in self.values.items())
        return f"<Model {self.name!r}: {values}>"

    def _repr_latex_(self) -> str:
        """Typeset the equations as they were written, with the jumps and regimes, for Jupyter."""
        lines = [*self._parsed.latex, *latex_lines(self.system, self.jumps)]
        return "$$\n\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}\n$$"

    def _repr_markdown_(self) -> str:
        """Show the name above the equations, for Jupyter."""
        title = f"**{markdown_text(self.name)}**\n\n" if self.name else ""
        return title + self._repr_latex_()


KEYS = tuple(signature(Model).parameters)  # those of a model file


def _from_dict(data: dict[str, Any]) -> Model:
    """Make a model again from its pickle."""
    with collected():  # its warnings were given when it was made
        return Model(**data)


def require_model(model: object) -> None:
    """Refuse anything but a Model, such as the name of a model's file."""
    if not isinstance(model, Model):
        raise ModelError(f"Expected a Model, not {str(model)[:60]!r}. epinoise.load makes one.")

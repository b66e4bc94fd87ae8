"""The Model: equations with values."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any

import numpy as np
import sympy as sp

from epinoise.model.claims import Claim, claim_table, range_table, read_claim
from epinoise.model.errors import ModelError, ModelWarning, unknown
from epinoise.model.expressions import number
from epinoise.model.notation import Notation, read_notation
from epinoise.model.parser import Equations, parse
from epinoise.model.roles import drivers
from epinoise.model.system import System, evaluate, symbol
from epinoise.model.tokens import plain_name
from epinoise.model.typeset import markdown_text

FORMAT = 1
_MAX_DOUBTS = 10
_OPTIONAL = (
    "infected",
    "signed",
    "parameters",
    "initial",
    "ranges",
    "claims",
)  # None stands for empty


def _table(given: object, what: str, convert: Callable[[Any, str], Any]) -> dict[str, Any]:
    """A table keyed by names in plain spelling."""
    if not isinstance(given, Mapping):
        raise ModelError(f"{what} must be a table of name = value, not {str(given)[:60]!r}.")
    table: dict[str, Any] = {}
    for key, value in given.items():
        if (name := plain_name(key)) in table:
            raise ModelError(f"{name} is given twice in {what}. Keep one.")
        table[name] = convert(value, f"{key} in {what}")
    return table


def _text_table(given: object, what: str) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise ModelError(f"{what} must be a table, not {str(given)[:60]!r}.")
    return {str(key): value for key, value in given.items()}


def _names(given: object, what: str) -> tuple[str, ...]:
    names = given.replace(",", " ").split() if isinstance(given, str) else given
    if not isinstance(names, Iterable) or isinstance(names, Mapping):
        raise ModelError(f'{what} must be a list of compartments, like ["I"].')
    return tuple(dict.fromkeys(map(plain_name, names)))


def _check_known(names: Iterable[str], known: Iterable[str], kind: str) -> None:
    for name in names:
        if name not in known:
            raise ModelError(unknown(kind, name, known))


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Itô equations with their values. It is immutable: changes return a new Model.

    The arguments are the keys of a model file, which docs/model-file.md describes.
    """

    equations: str
    infected: Iterable[str] = ()
    parameters: Mapping[str, Any] = field(default_factory=dict)
    initial: Mapping[str, Any] = field(default_factory=dict)
    signed: Iterable[str] = ()
    name: str = ""
    scenarios: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    new_infections: Mapping[str, Any] = field(default_factory=dict)
    disease_free: Mapping[str, Any] = field(default_factory=dict)
    citation: str = ""
    printed: Mapping[str, Any] = field(default_factory=dict)
    notation: str = ""
    ranges: Mapping[str, Any] = field(default_factory=dict)
    claims: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    system: System = field(init=False)
    _names: Notation = field(init=False)
    _claims: Mapping[str, Claim] = field(init=False)
    _parsed: Equations = field(init=False)

    def __post_init__(self) -> None:
        self._set(
            **{
                key: () if key in ("infected", "signed") else {}
                for key in _OPTIONAL
                if getattr(self, key) is None
            }
        )
        for key in ("equations", "name", "citation", "notation"):
            if not isinstance(getattr(self, key), str):
                raise ModelError(f"{key} must be text, in quotes.")
        scenarios = _text_table(self.scenarios, "scenarios")
        self._set(
            infected=_names(self.infected, "infected"),
            signed=_names(self.signed, "signed"),
            parameters=_table(self.parameters, "parameters", number),
            initial=_table(self.initial, "initial", number),
            new_infections=_table(self.new_infections, "new_infections", lambda v, _: str(v)),
            disease_free=_table(self.disease_free, "disease_free", lambda v, _: str(v)),
            printed={key: str(v) for key, v in _text_table(self.printed, "printed").items()},
            ranges=range_table(self.ranges, "ranges"),
            claims=claim_table(self.claims),
            scenarios={
                key: MappingProxyType(_table(values, f"scenario {key}", number))
                for key, values in scenarios.items()
            },
        )
        if reserved := {"t", "dt"} & set(self.parameters):
            raise ModelError(f"{min(reserved)} stands for time. Give the parameter another name.")
        parsed = parse(self.equations, tuple(self.parameters), tuple(self.initial))
        infected, signed = (tuple(map(symbol, names)) for names in (self.infected, self.signed))
        self._set(_parsed=parsed, system=replace(parsed.system, infected=infected, signed=signed))
        self._read_claims()
        self._check_tables()
        self._set(system=replace(self.system, signed=signed + drivers(self.system)))
        self._check_values()
        for values in self.scenarios.values():
            self.with_values(values)
        tables = [*self.new_infections.values(), *self.disease_free.values()]
        for message in self._names.doubts(self.parameters, tables)[:_MAX_DOUBTS]:
            warnings.warn(message, ModelWarning, stacklevel=3)
        if unused := [name for name in parsed.unused if name not in self._names.spelled]:
            message = f"No equation uses the parameter {', '.join(unused)}."
            warnings.warn(message, ModelWarning, stacklevel=3)

    def _set(self, **fields: Any) -> None:
        for key, value in fields.items():
            frozen = MappingProxyType(value) if isinstance(value, dict) else value
            object.__setattr__(self, key, frozen)

    def _read_claims(self) -> None:
        """A name that has a range and no value is a constant of the claims, such as an order p."""
        ranges = [self.ranges, *(claim.get("ranges", {}) for claim in self.claims.values())]
        constants = {name: None for table in ranges for name in table if name not in self.values}
        names = read_notation(self._parsed, self.notation, constants)
        claims = {id: read_claim(id, table, names) for id, table in self.claims.items()}
        self._set(_names=names, _claims=claims)
        for name in constants:
            if name not in names.spelled or name in self._parsed._heads:
                raise ModelError(unknown("parameter in ranges:", name, self.values))
        for table in ranges:
            for name in set(table).intersection(self.initial).difference(self.signed):
                if table[name][0] < 0 and symbol(name) not in drivers(self.system):
                    raise ModelError(
                        f"The range of {name} goes below 0. Raise it, or list {name} in signed."
                    )
        for id, table in self.claims.items():
            for place in (table.get("at", {}), *table.get("examples", {}).values()):
                if isinstance(place, str):
                    _check_known([place], self.scenarios, f"scenario in claim {id}:")
                else:
                    _check_known(place, [*self.values, *constants], f"name in claim {id}:")

    def _check_tables(self) -> None:
        for key in ("initial", "infected", "signed", "disease_free"):
            _check_known(getattr(self, key), self.compartments, f"compartment in {key}:")
        _check_known(self.new_infections, self.infected, "infected compartment in new_infections:")
        for text in self.new_infections.values():
            self.expression(text)
        for name, text in self.disease_free.items():
            if not self.expression(text).free_symbols <= set(self.system.parameters):
                raise ModelError(f"{name} in disease_free may depend on parameters only.")

    def _check_values(self) -> None:
        for name, value in self.initial.items():
            if value < 0 and symbol(name) not in self.system.signed:
                raise self._parsed.place(name).error(
                    f"The initial value {name} = {value:g} is negative. "
                    f"Correct it, or list {name} in signed."
                )
        for delay in self.system.delays:
            if not self.evaluate(delay.lag) >= 0:
                raise ModelError(f"{delay.symbol} looks ahead: its delay must not be negative.")

    @property
    def compartments(self) -> tuple[str, ...]:
        return tuple(state.name for state in self.system.states)

    @property
    def noises(self) -> tuple[str, ...]:
        return self.system.noises

    @property
    def values(self) -> dict[str, float]:
        """The parameters and the initial values."""
        return {**self.parameters, **self.initial}

    def with_values(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> "Model":
        """A copy with other parameters or initial values: `with_values(sigma=0.3, I=0.01)`."""
        changes = _table({**(values or {}), **named}, "the new values", number)
        _check_known(changes, self.values, "parameter or compartment")
        changed = copy(self)
        changed._set(
            parameters={key: changes.get(key, old) for key, old in self.parameters.items()},
            initial={key: changes.get(key, old) for key, old in self.initial.items()},
        )
        changed._check_values()
        return changed

    def _with_infected(self, names: Iterable[str]) -> "Model":
        changed, listed = copy(self), tuple(names)
        changed._set(
            infected=listed, system=replace(self.system, infected=tuple(map(symbol, listed)))
        )
        return changed

    def scenario(self, name: str) -> "Model":
        """A copy with the values of a named scenario."""
        _check_known([name], self.scenarios, "scenario")
        return self.with_values(self.scenarios[name])

    def expression(self, text: str) -> sp.Expr:
        """Text in the model's language, names and notation, as a SymPy expression."""
        return self._names.expression(text)

    def _latex(self, formula: str | sp.Basic) -> str:
        return self._names.latex_of(formula)

    def evaluate(self, expression: str | sp.Expr, values: Any = None) -> Any:
        """An expression at the model's values, or at those of `values`, which may be columns."""
        parsed = self.expression(expression) if isinstance(expression, str) else expression
        given = self.values | {str(key): v for key, v in ({} if values is None else values).items()}
        _check_known(sorted(name.name for name in sp.S(parsed).free_symbols), given, "name")
        columns = np.broadcast_arrays(*given.values())
        result = evaluate([parsed], dict(zip(map(symbol, given), columns, strict=True)))[0]
        return result if result.ndim else float(result)

    def to_dict(self) -> dict[str, Any]:
        """The model as plain data; `Model(**model.to_dict())` is the same model."""

        def plain(value: Any) -> Any:
            if isinstance(value, Mapping):
                return {key: plain(entry) for key, entry in value.items()}
            return list(value) if isinstance(value, tuple) else value

        return {key: plain(getattr(self, key)) for key in KEYS if getattr(self, key)}

    def __copy__(self) -> "Model":
        twin = object.__new__(Model)
        twin.__dict__.update(self.__dict__)
        return twin

    def __reduce__(self) -> tuple[Callable, tuple]:
        return _from_dict, (self.to_dict(),)

    def _identity(self) -> tuple:
        tables = (self.values, self.new_infections, self.disease_free)
        said = (
            repr([self.to_dict().get(key) for key in ("notation", "ranges", "claims")])
            if self.claims
            else ""
        )
        return (self.system, said, *(frozenset(table.items()) for table in tables))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:g}" for name, value in self.values.items())
        return f"<Model {self.name!r}: {values}>"

    def _repr_latex_(self) -> str:
        return (
            "$$\n\\begin{aligned}\n" + " \\\\\n".join(self._parsed.latex) + "\n\\end{aligned}\n$$"
        )

    def _repr_markdown_(self) -> str:
        title = f"**{markdown_text(self.name)}**\n\n" if self.name else ""
        return title + self._repr_latex_()


KEYS = tuple(key for key, entry in Model.__dataclass_fields__.items() if entry.init)


def _from_dict(data: dict[str, Any]) -> Model:
    return Model(**data)


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise ModelError(f"Expected a Model, not {str(model)[:60]!r}. epinoise.load makes one.")

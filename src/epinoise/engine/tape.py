"""SymPy expressions to the source of a function on rows. It prints generated names only."""

import re
from collections import defaultdict
from typing import NamedTuple

import sympy as sp

from epinoise.engine.intrinsics import LANES

_MAX_LOOP = 150  # statements; LLVM's time grows faster than a loop's length


class Above(sp.Function):
    """Above(x, y, a, b) is a where x > y, else b."""


class Statement(NamedTuple):
    name: str
    code: str
    inputs: tuple[str, ...]


class Tape:
    """Collects arithmetic into loops over lanes, cut apart by calls to `rows`.

    Whatever depends on `constants` alone is left to the caller, who fills a row with it once.
    """

    def __init__(self, rows: dict[sp.Expr, int], constants: frozenset[sp.Symbol]) -> None:
        self.rows, self._constants = rows, constants
        self._names: dict[sp.Expr, str] = {}
        self._computed: dict[str, str] = {}
        self._stage: dict[str, int] = {}  # of each value: how many calls must come before it
        self._row: dict[str, int] = {}
        self._statements: dict[int, list[Statement]] = defaultdict(list)
        self._calls: dict[int, list[str]] = defaultdict(list)
        self._results: list[Statement] = []

    def reserve(self, key: sp.Expr | None = None) -> int:
        return self.rows.setdefault(sp.Dummy() if key is None else key, len(self.rows))

    def let(self, expression: sp.Expr) -> sp.Expr:
        """A symbol for the expression's value, which keeps later expressions small."""
        if self._is_constant(expression):
            return expression
        name = self._emit(expression)
        alias = sp.Symbol(f"{len(self._names):06}", real=True)
        self._names[alias] = name
        return alias

    def bind(self, symbol: sp.Symbol, code: str) -> None:
        self._names[symbol] = self._compute(code, [])

    def store(self, symbol: sp.Symbol, expression: sp.Expr) -> None:
        """Overwrite a row at the very end, when all that read its old value is done."""
        value = self._emit(expression)
        self._results.append(Statement(self._cell(self.rows[symbol]), value, (value,)))

    def source(self, name: str) -> str:
        stages = range(max(self._stage.values()) + 1)
        loops: list[list[Statement]] = []
        calls: dict[int, list[str]] = {}
        for stage in stages:
            body = self._statements[stage]
            loops += [body[at : at + _MAX_LOOP] for at in range(0, len(body), _MAX_LOOP)]
            calls.setdefault(len(loops) - 1, []).extend(self._calls[stage])
        if not loops or calls[len(loops) - 1]:
            loops.append([])
        loops[-1] = loops[-1] + self._results
        defined = [{statement.name for statement in loop} for loop in loops]
        needed = [
            sorted({value for s in loop for value in s.inputs if value[0] == "v"} - own)
            for loop, own in zip(loops, defined, strict=True)
        ]
        carried = [value for values in needed for value in values if value not in self._row]
        self._row |= {value: self.reserve() for value in dict.fromkeys(carried)}
        lines = [f"def {name}(w, time):"]
        for index, loop in enumerate(loops):
            body_lines = [f"{value} = {self._cell(self._row[value])}" for value in needed[index]]
            body_lines += [f"{statement.name} = {statement.code}" for statement in loop]
            kept = sorted(defined[index].intersection(carried))
            body_lines += [f"{self._cell(self._row[value])} = {value}" for value in kept]
            loop_text = "\n        ".join([f"    for lane in range({LANES}):", *body_lines])
            # Numba takes quadratic time over names that are assigned in more than one loop.
            lines.append(re.sub(r"\b(v\d+|lane)\b", rf"\1_{index}", loop_text))
            lines += [f"    {text}" for text in calls.get(index, [])]
        return "\n".join([*lines, "    return 0.0\n"])

    @staticmethod
    def _cell(row: int) -> str:
        return f"w[{row * LANES} + lane]"

    def _is_constant(self, expression: sp.Expr) -> bool:
        return expression.free_symbols <= self._constants

    def _new(self, stage: int) -> str:
        name = f"v{len(self._stage)}"
        self._stage[name] = stage
        return name

    def _compute(self, template: str, inputs: list[str]) -> str:
        if (code := template.format(*inputs)) not in self._computed:
            stage = max((self._stage[value] for value in inputs), default=0)
            self._computed[code] = name = self._new(stage)
            self._statements[stage].append(Statement(name, code, tuple(inputs)))
        return self._computed[code]

    def _call(self, function: str, arguments: tuple[sp.Expr, ...], scratch: int = 0) -> str:
        values = [self._emit(argument) for argument in arguments]
        rows = [self.reserve() for _ in range(len(values) + scratch)]
        stage = max(self._stage[value] for value in values)
        for row, value in zip(rows, values, strict=False):
            self._statements[stage].append(Statement(self._cell(row), value, (value,)))
        self._calls[stage].append(f"rows.{function}(row(w, {rows[0]}))")
        name = self._new(stage + 1)
        self._row[name] = rows[0]
        return name

    def _emit(self, expression: sp.Expr) -> str:
        if expression not in self._names:
            self._names[expression] = self._translate(expression)
        return self._names[expression]

    def _translate(self, expression: sp.Expr) -> str:
        if expression.is_Number:
            literal = f"({float(expression)!r})"
            self._stage[literal] = 0
            return literal
        if expression in self.rows or self._is_constant(expression):
            name = self._new(0)
            self._row[name] = self.reserve(expression)
            return name
        if expression.is_Add or expression.is_Mul:
            return self._sum_or_product(expression)
        if expression.is_Pow:
            return self._power(*expression.args)
        if isinstance(expression, sp.Heaviside):
            return self._emit(Above(expression.args[0], 0, 1, 0))
        if isinstance(expression, sp.Max | sp.Min):
            first, rest = expression.args[0], expression.func(*expression.args[1:], evaluate=False)
            chosen = (first, rest) if isinstance(expression, sp.Max) else (rest, first)
            return self._emit(Above(first, rest, *chosen))
        if isinstance(expression, Above):
            return self._compute("above({}, {}, {}, {})", [*map(self._emit, expression.args)])
        return self._call(expression.func.__name__, expression.args)

    def _split(self, expression: sp.Expr) -> list[sp.Expr]:
        """The arguments of a sum or product, with its constants as one, first."""
        fixed = [argument for argument in expression.args if self._is_constant(argument)]
        varying = [argument for argument in expression.args if argument not in fixed]
        return ([expression.func(*fixed)] if fixed else []) + varying

    def _factors(self, product: sp.Expr) -> list[str]:
        """Two values whose product it is, the second being what other terms may share."""
        first, *rest = self._split(product)
        return [self._emit(first), self._emit(sp.Mul(*rest))]

    def _sum_or_product(self, expression: sp.Expr) -> str:
        if expression.is_Mul:
            return self._compute("{} * {}", self._factors(expression))
        first, *rest = self._split(expression)
        total = self._emit(first)
        for term in rest:
            if term.is_Mul:
                total = self._compute("fma({}, {}, {})", [*self._factors(term), total])
            else:
                total = self._compute("{} + {}", [total, self._emit(term)])
        return total

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> str:
        if not (exponent.is_Rational and exponent.q <= 2):
            return self._call("power", (base, exponent), scratch=1)
        return self._whole_power(self._emit(base), exponent.p, exponent.q)

    def _whole_power(self, value: str, count: int, root: int = 1) -> str:
        if root == 2:
            value = self._compute("math.sqrt({})", [value])
        if count < 0:
            value, count = self._compute("1.0 / {}", [value]), -count
        if count == 1:
            return value
        half = self._whole_power(value, count // 2)
        square = self._compute("{0} * {0}", [half])
        return self._compute("{} * {}", [square, value]) if count % 2 else square

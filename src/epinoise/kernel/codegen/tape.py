"""Breaking SymPy expressions into single operations on packs.

With β and γ constant, storing βSI - γI gives something like

    v0 = r5 * r1            # -γ and I, read from rows 5 and 1
    v1 = r1 * r0
    v2 = fma(r6, v1, v0)

The order of operations decides how a result is rounded, so a change to it changes every path in its
last bits. Only generated names are printed, never a user's.
"""

import sympy as sp

from epinoise.kernel.codegen.listing import Statement, listing
from epinoise.symbolic.system import TIME, Switch, symbol
from epinoise.symbolic.walks import symbols_of

STEP = symbol("the step")  # Δt
START = symbol("the start")  # the time at which the step starts, seen from either end


class Above(sp.Function):
    """Above(x, y, a, b) is a where x > y, and else b. So it is b where x or y is NaN."""


def larger(first: sp.Expr, second: sp.Expr) -> sp.Expr:
    """Return the maximum, or `second` if one is NaN. SymPy leaves it as it is, unlike its Max."""
    return Above(first, second, first, second)


def smaller(first: sp.Expr, second: sp.Expr) -> sp.Expr:
    """Return the minimum, or `first` if one is NaN."""
    return Above(first, second, second, first)


class RowNumbers(dict[sp.Expr, int]):
    """The row that holds each symbol or constant. Looking up a new one gives it the next row."""

    def __missing__(self, key: sp.Expr) -> int:
        return self.setdefault(key, len(self))


class Tape:
    """Records the arithmetic of one function of a kernel, with each distinct operation once.

    An expression in the `constants` alone is not computed here. It gets a row, which is filled at
    the start of a run.
    """

    def __init__(self, rows: RowNumbers, constants: frozenset[sp.Symbol]) -> None:
        self._rows, self._constants = rows, constants
        self._names: dict[sp.Expr, str] = {TIME: "time", START: "time"}  # in the source
        self._sources: dict[str, int] = {}  # the values that are read from a row
        self._statements: dict[str, Statement] = {}  # by their code
        self._results: dict[int, str] = {}  # by row: the value to store in it

    def let(self, expression: sp.Expr) -> sp.Expr:
        """Compute an expression, and return a symbol for it. A constant is returned as it is.

        Later expressions stay small, and SymPy cannot rearrange what is behind the symbol.
        """
        return expression if self._is_constant(expression) else self.alias(expression)

    def alias(self, expression: sp.Expr) -> sp.Symbol:
        """Compute an expression, even a constant, and return a symbol for it."""
        name = self._emit(expression)
        alias = sp.Symbol(f"{len(self._names):06}", real=True)
        self._names[alias] = name
        return alias

    def store(self, symbol: sp.Symbol, expression: sp.Expr) -> None:
        """Overwrite a symbol's row at the very end, so that all else reads the old value."""
        self._results[self._rows[symbol]] = self._emit(expression)

    def source(self, name: str) -> str:
        """Return Python that defines the recorded function, under this name."""
        statements = list(self._statements.values())
        return listing(
            name, statements, self._sources, self._results, lambda: self._rows[sp.Dummy()]
        )

    def _is_constant(self, expression: sp.Expr) -> bool:
        return symbols_of(expression) <= self._constants

    def _compute(self, template: str, *inputs: str, is_call: bool = False) -> str:
        """Record an operation such as "{} * {}", unless it is there already. Return its name."""
        code, name = template.format(*inputs), f"v{len(self._statements)}"
        return self._statements.setdefault(code, Statement(name, code, inputs, is_call)).name

    def _call(self, function: str, *arguments: sp.Expr) -> str:
        """Record a call of the function of this name in `vector/functions.py`."""
        inputs = list(map(self._emit, arguments))
        return self._compute(f"functions.{function}({', '.join(inputs)})", *inputs, is_call=True)

    def _emit(self, expression: sp.Expr) -> str:
        """Return the name of an expression's value, recording what is needed to compute it."""
        if expression not in self._names:
            self._names[expression] = self._translate(expression)
        return self._names[expression]

    def _translate(self, expression: sp.Expr) -> str:
        """Record the operations for an expression that has no name yet."""
        if expression.is_Number:
            return f"({float(expression)!r})"
        if expression in self._rows or self._is_constant(expression):
            row = self._rows[expression]
            self._sources[name := f"r{row}"] = row
            return name
        first, *rest = expression.args
        match expression:
            case sp.Mul():
                return self._compute("{} * {}", *self._factors(expression))
            case sp.Add():
                return self._sum(expression)
            case sp.Pow():
                return self._power(first, *rest)
            case sp.Heaviside() | Switch():
                return self._emit(Above(first, 0, 1, 0))
            case sp.Abs():  # SymPy's spelling of sqrt(x^2)
                return self._emit(larger(first, -first))
            case sp.cot():  # SymPy's spelling of tan(pi/2 - x)
                return self._compute("1.0 / {}", self._call("tan", first))
            case sp.sign():
                return self._emit(Above(first, 0, 1, -1))
            case sp.Max():
                return self._emit(larger(first, sp.Max(*rest, evaluate=False)))
            case sp.Min():
                return self._emit(smaller(first, sp.Min(*rest, evaluate=False)))
            case Above():
                return self._compute("where({} > {}, {}, {})", *map(self._emit, expression.args))
        return self._call(expression.func.__name__, first, *rest)

    def _split(self, expression: sp.Expr) -> list[sp.Expr]:
        """Return the arguments of a sum or product, with all its constants joined as the first."""
        fixed, varying = sp.sift(expression.args, self._is_constant, binary=True)
        return [expression.func(*fixed), *varying] if fixed else varying

    def _factors(self, product: sp.Expr) -> list[str]:
        """Split a product in two: βSI as β and SI, since other terms may share the second."""
        first, *rest = self._split(product)
        return [self._emit(first), self._emit(sp.Mul(*rest))]

    def _sum(self, expression: sp.Expr) -> str:
        """Record a sum from left to right, with a fused multiply-add for each product in it."""
        first, *rest = self._split(expression)
        total = self._emit(first)
        for term in rest:
            if term.is_Mul:
                total = self._compute("fma({}, {}, {})", *self._factors(term), total)
            else:
                total = self._compute("{} + {}", total, self._emit(term))
        return total

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> str:
        """Record a power. Whole and half exponents need only products, a root and a division."""
        if not (exponent.is_Rational and exponent.q <= 2):
            return self._call("power", base, exponent)
        value = self._emit(base)
        if exponent.q == 2:
            value = self._compute("sqrt({})", value)
        if exponent < 0:
            value = self._compute("1.0 / {}", value)
        return self._whole_power(value, abs(exponent.p))

    def _whole_power(self, value: str, count: int) -> str:
        """Record value^count, for a count of 1 or more, by repeated squaring."""
        if count == 1:
            return value
        half = self._whole_power(value, count // 2)
        square = self._compute("{0} * {0}", half)
        return self._compute("{} * {}", square, value) if count % 2 else square

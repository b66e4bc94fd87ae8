"""Arithmetic on packs: the values of eight paths, side by side in one vector register.

Code on packs looks as if it computed on numbers:

    def decay(rows, factor):
        rows[0] = rows[0] * factor

But it runs only once, at compile time. A `Pack` holds no numbers, only the instruction that will
compute them, and each operation on it writes one more vector instruction for LLVM. Nothing is
reordered or fused unasked, so a path has the same bits in any lane, however many lanes run.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils

from epinoise.kernel.compiler import intrinsic

PACK = 8  # lanes in a pack: one AVX-512 register. LLVM splits it where registers are narrower.
PACK_BYTES = 8 * PACK
LANES = 64  # the most paths that are stepped together
# A row has a value for each lane. The spare pack spreads the rows over the sets of the cache.
ROW_LENGTH = LANES + PACK

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(64)
_FLOATS, _BITS = ir.VectorType(_DOUBLE, PACK), ir.VectorType(_INDEX, PACK)
_KERNEL_FUNCTION = ir.FunctionType(ir.VoidType(), [_INDEX, _INDEX, _DOUBLE])
Body = Callable[..., None]  # of a loop: it reads and writes one pack of some rows


def _operator(name: str, reflected: bool = False) -> Callable[..., "Pack"]:
    """Make a binary operator of Pack from LLVM's "add" for bits, say, and its "fadd" for floats."""

    def apply(self: "Pack", other: "Value") -> "Pack":
        instruction = getattr(self.builder, "f" + name if self.value.type == _FLOATS else name)
        operands = (self.value, _vector(other, self.value.type))
        return Pack(self.builder, instruction(*(operands[::-1] if reflected else operands)))

    return apply


def _comparison(relation: str) -> Callable[..., Any]:
    """Make a comparison of floats. It gives a pack of truth values, for `where` or `if_any`."""
    # As in Python, NaN is unequal to everything.
    compare = ir.IRBuilder.fcmp_unordered if relation == "!=" else ir.IRBuilder.fcmp_ordered
    return lambda x, y: Pack(x.builder, compare(x.builder, relation, x.value, _vector(y)))


class Pack:
    """A value in each lane: a float, the bits of one, or the outcome of a comparison."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", reflected=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", reflected=True)
    __and__, __or__, __xor__, __lshift__, __rshift__ = map(
        _operator, ("and_", "or_", "xor", "shl", "lshr")
    )
    __lt__, __gt__, __eq__, __ne__ = map(_comparison, ("<", ">", "==", "!="))

    def __neg__(self) -> "Pack":
        return Pack(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> "Pack":
        return _builtin("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("Lanes cannot branch apart. Use `where` or `if_any`.")


Value = Pack | float


def _vector(value: Value, kind: ir.VectorType = _FLOATS) -> ir.Value:
    """Return LLVM's value for a pack, or for a number that is repeated in every lane."""
    return value.value if isinstance(value, Pack) else kind([value] * PACK)


def _floats(*values: Value) -> tuple[ir.IRBuilder, list[ir.Value]]:
    """Return where to write instructions, and the values as vectors. At least one is a Pack."""
    builder = next(value.builder for value in values if isinstance(value, Pack))
    return builder, list(map(_vector, values))


def _builtin(name: str, *arguments: Value) -> Pack:
    """Call one of LLVM's own functions on vectors, such as `llvm.sqrt`."""
    builder, values = _floats(*arguments)
    kind = ir.FunctionType(_FLOATS, [_FLOATS] * len(values))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{PACK}f64")
    return Pack(builder, builder.call(function, values))


def fma(a: Value, b: Value, c: Value) -> Pack:
    """Return a*b + c, rounded only once if the processor has a fused multiply-add."""
    return _builtin("fmuladd", a, b, c)


def sqrt(x: Pack) -> Pack:
    return _builtin("sqrt", x)


def floor(x: Pack) -> Pack:
    return _builtin("floor", x)


def to_bits(x: Pack) -> Pack:
    """Read floats as the 64-bit integers that have the same bits."""
    return Pack(x.builder, x.builder.bitcast(x.value, _BITS))


def from_bits(bits: Pack) -> Pack:
    """Read 64-bit integers as the floats that have the same bits."""
    return Pack(bits.builder, bits.builder.bitcast(bits.value, _FLOATS))


def where(holds: Pack, chosen: Value, otherwise: Value) -> Pack:
    """Choose lane by lane, as `numpy.where` does. Both choices are computed."""
    builder, values = _floats(holds, chosen, otherwise)
    return Pack(builder, builder.select(*values))


def if_any(holds: Pack, rare: Callable[[], Pack], usual: Callable[[], Pack]) -> Pack:
    """Compute `rare()` for all lanes if the condition holds in some, and else `usual()`.

    The two must agree to the bit in lanes where it does not hold, or a path would depend on its
    neighbours.
    """
    builder = holds.builder
    lanes = builder.bitcast(holds.value, ir.IntType(PACK))
    with builder.if_else(cgutils.is_not_null(builder, lanes), likely=False) as (then, otherwise):
        with then:
            if_some = rare().value, builder.block
        with otherwise:
            if_none = usual().value, builder.block
    result = builder.phi(_FLOATS)
    result.add_incoming(*if_some)
    result.add_incoming(*if_none)
    return Pack(builder, result)


def _new_function(module: ir.Module, name: str, kind: ir.FunctionType) -> ir.IRBuilder:
    """Add an empty function to a module, and return the builder that writes its instructions."""
    function = ir.Function(module, kind, name)
    function.linkage = "internal"
    function.attributes.alignstack = PACK_BYTES  # or else spilled packs lie across cache lines
    function.attributes.add("noinline")  # LLVM's time grows faster than a function's length
    return ir.IRBuilder(function.append_basic_block())


def subroutine(function: Callable[..., Pack]) -> Callable[..., Pack]:
    """Have a function of floats written out once and called, however often a model uses it."""

    def call(*arguments: Value) -> Pack:
        builder, values = _floats(*arguments)
        name = f"on_packs.{function.__name__}"
        if name not in builder.module.globals:
            kind = ir.FunctionType(_FLOATS, [_FLOATS] * len(values))
            inner = _new_function(builder.module, name, kind)
            inner.ret(function(*(Pack(inner, each) for each in inner.function.args)).value)
        return Pack(builder, builder.call(builder.module.globals[name], values))

    return call


def from_c_library(name: str) -> Callable[[Pack], Pack]:
    """Return a function of the C library, such as "tan", for packs. It is slow: one call a lane."""

    def by_lane(x: Pack) -> Pack:
        builder, result = x.builder, x.value
        kind = ir.FunctionType(_DOUBLE, [_DOUBLE])
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        for lane in map(_INDEX, range(PACK)):
            value = builder.call(function, [builder.extract_element(x.value, lane)])
            result = builder.insert_element(result, value, lane)
        return Pack(builder, result)

    by_lane.__name__ = f"c.{name}"
    return subroutine(by_lane)


class Rows:
    """The rows that start at an address, as a loop sees them: `rows[i]` is its pack of row i."""

    def __init__(self, builder: ir.IRBuilder, address: ir.Value, pack: ir.Value) -> None:
        self._builder = builder
        self._first = builder.gep(builder.inttoptr(address, _FLOATS.as_pointer()), [pack])

    def _place(self, row: int) -> ir.Value:
        return self._builder.gep(self._first, [_INDEX(row * ROW_LENGTH // PACK)])

    def __getitem__(self, row: int) -> Pack:
        return Pack(self._builder, self._builder.load(self._place(row), align=8))

    def __setitem__(self, row: int, value: Value) -> None:
        self._builder.store(_vector(value), self._place(row), align=8)


def _arguments(builder: ir.IRBuilder, pack: ir.Value) -> Iterator[Pack | Rows]:
    """Yield what a body gets for each argument but the first: Rows for an address, else a Pack."""
    for given in builder.function.args[1:]:
        if given.type == _DOUBLE:
            first = builder.insert_element(_FLOATS(ir.Undefined), given, _INDEX(0))
            from_first = ir.VectorType(ir.IntType(32), PACK)(None)
            yield Pack(builder, builder.shuffle_vector(first, first, from_first))
        else:
            yield Rows(builder, given, pack)


def _write_loop(builder: ir.IRBuilder, body: Body, arguments: list[ir.Value]) -> None:
    """Write a function that runs `body` on each pack in turn, and a call of that function.

    The first of the arguments is the number of packs.
    """
    kind = ir.FunctionType(ir.VoidType(), [each.type for each in arguments])
    inner = _new_function(builder.module, builder.module.get_unique_name(body.__name__), kind)
    with cgutils.for_range(inner, inner.function.args[0]) as loop:
        body(*_arguments(inner, loop.index))
    inner.ret_void()
    builder.call(inner.function, arguments)


def lanewise(body: Body) -> Any:
    """Make a loop over packs, which compiled code calls as `body(n_packs, *arguments)`.

    An address reaches the body as `Rows`, and a float as a Pack that has it in every lane.
    """

    def emit(_context: Any, builder: ir.IRBuilder, _signature: Any, given: list) -> None:
        _write_loop(builder, body, cgutils.unpack_tuple(builder, *given))

    def loop(_typing: Any, *arguments: Any) -> Any:
        return types.void(types.StarArgTuple.from_types(arguments)), emit

    return intrinsic(loop)


class Loops(NamedTuple):
    """A function of a kernel, `(n_packs, address of the rows, time)`, as a series of loops.

    Each loop is given by its body, a function of `(rows, time)`.
    """

    bodies: list[Body]
    for_one_pack: Body | None = None  # does the work of all of them, if there is only one pack

    def define(self, module: ir.Module, name: str) -> None:
        """Write the function into a module, under this name."""
        builder = _new_function(module, name, _KERNEL_FUNCTION)
        builder.function.linkage = "external"
        arguments = builder.function.args
        if self.for_one_pack:
            with builder.if_then(builder.icmp_signed("==", arguments[0], _INDEX(1))):
                self.for_one_pack(*_arguments(builder, _INDEX(0)))
                builder.ret_void()
        for body in self.bodies:
            _write_loop(builder, body, arguments)
        builder.ret_void()


@intrinsic
def call(_typing: Any, function: Any, n_packs: Any, rows: Any, time: Any) -> Any:
    """Call a function of a kernel by its address, so that one compiled driver serves all models."""

    def emit(_context: Any, builder: ir.IRBuilder, _signature: Any, given: list) -> None:
        builder.call(builder.inttoptr(given[0], _KERNEL_FUNCTION.as_pointer()), given[1:])

    return types.void(types.uintp, types.intp, types.uintp, types.float64), emit

"""From Python functions to machine code, with as little work for LLVM as will do.

`numba.njit` optimises each function and makes machine code of it, and does both again for every
function that calls it. For a driver of twenty small functions that takes seconds. Here Numba only
translates a function to LLVM's intermediate representation (IR). A `Program` collects the
pieces, optimises them once and makes machine code once.

This file, `cache.py` and `vector/packs.py` hold all our use of Numba's internals.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, codegen, compiler, registry
from numba.core.typing import templates

# Numba's annotations do not say how an intrinsic is called.
intrinsic: Any = extending.intrinsic
TARGET = registry.cpu_target.target_context
_SLOT = 88  # bytes for a field of a Reference: what Numba needs for an array of three dimensions


class Program(codegen.JITCodeLibrary):
    """Numba's container of LLVM modules, which here are linked first and optimised once.

    Only the functions whose names start with the program's own can be called from outside.
    """

    # What Numba writes needs LLVM's passes. A kernel, written as plain vector instructions, is as
    # fast without them.
    needs_passes = False

    def _optimize_functions(self, module: llvm.ModuleRef) -> None:
        """Leave the functions of a module that is added as they are."""

    def _optimize_final_module(self) -> None:
        if not self.needs_passes:
            return
        for function in self.get_defined_functions():
            if not function.name.startswith(self.name):
                function.linkage = "internal"  # so that it is dropped once it has been inlined
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_unrolling = options.loop_vectorization = False  # slow, and no gain here
        passes = llvm.create_pass_builder(self._codegen._tm, options)
        passes.getModulePassManager().run(self._final_module, passes)


@cache
def _translated(
    function: Callable, argument_types: tuple[types.Type, ...], program: Program
) -> Any:
    """Add a function's IR to a program, for arguments of these types. Return a CompileResult."""
    program.needs_passes = True
    flags: Any = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.no_rewrites = True  # they serve expressions on whole arrays, of which we have none
    flags.error_model = "numpy"  # x/0 is inf or NaN, and no exception
    return compiler.compile_extra(
        TARGET.typing_context, TARGET, function, argument_types, None, flags, {}, program
    )


def _call(builder: ir.IRBuilder, callee: Any, arguments: list[ir.Value]) -> ir.Value:
    """Write a call of a `_translated` function. None of ours raises, so no status is checked."""
    return TARGET.call_internal_no_propagate(builder, callee.fndesc, callee.signature, arguments)[1]


def compiled(function: Callable) -> Any:
    """Let the driver call this function, as `numba.njit` would. Python cannot call the result.

    The function may not allocate. Numba's reference counts are off, since they are atomic and
    all threads would share them.
    """

    def typed(_typing: Any, *argument_types: types.Type) -> Any:
        callee = _translated(function, argument_types, TARGET.active_code_library)

        def emit(_context: Any, builder: ir.IRBuilder, _signature: Any, given: list) -> ir.Value:
            return _call(builder, callee, cgutils.unpack_tuple(builder, given[0]))

        return callee.signature.return_type(types.StarArgTuple.from_types(argument_types)), emit

    return intrinsic(typed)


def export(module: ir.Module, name: str, function: Callable, *argument_types: types.Type) -> None:
    """Add to a module a C function of this name, which calls `function` and returns nothing."""
    kind = ir.FunctionType(ir.VoidType(), map(TARGET.get_value_type, argument_types))
    builder = ir.IRBuilder(ir.Function(module, kind, name).append_basic_block())
    callee = _translated(function, argument_types, TARGET.active_code_library)
    _call(builder, callee, builder.function.args)
    builder.ret_void()


class Reference(types.Type):
    """Numba's type for a named tuple of numbers and arrays that is passed by its address.

    Numba would pass the tuple as one argument for each word in it, some two hundred for the
    driver, and the time to compile grows with them. `as_bytes` writes what the address points to.
    """

    def __init__(self, example: Any) -> None:
        kinds = type(example).__annotations__
        self.fields = {name: _type_of(getattr(example, name), kinds[name]) for name in kinds}
        super().__init__(type(example).__name__)


def _type_of(value: Any, annotation: type) -> types.Type:
    """Return the type of a field of a Reference. An array of records holds tuples of integers."""
    if annotation is not np.ndarray:
        return types.float64 if annotation is float else types.int64
    if names := value.dtype.names:
        return types.Array(types.UniTuple(types.int64, len(names)), 1, "C")
    return numba.typeof(value)


def as_bytes(fields: tuple) -> bytes:
    """Lay out a named tuple for a Reference, one slot a field. Its arrays must stay alive."""
    slots = b""
    for x, annotation in zip(fields, type(fields).__annotations__.values(), strict=True):
        if annotation is np.ndarray:  # Numba's layout, which starts with two unused pointers
            x = (0, 0, x.size, x.itemsize, x.ctypes.data, *x.shape, *x.strides)
        slots += np.array(x, float if annotation is float else np.int64).tobytes().ljust(_SLOT)
    return slots


extending.register_model(Reference)(extending.models.OpaqueModel)


@extending.infer_getattr
class _FieldType(templates.AttributeTemplate):
    """Tells Numba the type of `reference.name`."""

    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> Any:  # type: ignore[override]
        return reference.fields[name]


@extending.lower_getattr_generic(Reference)
def _load_field(
    context: Any, builder: ir.IRBuilder, reference: Reference, address: ir.Value, name: str
) -> ir.Value:
    """Write the instructions for `reference.name`."""
    slot = builder.gep(address, [ir.IntType(64)(_SLOT * list(reference.fields).index(name))])
    kind = context.get_value_type(reference.fields[name])
    field = builder.load(builder.bitcast(slot, kind.as_pointer()))
    # No field changes during a run. Told so, LLVM need not read it again after each store.
    field.set_metadata("invariant.load", builder.module.add_metadata([]))
    return field

"""The machine code of kernels and of the driver, compiled once and then kept.

Code is looked for in this process, then on disk, and is compiled only if it is in neither. A file
on disk is named after all that the code depends on, so it is never stale. It starts with a
checksum, since damaged machine code would crash or give wrong numbers. A cache that is damaged or
cannot be written only costs time.
"""

import ctypes
import gc
import hashlib
import os
import pickle
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba import int64
from numba.core.compiler_lock import global_compiler_lock

from epinoise.kernel.compiler import TARGET, Program, Reference, as_bytes, export
from epinoise.kernel.loop import driver
from epinoise.kernel.loop.layout import Functions, Layout, Task, Workspace
from epinoise.model.atomic import replacing

# Adds functions to a module of IR. It is given the prefix that their names must have.
Writer = Callable[[ir.Module, str], None]
# What this process has loaded: by key, the addresses of the functions.
_loaded: dict[str, list[int]] = {}
# ctypes releases the GIL during a call.
_ADVANCE = ctypes.CFUNCTYPE(None, *[ctypes.c_char_p] * 4, ctypes.c_int64, ctypes.c_int64)


def load_kernel(source: str) -> Functions:
    """Return the addresses of the functions in a kernel's generated source."""

    def write(module: ir.Module, prefix: str) -> None:
        names: dict[str, Any] = {}
        exec(source, names)
        for name in filter(names.get, Functions._fields):
            names[name].define(module, prefix + name)

    return Functions(*_load(source, Functions._fields, write))


def load_driver(*arguments: Functions | Layout | Task | Workspace) -> Callable[[int, int], None]:
    """Return `driver.advance` with its first four arguments filled in. It runs without the GIL."""

    def write(module: ir.Module, prefix: str) -> None:
        export(module, prefix + "advance", driver.advance, *map(Reference, arguments), int64, int64)

    (address,) = _load("driver", ["advance"], write)  # its arguments always have the same types
    advance: Any = partial(_ADVANCE(address), *map(as_bytes, arguments))
    # It knows the arrays only by address. They must outlive a caller that Ctrl-C has interrupted.
    advance.keeps_alive = arguments
    return advance


def cache_folder() -> Path:
    """Return the folder for machine code: EPINOISE_CACHE, or by default ~/.cache/epinoise."""
    if chosen := os.environ.get("EPINOISE_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "epinoise"


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


@cache
def _toolchain() -> tuple:
    """What all machine code depends on: this package's source, the compiler and the processor."""
    source = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return _checksum(source), numba.__version__, sys.version, TARGET.codegen().magic_tuple()


def _load(key: str, names: Iterable[str], write: Writer) -> list[int]:
    """Return the addresses of the named functions in the code for `key` (0 if it has none)."""
    if key not in _loaded:
        with global_compiler_lock:
            if key not in _loaded:  # another thread may have been quicker
                prefix = "kernel_" + _checksum(repr((key, _toolchain())).encode()).decode()
                program = _read(prefix) or _compile(prefix, write)
                _loaded[key] = [program.get_pointer_to_function(prefix + name) for name in names]
    return _loaded[key]


def _read(name: str) -> Program | None:
    """Load machine code from the cache on disk, if it is there and intact."""
    with suppress(Exception):
        checksum, content = (cache_folder() / name).read_bytes().split(b"\n", 1)
        if checksum == _checksum(content):
            return TARGET.codegen().unserialize_library(pickle.loads(content))
    return None


def _compile(name: str, write: Writer) -> Program:
    """Compile and load what `write` writes, and try to leave it in the cache on disk."""
    program = Program(TARGET.codegen(), name)
    program.enable_object_caching()
    module = program.create_ir_module(name)
    collecting = gc.isenabled()
    gc.disable()  # collections slow Numba down, and free little
    try:
        with TARGET.push_code_library(program):
            write(module, name)
    finally:
        if collecting:
            gc.enable()
    program.add_ir_module(module)
    content = pickle.dumps(program.serialize_using_object_code())
    with suppress(Exception), replacing(cache_folder() / name) as draft:
        draft.write_bytes(_checksum(content) + b"\n" + content)
    return program

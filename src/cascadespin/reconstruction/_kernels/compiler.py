"""Machine code for a traced function, from numba's LLVM, with a cache on disk."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import llvmlite.binding as llvm
from numba.core.compiler_lock import global_compiler_lock

from cascadespin._cache import cache_folder
from cascadespin._files import atomic_file
from cascadespin.reconstruction._kernels.lanes import Real, Trace

#: Events side by side. Eight doubles fill an AVX-512 register; LLVM splits them for narrower ones.
WIDTH = 8

_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)


@dataclass(frozen=True)
class Kernel:
    """A compiled function that works in place on blocks of shape (count, `fields`, width)."""

    call: Any  # (address of the blocks, count of at least 1)
    first_output: int
    fields: int
    source: str


@functools.lru_cache(maxsize=256)
def compile_kernel(
    function: Callable[..., Sequence[Real]], *settings: Hashable, state: int = 0, width: int = WIDTH
) -> Kernel:
    """Compile ``function(take, *settings)``, where ``take(n)`` gives the next n input fields.

    The outputs follow the inputs in the block, and overwrite the last `state` of them.
    """
    trace = Trace(width)
    outputs = function(trace.take, *settings)
    first = trace.inputs - state
    source = trace.module(outputs, first, first + len(outputs))
    address = _engine(source).get_function_address("kernel")
    return Kernel(_SIGNATURE(address), first, first + len(outputs), source)


def assembly(kernel: Kernel) -> str:
    """The instructions of a kernel on this processor."""
    return str(_machine().emit_assembly(llvm.parse_assembly(kernel.source)))


def _processor() -> dict[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return {"cpu": llvm.get_host_cpu_name(), "features": llvm.get_host_cpu_features().flatten()}


def _machine() -> Any:
    processor = _processor()
    return llvm.Target.from_default_triple().create_target_machine(**processor, opt=2, jit=True)


@functools.cache  # also keeps the code alive
def _engine(source: str) -> Any:
    with global_compiler_lock:  # LLVM's context is not safe between threads
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(_machine_code(source)))
        engine.finalize_object()
    return engine


def _machine_code(source: str) -> bytes:
    """The object code of `source`, compiled only if this processor has not seen it before."""
    key = f"{source}{_processor()}{llvm.get_process_triple()}{llvm.llvm_version_info}"
    folder = cache_folder("kernels")
    path = folder and folder / hashlib.sha256(key.encode()).hexdigest()
    with contextlib.suppress(OSError):
        stored = path.read_bytes() if path else b""
        if stored[:32] == hashlib.sha256(stored[32:]).digest():
            return stored[32:]
    code: bytes = _machine().emit_object(llvm.parse_assembly(source))
    if path:
        with contextlib.suppress(OSError), atomic_file(path) as partial:
            partial.write_bytes(hashlib.sha256(code).digest() + code)
    return code

"""Machine code for a traced function, from numba's LLVM, with a cache on disk."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import llvmlite.binding as llvm

from cascadespin._cache import cache_folder, recall, remember
from cascadespin._jit import COMPILER_LOCK
from cascadespin.reconstruction._kernels.lanes import Real, Trace

#: Events side by side, which a kernel takes in one or two vectors.
WIDTH = 8
#: Events in the one long block that NumPy fills. A power of two would crowd the processor's cache.
SPAN = 129 * WIDTH

_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)


@dataclass(frozen=True)
class Kernel:
    """A compiled function that works in place on blocks of shape (count, `fields`, lanes)."""

    call: Any  # (address of the blocks, vectors of `WIDTH` lanes or fewer: at least 1)
    first_output: int
    fields: int
    source: str

    @property
    def outputs(self) -> int:
        """The number of fields that it writes."""
        return self.fields - self.first_output


# Like numba's functions, machine code stays loaded in a process. It holds no data.
@functools.lru_cache(maxsize=256)
def compile_kernel(
    function: Callable[..., Sequence[Real]], *settings: Hashable, state: int = 0, lanes: int = SPAN
) -> Kernel:
    """Compile ``function(take, *settings)``, where ``take(n)`` gives the next n input fields.

    The outputs follow the inputs in the block, and overwrite the last `state` of them.
    """
    # Vectors wider than the registers would double the code, and the time to compile it.
    trace = Trace(min(lanes, 8 if "+avx512f" in _processor()["features"] else 4), lanes)
    outputs = function(trace.take, *settings)
    first = trace.inputs - state
    source = trace.module(outputs, first, first + len(outputs), min(lanes, WIDTH))
    with COMPILER_LOCK:
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(_machine_code(source)))
        engine.finalize_object()
    call = _SIGNATURE(engine.get_function_address("kernel"))
    call.engine = engine  # type: ignore[attr-defined]  # the code lives as long as its caller
    return Kernel(call, first, first + len(outputs), source)


def _machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_default_triple().create_target_machine(**_processor(), opt=2, jit=True)


def _processor() -> dict[str, str]:
    return {"cpu": llvm.get_host_cpu_name(), "features": llvm.get_host_cpu_features().flatten()}


def _machine_code(source: str) -> bytes:
    """The object code of `source`, compiled only if this processor has not seen it before."""
    key = f"{source}{_processor()}{llvm.get_process_triple()}{llvm.llvm_version_info}"
    folder = cache_folder("kernels")
    if (code := recall(folder, key)) is None:
        code = bytes(_machine().emit_object(llvm.parse_assembly(source)))
        remember(folder, key, code)
    return code

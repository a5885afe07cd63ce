"""The one way in which this package compiles a function with numba."""

from __future__ import annotations

import contextlib
import hashlib
import inspect
import pickle
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from cascadespin._cache import recall, remember
from cascadespin._version import __version__

F = TypeVar("F", bound=Callable[..., Any])

#: Held around LLVM, whose context is shared with numba and is not safe between threads.
COMPILER_LOCK: Any = threading.RLock()
with contextlib.suppress(AttributeError):
    COMPILER_LOCK = numba.core.compiler_lock.global_compiler_lock


def jit(function: F) -> F:
    """Compile `function`, with NumPy's division by zero and a disk cache where one is writable.

    There is no ``fastmath``: it would remove the NaN checks that keep a bad event to itself.
    """
    compiled = numba.njit(function, error_model="numpy")
    with contextlib.suppress(Exception):  # no writable folder, or a numba that is built otherwise
        compiled._cache = type("Cache", (_Cache, numba.core.caching.FunctionCache), {})(function)
    return cast(F, compiled)


class _Cache:
    """numba's cache, with one checksummed file for each source, signature and processor.

    numba's own files share an index without a lock, so that jobs on different processors can leave
    it pointing at each other's code. It also trusts what it reads, and lets I/O errors through.
    All that this builds on is private to numba, so whatever fails here only costs a compilation.
    """

    def load_overload(self: Any, *arguments: Any, **_: Any) -> Any:
        with contextlib.suppress(Exception):
            signature, context = arguments
            context.refresh()
            if stored := recall(Path(self.cache_path), self._key(signature, context), ".nbi"):
                return self._impl.rebuild(context, pickle.loads(stored))
        return None

    def save_overload(self: Any, *arguments: Any, **_: Any) -> None:
        with contextlib.suppress(Exception):
            signature, result = arguments
            if self._impl.check_cachable(result):
                key = self._key(signature, result.target_context)
                content = numba.core.serialize.dumps(self._impl.reduce(result))
                remember(Path(self.cache_path), key, content, ".nbi")

    def _key(self: Any, signature: Any, context: Any) -> str:
        # The code of the compiled functions that it calls is built into it.
        function = self._py_func
        others = [x.py_func for x in function.__globals__.values() if numba.extending.is_jitted(x)]
        files = sorted({inspect.getfile(each) for each in (function, *others)})
        source = hashlib.sha256(b"".join(Path(file).read_bytes() for file in files)).hexdigest()
        versions = __version__, numba.__version__, sys.version
        processor = context.codegen().magic_tuple()
        return f"{function.__qualname__} {signature} {source} {versions} {processor}"

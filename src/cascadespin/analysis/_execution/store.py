"""Arrays kept between runs: generated events, and the finished part of an interrupted run.

Entries are NumPy archives, read without pickle and written atomically, so that any number of jobs
may share them. They only ever save time: one that cannot be read or written is passed over.
"""

from __future__ import annotations

import hashlib
import json
import os
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from cascadespin._cache import MAX_FOLDER_BYTES, prune
from cascadespin._files import atomic_file
from cascadespin.analysis._measurements.base.tally import Arrays

_PACKAGE = Path(__file__).parents[2]


def digest(*parts: Any) -> str:
    """A name that stands for all of `parts`, which JSON can hold."""
    return hashlib.sha256(json.dumps(parts, default=repr).encode()).hexdigest()[:32]


def code_digest() -> str:
    """A digest of the stamps of all the package's files, so that new code finds no old entry."""
    folders = [folder for folder, _, _ in os.walk(_PACKAGE) if "__pycache__" not in folder]
    return digest(np.__version__, [file_stamp(folder) for folder in sorted(folders)])


def file_stamp(path: str | os.PathLike[str]) -> list[int]:
    """The sizes and times of change of a file, or of a folder's files. Empty for a URL."""
    try:
        files = sorted(Path(path).iterdir()) if Path(path).is_dir() else [Path(path)]
        stats = [file.stat() for file in files if file.is_file()]
    except (OSError, ValueError):
        return []
    return [n for stat in stats for n in (stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)]


def fetch(path: Path) -> Arrays | None:
    """The arrays kept at `path`, or None if they are missing or damaged."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
    except (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile):
        return None
    with suppress(OSError):
        os.utime(path)  # the longest unused go first
    return arrays


def keep(path: Path, arrays: Mapping[str, Any]) -> None:
    """Keep `arrays` at `path`, and hold its folder to `MAX_FOLDER_BYTES`."""
    with suppress(OSError):
        with atomic_file(path) as partial, partial.open("wb") as file:
            np.savez(file, **arrays)
        prune(path.parent, MAX_FOLDER_BYTES)

"""Work that is kept between runs. A cache that is absent, full or damaged costs only time."""

from __future__ import annotations

import contextlib
import hashlib
import os
import time
from pathlib import Path

import platformdirs

from cascadespin._files import atomic_file

MAX_FOLDER_BYTES = 2 * 2**30
_CHECKSUM_BYTES = 32


def cache_folder(name: str) -> Path | None:
    """The writable cache folder `name`, or None where there is none, as on some batch workers."""
    root = os.environ.get("CASCADESPIN_CACHE") or platformdirs.user_cache_dir("cascadespin")
    folder = Path(root) / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None


def recall(folder: Path | None, key: str, suffix: str = "") -> bytes | None:
    """What `remember` stored under `key`, or None unless it is there whole."""
    try:
        stored = _path(folder, key, suffix).read_bytes() if folder else b""
    except OSError:
        return None
    content = stored[_CHECKSUM_BYTES:]
    return content if stored[:_CHECKSUM_BYTES] == _checksum(key, content) else None


def remember(folder: Path | None, key: str, content: bytes, suffix: str = "") -> None:
    """Store `content` if there is room. `key` must hold all that it depends on.

    Each key has a file of its own, which appears at once, so jobs need no lock to share a folder.
    """
    if folder:
        with contextlib.suppress(OSError), atomic_file(_path(folder, key, suffix)) as partial:
            partial.write_bytes(_checksum(key, content) + content)


def prune(folder: Path, most: int = MAX_FOLDER_BYTES) -> None:
    """Delete abandoned files, and the oldest archives beyond the `most` bytes."""
    entries = [(path.stat(), path) for path in folder.iterdir()]
    size = 0
    for stat, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        size += stat.st_size
        abandoned = path.suffix == ".partial" and time.time() - stat.st_mtime > 3600
        if abandoned or (path.suffix == ".npz" and size > most):
            path.unlink(missing_ok=True)


def _path(folder: Path, key: str, suffix: str) -> Path:
    return folder / (hashlib.sha256(key.encode()).hexdigest() + suffix)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()

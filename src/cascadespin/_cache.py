"""Where reusable work is kept between runs."""

from __future__ import annotations

import os
from pathlib import Path

import platformdirs


def cache_folder(name: str) -> Path | None:
    """The writable cache folder `name`, or None where there is none, as on some batch workers."""
    root = os.environ.get("CASCADESPIN_CACHE") or platformdirs.user_cache_dir("cascadespin")
    folder = Path(root) / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None

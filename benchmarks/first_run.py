"""The README's first command with empty caches, against the last release from this clone."""

import io
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

from timing import Row, Usage, cascadespin

RELEASE = "9ab5a6d"
ROOT = Path(__file__).parents[1]


def cold(source: Path, folder: Path) -> Usage:
    environment = {
        name: str(folder / name)
        for name in ("CASCADESPIN_CACHE", "NUMBA_CACHE_DIR", "MPLCONFIGDIR")
    }
    environment["PYTHONPATH"] = str(source / "src")
    return cascadespin("run", "single-chain", "-o", folder / "out", **environment)


def measure() -> Iterator[Row]:
    archive = subprocess.run(
        ["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=False
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ours = cold(ROOT, folder / "now")
        if archive.returncode:
            yield "seconds", ours.wall, f"no baseline: {RELEASE} is not in this folder's history"
            return
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder / "release", filter="data")
        then = cold(folder / "release", folder / "then")
    for clock in ("wall", "cpu"):
        old, new = getattr(then, clock), getattr(ours, clock)
        yield f"release / now, {clock} time", old / new, f"{new:.1f} s, against {old:.1f} s"

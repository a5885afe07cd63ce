"""CPU time to start, with cold and warm caches."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from timing import Row, cascadespin, python


def measure() -> Iterator[Row]:
    typer = min(python("-c", "import typer").cpu for _ in range(7))
    ours = min(cascadespin("--help").cpu for _ in range(7))
    yield "--help / import typer", ours / typer, f"{ours:.2f} s"
    with tempfile.TemporaryDirectory() as name:
        folder, events = Path(name), Path(name) / "events.root"
        cascadespin("generate", "sbottom-pair", "-n", 100, "-o", events)
        caches = {
            "CASCADESPIN_CACHE": f"{name}/cache/own",
            "NUMBA_CACHE_DIR": f"{name}/cache/numba",
        }

        def run() -> tuple[float, dict[Path, int]]:
            output = folder / "out.root"
            usage = cascadespin("reconstruct", "double-chain", events, "-o", output, **caches)
            files = (path for path in (folder / "cache").rglob("*") if path.is_file())
            return usage.cpu, {path: path.stat().st_mtime_ns for path in files}

        (cold, compiled), (warm, after) = run(), run()
    yield "cold / warm fit of 100 events", cold / warm, f"{cold:.1f} s and {warm:.1f} s"
    yield "files compiled on the second run", len(after.items() - compiled.items()), ""

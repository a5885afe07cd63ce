"""`reconstruct ttbar` on a Delphes file, against uproot's reading of the leaves that it uses."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from reading import read_with_uproot, write_delphes
from timing import Row, command, cpu_seconds

EVENTS = 100_000
LEAN = ("--set", "output.rows=means", "--set", "output.columns=['*_pair_mass']")


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "ttbar.root"
        leaves = write_delphes(path, "ttbar", EVENTS)
        baseline = cpu_seconds(read_with_uproot, path, leaves, repeat=3)

        def seconds(*options: str) -> float:
            job = ("reconstruct", "ttbar", path, "--workers", 1, *options)
            command(*job, "--max-events", 300, "-o", path.with_name("first.root"))
            return cpu_seconds(command, *job, "-o", path.with_name("out.root"), repeat=2)

        learnt = seconds()
        for label, ours in (
            ("reconstruct ttbar", learnt),
            ("every mean, and no solutions", seconds("--set", "output.rows=means")),
            (
                "only the pair's mass, from 32 draws",
                seconds(*LEAN, "--set", "reconstruction.draws=32"),
            ),
        ):
            note = f"{1e6 * ours / EVENTS:.1f} us an event, against {1e6 * baseline / EVENTS:.1f}"
            yield f"{label} / uproot", ours / baseline, note
        yield "learnt / Gaussian detector", learnt / seconds("--detector", "delphes-cms"), ""

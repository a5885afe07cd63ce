"""Time and peak memory against the number of events, and two workers against one."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from timing import Row, Usage, cascadespin

SMALL, LARGE = 200_000, 2_000_000


def growth(command: str, small: Usage, large: Usage) -> Iterator[Row]:
    label = f"{command}, {LARGE:,} / {SMALL:,} events"
    yield f"memory of {label}", large.megabytes / small.megabytes, f"{large.megabytes:.0f} MB"
    yield f"CPU time of {label}", large.cpu / small.cpu, f"{large.cpu:.0f} s"


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def generate(n: int) -> Usage:
            return cascadespin("generate", "sbottom-pair", "-n", n, "-o", folder / f"{n}.root")

        def process(command: str, n: int, workers: int) -> Usage:
            options = ["--smear", "--workers", workers, "-o", folder / f"{command}.out"]
            if command == "run":  # no templates, whose cost does not grow with the data
                options += ["--set", "samples={}"]
            return cascadespin(command, "double-chain", folder / f"{n}.root", *options)

        generate(100)
        yield from growth("generate", generate(SMALL), generate(LARGE))
        for command in ("reconstruct", "run"):
            process(command, 100, 1)  # compiles
            one = process(command, LARGE, 1)
            yield from growth(command, process(command, SMALL, 1), one)
            two = process(command, LARGE, 2)
            note = f"wall time, {one.wall:.0f} s and {two.wall:.0f} s; {two.megabytes:.0f} MB each"
            yield f"{command}, one worker / two", one.wall / two.wall, note

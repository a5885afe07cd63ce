"""The cost of twenty weight variations, each with two sides, against none."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import awkward as ak
import numpy as np
from timing import Row, cascadespin, python

import cascadespin as package
from cascadespin.simulation import Generator

EVENTS, VARIATIONS = 200_000, 20
HERE = {"PYTHONPATH": str(Path(__file__).parent)}
PROCESSES = {"ttbar": "ttbar", "double-chain": "sbottom-pair", "single-chain": "kk-zw"}


def arguments(config: str, files: list[Path], variations: int) -> list[object]:
    settings = ["samples={}", "plots.observables=[]"] + [
        f'weights.variations.v{n}={{up="1+shifts[{n}]", down="1-shifts[{n}]", samples=["data"]}}'
        for n in range(variations)
    ]
    flags = [word for setting in settings for word in ("--set", setting)]
    return ["run", config, *files, "--workers", 1, "-o", files[0].with_name("out"), *flags]


def write(process: str, path: str) -> None:
    events = package.Detector.load("paper").smear(Generator(process).events(EVENTS, seed=1))
    shifts = np.random.default_rng(0).normal(0, 0.1, (EVENTS, VARIATIONS))
    extra = ak.zip({"shifts": ak.from_regular(shifts)}, depth_limit=1)
    ak.to_parquet(ak.with_field(events, extra, "extra"), path)


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "events.parquet")
        copies = [path.with_stem(f"copy{n}") for n in range(10)]
        for config, process in PROCESSES.items():
            # In a process of its own, since a child's peak memory counts from its parent's size.
            python("-c", f"from variations import write; write({process!r}, {str(path)!r})", **HERE)
            cascadespin(*arguments(config, [path], 1), "--max-events", 100)  # compiles
            none, many = (
                min(cascadespin(*arguments(config, [path], n)).cpu for _ in range(2))
                for n in (0, VARIATIONS)
            )
            yield f"{config}: CPU time with / without", many / none, f"{none:.1f} s without"
        for copy in copies:
            copy.hardlink_to(path)
        one, ten = (cascadespin(*arguments(config, copies[:n], VARIATIONS)) for n in (1, 10))
        label = f"memory with them, {10 * EVENTS:,} / {EVENTS:,} events"
        yield label, ten.megabytes / one.megabytes, f"{ten.megabytes:.0f} MB"

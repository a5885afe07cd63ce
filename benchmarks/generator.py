"""CPU time of the generator, against pylhe merely reading the events that it wrote."""

import tempfile
from pathlib import Path

import pylhe
from timing import Row, cpu_seconds

from cascadespin.simulation import PROCESSES, Generator, generate, redecay

EVENTS = 30_000
BASELINE_EVENTS = 3_000


def read_with_pylhe(path):
    for _ in pylhe.LHEFile.fromfile(path).events:
        pass


def measure() -> list[Row]:
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        small = folder / "small.lhe"
        for process in PROCESSES:
            generate(process, BASELINE_EVENTS, small)  # also pays for the imports
            baseline = BASELINE_EVENTS / cpu_seconds(read_with_pylhe, small)
            for ending in ("root", "lhe", "lhe.gz"):
                rate = EVENTS / cpu_seconds(generate, process, EVENTS, folder / f"events.{ending}")
                note = f"{rate:,.0f} events/s with set-up; pylhe reads {baseline:,.0f}"
                rows.append((f"generate {process} .{ending} / pylhe", rate / baseline, note))
        redecay(small, folder / "flat.lhe")  # compiles the reader
        rate = EVENTS / cpu_seconds(redecay, folder / "events.lhe", folder / "flat.lhe")
        rows.append((f"redecay {process} .lhe / pylhe", rate / baseline, f"{rate:,.0f} events/s"))
    slowest = max(cpu_seconds(Generator(process).events, 1) for process in PROCESSES)
    rows.append(("first event of the slowest process [s]", slowest, "after imports"))
    return rows

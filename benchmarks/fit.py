"""The double-chain fit, file to file, against MIGRAD from four starts for each assignment."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import llvmlite.binding as llvm
import numpy as np
import plain_chi2
from iminuit import Minuit
from timing import Row, command, cpu_seconds

import cascadespin
from cascadespin.reconstruction._fitting import newton
from cascadespin.reconstruction._kernels.compiler import _machine, compile_kernel

EVENTS, BASELINE_EVENTS = 100_000, 300


def plain_migrad(problems: list[list[tuple[np.ndarray, ...]]]) -> None:
    def objective(*arguments: np.ndarray) -> Callable[[np.ndarray], float]:
        return lambda p: plain_chi2.chi2(p, *arguments)

    for assignment in (assignment for event in problems for assignment in event):
        for start in plain_chi2.four_starts(assignment[0]):
            minuit = Minuit(objective(*assignment), start)
            minuit.errordef, minuit.strategy = 1, 0
            minuit.migrad(iterate=1)


def reconstruct(source: Path) -> None:
    options = ["--smear", "--keep", "best", "--workers", "1", "-o", f"{source}.out.root"]
    command("reconstruct", "double-chain", source, *options)


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        for ending in ("root", "lhe"):
            source = Path(folder) / f"events.{ending}"
            cascadespin.simulation.generate("sbottom-pair", EVENTS, source)
            ours = cpu_seconds(reconstruct, source, repeat=2) / EVENTS
            events = plain_chi2.PAPER.smear(cascadespin.read(source, max_events=BASELINE_EVENTS))
            problems = plain_chi2.problems(events)
            plain_migrad(problems[:5])
            baseline = cpu_seconds(plain_migrad, problems) / BASELINE_EVENTS
            note = f"{ours * 1e6:.0f} us an event read, against {baseline * 1e3:.0f} ms"
            yield f"MIGRAD / reconstruct from .{ending}", baseline / ours, note
    kernel = compile_kernel(newton.step, plain_chi2.TOPOLOGY, True, False, state=20, lanes=8)
    assembly = _machine().emit_assembly(llvm.parse_assembly(kernel.source))
    names = [line.split()[0] for line in assembly.splitlines() if line.strip()]
    packed, scalar = (sum(name.endswith(end) for name in names) for end in ("pd", "sd"))
    if packed + scalar:  # x86 mnemonics
        yield (
            "share of vector instructions in a step",
            packed / (packed + scalar),
            f"of {packed + scalar}",
        )

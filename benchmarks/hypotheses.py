"""The cost of eight hypotheses by reweighting one sample, against that of one."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import awkward as ak
from timing import Row, cpu_seconds

import cascadespin
from cascadespin.model import allowed_hypotheses
from cascadespin.simulation import Generator

EVENTS = 50_000


def config(path: Path, count: int) -> cascadespin.Config:
    tree = cascadespin.Config.load("double-chain").topology
    tables = {f"h{n}": {"spins": each[0].spins} for n, each in enumerate(allowed_hypotheses(tree))}
    samples = {"mc": {"files": [str(path)], "hypothesis": "phase_space", "role": "simulation"}}
    samples |= {name: {"reweight": "mc", "hypothesis": name} for name in list(tables)[:count]}
    return cascadespin.Config.load("double-chain", {"hypotheses": tables, "samples": samples})


def filled(settings: cascadespin.Config, events: ak.Array) -> None:
    processor = cascadespin.Processor(settings)
    for start in range(0, len(events), 10_000):
        processor.tally(events[start : start + 10_000], "mc")


def measure() -> Iterator[Row]:
    partons = Generator("kk-bottom-pair", phase_space=True).events(EVENTS, seed=1)
    for detector in ("paper", "delphes-cms-learnt"):
        events = cascadespin.Detector.load(detector).smear(partons)
        with tempfile.TemporaryDirectory() as folder:
            ak.to_parquet(events, path := Path(folder, "events.parquet"))
            configs = config(path, 1), config(path, 8)
            filled(configs[1], events[:500])  # compiles
            one, eight = (cpu_seconds(filled, each, events, repeat=2) for each in configs)
            yield f"{detector}: the work on the events, eight / one", eight / one, f"{one:.1f} s"
            one, eight = (
                cpu_seconds(lambda each=each: cascadespin.run(each, workers=1)) for each in configs
            )
            yield "  the whole run, with its spin test", eight / one, f"{one:.1f} s"

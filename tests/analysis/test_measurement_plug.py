"""A new measurement needs its own code and one line of the table."""

from types import SimpleNamespace

import awkward as ak

import cascadespin
from cascadespin.analysis import Tally
from cascadespin.analysis._measurements.base.findings import Finding, Listing
from cascadespin.analysis._measurements.table import MEASUREMENTS


def fill(batch):
    return Tally(counts={"twofold": int(ak.sum(ak.num(batch.solutions) == 2))})


def conclude(run):
    found = {name: {"twofold": tally.counts["twofold"]} for name, tally in run.tallies.items()}
    table = Listing("Events with two solutions", ["Sample", "Events"], list(found.items()))
    return Finding("Ambiguity", summary={"samples": found}, tables=[table])


def test_a_toy_measurement_reaches_the_result(samples, tmp_path):
    file = samples / "lhe/susy_single.lhe.gz"
    changes = {"samples": {}, "run.chunk_size": 30, "plots.observables": []}
    config = cascadespin.Config.load("single-chain", changes)
    MEASUREMENTS.append(SimpleNamespace(fill=fill, conclude=conclude))
    try:
        result = cascadespin.run(config, file, tmp_path / "out")
    finally:
        MEASUREMENTS.pop()
    solutions = cascadespin.reconstruct(cascadespin.read(file), config.topology).solutions
    assert result.summary["samples"]["data"]["twofold"] == ak.sum(ak.num(solutions) == 2) > 0
    assert "Events with two solutions" in (tmp_path / "out/report.html").read_text("utf-8")

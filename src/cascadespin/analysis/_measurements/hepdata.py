"""The histograms of a run as a HEPData submission."""

from __future__ import annotations

from cascadespin.analysis._measurements.findings import Finding
from cascadespin.analysis._measurements.protocol import Batch, Run
from cascadespin.analysis._measurements.tally import Tally
from cascadespin.inference import hepdata_files


def fill(batch: Batch) -> Tally:  # noqa: ARG001
    """Nothing: it exports what the other measurements have filled."""
    return Tally()


def conclude(run: Run) -> Finding:
    """Every reconstructed histogram as a HEPData table, with a column for each sample."""
    config, tallies = run.config, run.tallies
    tables = {
        name: {sample: tally.distributions[name] for sample, tally in tallies.items()}
        for name in config.catalogue
    }
    files = hepdata_files(tables) if tables else {}
    return Finding("HEPData", files={f"hepdata/{name}": text for name, text in files.items()})

"""The histograms of a run as a HEPData submission, with its spin density matrices."""

from __future__ import annotations

from cascadespin.analysis._measurements import distributions, spin_density
from cascadespin.analysis._measurements.findings import Finding
from cascadespin.analysis._measurements.protocol import Batch, Run, Weighting
from cascadespin.analysis._measurements.tally import Tally
from cascadespin.inference import hepdata_files


def fill(batch: Batch) -> dict[Weighting, Tally]:  # noqa: ARG001
    """Nothing: it exports what the other measurements have filled."""
    return {}


def conclude(run: Run) -> Finding:
    """A table for every histogram with a column for each sample, and for B, C and D."""
    tables, budgets = {}, {}
    for name in distributions.names(run):
        estimates = {f"{s} less background": e for s, e in distributions.signals(run, name).items()}
        if total := distributions.predicted(run, name):
            estimates["total prediction"] = total
        tables[name] = {sample: tally.distributions[name] for sample, tally in run.tallies.items()}
        tables[name] |= {key: estimate.distribution for key, estimate in estimates.items()}
        budgets[name] = {key: estimate.budget for key, estimate in estimates.items()}
    measured = spin_density.measured(run).best()
    densities = {f"spin density of {sample}": density for sample, density in measured.items()}
    files = hepdata_files(tables, budgets=budgets, densities=densities) if tables else {}
    return Finding("HEPData", files={f"hepdata/{name}": text for name, text in files.items()})

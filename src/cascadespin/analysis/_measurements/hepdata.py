"""The histograms of a run as a HEPData submission, with its spin density matrices."""

from __future__ import annotations

from collections import UserDict
from functools import cached_property

from cascadespin.analysis._measurements.base.findings import Finding
from cascadespin.analysis._measurements.base.protocol import Batch, Run, Weighting
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.analysis._measurements.events import distributions
from cascadespin.analysis._measurements.spin_state import spin_density
from cascadespin.inference import hepdata_files


def fill(batch: Batch) -> dict[Weighting, Tally]:  # noqa: ARG001
    """Nothing: it exports what the other measurements have filled."""
    return {}


def conclude(run: Run) -> Finding:
    """A table for every histogram with a column for each sample, and for B, C and D."""
    return Finding("HEPData", files=_Submission(run))


class _Submission(UserDict[str, str]):
    """The files by path. They are made on first use, which a run without output saves."""

    def __init__(self, run: Run) -> None:
        self.run = run

    @cached_property
    def data(self) -> dict[str, str]:  # type: ignore[override]
        return _files(self.run)


def _files(run: Run) -> dict[str, str]:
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
    return {f"hepdata/{name}": text for name, text in files.items()}

"""A fit of couplings in words, tables and figures."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cascadespin.analysis._measurements.base.charts import Curves
from cascadespin.analysis._measurements.base.findings import Listing, Picture, by_source
from cascadespin.analysis._measurements.spin_state.figures import Impacts
from cascadespin.inference import Measurement
from cascadespin.inference._couplings.fit import CouplingFit
from cascadespin.inference._couplings.grid import Axis
from cascadespin.inference._couplings.intervals import Scan

_SHOWN_RISE = 12
_NEARLY_ALL = 0.8  # of a range


@dataclass(frozen=True, eq=False)
class Fitted:
    """The fit of the sample `name`. One without a `label` is an expectation."""

    name: str
    label: str | None
    fit: CouplingFit
    is_valid: bool

    @cached_property
    def scans(self) -> dict[Axis, Scan]:
        """The profile likelihood of each coupling."""
        return {axis: self.fit.scan(n) for n, axis in enumerate(self.fit.prediction.grid.axes)}

    @cached_property
    def entries(self) -> dict[str, dict[str, Any]]:
        """By coupling, its part of the summary."""
        common = {"events": self.fit.events, "valid": self.is_valid}
        common |= {"goodness_of_fit": self.fit.goodness_of_fit} if self.label else {}
        return {
            axis.name: self.fit.entry(number, scan) | common
            for number, (axis, scan) in enumerate(self.scans.items())
        }

    @property
    def figure(self) -> str:
        """The name of the picture of the scans."""
        return f"couplings_{self.name}"

    def sentence(self) -> str:
        """The answer."""
        if self.label is None:
            errors = [f"{a.name} to ± {s.error:.2g}{_unit(a)}" for a, s in self.scans.items()]
            return f"{self.fit.events:,.0f} solved events would measure {' and '.join(errors)}."
        subject = "The data give" if self.label == "data" else f"The sample {self.label} gives"
        return f"{subject} {'; '.join(_stated(axis, scan) for axis, scan in self.scans.items())}."

    def tables(self) -> Iterator[Listing]:
        """The values with their intervals, and the errors by source."""
        rows = [
            [
                axis.name,
                f"{Measurement(scan.best, scan.error)}{_unit(axis)}",
                *(_interval(scan, confidence) for confidence in (0.6827, 0.95)),
                f"{axis.value:g}",
            ]
            for axis, scan in self.scans.items()
        ]
        caption = f"Couplings, {self.name}"
        if self.label:
            caption += f" (goodness of fit {self.fit.goodness_of_fit:.2g})"
        if not self.is_valid:
            caption += ": not valid, as a check has failed"
        header = ["", "Value", "68% interval", "95% interval", "Hypothesis"]
        yield Listing(caption, header, rows, main=self.is_valid)
        yield by_source(f"Couplings, {self.name}: errors by source", self.entries)

    def pictures(self) -> Iterator[Picture]:
        """The likelihood scans, and the impacts of the sources of error."""
        expected = CouplingFit.expected(self.fit.prediction, self.fit.events)
        panels = []
        for number, (axis, scan) in enumerate(self.scans.items()):
            scans = {"Observed": scan} if self.label else {}
            scans[f"Expected for {axis.value:g}"] = expected.scan(number) if self.label else scan
            lines = {label: _below_the_top(each) for label, each in scans.items()}
            xlabel = axis.name + (" [degrees]" if _unit(axis) else "")
            levels = {"68%": 1.0, "95%": 3.84}
            panels.append(Curves(lines, xlabel, r"$-2\,\Delta \ln L$", levels=levels))
        caption = (
            "The profile likelihood of each coupling, with all errors. The lines give the "
            "intervals, except near the end of a physical range, where they are shorter."
        )
        yield Picture(self.figure, caption, tuple(panels), main=True)
        impacts = tuple(Impacts({name: entry["errors"]}) for name, entry in self.entries.items())
        yield Picture(f"{self.figure}_impacts", "The error of each coupling, by source.", impacts)


def _unit(axis: Axis) -> str:
    return "°" if axis.ends == "periodic" else ""


def _interval(scan: Scan, confidence: float) -> str:
    digits = max(0, 1 - int(np.floor(np.log10(scan.error))))
    low, high = (f"{end:.{digits}f}" for end in scan.interval(confidence))
    return f"{low} to {high}" + (", with a gap" if scan.is_split(confidence) else "")


def _stated(axis: Axis, scan: Scan) -> str:
    """What the data say of one coupling. A value that the data do not prefer is no finding."""
    if scan.is_split(0.95):
        return f"two separate ranges of {axis.name}, which the figure shows"
    if np.ptp(scan.interval(0.95)) > _NEARLY_ALL * np.ptp(scan.values):
        return f"almost no constraint on {axis.name}"
    value = f"{axis.name} = {Measurement(scan.best, scan.error)}{_unit(axis)}"
    return f"{value} ({_interval(scan, 0.95)} at 95% confidence)"


def _below_the_top(scan: Scan) -> tuple[Any, Any]:
    """A smooth curve through a scan, as far as it is worth showing."""
    values = np.union1d(scan.values, np.linspace(scan.values[0], scan.values[-1], 4000))
    rise = np.interp(values, scan.values, np.sqrt(scan.rise)) ** 2
    first, *_, last = np.flatnonzero(rise < _SHOWN_RISE)
    shown = np.unique(np.linspace(first, last, 200).astype(int))
    return values[shown], np.where(rise < _SHOWN_RISE, rise, np.nan)[shown]

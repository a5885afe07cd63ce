"""A binned prediction in the forms that CMS's combine and pyhf read."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cascadespin.events import Floats
from cascadespin.inference._sums.budget import Sides
from cascadespin.inference._sums.distribution import Distribution

#: The share of a process that stands in a bin where it has nothing or less. Both programs need it.
_FLOOR = 1e-6


def up_and_down(
    nominal: Distribution, sides: Mapping[str, Distribution]
) -> dict[str, Distribution]:
    """Both sides under combine's endings, with the nominal errors. One alone is mirrored."""
    given = {side: distribution.flow_values for side, distribution in sides.items()}
    mirrored = 2 * nominal.flow_values - next(iter(given.values()))
    return {
        side.title(): replace(nominal, flow_values=given.get(side, mirrored))
        for side in ("up", "down")
    }


def words(names: Iterable[str]) -> dict[str, str]:
    """For each name a different word of letters, digits and underscores, as a datacard needs."""
    found: dict[str, str] = {}
    for name in names:
        word = re.sub(r"^(?=\d)|\W", "_", name, flags=re.ASCII)
        while word in {*found.values(), "data_obs", "mu", "r"}:
            word += "_"
        found[name] = word
    return found


class Process(NamedTuple):
    """One column of a model. `shapes` has ``"Up"`` and ``"Down"`` of the variations it has."""

    is_signal: bool
    nominal: Distribution
    shapes: Sides[Distribution]

    @classmethod
    def of(cls, is_signal: bool, nominal: Distribution, variations: Sides[Distribution]) -> Process:
        """The process of a histogram with a positive sum. No bin is left empty or negative."""

        def filled(histogram: Distribution) -> Distribution:
            values = np.pad(histogram.values.clip(_FLOOR * nominal.total), 1)
            return Distribution(nominal.axis, values, np.diag(np.pad(nominal.errors**2, 1)))

        shapes = {
            name: {end: filled(side) for end, side in up_and_down(nominal, sides).items()}
            for name, sides in variations.items()
            if any((side.values != nominal.values).any() for side in sides.values())
        }
        return cls(is_signal, filled(nominal), shapes)

    def rates(self, variation: str) -> tuple[float, float]:
        """The yields of the down and the up side, over the nominal one."""
        down, up = (
            self.shapes[variation][end].total / self.nominal.total for end in ("Down", "Up")
        )
        return down, up

    def bare_shapes(self, variation: str) -> list[Floats] | None:
        """The down and the up side at the nominal yield, or None if only the rate changes."""
        total, sides = self.nominal.total, self.shapes[variation]
        shapes = [sides[end].values * total / sides[end].total for end in ("Down", "Up")]
        return None if np.allclose(shapes, self.nominal.values, 1e-4, _FLOOR * total) else shapes


@dataclass(frozen=True)
class CountingModel:
    """Poisson counts in the bins of one channel, as the sum of some `processes`.

    All names must be `words`. Without `data`, the nominal prediction is observed. A variation moves
    the rates as a log-normal factor and the shapes by vertical interpolation, and each bin has one
    parameter for the simulation's statistics (Conway, arXiv:1103.0354).
    """

    channel: str
    processes: Mapping[str, Process]
    data: Distribution | None

    @property
    def observed(self) -> Distribution:
        """The data inside the axis."""
        first, *others = (process.nominal for process in self.processes.values())
        data = sum(others, first) if self.data is None else self.data
        values = np.pad(data.values.clip(0), 1)
        return Distribution(data.axis, values, np.diag(values))

    def histograms(self) -> dict[str, Distribution]:
        """What the `datacard` refers to, by the path in the ROOT file."""
        found = {"data_obs": self.observed}
        for name, process in self.processes.items():
            found[name] = process.nominal
            for variation, sides in process.shapes.items():
                found |= {f"{name}_{variation}{end}": side for end, side in sides.items()}
        return {f"{self.channel}/{name}": histogram for name, histogram in found.items()}

    def datacard(self, file: str) -> str:
        """The text of a shape analysis for combine, whose `histograms` are in the ROOT `file`."""
        ordered = dict(sorted(self.processes.items(), key=lambda item: not item[1].is_signal))
        first = 1 - sum(process.is_signal for process in ordered.values())
        columns = [
            ["bin", "", *[self.channel] * len(ordered)],
            ["process", "", *ordered],
            ["process", "", *map(str, range(first, first + len(ordered)))],
            ["rate", "", *(f"{process.nominal.total:.9g}" for process in ordered.values())],
        ]
        for name in dict.fromkeys(name for process in ordered.values() for name in process.shapes):
            moved = {key: process for key, process in ordered.items() if name in process.shapes}
            is_shape = any(process.bare_shapes(name) for process in moved.values())
            effects = {
                key: "1" if is_shape else "{:.6g}/{:.6g}".format(*process.rates(name))
                for key, process in moved.items()
            }
            columns.append(
                [name, "shape" if is_shape else "lnN", *(effects.get(key, "-") for key in ordered)]
            )
        widths = [max(map(len, cells)) for cells in zip(*columns, strict=True)]
        table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in columns]
        blocks = [
            ["imax 1", f"jmax {len(ordered) - 1}", f"kmax {len(table) - 4}"],
            [f"shapes * * {file} $CHANNEL/$PROCESS $CHANNEL/$PROCESS_$SYSTEMATIC"],
            [f"bin {self.channel}", f"observation {self.observed.total:.9g}"],
            table[:4],
            [*table[4:], f"{self.channel} autoMCStats 0"],
        ]
        comment = "# The observation is the prediction itself.\n" if self.data is None else ""
        return comment + f"\n{'-' * 60}\n".join(map("\n".join, blocks)) + "\n"

    def workspace(self) -> dict[str, Any]:
        """The same model for pyhf, with the signal strength ``mu``."""
        samples = []
        for name, process in self.processes.items():
            modifiers: list[Any] = [("mu", "normfactor", None)] if process.is_signal else []
            modifiers.append(
                (f"{self.channel}_statistics", "staterror", process.nominal.errors.tolist())
            )
            for variation in process.shapes:
                down, up = process.rates(variation)
                modifiers.append((variation, "normsys", {"lo": down, "hi": up}))
                if shapes := process.bare_shapes(variation):
                    data = {"lo_data": shapes[0].tolist(), "hi_data": shapes[1].tolist()}
                    modifiers.append((variation, "histosys", data))
            listed = [dict(zip(("name", "type", "data"), each, strict=True)) for each in modifiers]
            samples.append(
                {"name": name, "data": process.nominal.values.tolist(), "modifiers": listed}
            )
        signal = sum(p.nominal.total for p in self.processes.values() if p.is_signal)
        bounds = [[0, 10 * max(1, self.observed.total / signal)]]
        config = {"poi": "mu", "parameters": [{"name": "mu", "bounds": bounds}]}
        return {
            "version": "1.0.0",
            "channels": [{"name": self.channel, "samples": samples}],
            "observations": [{"name": self.channel, "data": self.observed.values.tolist()}],
            "measurements": [{"name": self.channel, "config": config}],
        }

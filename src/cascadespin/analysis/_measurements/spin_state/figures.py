"""The charts of corrected results. `plotting._measured` draws them, and describes their fields."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from cascadespin.analysis._measurements.base.charts import Chart
from cascadespin.events import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Drawn:
    """A chart that the function of its own name draws."""

    def draw(self, ax: Any) -> Figure:
        from cascadespin.plotting import _measured

        figure: Figure = getattr(_measured, type(self).__name__.lower())(**vars(self), ax=ax)
        return figure


@dataclass(frozen=True, eq=False)
class Comparison(_Drawn, Chart):
    """Quantities with their statistical and total errors, beside predictions."""

    names: Sequence[str]
    measured: Floats
    predictions: Mapping[str, Floats]
    label: str


@dataclass(frozen=True, eq=False)
class Spectrum(_Drawn, Chart):
    """An unfolded distribution, beside predictions."""

    edges: Floats
    measured: Floats
    predictions: Mapping[str, Floats]
    label: str
    xlabel: str


@dataclass(frozen=True, eq=False)
class Impacts(_Drawn, Chart):
    """By quantity, its error from each source."""

    errors: Mapping[str, Mapping[str, float]]
    title: str = ""


@dataclass(frozen=True, eq=False)
class Matrix(_Drawn, Chart):
    """A matrix with the labels of its rows and columns."""

    values: Floats
    rows: Sequence[str]
    columns: Sequence[str]
    xlabel: str = ""
    ylabel: str = ""
    title: str = ""

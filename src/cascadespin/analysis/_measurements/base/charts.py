"""What a figure shows, as plain data that is stored with a result and can be drawn again.

A series is keyed by its sample's name where it has one. Labels, colours and bins are applied when
it is drawn. In the ``ylabel`` of a histogram, ``{bin}`` stands for the width of its bins.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from cascadespin import plotting
from cascadespin.inference import Distribution, Measurement

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Chart:
    """The base of all charts. A measurement's own is a frozen dataclass that can `draw` itself."""

    def draw(self, ax: Any) -> Figure:
        """Draw it on these axes, or on new ones if they are None."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Histograms(Chart):
    """Overlaid distributions, by sample or by the pair (sample, subtracted sample).

    Attributes
    ----------
    total : float, optional
        The sum to which each is normalised when it is drawn.
    degree : int, optional
        The degree of a polynomial to fit to each, after any rebinning.
    points : sequence of str
        The keys to draw as data, besides the samples with that role.
    """

    distributions: Mapping[Any, Distribution]
    ylabel: str = "Entries / {bin}"
    title: str = ""
    total: float | None = None
    degree: int | None = None
    points: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Stack(Chart):
    """Data against a stacked prediction. See `plotting.data_against_prediction`."""

    prediction: Mapping[str, Distribution]
    data: Distribution | None = None
    band: Distribution | None = None
    overlaid: Mapping[str, Distribution] = field(default_factory=dict)
    ylabel: str = "Events / {bin}"
    title: str = ""
    data_name: str = "data"


@dataclass(frozen=True, eq=False)
class Curves(Chart):
    """Lines, each ``(x, y)`` or ``(x, y, error)``. See `plotting.curves`."""

    lines: Mapping[str, Sequence[ArrayLike]]
    xlabel: str
    ylabel: str
    title: str = ""
    log_x: bool = False
    levels: Mapping[str, float] = field(default_factory=dict)
    top: float | None = None


@dataclass(frozen=True, eq=False)
class Points(Chart):
    """Named quantities with errors, by series. See `plotting.measurements`."""

    series: Mapping[str, Mapping[str, Measurement]]
    ylabel: str = "Value"
    xlabel: str = ""
    title: str = ""
    levels: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Exclusions(Chart):
    """The p-value of each hypothesis. See `plotting.exclusions`."""

    p_values: Mapping[str, float | None]
    threshold: float | None = 0.05
    title: str = ""
    groups: Mapping[str, str] = field(default_factory=dict)

    def draw(self, ax: Any) -> Figure:
        """Draw it."""
        return plotting.exclusions(**vars(self), ax=ax)


@dataclass(frozen=True, eq=False)
class Diagram(Chart):
    """The decay tree of the run's config."""

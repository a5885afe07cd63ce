"""From a stored figure and the ``[plots]`` table to a drawing, and to its files."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cascadespin import plotting
from cascadespin.analysis._config.config import Config
from cascadespin.analysis._config.plots import FigureTable, Plots, matches
from cascadespin.analysis._measurements.base import charts
from cascadespin.analysis._measurements.base.findings import Picture
from cascadespin.analysis._results.folder import distinct_paths
from cascadespin.errors import ConfigError, InputError, suggest
from cascadespin.inference import Distribution, fit_polynomial

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def chosen(pictures: Mapping[str, Picture], wanted: Sequence[str]) -> list[Picture]:
    """The figures that these names or patterns, or the words ``main`` and ``all``, stand for."""
    return [
        picture
        for name, picture in pictures.items()
        if "all" in wanted
        or (picture.main and "main" in wanted)
        or any(matches(name, pattern) for pattern in wanted)
    ]


def stems(pictures: Mapping[str, Picture]) -> dict[str, str]:
    """The name of each figure's files, without their ending."""
    paths = distinct_paths(f"{name.replace('/', ':')}.png" for name in pictures)
    return {k: path.removesuffix(".png") for k, path in zip(pictures, paths.values(), strict=True)}


def unused(plots: Plots, config: Config, pictures: Mapping[str, Picture]) -> Iterator[str]:
    """A sentence on each name in ``[plots]`` that fits nothing in the result."""
    for pattern in (*(plots.draw or ()), *plots.figures):
        if pattern not in {"main", "all"} and not any(matches(name, pattern) for name in pictures):
            yield f"plots: there is no figure {pattern!r}. {suggest(pattern, pictures)}"
    for name in plots.observables or ():
        if name not in pictures and name not in config.catalogue:
            yield f"plots: {name} is not histogrammed. Add its observable to run.means."
    known = dict.fromkeys(config.labels)
    known |= dict.fromkeys(name for picture in pictures.values() for name in _series(picture))
    for table in (plots, *plots.figures.values()):
        for name in (*(table.samples or ()), *table.labels, *table.colours):
            if name not in known:
                yield f"plots: there is no sample or series {name!r}. {suggest(name, known)}"


def _panels(picture: Picture) -> tuple[Any, ...]:
    return picture.chart if isinstance(picture.chart, tuple) else (picture.chart,)


def _series(picture: Picture) -> Iterator[str]:
    for chart in _panels(picture):
        for part in ("distributions", "prediction", "overlaid", "lines", "series", "p_values"):
            yield from map(_sample, getattr(chart, part, ()))
        if isinstance(chart, charts.Stack):
            yield chart.data_name
        if isinstance(chart, charts.Exclusions):
            yield from ("Survives", "Excluded")


def _sample(key: str | tuple[str, str]) -> str:
    return key if isinstance(key, str) else key[0]


@dataclass(frozen=True)
class Artist:
    """Draws the figures of one result, with the settings `plots`."""

    config: Config
    plots: Plots
    summary: Mapping[str, Any]

    def table(self, figure: str) -> FigureTable:
        """The settings of a figure, with what the rest of the config implies."""
        table, config = self.plots.of(figure), self.config
        labels = {k: "Data" if label == "data" else label for k, label in config.labels.items()}
        implied: dict[str, Any] = {
            "labels": {"data": "Data"} | labels | table.labels,
            "colours": dict.fromkeys(config.named("data")[:1], "black") | table.colours,
        }
        if table.simulation is None:
            samples = self.summary["samples"].values()
            implied["simulation"] = not any("collision data" in s["level"] for s in samples)
        if table.luminosity is None and table.experiment_name:
            implied["luminosity"] = config.weights.luminosity
        if table.energy is None and table.experiment_name and config.run.energy:
            implied["energy"] = config.run.energy / 1000
        return table.model_copy(update=implied)

    def check(self, pictures: Sequence[Picture]) -> None:
        """Refuse bins or a range that one of the figures cannot have, before any is drawn."""
        for picture in pictures:
            table = self.table(picture.name)
            for chart in _panels(picture):
                parts = getattr(chart, "distributions", None) or getattr(chart, "prediction", {})
                with _naming(picture):
                    for distribution in parts.values():
                        _in_range(_rebinned(distribution, table), table)

    def figure(self, picture: Picture, ax: Any = None) -> Figure:
        """Draw a figure, on the caller's axes if there are any."""
        from cascadespin.plotting._frame import panels
        from cascadespin.plotting._notice import add_notice
        from cascadespin.plotting._style import using

        table, parts = self.table(picture.name), _panels(picture)
        with _naming(picture), using(table, restyle=ax is None):
            row = [ax]
            if len(parts) > 1:
                row = panels(len(parts))[1] if ax is None else list(np.ravel(np.array(ax, object)))
            if len(row) != len(parts):
                raise InputError(f"It has {len(parts)} panels. Give as many axes.")
            for chart, axes in zip(parts, row, strict=True):
                figure = self._chart(chart, table, axes)
            if picture.notice:
                add_notice(figure, picture.notice, np.ravel(np.array(ax, object))[0])
            return figure

    def save(self, picture: Picture, stem: Path, formats: Sequence[str]) -> list[Path]:
        """Draw a figure into a file of each format."""
        plotting.save(self.figure(picture), stem, formats)
        return [Path(f"{stem}.{ending}") for ending in formats]

    def _chart(self, chart: Any, table: FigureTable, ax: Any) -> Figure:
        samples = list(self.config.samples)
        match chart:
            case charts.Histograms():
                return plotting.histograms(self._panel(chart, table), samples=samples, ax=ax)
            case charts.Stack():
                return self._stack(chart, table, ax)
            case charts.Curves():
                chart = replace(chart, lines=self._shown(chart.lines, table))
                return plotting.curves(**vars(chart), ax=ax)
            case charts.Points():
                chart = replace(chart, series=self._shown(chart.series, table))
                samples = samples if chart.series.keys() & set(samples) else []
                return plotting.measurements(**vars(chart), samples=samples, ax=ax)
            case charts.Diagram():
                return plotting.decay_diagram(self.config.topology, ax=ax)
            case charts.Chart():
                return chart.draw(ax)
        draw: Callable[[], Figure] = chart
        return draw()

    def _shown(self, series: Mapping[Any, Any], table: FigureTable) -> dict[Any, Any]:
        """The series of the chosen samples in their order; all, if the figure has none of them."""
        kept = {k: v for s in table.samples or () for k, v in series.items() if _sample(k) == s}
        return kept or dict(series)

    def binned(self, chart: charts.Histograms, table: FigureTable) -> dict[Any, Distribution]:
        """The chosen histograms of a chart, normalised and rebinned."""
        return {
            key: _rebinned(d.normalised(chart.total) if chart.total else d, table)
            for key, d in self._shown(chart.distributions, table).items()
            if not chart.total or d.total > 0
        }

    def _panel(self, chart: charts.Histograms, table: FigureTable) -> plotting.Panel:
        shown, curves = self.binned(chart, table), {}
        if chart.degree is not None and table.flow != "sum":
            with suppress(InputError):  # with an empty bin or too few, the steps are drawn instead
                curves = {key: _fitted(d, chart.degree) for key, d in shown.items()}
        shown = {key: _in_range(d, table) for key, d in shown.items()}
        ylabel = chart.ylabel.replace("{bin}", _bin(next(iter(shown.values()), None)))
        data = [*chart.points, *self.config.named("data")]
        return plotting.Panel(shown, ylabel, chart.title, curves, data=data)

    def _stack(self, chart: charts.Stack, table: FigureTable, ax: Any) -> Figure:
        def prepared(distribution: Distribution) -> Distribution:
            return _in_range(_rebinned(distribution, table), table)

        # A part of the prediction cannot be left out, or the ratio would be wrong.
        names = dict.fromkeys([*self._shown(chart.prediction, table), *chart.prediction])
        prediction = {name: prepared(chart.prediction[name]) for name in names}
        signals = [name for name in table.samples or chart.overlaid if name in chart.overlaid]
        return plotting.data_against_prediction(
            None if chart.data is None else prepared(chart.data),
            prediction,
            band=None if chart.band is None else prepared(chart.band),
            overlaid={name: prepared(chart.overlaid[name]) for name in signals},
            ylabel=chart.ylabel.replace("{bin}", _bin(next(iter(prediction.values()), None))),
            title=chart.title,
            data_name=chart.data_name,
            ax=ax,
        )


@contextmanager
def _naming(picture: Picture) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise ConfigError(f"the figure {picture.name}: {error}") from error


def _rebinned(distribution: Distribution, table: FigureTable) -> Distribution:
    return distribution if table.rebin == 1 else distribution.rebinned(table.rebin)


def _in_range(distribution: Distribution, table: FigureTable) -> Distribution:
    """The bins that ``xlim`` shows. The others count as outside, or are added to the end bins."""
    if table.xlim:
        edges = np.asarray(distribution.axis.edges)
        margin = 1e-6 * np.diff(edges)
        (seen,) = np.nonzero(
            (edges[1:] - margin > table.xlim[0]) & (edges[:-1] + margin < table.xlim[1])
        )
        if not len(seen):
            raise InputError(
                f"xlim misses its axis, from {edges[0]:g} to {edges[-1]:g}. Set it for one figure."
            )
        distribution = distribution.rebinned(edges[seen[0] : seen[-1] + 2].tolist())
    if table.flow != "sum":
        return distribution
    size = distribution.axis.size
    fold = np.eye(size + 2)[:, np.arange(size + 2).clip(1, size)]
    covariance = fold @ distribution.flow_covariance @ fold.T
    return Distribution(distribution.axis, fold @ distribution.flow_values, covariance)


def _fitted(distribution: Distribution, degree: int) -> tuple[Any, Any]:
    edges = distribution.axis.edges
    if _bin(distribution) == "bin" or distribution.axis.size <= degree + 1:
        raise InputError("A curve needs equal bins, and more of them than it has coefficients.")
    x = np.linspace(edges[0], edges[-1], 100)
    return x, fit_polynomial(distribution, degree)(x)


def _bin(distribution: Distribution | None) -> str:
    """The width of the bins with its unit, or the word ``bin`` if they differ."""
    if (
        distribution is None
        or np.ptp(widths := np.diff(distribution.axis.edges)) > 1e-6 * widths[0]
    ):
        return "bin"
    unit = re.search(r"\[(\w+)\]$", distribution.axis.label)
    return f"{float(f'{widths[0]:.3g}'):g}{f' {unit[1]}' if unit else ''}"

"""The result of a run, and reading one back."""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hist
import uproot

from cascadespin._outputs import check_file
from cascadespin._tables import merged, validate
from cascadespin.analysis._config.config import Config
from cascadespin.analysis._config.migrations import FORMAT
from cascadespin.analysis._config.plots import Plots
from cascadespin.analysis._execution.progress import bar
from cascadespin.analysis._measurements.base.findings import Listing, Picture
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.analysis._measurements.events.fits import counting_model
from cascadespin.analysis._measurements.events.overlays import ENDINGS
from cascadespin.analysis._measurements.verdict.spin_test_samples import unbinned
from cascadespin.analysis._results import archive, drawing, older, terminal
from cascadespin.analysis._results.folder import SUMMARY, unmarked_figures
from cascadespin.analysis._results.root_titles import relabelled
from cascadespin.errors import CascadeSpinWarning, ConfigError, InputError, suggest
from cascadespin.inference import EventSample

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CONFIG = "config.toml"
HISTOGRAMS = "histograms.root"
REPORT = "report.html"


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `run` found.

    Attributes
    ----------
    config : Config
        Resolved, so that it repeats the run.
    summary : dict
        The content of ``summary.json``.
    histograms : dict of hist.Hist
        By ``"SAMPLE/OBSERVABLE"``, as in ``histograms.root``.
    folder : Path or None
        Where it is written.
    tallies : dict of Tally
        By sample, with the covariances between bins. An older result has none.
    figures : dict
        By name, each figure's ``caption`` and what it shows. See `figure` and `plot`.
    tables : sequence
        The main tables, as the terminal shows them.
    lacks : str
        What an older result does not hold. Empty if it is complete.
    """

    config: Config
    summary: dict[str, Any]
    histograms: dict[str, hist.Hist[Any]]
    folder: Path | None = None
    tallies: dict[str, Tally] = field(default_factory=dict)
    figures: dict[str, Picture] = field(default_factory=dict)
    tables: Sequence[Listing] = ()
    lacks: str = ""

    def event_sample(self, name: str) -> EventSample:
        """The unbinned events of one sample, with the observables of the spin test."""
        if name not in self.tallies:
            remedy = self.lacks or suggest(name, self.tallies)
            raise InputError(f"This result holds no events of {name!r}. {remedy}")
        return unbinned(self.config, self.tallies[name])

    def workspace(self, histogram: str) -> dict[str, Any]:
        """The pyhf workspace of any histogram: the data against the signal and the backgrounds.

        It has the signal strength ``mu``, and a nuisance parameter for each variation.
        """
        if self.lacks:
            raise InputError(f"No workspace can be made. {self.lacks}")
        model, remarks = counting_model(self, histogram)
        for remark in remarks:
            warnings.warn(remark, CascadeSpinWarning, stacklevel=2)
        return model.workspace()

    def figure(self, name: str, *, ax: Any = None, **settings: Any) -> Figure:
        """Draw one of the result's `figures`.

        Parameters
        ----------
        name : str
        ax : matplotlib.axes.Axes, or a pair of them for a ratio panel, optional
            Your own axes to draw on, in your own style.
        **settings
            Keys of ``[plots]``, such as ``style="CMS"``, ``rebin=2`` or ``log_y=True``.

        Examples
        --------
        >>> load("out").figure("cos_helicity_signed", style="CMS", rebin=2)  # doctest: +SKIP
        """
        from cascadespin.plotting._style import current

        if name not in self.figures:
            raise InputError(f"This result has no figure {name!r}. {suggest(name, self.figures)}")
        settings = current().model_dump(exclude_unset=True) | settings
        artist = self._artist(settings)
        self._warn_of_rebinning(artist, [self.figures[name]])
        return artist.figure(self.figures[name], ax)

    def plot(
        self,
        output: str | os.PathLike[str],
        settings: Mapping[str, Any] | None = None,
        *,
        progress: bool = False,
        **more: Any,
    ) -> list[Path]:
        """Draw the result's `figures` into a folder, as ``cascadespin plot`` does.

        Parameters
        ----------
        output : path
            The folder. Of the files in it, only earlier figures from cascadespin are replaced.
        settings : mapping, optional
            A ``[plots]`` table. ``draw`` chooses figures by name or pattern; the default is all.
        progress : bool
            Whether to show a progress bar.
        **more
            Further keys of that table.

        Returns
        -------
        list of pathlib.Path
            The files written.

        Examples
        --------
        >>> load("out").plot("figures", style="ATLAS", draw="*_subtracted")  # doctest: +SKIP
        """
        settings = merged(settings or {}, more)
        artist = self._artist(settings)
        wanted = artist.plots.draw
        if "observables" in settings and "draw" not in settings:
            wanted = tuple(name + end for name in settings["observables"] for end in ENDINGS)
        pictures = drawing.chosen(self.figures, ("all",) if wanted is None else wanted)
        self._warn_of_rebinning(artist, pictures)
        stems = {name: Path(output, stem) for name, stem in drawing.stems(self.figures).items()}
        ours = unmarked_figures(self.folder) if self.folder and self.lacks else set()
        for path in (Path(f"{stems[p.name]}.{e}") for p in pictures for e in artist.plots.formats):
            if path.resolve() not in ours:
                check_file(path, (), "figure")
        artist.check(pictures)
        written = []
        with bar("drawing", len(pictures), "figures", shown=progress) as advance:
            for picture in pictures:
                written += artist.save(picture, stems[picture.name], artist.plots.formats)
                advance(1)
        return written

    def _artist(self, settings: Mapping[str, Any]) -> drawing.Artist:
        given = validate(Plots, settings, "plots")
        given.check(self.config.catalogue)
        for complaint in drawing.unused(given, self.config, self.figures):
            raise ConfigError(complaint)
        return drawing.Artist(self.config, self.config.plots.under(given), self.summary)

    def _warn_of_rebinning(self, artist: drawing.Artist, pictures: Sequence[Picture]) -> None:
        tables = (artist.table(picture.name) for picture in pictures)
        if self.lacks and any(table.rebin != 1 or table.flow == "sum" for table in tables):
            message = (
                f"The errors of merged bins may be too small, by up to a quarter. {self.lacks}"
            )
            warnings.warn(message, CascadeSpinWarning, stacklevel=3)

    def __repr__(self) -> str:
        samples = (f"{name}: {s['events']} events" for name, s in self.summary["samples"].items())
        return f"<Result {', '.join(samples)}{'; no tallies' if self.lacks else ''}>"

    def _repr_html_(self) -> str:
        return terminal.as_html(self.summary, repr(self))


def load(folder: str | os.PathLike[str]) -> Result:
    """Read a result folder back, with its tallies and figures.

    An older result opens too. Its ``lacks`` says what it does not hold.

    Examples
    --------
    >>> load("out").histograms["susy/cos_helicity_plus"]  # doctest: +SKIP
    """
    folder = Path(folder)
    remedy = "Give the folder that `cascadespin run` wrote."
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
        version = summary["format"]
        if version in range(1, FORMAT + 1):
            older.add_levels(summary)
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{folder}: has no readable {SUMMARY} ({cause}). {remedy}") from error
    if version not in range(1, FORMAT + 1):
        raise InputError(
            f"{folder}: a result of format {version!r}, and this version reads the formats 1 to "
            f"{FORMAT}. Upgrade cascadespin."
        )
    try:
        with (folder / HISTOGRAMS).open("rb") as raw, uproot.open(raw) as file:
            stored = file.items(cycle=False, filter_classname="TH*")
            histograms = {name: histogram.to_hist() for name, histogram in stored}
    except Exception as error:  # what uproot raises on a damaged file is of many kinds
        raise InputError(f"{folder / HISTOGRAMS}: cannot be read ({error}). {remedy}") from error
    config = Config.load(folder / CONFIG)
    if not (folder / archive.ARCHIVE).exists():
        try:
            figures = {each.name: each for each in older.pictures(config, summary, histograms)}
            main = older.tables(summary)
        except (LookupError, TypeError, AttributeError) as error:
            raise InputError(f"{folder / SUMMARY}: is damaged ({error!r}). {remedy}") from error
        return Result(config, summary, histograms, folder, {}, figures, main, older.LACKS)
    tallies, pictures, tables, labels = archive.read(folder / archive.ARCHIVE)
    histograms |= {
        k: relabelled(histograms[k], text) for k, text in labels.items() if k in histograms
    }
    figures = {picture.name: picture for picture in pictures}
    return Result(config, summary, histograms, folder, dict(tallies), figures, tables)

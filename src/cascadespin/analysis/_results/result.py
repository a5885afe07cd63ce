"""The result of a run, and reading one back."""

from __future__ import annotations

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import hist
import uproot

from cascadespin.analysis._config.config import FORMAT, Config
from cascadespin.analysis._measurements.spin_test_samples import unbinned
from cascadespin.analysis._measurements.tally import Tally
from cascadespin.analysis._results import terminal
from cascadespin.analysis._results.folder import SUMMARY
from cascadespin.errors import InputError, suggest
from cascadespin.inference import EventSample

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
        By sample, with the covariances between bins. A loaded result has none.
    """

    config: Config
    summary: dict[str, Any]
    histograms: dict[str, hist.Hist[Any]]
    folder: Path | None = None
    tallies: dict[str, Tally] = field(default_factory=dict)

    def event_sample(self, name: str) -> EventSample:
        """The unbinned events of one sample, with the observables of the spin test."""
        if name not in self.tallies:
            raise InputError(
                f"This result holds no events of {name!r}; a loaded one has none at all. "
                + suggest(name, self.tallies)
            )
        return unbinned(self.config, self.tallies[name])

    def __repr__(self) -> str:
        samples = (f"{name}: {s['events']} events" for name, s in self.summary["samples"].items())
        return f"<Result {', '.join(samples)}>"

    def _repr_html_(self) -> str:
        return terminal.as_html(self.summary)


def load(folder: str | os.PathLike[str]) -> Result:
    """Read a result folder back.

    Examples
    --------
    >>> load("out").histograms["susy/cos_helicity_plus"]  # doctest: +SKIP
    """
    folder = Path(folder)
    remedy = "Give the folder that `cascadespin run` wrote."
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
        version = summary["format"]
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(f"{folder}: has no readable {SUMMARY} ({error}). {remedy}") from error
    if version != FORMAT:
        raise InputError(
            f"{folder}: a result of format {version!r}, and this version reads format {FORMAT}. "
            "Upgrade cascadespin."
        )
    try:
        with (folder / HISTOGRAMS).open("rb") as raw, uproot.open(raw) as file:
            stored = file.items(cycle=False, filter_classname="TH*")
            histograms = {name: histogram.to_hist() for name, histogram in stored}
    except (OSError, ValueError, uproot.DeserializationError) as error:
        raise InputError(f"{folder / HISTOGRAMS}: cannot be read ({error}). {remedy}") from error
    return Result(Config.load(folder / CONFIG), summary, histograms, folder)

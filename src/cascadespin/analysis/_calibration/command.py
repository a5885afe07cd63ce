"""`calibrate`: from simulated files to a detector's file, with its closure test."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import awkward as ak
import numpy as np

from cascadespin._files import atomic_file
from cascadespin._outputs import check_file
from cascadespin._version import __version__
from cascadespin.analysis._calibration.closure import Comparison, closure
from cascadespin.analysis._calibration.matching import FEWEST, Matched, faults
from cascadespin.detector import Detector, _file
from cascadespin.detector._record import KINDS
from cascadespin.errors import CascadeSpinWarning, ConfigError, InputError, require
from cascadespin.events import COLLECTIONS, Level, flat
from cascadespin.io import open_source, read
from cascadespin.io._listing import expand
from cascadespin.io._options import OptionsLike
from cascadespin.io._source import Source, warn_of_unused_settings
from cascadespin.io._streams import PathLike, split_tree

_FIELDS = [*COLLECTIONS, "met", "weight", "entry", "level", "truth"]
_AMPLE = 1000  # particles of a kind, or events, for efficiencies to a few per cent
# A mean that is off by both of these fails the closure test.
_PULL, _RELATIVE = 4.0, 0.05


@dataclass(frozen=True)
class Calibration:
    """What `calibrate` made.

    Attributes
    ----------
    detector : Detector
        Its ``uncertainties`` come from the closure test, or else are the shipped detector's.
    learnt, held_out : int
        The events that it learnt from, and those of the closure test.
    particles : dict
        For each kind of particle: how many it learnt from, and the pT in GeV above which there are
        under 100 of them (0 if there are under 100 in all).
    closure : dict
        For each quantity: ``simulated_mean``, ``learnt_mean``, the ``error`` of their difference,
        and the histograms ``simulated`` and ``learnt`` with their ``edges``.
    figure : Path or None
        The closure plots.
    warnings : tuple of str
    """

    detector: Detector
    learnt: int
    held_out: int
    particles: dict[str, tuple[int, float]]
    closure: dict[str, Comparison]
    figure: Path | None
    warnings: tuple[str, ...]


def calibrate(
    files: PathLike | Sequence[PathLike],
    output: PathLike,
    *,
    hold_out: float = 0.2,
    max_events: int = 60_000,
    options: OptionsLike = None,
    plots: bool = True,
    seed: int = 0,
) -> Calibration:
    """Learn how hard-process particles become measured objects, like ``cascadespin calibrate``.

    No topology is needed, and any mixture of processes will do. Event weights are not used.

    Parameters
    ----------
    files : paths, globs or lists of files
        Detector-level simulation with a decay record, such as Delphes or NanoAOD, with no cuts.
    output : path
        The file to write, which `Detector.load` and ``--detector`` take.
    hold_out : float
        The share of each file's events, from its start, that is kept for the closure test.
    max_events : int
        The most events to read, shared equally among the files. Each one learnt adds 45 bytes.
    options : InputOptions or mapping, optional
        As for `read`. Use those of the analysis.
    plots : bool
        Whether to draw the closure test, as ``OUTPUT.closure.png`` and ``.pdf``.
    seed : int

    Raises
    ------
    InputError
        If a file has no usable decay record, or there are under 100 events to learn from.

    Examples
    --------
    >>> calibrate("simulation/*.root", "my.detector").detector  # doctest: +SKIP
    """
    if not 0 <= hold_out < 1:
        raise ConfigError(f"hold_out is {hold_out}. Give a share from 0 to below 1, such as 0.2.")
    given = [files] if isinstance(files, str | os.PathLike) else list(files)
    sources = [open_source(path, options) for item in given for path in expand(item)]
    if not sources:
        raise InputError("No input was given. Name at least one file.")
    check_file(output, [*given, *(split_tree(source.path)[0] for source in sources)], "detector")
    stem = f"{os.fspath(output)}.closure"
    for ending in ("png", "pdf") * plots:
        check_file(f"{stem}.{ending}", kind="figure")
    require("sklearn", "Learning a detector", "scikit-learn")
    from cascadespin.analysis._calibration.learning import learn

    warn_of_unused_settings(sources)

    with np.errstate(all="ignore"):
        train, test, notes = _split(sources, hold_out, math.ceil(max_events / len(sources)))
        contents = learn(train, Path(output).name, _file.read(_file.SHIPPED), seed)
        names = [Path(source.path).name for source in sources]
        origin = {"version": __version__, "files": names[:100], "events": train.record.size}
        origin |= {"hold_out": hold_out, "seed": seed}
        with atomic_file(output) as partial:
            # The test is of the file as it is written, which then takes in the test's result.
            _file.write(partial, contents, origin)
            compared, sizes = closure(test, _file.read(partial).response, seed)
            contents.tables["uncertainties"] = contents.tables["uncertainties"] | sizes
            _file.write(partial, contents, origin)

    particles = {}
    for number, kind in enumerate(KINDS):
        pt = np.sort(train.true.pt[train.true.kind == number])
        particles[kind] = (len(pt), float(pt[-FEWEST]) if len(pt) >= FEWEST else 0.0)
    notes += _shortages(train.record.size, particles) + _failures(compared)
    figure = None
    if plots and compared:
        from cascadespin.plotting import save
        from cascadespin.plotting._closure import closure_plots

        figure = save(closure_plots({name: found[:3] for name, found in compared.items()}), stem)
    for note in notes:
        warnings.warn(note, CascadeSpinWarning, stacklevel=2)
    detector, counts = Detector.load(Path(output).absolute()), (train.record.size, test.record.size)
    return Calibration(detector, *counts, particles, compared, figure, tuple(notes))


def _split(sources: list[Source], hold_out: float, most: int) -> tuple[Matched, Matched, list[str]]:
    """The events to learn from, those held out, and warnings about the rest."""
    parts, notes = [], []
    for source in sources:
        if source.schema != sources[0].schema:
            raise InputError(
                f"{source.path}: is {source.schema}, but {sources[0].path} is {sources[0].schema}. "
                "Calibrate each detector from its own files."
            )
        events, note = _usable(source, most)
        entry = flat(events["entry"])
        is_held = entry < (np.quantile(entry, hold_out) if len(entry) else 0)
        parts.append((events[~is_held], events[is_held]))
        notes += note
    train, test = (
        Matched.of(ak.to_packed(ak.concatenate(side))) for side in zip(*parts, strict=True)
    )
    where = ", ".join(source.path for source in sources[:3]) + ", ..." * (len(sources) > 3)
    if train.record.size < FEWEST:
        raise InputError(
            f"{where}: too few events to learn a detector from: {train.record.size}, where "
            f"{FEWEST} are the least, and 10,000 or more are good. Give more events."
        )
    clear = (train.true.pt > 40) & (abs(train.true.eta) < 2)
    if clear.sum() >= FEWEST and (share := train.measured[:, clear].any(axis=0).mean()) < 0.25:
        raise InputError(
            f"{where}: only {share:.0%} of the hard, central particles of the decay record have a "
            "measured object. Check which collections are read, and that the record is theirs."
        )
    return train, test, notes


def _usable(source: Source, most: int) -> tuple[ak.Array, list[str]]:
    """A file's events that can be learnt from, and a warning if many cannot."""
    if source.level != Level.DETECTOR:
        raise InputError(
            f"{source.path}: holds {source.level.name.lower()}-level events, which no detector has "
            "measured. Give Delphes or NanoAOD simulation."
        )
    if fault := source.truth_fault:
        raise InputError(f"{fault} A detector can be learnt only from a decay record.")
    events = read(source.path, truth=True, max_events=most, options=source.options)[_FIELDS]
    bad = faults(events)
    lost = np.any(list(bad.values()), axis=0)
    reason = max(bad, key=lambda name: bad[name].sum())
    if lost.sum() > len(events) / 2:
        raise InputError(
            f"{source.path}: unusable, since in {bad[reason].mean():.0%} of its events "
            f"{reason}. Give simulation that keeps the whole hard process and the missing pT."
        )
    note = f"{source.path}: {lost.sum()} events are left out, most because {reason}."
    return events[~lost], [note] * bool(lost.sum() > 0.01 * len(events))


def _shortages(events: int, particles: dict[str, tuple[int, float]]) -> list[str]:
    counts = {"events": events} | {kind: count for kind, (count, _) in particles.items()}
    none = ", ".join(f"{kind} ({n})" for kind, n in counts.items() if n < FEWEST)
    few = ", ".join(f"{kind} ({n})" for kind, n in counts.items() if FEWEST <= n < _AMPLE)
    notes = {
        none: f"Too few events with {none} to learn them, so delphes-cms-learnt stands in. "
        "If your analysis uses them, add a sample that has them.",
        few: f"Too few {few} for efficiencies to a few per cent. Give {_AMPLE} or more.",
    }
    return [note for which, note in notes.items() if which]


def _failures(compared: dict[str, Comparison]) -> list[str]:
    if not compared:
        return ["Too few events were held out for a closure test. Give more, or raise hold_out."]
    failed = [
        f"{name} ({change:+.0%})"
        for name, found in compared.items()
        if abs(change := found.learnt_mean / found.simulated_mean - 1) > _RELATIVE
        and abs(found.pull) > _PULL
    ]
    note = (
        f"The closure test fails for the mean of: {'; '.join(failed)}. Cuts on the events are one "
        "cause: calibrate on samples without any."
    )
    return [note] * bool(failed)

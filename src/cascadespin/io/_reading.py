"""Telling a file's format from its content, and reading whole files."""

from __future__ import annotations

import os
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import awkward as ak
import numpy as np

from cascadespin.errors import CascadeSpinWarning, ConfigError, InputError
from cascadespin.events import COMPONENTS, beams_of, no_events, with_beams
from cascadespin.io._formats import format_of, unknown_format
from cascadespin.io._formats.memory import MemorySource, as_events
from cascadespin.io._formats.root import RootSource
from cascadespin.io._listing import expand
from cascadespin.io._options import OptionsLike, as_options
from cascadespin.io._particles.decay_record import Particles, stored_tree
from cascadespin.io._source import Source, require_alike, warn_of_unused_settings
from cascadespin.io._streams import PathLike, split_tree

_CHUNK_SIZE = 200_000

Readable: TypeAlias = PathLike | ak.Array | Mapping[str, Any]


def open_source(path: Readable, options: OptionsLike = None) -> Source:
    """Find the format of one file, to describe it or to read it in chunks.

    Parameters
    ----------
    path : path
        A file, a URL or ``file.root:tree``; or arrays in memory.
    options : InputOptions or mapping, optional

    Returns
    -------
    Source
        With ``path, format, level, entries, has_truth``, ``describe()`` and ``chunks(size)``.
    """
    options = as_options(options)
    if not isinstance(path, str | os.PathLike):
        return MemorySource(path, options)
    source = os.fspath(path)
    file, tree = split_tree(source)
    found = format_of(file)
    if found is None:
        raise unknown_format(file)
    if tree is not None and found is not RootSource:
        raise InputError(f"{file}: not a ROOT file, so it has no trees. Leave out ':{tree}'.")
    return found(source, options)


def read(
    source: Readable | Sequence[Readable],
    *,
    truth: bool = False,
    max_events: int | None = None,
    options: OptionsLike = None,
    collections: Collection[str] | None = None,
    extra: Iterable[str] = (),
) -> ak.Array:
    """Read events of any supported format, which is told from the content.

    Parameters
    ----------
    source : path, array or list of these
        A file, glob, URL, ``file.root:tree`` or text file listing such; or arrays in memory, as
        for `as_events`.
    truth : bool
        Whether to add the decay record as ``truth``, where one is stored.
    max_events : int, optional
        Stop after this many events in all.
    options : InputOptions or mapping, optional
        Collection names, b tagger, branch map and so on.
    collections : collection of str, optional
        The kinds of object that the input must have, such as ``["leptons", "met"]``. With
        ``taus``, jets that are also taus are dropped.
    extra : iterable of str
        Names or patterns of further branches, such as ``["run", "HLT_IsoMu*"]``, to add as the
        record ``extra``.

    Returns
    -------
    ak.Array, shape (events,)
        In the layout of `cascadespin.events`, in GeV.

    Raises
    ------
    InputError
        If a file is missing, truncated, damaged or of an unknown layout, or if files of one
        schema differ in weight, collection, tagger or identification.

    Examples
    --------
    >>> events = read({"jets": [[{"pt": 50, "eta": 0, "phi": 0}], []]})
    >>> events.jets.px.tolist()
    [[50.0], []]
    """
    items = list(source) if isinstance(source, list | tuple) else [source]
    if not items:
        raise InputError("No input was given. Name at least one file.")
    if (max_events or 0) < 0:
        raise ConfigError(f"max_events is {max_events}. It cannot be negative.")
    extra = [extra] if isinstance(extra, str) else list(extra)
    wanted: dict[str, Any] = {"truth": truth, "collections": collections, "extra": extra}
    options, left = as_options(options), max_events
    parts, sources, firsts = [], [], dict[str, Source]()
    for one in (
        one for i in items for one in (expand(i) if isinstance(i, str | os.PathLike) else [i])
    ):
        if isinstance(one, str):
            sources.append(file := open_source(one, options))
            if file.entries != 0:
                require_alike([firsts.setdefault(file.schema, file), file], collections)
            new = [chunk.load() for chunk in file.chunks(_CHUNK_SIZE, max_events=left, **wanted)]
            if file.slip:
                warnings.warn(file.slip, CascadeSpinWarning, stacklevel=2)
        else:
            new = [as_events(one, options, **wanted)[:left]]
        parts += new
        if left is not None and (left := left - sum(map(len, new))) == 0:
            break
    warn_of_unused_settings(sources)
    if not parts:
        return no_events(_no_truth(0) if truth else None)
    if len(parts) == 1:
        return parts[0]
    if any("truth" in part.fields for part in parts):
        parts = [
            p if "truth" in p.fields else ak.with_field(p, _no_truth(len(p)), "truth")
            for p in parts
        ]
    extras = [set(part["extra"].fields) if "extra" in part.fields else set() for part in parts]
    if odd := set.union(*extras) - set.intersection(*extras):
        raise InputError(f"Only some of the inputs have {min(odd)}. Name branches that all have.")
    beams = set(map(beams_of, parts))
    return with_beams(ak.concatenate(parts), beams.pop() if len(beams) == 1 else None)


def _no_truth(size: int) -> ak.Array:
    """Empty decay records, for events without any among events that have them."""
    columns = dict.fromkeys((*COMPONENTS, "pdg_id", "mother"), np.zeros(0))
    return stored_tree(Particles(np.zeros(size, np.int64), columns))

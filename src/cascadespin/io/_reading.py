"""Telling a file's format from its content, and reading whole files."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import awkward as ak
import numpy as np

from cascadespin.errors import ConfigError, InputError
from cascadespin.events import Level, make_events, momenta
from cascadespin.io._formats import format_of, unknown_format
from cascadespin.io._formats.memory import as_events
from cascadespin.io._formats.root import RootSource
from cascadespin.io._listing import expand
from cascadespin.io._options import InputOptions, OptionsLike, as_options
from cascadespin.io._paths import PathLike, split_tree
from cascadespin.io._source import Source

_CHUNK_SIZE = 200_000

Readable: TypeAlias = PathLike | ak.Array | Mapping[str, Any]


def open_source(path: PathLike, options: OptionsLike = None) -> Source:
    """Find the format of one file, to describe it or to read it in chunks.

    Parameters
    ----------
    path : path
        A file, a URL or ``file.root:tree``.
    options : InputOptions or mapping, optional

    Returns
    -------
    Source
        With ``path, format, level, entries, has_truth``, ``describe()`` and ``chunks(size)``.
    """
    source, options = os.fspath(path), as_options(options)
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

    Returns
    -------
    ak.Array, shape (events,)
        In the layout of `cascadespin.events`, in GeV.

    Raises
    ------
    InputError
        If a file is missing, truncated, damaged or of an unknown layout.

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
    parts = list(_parts(items, as_options(options), truth, max_events, collections))
    if not parts:
        return make_events(
            {}, {"px": [], "py": []}, level=Level.DETECTOR, truth=_no_truth(0) if truth else None
        )
    if len(parts) == 1:
        return parts[0]
    if any("truth" in part.fields for part in parts):
        parts = [
            p if "truth" in p.fields else ak.with_field(p, _no_truth(len(p)), "truth")
            for p in parts
        ]
    return ak.concatenate(parts)


def _parts(
    items: list[Any],
    options: InputOptions,
    truth: bool,
    left: int | None,
    collections: Collection[str] | None,
) -> Iterator[ak.Array]:
    for item in items:
        for one in expand(item) if isinstance(item, str | os.PathLike) else [item]:
            if isinstance(one, str):
                chunks = open_source(one, options).chunks(
                    _CHUNK_SIZE, max_events=left, truth=truth, collections=collections
                )
                parts = [chunk.load() for chunk in chunks]
            else:
                parts = [as_events(one, options, truth=truth, collections=collections)[:left]]
            yield from parts
            if left is not None and (left := left - sum(map(len, parts))) == 0:
                return


def _no_truth(size: int) -> ak.Array:
    """Empty decay records, for events without any among events that have them."""
    none = np.zeros(0)
    labels = {name: none.astype(np.int32) for name in ("pdg_id", "mother")}
    return ak.unflatten(momenta(none, none, none, none, **labels), np.zeros(size, np.int64))

"""Writing particle records as a Les Houches event file."""

from __future__ import annotations

import gzip
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from functools import partial
from itertools import chain, repeat
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from cascadespin.events import Floats, flat
from cascadespin.io.records import EVENT_FIELDS

Text = NDArray[np.uint8]  # shape (lines, characters)

_FOUR_DIGITS = np.array([b"%04d" % number for number in range(10_000)])
_POWERS = np.array([float(f"1e{14 - exponent}") for exponent in range(-99, 100)])
_EXPONENTS = np.array([b"e%+03d" % exponent for exponent in range(-99, 100)])


def write_lhe(path: Path, header: str, chunks: Iterable[ak.Array], *, compress: bool) -> None:
    """Stream `chunks` of particle records to `path`, after a `header` that ends with ``</init>``.

    Momenta get 15 significant digits, and every other number is written exactly. The string fields
    ``attributes`` and ``trailer`` are written if the records have them.
    """
    # Without a time or a name, equal events give equal files. Higher levels gain little on digits.
    packing = partial(gzip.GzipFile, "", "wb", 1, mtime=0) if compress else nullcontext
    with path.open("wb") as raw, packing(raw) as file:
        file.write(header.rstrip().encode() + b"\n")
        file.writelines(map(_events, chunks))
        file.write(b"</LesHouchesEvents>\n")


def _events(records: ak.Array) -> bytes:
    if not len(records):
        return b""
    particles = records.particles
    counts = np.asarray(ak.num(particles))
    heads = _lines(_exact(counts), *(_exact(flat(records[name])) for name in EVENT_FIELDS))
    rows = _lines(
        *(_exact(flat(particles[name])) for name in ("pdg_id", "status")),
        *(_exact(flat(particles[name]) + 1) for name in ("mother1", "mother2")),
        *(_exact(flat(particles[name])) for name in ("colour1", "colour2")),
        *(_scientific(flat(particles[name])) for name in ("px", "py", "pz", "E", "mass")),
        *(_exact(flat(particles[name])) for name in ("lifetime", "spin")),
    )
    tags: Iterable[bytes] = repeat(b"<event>\n")
    ends: Iterable[bytes] = repeat(b"</event>\n")
    if "trailer" in records.fields:
        tags = (
            f"<event {text}".rstrip().encode() + b">\n" for text in records.attributes.to_list()
        )
        ends = (f"{text}\n</event>\n".lstrip().encode() for text in records.trailer.to_list())
    pieces = zip(
        tags, _split(heads, np.ones_like(counts)), _split(rows, counts), ends, strict=False
    )
    return b"".join(chain.from_iterable(pieces))


def _split(lines: Text, counts: NDArray[Any]) -> Iterator[bytes]:
    """The text of each group of `counts` lines."""
    stops = (np.cumsum(counts) * lines.shape[1]).tolist()
    return map(lines.tobytes().__getitem__, map(slice, [0, *stops], stops))


def _lines(*columns: Text) -> Text:
    return np.concatenate([*columns, np.full((len(columns[0]), 1), ord("\n"), np.uint8)], axis=1)


def _characters(strings: NDArray[np.bytes_]) -> Text:
    return strings.view(np.uint8).reshape(len(strings), strings.itemsize)


def _exact(values: NDArray[Any]) -> Text:
    """The shortest text that reads back as each value. It is fast where few values differ."""
    distinct = np.unique(values)
    words = distinct.astype(np.bytes_)
    width = 1 + int(np.strings.str_len(words).max(initial=0))
    words = np.strings.rjust(words, width).astype(f"S{width}")
    return _characters(words[np.searchsorted(distinct, values)])


def _scientific(values: Floats) -> Text:
    """The format `` %+.14e``, several times faster than Python's."""
    size = np.abs(values)
    if not np.all((size == 0) | ((size > 1e-98) & (size < 1e98))):
        return _exact(values)
    exponent = np.floor(np.log10(np.where(size > 0, size, 1))).astype(np.int64) + 99
    exponent += size * _POWERS[exponent] >= 1e15 - 0.5  # would round up to a sixteenth digit
    rest = np.rint(size * _POWERS[exponent]).astype(np.int64)
    text = np.empty((len(values), 22), np.uint8)
    groups = text[:, 2:18].view("S4")
    for group in (3, 2, 1, 0):
        higher = rest // 10_000
        groups[:, group] = _FOUR_DIGITS[rest - 10_000 * higher]
        rest = higher
    text[:, 0] = ord(" ")
    text[:, 1] = np.where(values < 0, ord("-"), ord("+"))
    text[:, 2] = text[:, 3]
    text[:, 3] = ord(".")
    text[:, 18:] = _characters(_EXPONENTS[exponent])
    return text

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
from cascadespin.io._particles.records import EVENT_FIELDS

Words = NDArray[np.bytes_]  # all of one width

_LEADS = np.array([b" %c%d.%02d" % (sign, *divmod(n, 100)) for sign in b"+-" for n in range(1000)])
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
    if "is_counter" in records.fields and (later := flat(records.is_counter)).any():
        goes_on = np.append(later[1:], False)
        tags = (
            b"<eventgroup>\n" + t if a else t for t, a in zip(tags, goes_on & ~later, strict=False)
        )
        ends = (
            t + b"</eventgroup>\n" if a else t for t, a in zip(ends, later & ~goes_on, strict=False)
        )
    pieces = zip(
        tags, _split(heads, np.ones_like(counts)), _split(rows, counts), ends, strict=False
    )
    return b"".join(chain.from_iterable(pieces))


def _split(lines: Words, counts: NDArray[Any]) -> Iterator[memoryview]:
    """The text of each group of `counts` lines."""
    stops = (np.cumsum(counts) * lines.itemsize).tolist()
    return map(lines.view(np.uint8).data.__getitem__, map(slice, [0, *stops], stops))


def _joined(*columns: Words) -> Words:
    """Each row's words, end to end."""
    fields = np.empty(len(columns[0]), [("", column.dtype) for column in columns])
    for index, column in enumerate(columns):
        fields[f"f{index}"] = column
    return fields.view(f"S{fields.itemsize}")


def _lines(*columns: Words) -> Words:
    return _joined(*columns, np.array(b"\n"))


def _exact(values: NDArray[Any]) -> Words:
    """The shortest text that reads back as each value. It is fast where few values differ."""
    ordered = np.sort(values)
    distinct = np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])
    words = distinct.astype(np.bytes_)
    width = 1 + int(np.strings.str_len(words).max(initial=0))
    return np.strings.rjust(words, width).astype(f"S{width}").take(distinct.searchsorted(values))


def _scientific(values: Floats) -> Words:
    """The format `` %+.14e``, several times faster than Python's."""
    size = np.abs(values)
    if not np.all((size == 0) | ((size > 1e-98) & (size < 1e98))):
        return _exact(values)
    exponent = np.floor(np.log10(np.where(size > 0, size, 1))).astype(np.int64) + 99
    exponent += size * _POWERS[exponent] >= 1e15 - 0.5  # would round up to a sixteenth digit
    rest = np.rint(size * _POWERS[exponent]).astype(np.int64)
    pieces = [_EXPONENTS.take(exponent)]
    for _ in range(3):
        higher = rest // 10_000
        pieces.insert(0, _FOUR_DIGITS.take(rest - 10_000 * higher))
        rest = higher
    return _joined(_LEADS.take(rest + 1000 * (values < 0)), *pieces)

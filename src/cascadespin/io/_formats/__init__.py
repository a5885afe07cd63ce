"""File formats. Each is a subclass of `Source`, listed in `FORMATS`."""

from __future__ import annotations

from contextlib import suppress

from cascadespin.errors import InputError
from cascadespin.io._formats.csv import CsvSource
from cascadespin.io._formats.hepevt import HepevtSource
from cascadespin.io._formats.hepmc import HepMCSource
from cascadespin.io._formats.lhco import LhcoSource
from cascadespin.io._formats.lhe import LheSource
from cascadespin.io._formats.parquet import ArrowSource, ParquetSource
from cascadespin.io._formats.root import RootSource
from cascadespin.io._source import Source
from cascadespin.io._streams import magic, text_head

#: Binary formats come first, since they are told from fewer bytes.
FORMATS: list[type[Source]] = [
    RootSource,
    ParquetSource,
    ArrowSource,
    LhcoSource,
    LheSource,
    HepMCSource,
    HepevtSource,
    CsvSource,
]


def format_of(path: str) -> type[Source] | None:
    """The format whose signature a file has. None if it has none, or cannot be read."""
    with suppress(InputError):
        for source in FORMATS:
            if source.recognises(text_head(path) if source.is_text else magic(path)):
                return source
    return None


def unknown_format(path: str) -> InputError:
    """The error for a file that has none of the formats. One that cannot be read raises its own."""
    head = text_head(path)
    if not head.strip():
        return InputError(f"{path}: the file is empty. Check the job or the copy that made it.")
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")) or head[257:262] == b"ustar":
        return InputError(f"{path}: an archive or a spreadsheet. Unpack it, or save it as CSV.")
    for source in FORMATS:
        if not source.is_text and source.recognises(head):
            return InputError(
                f"{path}: a {source.name} file compressed as a whole. Unpack it first."
            )
    *others, last = (source.name for source in FORMATS)
    return InputError(
        f"{path}: not a {', '.join(others)} or {last} file (it starts with {head[:24]!r}). "
        "Check that it is the file you meant. A CSV table needs a row of names above its numbers."
    )

"""HepMC 2 and 3 text files. This module cuts them into events, which pyhepmc parses."""

from __future__ import annotations

import io
import re
from collections.abc import Generator, Sequence
from contextlib import closing, suppress
from itertools import chain, groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cascadespin._columns import Column
from cascadespin.errors import InputError, require
from cascadespin.events import COMPONENTS, Level
from cascadespin.io._formats.hepmc_lines import sound_lines
from cascadespin.io._formats.text import Parsed, TextSource, weight_lists
from cascadespin.io._options import InputOptions
from cascadespin.io._particles.collision import is_outside
from cascadespin.io._particles.decay_record import Particles
from cascadespin.io._streams import (
    CounterEvent,
    damaged_event,
    refuse_long_event,
    slip,
    text_blocks,
    text_head,
)

_LISTINGS = {3: b"HepMC::Asciiv3", 2: b"HepMC::IO_GenEvent"}
_BOUNDARY = re.compile(rb"\n(?:E |HepMC::)")
_NAMES = re.compile(rb"\nN \d+ [^\n]*")
# What generators call the nominal weight, and how they write the central scales.
_NOMINAL = ("", "0", "default", "weight", "nominal")
_CENTRAL = re.compile(r"(?=.*mur[=_ ]?1(\.0*)?(?![\d.]))(?=.*muf[=_ ]?1(\.0*)?(?![\d.]))")


class HepMCSource(TextSource):
    """A HepMC file, at parton or hadron level."""

    name, signature, is_text = "HepMC", rb"(?m)^\s{0,80}HepMC::", True
    judged_events = 10

    def __init__(self, path: str, options: InputOptions) -> None:
        super().__init__(path, options)
        head = text_head(path)
        self._version = next((v for v, listing in _LISTINGS.items() if listing in head), 0)
        if not self._version:
            raise InputError(
                f"{path}: truncated, or a kind of HepMC file that is not supported. "
                "Write it as Asciiv3 or IO_GenEvent."
            )
        self.format = f"HepMC {self._version}"
        self._survey()
        if self.level == Level.PARTON:  # fixed-order programs give counter-events one number
            with suppress(InputError):
                numbers = list(map(_number, self._first_texts(200)))
                self.has_groups = (
                    1 < len(set(numbers)) == len(list(groupby(numbers))) < len(numbers)
                )
        names = _quoted(_names_of(b"".join(self._first_texts(1))))
        self._declare(["weight", "event", "weights"], names)
        if (
            len(plain := [n for n in names if n.lower() in _NOMINAL]) > 1
            and self._weight == "weight"
        ):
            note = f"Both {plain[0]!r} and {plain[1]!r} are named like the nominal weight, and "
            self.assumptions = [
                *self.assumptions,
                f"{note}the first is taken. Choose with input.weight.",
            ]
        if len(names) > 1 and _nominal(names) is None and not options.amendments.weight:
            self.assumptions = [
                *self.assumptions,
                (
                    f"None of the {len(names)} weights is named as the nominal one, so the first, "
                    f"{names[0]!r}, is taken. Choose another with input.weight."
                ),
            ]

    def _texts(self) -> Generator[bytes]:
        """The lines of each event. Ends with an error unless the file is whole."""
        entry, text, names, last = 0, b"", b"", b""
        with closing(text_blocks(self.path)) as blocks:
            for block in chain(blocks, [b"\nHepMC::"]):
                text += block.replace(b"\r", b"")
                *parts, rest = (0, *(match.start() + 1 for match in _BOUNDARY.finditer(text)))
                for start, stop in zip(parts, [*parts[1:], rest], strict=False):
                    part = text[start:stop]
                    if part.startswith(b"HepMC::"):
                        names = _names_line(part)
                    elif part.startswith(b"E ") and text[stop:] != b"HepMC::":
                        follows = self.has_groups and entry and _number(part) == _number(last)
                        yield CounterEvent(part + names) if follows else part + names
                        entry += 1
                    last = part
                text = text[rest:]
                refuse_long_event(self.path, entry, len(text))
        if re.match(rb"HepMC::\w+-END_EVENT_LISTING", last):
            return
        if re.match(rb"(?i)HepMC::[^\n]{0,40}END", last):
            self._note_slip(slip(self.path, last, "END_EVENT_LISTING"))
        else:
            raise InputError(
                f"{self.path}: truncated after {entry} whole events (END_EVENT_LISTING is "
                "missing). Copy or generate it again."
            )

    def _parse(self, texts: list[bytes], first: int, names: Sequence[str]) -> Parsed:
        particles, weights, numbers = _parse(texts, self._version, self.path, first)
        columns = {"weights": weight_lists(weights), "event": Column(np.array(numbers), None)}
        lines = list(map(_names_of, texts))
        for name in set(names) - columns.keys():
            values, places = [], {line: _place(name, _quoted(line)) for line in set(lines)}
            for entry, (row, line) in enumerate(zip(weights, lines, strict=True), start=first):
                if (place := places[line]) is None:
                    raise damaged_event(self.path, entry, f"it lacks {name}")
                if place >= len(row) and (place or name != "weight"):
                    raise damaged_event(self.path, entry, "it has fewer weights than names")
                values.append(row[place] if len(row) else 1.0)
            columns[name] = Column(np.array(values), None)
        return particles, columns


def _number(text: bytes) -> bytes:
    return b"".join(text[:40].split()[1:2])


def _names_of(text: bytes) -> bytes:
    return found[0] if (found := _NAMES.search(text)) else b""


def _quoted(line: bytes) -> list[str]:
    return [name.strip() for name in re.findall(r'"([^"]*)"', line.decode(errors="replace"))]


def _place(name: str, known: list[str]) -> int | None:
    if name == "weight":
        return _nominal(known) or 0
    return known.index(key) if (key := name.removeprefix("weights.")) in known else None


def _nominal(names: list[str]) -> int | None:
    """The position of the nominal weight. HepMC 2 sorts by name, so it need not be the first."""
    lower = [name.lower() for name in names]
    named = [place for place, name in enumerate(lower) if name in _NOMINAL]
    central = [place for place, name in enumerate(lower) if _CENTRAL.match(name)]
    return named[0] if named else central[0] if len(central) == 1 else None


def _names_line(listing: bytes) -> bytes:
    """The weights' names at the start of a version 3 listing, as a line of version 2."""
    found = re.search(rb"\nW ([^\n]*)", listing)
    names = re.split(rb"\\\|" if b"\\|" in found[1] else rb"\s+", found[1].strip()) if found else []
    quoted = b" ".join(b'"%b"' % name.replace(b'"', b"") for name in names)
    return b"N %d %b\n" % (len(names), quoted) if names else b""


def _parse(
    texts: list[bytes], version: int, path: str, first: int
) -> tuple[Particles, list[list[float]], list[int]]:
    """The particles in GeV, and each event's weights and number."""
    pyhepmc = require("pyhepmc", f"{path}: reading a HepMC file")
    texts = list(texts)
    for n, text in enumerate(texts):
        try:
            texts[n] = sound_lines(text, version)
        except ValueError as error:
            raise damaged_event(path, first + n, str(error)) from None
    counts = [text.count(b"\nP ") for text in texts]
    listing = _LISTINGS[version]
    stream = io.BytesIO(
        b"".join([listing, b"-START_EVENT_LISTING\n", *texts, listing, b"-END_EVENT_LISTING\n"])
    )
    rows, mothers, weights, units, outside = [], [], [], [], []
    with pyhepmc.open(stream, format=f"hepmc{version}") as file:
        for entry, count in enumerate(counts, start=first):
            try:
                event = file.read()
            except (RuntimeError, ValueError, IndexError):
                event = None
            if event is None or len(event.particles) != count:
                raise damaged_event(path, entry, "its particles and vertices do not fit together")
            data = pyhepmc.GenEventData()
            event.write_data(data)
            rows.append(np.array(data.particles))
            mothers.append(_first_mothers(data, count))
            outside.append(
                _born_outside(data, count, 10 if event.length_unit == pyhepmc.Units.CM else 1)
            )
            weights.append(list(event.weights))
            units.append(1e-3 if event.momentum_unit == pyhepmc.Units.MEV else 1.0)
    table, scale = np.concatenate(rows), np.repeat(units, counts)
    columns = {name: table[name.lower()] * scale for name in COMPONENTS}
    columns |= {
        "pdg_id": table["pid"],
        "status": table["status"],
        "mother": np.concatenate(mothers),
        "born_outside": np.concatenate(outside),
    }
    numbers = [int(text.split(maxsplit=2)[1]) % 2**63 for text in texts]
    return Particles(np.array(counts), columns), weights, numbers


def _first_mothers(data: Any, count: int) -> NDArray[np.int64]:
    """Each particle's mother, from links between particles (1, 2, ...) and vertices (-1, ...)."""
    start, end = np.asarray(data.links1), np.asarray(data.links2)
    enters = start > 0
    entering = np.full(len(data.vertices) + 1, count)
    np.minimum.at(entering, -end[enters], start[enters] - 1)
    mother = np.full(count, -1)
    mother[end[~enters] - 1] = entering[-start[~enters]]
    return mother


def _born_outside(data: Any, count: int, unit: float) -> NDArray[np.bool_]:
    """Whether each particle leaves a vertex beyond the detector. The `unit` of length is in mm."""
    start, end = np.asarray(data.links1), np.asarray(data.links2)
    vertices, leaves = np.asarray(data.vertices), start < 0
    outside = np.zeros(count, np.bool_)
    if len(vertices):
        far = is_outside(*(unit * vertices[axis] for axis in "xyz"))
        outside[end[leaves] - 1] = far[-start[leaves] - 1]
    return outside

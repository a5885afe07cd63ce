"""HepMC 2 and 3 text files. This module cuts them into events, which pyhepmc parses."""

from __future__ import annotations

import io
import re
from collections.abc import Generator, Iterator
from contextlib import closing
from functools import partial
from itertools import chain, islice
from typing import Any

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from cascadespin.errors import InputError, require
from cascadespin.events import COMPONENTS, Floats, Level
from cascadespin.io._formats.hepmc_lines import sound_lines
from cascadespin.io._options import InputOptions
from cascadespin.io._particles import species
from cascadespin.io._particles.decay_record import Particles, showered_tree
from cascadespin.io._particles.hadron_level import describe_hadron_level, hadron_events
from cascadespin.io._particles.records import PARTON_LEVEL, parton_events
from cascadespin.io._source import Piece, Request, Source
from cascadespin.io._streams import (
    batches,
    damaged_event,
    refuse_long_event,
    text_blocks,
    text_head,
)

_LISTINGS = {3: b"HepMC::Asciiv3", 2: b"HepMC::IO_GenEvent"}
_BOUNDARY = re.compile(rb"\n(?:E |HepMC::)")


class HepMCSource(Source):
    """A HepMC file: at hadron level if its first event has a stable hadron, else parton level."""

    name, signature, is_text = "HepMC", rb"(?m)^\s{0,80}HepMC::", True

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
        with closing(event_texts(path)) as texts:
            first = list(islice(texts, 1))
        self.level = Level.HADRON
        if first:
            columns = _parse(first, self._version, path, 0)[0].columns
            if not species.is_hadron(columns["pdg_id"][columns["status"] == 1]).any():
                self.level = Level.PARTON

    def describe(self) -> dict[str, str]:
        """Where each part of an event comes from."""
        hadrons = self.level == Level.HADRON
        return describe_hadron_level(self.options) if hadrons else dict(PARTON_LEVEL)

    def _pieces(self, request: Request) -> Iterator[Piece]:
        with closing(event_texts(self.path)) as all_texts:
            for first, texts in batches(islice(all_texts, request.max_events), request.size):
                yield len(texts), partial(self._load, texts, first, request.truth)

    def _load(self, texts: list[bytes], first: int, truth: bool) -> ak.Array:
        particles, weight = _parse(texts, self._version, self.path, first)
        fields = {
            "weight": weight,
            "entry": first + np.arange(len(texts)),
            "truth": showered_tree(particles) if truth else None,
        }
        make = hadron_events if self.level == Level.HADRON else parton_events
        return make(particles, self.options, **fields)


def event_texts(path: str) -> Generator[bytes]:
    """The lines of each event. Ends with an error unless the file is whole."""
    entry, ended, text = 0, False, b""
    with closing(text_blocks(path)) as blocks:
        for block in chain(blocks, [b"\nHepMC::"]):
            text += block.replace(b"\r", b"")
            *parts, rest = (0, *(match.start() + 1 for match in _BOUNDARY.finditer(text)))
            for start, stop in zip(parts, [*parts[1:], rest], strict=False):
                part = text[start:stop]
                ended = re.match(rb"HepMC::\w+-END_EVENT_LISTING", part) is not None
                if part.startswith(b"E ") and text[stop:] != b"HepMC::":
                    yield part
                    entry += 1
            text = text[rest:]
            refuse_long_event(path, entry, len(text))
    if not ended:
        raise InputError(
            f"{path}: truncated after {entry} whole events (END_EVENT_LISTING is missing). "
            "Copy or generate it again."
        )


def _parse(texts: list[bytes], version: int, path: str, first: int) -> tuple[Particles, Floats]:
    """The particles in GeV, and the first weight of each event."""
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
    rows, mothers, weights, units = [], [], [], []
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
            weights.append(event.weights[0] if len(event.weights) else 1.0)
            units.append(1e-3 if event.momentum_unit == pyhepmc.Units.MEV else 1.0)
    table, scale = np.concatenate(rows), np.repeat(units, counts)
    columns = {name: table[name.lower()] * scale for name in COMPONENTS}
    columns |= {
        "pdg_id": table["pid"],
        "status": table["status"],
        "mother": np.concatenate(mothers),
    }
    return Particles(np.array(counts), columns), np.array(weights)


def _first_mothers(data: Any, count: int) -> NDArray[np.int64]:
    """Each particle's mother, from links between particles (1, 2, ...) and vertices (-1, ...)."""
    start, end = np.asarray(data.links1), np.asarray(data.links2)
    enters = start > 0
    entering = np.full(len(data.vertices) + 1, count)
    np.minimum.at(entering, -end[enters], start[enters] - 1)
    mother = np.full(count, -1)
    mother[end[~enters] - 1] = entering[-start[~enters]]
    return mother

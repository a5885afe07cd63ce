"""HEPEVT text files, as HepMC 3 writes them."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from contextlib import closing

import numpy as np

from cascadespin._columns import Column
from cascadespin.errors import InputError
from cascadespin.events import COMPONENTS
from cascadespin.io._formats.text import Parsed, TextSource
from cascadespin.io._options import InputOptions
from cascadespin.io._particles.collision import is_outside
from cascadespin.io._particles.decay_record import Particles
from cascadespin.io._streams import damaged_event, refuse_long_event, text_blocks

# Status, id, two mothers, two daughters, four-momentum and mass; then perhaps a vertex.
_WIDTHS = (11, 15)


class HepevtSource(TextSource):
    """A HEPEVT file, in GeV and without weights. No line marks its end."""

    name, signature, is_text = "HEPEVT", rb"\A\s*E +-?\d+ +\d+ *\r?\n", True
    format = "HEPEVT"

    def __init__(self, path: str, options: InputOptions) -> None:
        super().__init__(path, options)
        self._survey()
        self._declare(["weight", "event"], [])

    def _texts(self) -> Generator[bytes]:
        entry, text = 0, b""
        with closing(text_blocks(self.path)) as blocks:
            for block in blocks:
                *whole, text = (text + block).lstrip().split(b"\nE ")
                yield from whole
                entry += len(whole)
                refuse_long_event(self.path, entry, len(text))
        if not text.endswith(b"\n"):
            raise InputError(f"{self.path}: truncated within a line. Copy or generate it again.")
        yield text

    def _parse(self, texts: list[bytes], first: int, names: Sequence[str]) -> Parsed:  # noqa: ARG002
        tables, numbers = [], []
        for entry, text in enumerate(texts, start=first):
            try:
                number, count, *values = map(float, text.removeprefix(b"E ").split())
            except ValueError:
                raise damaged_event(self.path, entry, "a word is not a number") from None
            if len(values) not in [count * width for width in _WIDTHS] or count % 1:
                raise damaged_event(self.path, entry, "it lacks particles that it declares")
            tables.append(np.reshape(values, (int(count), -1 if count else 11)))
            tables[-1] = np.pad(tables[-1], ((0, 0), (0, _WIDTHS[1] - tables[-1].shape[1])))
            if not (abs(number) < 2**63 and (np.abs(tables[-1][:, :3]) < 2**31).all()):
                raise damaged_event(self.path, entry, "an id, status or link is not an integer")
            numbers.append(int(number))
        table = np.concatenate(tables).T
        status, pdg_id, mother = table[:3].astype(np.int64)
        columns = dict(zip(COMPONENTS, table[6:10], strict=True))
        columns |= {"status": status, "pdg_id": pdg_id, "mother": mother - 1}
        columns["born_outside"] = is_outside(*table[11:14])
        branches = {"weight": np.ones(len(texts)), "event": np.array(numbers)}
        particles = Particles(np.array([len(rows) for rows in tables]), columns)
        return particles, {name: Column(values, None) for name, values in branches.items()}

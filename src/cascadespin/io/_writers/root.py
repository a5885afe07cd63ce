"""Writing particle records as a ROOT file."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import awkward as ak
import numpy as np
import uproot

from cascadespin.events import Beams
from cascadespin.io._particles.records import EVENT_FIELDS, PARTICLE_FIELDS


def write_records(
    path: Path,
    cross_section: tuple[float, float],
    chunks: Iterable[ak.Array],
    beams: Beams | None = None,
) -> None:
    """Stream `chunks` of particle records to the TTree ``Events`` of a new file at `path`.

    The TTree ``Run`` gets the `cross_section` and its error in pb, and ``Beams`` the `beams`.
    """
    fields = ", ".join(f"{name}: {np.dtype(kind)}" for name, kind in PARTICLE_FIELDS.items())
    particles = ak.types.from_datashape(f"var * {{{fields}}}", highlevel=False)
    # An open file, because uproot would read a colon in a path as the start of a tree's name.
    with path.open("w+b") as sink, uproot.recreate(sink, compression=uproot.ZSTD(1)) as file:
        run = dict(zip(("cross_section", "cross_section_error"), cross_section, strict=True))
        file.mktree("Run", dict.fromkeys(run, "float64")).extend(
            {name: np.array([value]) for name, value in run.items()}
        )
        if beams:
            columns = {"id": np.array(beams.ids), "energy": np.array(beams.energies)}
            file.mktree("Beams", {k: v.dtype for k, v in columns.items()}).extend(columns)
        tree = file.mktree("Events", {"Particle": particles, **EVENT_FIELDS})
        for records in chunks:
            if len(records):
                columns = {name: np.asarray(records[name]) for name in EVENT_FIELDS}
                tree.extend({"Particle": records.particles[list(PARTICLE_FIELDS)], **columns})

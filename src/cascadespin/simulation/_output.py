"""The files that the generator and `redecay` write."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from xml.sax.saxutils import escape

import awkward as ak
import numpy as np

from cascadespin._files import atomic_file
from cascadespin._outputs import check_file
from cascadespin.errors import OutputError
from cascadespin.io._formats.lhe import beams_in
from cascadespin.io._writers.lhe import write_lhe
from cascadespin.io._writers.root import write_records
from cascadespin.model._density.cross_section import cross_section_of, production_of
from cascadespin.model._particles import LAST_STANDARD
from cascadespin.model._process.dynamics import Dynamics

Progress = Callable[[int], object]


def checked_output(output: str | os.PathLike[str], inputs: Sequence[str] = ()) -> Path:
    """`output` as a path, if its ending names a format and writing it destroys nothing."""
    path = Path(output)
    if not path.name.lower().endswith((".lhe", ".lhe.gz", ".root")):
        raise OutputError(f"{path}: unknown format. End its name with .root, .lhe or .lhe.gz.")
    check_file(output, inputs, kind="events")
    return path


def write(path: Path, header: str, chunks: Iterable[ak.Array], progress: Progress | None) -> None:
    """Stream the records of a run with this Les Houches `header` to `path`, whole or not at all."""

    def reported() -> Iterator[ak.Array]:
        for records in chunks:
            yield records
            if progress:
                progress(len(records))

    name = path.name.lower()
    with atomic_file(path) as partial:
        if name.endswith(".root"):
            write_records(partial, _cross_section(header, path), reported(), beams_in(header))
        else:
            write_lhe(partial, header, reported(), compress=name.endswith(".gz"))


def _cross_section(header: str, path: Path) -> tuple[float, float]:
    """The sum over the processes of the ``<init>`` block, and its error."""
    block = re.split(r"<init(?:\s[^>]*)?>", header)[-1]
    words = re.sub(r"(?s)<!--.*?-->|#[^\n]*", "", block).replace("<", " <").lower().split()
    try:
        numbers = [float(word.replace("d", "e")) for word in words[10 : 10 + 4 * int(words[9])]]
        values, errors = np.reshape(numbers, (int(words[9]), 4)).T[:2]
    except (ValueError, IndexError) as error:
        raise OutputError(
            f"{path}: needs the cross-section, which the input's <init> block does not give for "
            "each process. Mend that block, or write a .lhe file."
        ) from error
    return float(values.sum()), float(np.linalg.norm(errors))


def lhe_header(model: Dynamics, seed: int) -> str:
    """The start of a Les Houches file, with all that repeats the stream `seed`."""
    run = {"process": model.process.name, "seed": int(seed), "phase_space": model.is_isotropic}
    run["settings"], production = model.settings, production_of(model)
    value, error = cross_section_of(model)
    cross_section = (1.0, 0.0) if np.isnan(value) else (value, error)  # a shower needs one
    rapidity = np.arctanh(model.settings.get("beam_velocity", 0.0))
    first, second = (float(production.energy / 2 * np.exp(y)) for y in (rapidity, -rapidity))
    beams, lhapdf_id = "2212 2212" if production.has_protons else "11 -11", production.lhapdf_id
    return "\n".join(
        [
            '<LesHouchesEvents version="3.0">',
            "<header>",
            f"<cascadespin>\n{escape(json.dumps(run))}\n</cascadespin>",
            "<slha>",
            *_spectrum(model),
            "</slha>",
            "</header>",
            "<init>",
            f"{beams} {first!r} {second!r} 0 0 {lhapdf_id} {lhapdf_id} 3 1",
            f"{cross_section[0]!r} {cross_section[1]!r} 1.0 1",
            "</init>",
        ]
    )


def _spectrum(model: Dynamics) -> Iterator[str]:
    """SLHA blocks, without which a shower refuses particles that it does not know."""
    kinds = {
        pdg_id: kind
        for kind in model.process.particles()
        for pdg_id in kind.flavours
        if model.settings["masses"].get(kind.species) is not None and kind.source != "taus"
    }
    for pdg_id, kind in kinds.items():
        if pdg_id > LAST_STANDARD:
            yield f"BLOCK QNUMBERS {pdg_id} # {kind.name}{pdg_id}"
            numbers = (3 * kind.charge, 2 * kind.spin + 1, abs(kind.colour))
            for entry, number in enumerate((*numbers, not kind.self_conjugate), start=1):
                yield f"  {entry} {round(number)}"
    yield "BLOCK MASS"
    for pdg_id, kind in kinds.items():
        yield f"  {pdg_id} {model.mass(kind)!r}"
    for pdg_id, kind in kinds.items():
        yield f"DECAY {pdg_id} {model.width(kind)!r}"

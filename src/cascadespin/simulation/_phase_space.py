"""Redoing the decays of a Les Houches file by phase space."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator

import awkward as ak
import numpy as np

from cascadespin import kinematics
from cascadespin.errors import CascadeSpinWarning, InputError
from cascadespin.events import Ints, flat, owners
from cascadespin.io._formats.lhe import LheFile
from cascadespin.model._helicity import frames
from cascadespin.simulation._cascade import FINAL, RESONANCE, UNKNOWN_SPIN
from cascadespin.simulation._flat import flat_decay
from cascadespin.simulation._generator import BLOCK, check_whole
from cascadespin.simulation._output import Progress, checked_output, write
from cascadespin.simulation._unlisted import Peaks, with_unlisted

_MOMENTUM = ("E", "px", "py", "pz")
_DOCUMENTATION = 3  # the status that some generators give to a resonance
_CLOSURE = 1e-3  # of the parent's energy: loose enough for a file of five digits


def redecay(
    path: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    seed: int = 0,
    progress: Progress | None = None,
) -> None:
    """Copy a Les Houches file, with the decay of every listed resonance redone by phase space.

    The production, each particle's mass in each event, the header, weights, reweighting blocks and
    colour flow are kept. Decay products lose their helicities. A resonance that the file does not
    list is kept too, if it shows as a peak in the mass of two daughters.

    Parameters
    ----------
    path : path
        From any generator, plain or gzipped.
    output : path
        Ends with ``.lhe``, ``.lhe.gz`` or ``.root``. A ROOT file holds no reweighting blocks.
    seed : int
    progress : callable, optional
        Called with the size of each chunk, once it is written.
    """
    check_whole(seed, "The seed")
    target, source = checked_output(output, [os.fspath(path)]), LheFile(os.fspath(path))
    rng = np.random.default_rng(int(seed))

    def chunks() -> Iterator[ak.Array]:
        events = changed = 0
        peaks: Peaks = {}
        for records in source.records(BLOCK, extras=True):
            redone, decayed = _redecayed(records, rng, str(path), events, peaks)
            events, changed = events + len(records), changed + decayed
            yield redone
        if events and not changed:
            raise InputError(
                f"{path}: lists no decay, so there is nothing to redo. Generate it with its "
                "resonances in the record (status 2), as the mothers of their decay products."
            )
        if changed < events:
            message = f"{path}: {events - changed} of {events} events list no decay and are copied."
            warnings.warn(message, CascadeSpinWarning, stacklevel=2)

    write(target, source.header, chunks(), progress)


def _redecayed(
    records: ak.Array, rng: np.random.Generator, path: str, first_entry: int, peaks: Peaks
) -> tuple[ak.Array, int]:
    """The records with new decays, and the number of events that had any."""
    counts = np.asarray(ak.num(records.particles))
    columns = {name: flat(records.particles[name]) for name in records.particles.fields}
    event = owners(counts)

    def refuse(rows: Ints, fault: str) -> None:
        if len(rows := rows[rows < len(event)]):
            raise InputError(
                f"{path}, event {first_entry + event[rows[0]] + 1}: particle "
                f"{columns['pdg_id'][rows[0]]} {fault}. Check the file's mothers and masses."
            )

    first, second = columns["mother1"], columns["mother2"]
    mother = np.where(first >= 0, first + (np.cumsum(counts) - counts)[event], -1)
    can_decay = np.isin(columns["status"], (RESONANCE, _DOCUMENTATION))
    is_product = (mother >= 0) & ((second < 0) | (second == first)) & can_decay[mother]
    is_product &= can_decay | (columns["status"] == FINAL)
    old, listed = np.array([columns[name] for name in _MOMENTUM]), len(event)
    mother, old = with_unlisted(columns["pdg_id"], np.where(is_product, mother, -1), old, peaks)
    products = np.flatnonzero(mother >= 0)
    products = products[np.argsort(mother[products], kind="stable")]
    bodies = np.bincount(mother[products], minlength=len(mother))
    starts = np.cumsum(bodies) - bodies

    # A resonance's mass column may hold its pole; a light particle's momentum is too rounded.
    stated = np.resize(np.abs(columns["mass"]), len(mother))
    mass = np.where(bodies > 0, kinematics.mass(frames.to_p4(old)), stated)
    new, reached = old.copy(), mother < 0
    parents = np.flatnonzero(reached & (bodies > 0))
    while len(parents):
        born = []
        for size in np.unique(bodies[parents]):
            rows = parents[bodies[parents] == size]
            daughters = products[starts[rows] + np.arange(size)[:, None]]
            missing = np.abs(old[:, daughters].sum(axis=1) - old[:, rows]).max(axis=0)
            refuse(rows[~(missing <= _CLOSURE * old[0, rows])], "is not the sum of its daughters")
            if size == 1:
                new[:, daughters[0]] = new[:, rows]
                mass[daughters[0]] = mass[rows]
            else:
                closed = ~(mass[rows] > mass[daughters].sum(axis=0))
                refuse(rows[closed], "is not heavier than its daughters")
                new[:, daughters] = flat_decay(new[:, rows], mass[rows], mass[daughters], rng)
            born.append(daughters.ravel())
        parents = np.concatenate(born)
        reached[parents] = True
        parents = parents[bodies[parents] > 0]
    refuse(np.flatnonzero(~reached), "descends from a loop of mothers")

    columns |= dict(zip(_MOMENTUM, new[:, :listed], strict=True))
    columns["spin"] = np.where(is_product, UNKNOWN_SPIN, columns["spin"])
    particles = ak.unflatten(ak.zip(columns), counts)
    return ak.with_field(records, particles, "particles"), len(np.unique(event[is_product]))

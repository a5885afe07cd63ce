"""Redoing the decays of a Les Houches file by phase space."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import awkward as ak
import numpy as np

from cascadespin import kinematics
from cascadespin.errors import CascadeSpinWarning, InputError, OutputError
from cascadespin.events import Floats, Ints, flat, owners
from cascadespin.io._formats.lhe import LheFile
from cascadespin.kinematics import breakup_momentum
from cascadespin.model import _frames as frames
from cascadespin.simulation._cascade import FINAL, RESONANCE, UNKNOWN_SPIN
from cascadespin.simulation._draws import isotropic
from cascadespin.simulation._generator import BLOCK, check_whole
from cascadespin.simulation._output import Progress, checked_output, write

_MOMENTUM = ("E", "px", "py", "pz")
_DOCUMENTATION = 3  # the status that some generators give to a resonance
_CLOSURE = 1e-3  # of the parent's energy: loose enough for a file of five digits
_CELLS = 12


def redecay(
    path: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    seed: int = 0,
    progress: Progress | None = None,
) -> None:
    """Copy a Les Houches file, with the decay of every listed resonance redone by phase space.

    The production, each particle's mass in each event, the header, weights, reweighting blocks and
    colour flow are kept. Decay products lose their helicities.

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
    target, source = checked_output(output), LheFile(os.fspath(path))
    if target.exists() and Path(path).exists() and target.samefile(path):
        raise OutputError(f"{output}: is the input file. Choose another name for the output.")
    rng = np.random.default_rng(int(seed))

    def chunks() -> Iterator[ak.Array]:
        events = changed = 0
        for records in source.records(BLOCK, extras=True):
            redone, decayed = _redecayed(records, rng, str(path), events)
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
    records: ak.Array, rng: np.random.Generator, path: str, first_entry: int
) -> tuple[ak.Array, int]:
    """The records with new decays, and the number of events that had any."""
    counts = np.asarray(ak.num(records.particles))
    columns = {name: flat(records.particles[name]) for name in records.particles.fields}
    event = owners(counts)

    def refuse(rows: Ints, fault: str) -> None:
        if len(rows):
            raise InputError(
                f"{path}, event {first_entry + event[rows[0]] + 1}: particle "
                f"{columns['pdg_id'][rows[0]]} {fault}. Check the file's mothers and masses."
            )

    first, second = columns["mother1"], columns["mother2"]
    mother = np.where(first >= 0, first + (np.cumsum(counts) - counts)[event], -1)
    can_decay = np.isin(columns["status"], (RESONANCE, _DOCUMENTATION))
    is_product = (mother >= 0) & ((second < 0) | (second == first)) & can_decay[mother]
    is_product &= can_decay | (columns["status"] == FINAL)
    products = np.flatnonzero(is_product)
    products = products[np.argsort(mother[products], kind="stable")]
    bodies = np.bincount(mother[products], minlength=len(event))
    starts = np.cumsum(bodies) - bodies

    old = np.array([columns[name] for name in _MOMENTUM])
    # A resonance's mass column may hold its pole; a light particle's momentum is too rounded.
    mass = np.where(bodies > 0, kinematics.mass(frames.to_p4(old)), np.abs(columns["mass"]))
    new, reached = old.copy(), ~is_product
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

    columns |= dict(zip(_MOMENTUM, new, strict=True))
    columns["spin"] = np.where(is_product, UNKNOWN_SPIN, columns["spin"])
    particles = ak.unflatten(ak.zip(columns), counts)
    return ak.with_field(records, particles, "particles"), len(np.unique(event[products]))


def flat_decay(parent: Floats, mass: Floats, masses: Floats, rng: np.random.Generator) -> Floats:
    """Decay by Lorentz-invariant phase space, as a chain of isotropic two-body steps.

    `parent` has the shape (4, decays), its `mass` (decays,), the daughters' `masses`
    (daughters, decays), and the result (4, daughters, decays).
    """
    clusters = _cluster_masses(mass, masses, rng)
    frame = frames.rest_frame(frames.to_p4(parent))
    momenta = np.empty((4, *masses.shape))
    for last in range(len(masses) - 1, 0, -1):
        frame = frames.rotated(frame, *isotropic(len(mass), rng))
        pz = breakup_momentum(clusters[last], clusters[last - 1], masses[last])
        momenta[:, last] = frames.momentum_along_z(frame, masses[last], -pz)
        if last > 1:
            frame = frames.boosted(frame, clusters[last - 1], pz)
    momenta[:, 0] = frames.momentum_along_z(frame, masses[0], pz)
    return momenta


def _cluster_masses(mass: Floats, masses: Floats, rng: np.random.Generator) -> Floats:
    """The masses of the first 1, 2, ... daughters together, by Raubold and Lynch's method.

    Their density is the product of the steps' break-up momenta.
    """
    thresholds = np.cumsum(masses, axis=0)
    released = mass - thresholds[-1]
    clusters = np.concatenate([thresholds[:-1], mass[None]])
    if len(masses) == 2:
        return clusters
    bound = _largest_weight(thresholds, masses, released)
    waiting = np.arange(len(mass))
    while len(waiting):
        shares = np.sort(rng.random((len(masses) - 2, len(waiting))), axis=0)
        clusters[1:-1, waiting] = thresholds[1:-1, waiting] + shares * released[waiting]
        tried = clusters[:, waiting]
        weight = breakup_momentum(tried[1:], tried[:-1], masses[1:, waiting]).prod(axis=0)
        waiting = waiting[rng.random(len(waiting)) * bound[waiting] > weight]
    return clusters


def _largest_weight(thresholds: Floats, masses: Floats, released: Floats) -> Floats:
    """A strict bound on that product, tight enough for many daughters.

    Each step's momentum rises with its own cluster's mass and falls with the one before. So the
    bound is the best path through cells of released energy, with each step at its best corner.
    """
    edges = np.linspace(0, 1, _CELLS + 1)[:, None] * released
    best = np.zeros((_CELLS, len(released)))
    best[0] = 1
    for (before, after), added in zip(pairwise(thresholds), masses[1:], strict=True):
        steps = breakup_momentum(after + edges[1:, None], before + edges[:-1], added)
        best = (steps * best).max(axis=1)
    return np.asarray(best[-1])

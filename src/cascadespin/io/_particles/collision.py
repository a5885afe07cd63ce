"""What a particle record says of the collision: its beams, and what leaves the detector."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cascadespin.events import Beams, Bools, Floats
from cascadespin.io._particles import species
from cascadespin.io._particles.decay_record import Particles, below

#: The radius and half length of ATLAS in mm, the largest detector at a collider.
DETECTOR_SIZE = (11e3, 22e3)

BEAM_STATUS = (4, -12)  # in HepMC, and in Pythia itself


def beams_among(pdg_id: NDArray[Any], status: NDArray[Any], momentum: Floats) -> Beams | None:
    """The beam particles in the rows of some events, if all have the same two.

    `momentum` is (3, rows). Converted Les Houches events have partons in their place.
    """
    rows = np.flatnonzero(np.isin(status, BEAM_STATUS))
    if not len(rows) or len(rows) % 2 or species.is_parton(pdg_id[rows]).any():
        return None
    sizes = np.linalg.norm(momentum[:, rows], axis=0).reshape(-1, 2)
    # A machine's energy has a spread, but far less than what radiation leaves of a lepton's.
    if not (sizes.min() > 0 and np.allclose(sizes, sizes[0], 0.02)):
        return None
    first, second = (float(f"{size:.5g}") for size in np.median(sizes, axis=0))
    px, py = momentum[:2, rows].sum(axis=1) / len(sizes)
    ids = int(pdg_id[rows[0]]), int(pdg_id[rows[1]])
    return Beams(ids, (first, second), (float(px), float(py)))


def is_outside(x: Floats, y: Floats, z: Floats) -> Bools:
    """Whether points, in mm, lie beyond any detector."""
    return np.asarray((np.hypot(x, y) > DETECTOR_SIZE[0]) | (np.abs(z) > DETECTOR_SIZE[1]))


def escaping(particles: Particles) -> Bools:
    """The new particles that decay outside, where the column ``born_outside`` marks daughters."""
    marked = np.zeros(len(particles.event), np.bool_)
    if (outside := particles.columns.get("born_outside")) is not None and outside.any():
        mothers = particles.mother[outside & (particles.mother >= 0)]
        marked[mothers[~outside[mothers]]] = True
        marked &= species.is_new(particles.columns["pdg_id"])
    return marked


def as_detected(particles: Particles) -> Particles:
    """The record in which a particle that decays beyond the detector is stable."""
    if not (stable := escaping(particles)).any():
        return particles
    columns, unseen = particles.columns, below(stable, particles.mother)
    changes = {
        "status": np.where(unseen, 0, np.where(stable, 1, columns["status"])),
        "pdg_id": np.where(unseen, 0, columns["pdg_id"]),
    }
    return Particles(particles.counts, {**columns, **changes})


def remarks(particles: Particles) -> tuple[tuple[float, float], list[str]]:
    """The incoming px and py of a file's first events, and what the user should know of them."""
    columns, notes = particles.columns, []
    incoming = np.isin(columns["status"], (-1, *BEAM_STATUS))
    sums = [np.bincount(particles.event, columns[k] * incoming) for k in ("px", "py")]
    px, py = (float(np.mean(each)) if len(each) else 0.0 for each in sums)
    # The partons' own transverse momentum differs from event to event.
    if np.hypot(px, py) > max(1e-3, 3 * max(np.std(each) for each in sums) if len(sums[0]) else 0):
        notes.append(
            f"The beams cross at an angle, with px = {px:.4g} and py = {py:.4g} GeV. The missing "
            "pT allows for that. If the tree has a total_momentum, give it these components."
        )
    else:
        px = py = 0.0
    if len(ids := np.unique(np.abs(columns["pdg_id"][escaping(particles)]))):
        notes.append(
            f"The particle {', '.join(map(str, ids))} decays beyond any detector in some events. "
            "It is then taken as stable, and its daughters are not seen."
        )
    return (px, py), notes

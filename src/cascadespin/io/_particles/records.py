"""Particle records, as generators write them, and the parton-level events that they stand for.

Records are an awkward array with one row an event: the fields of `EVENT_FIELDS`, and
``particles``, a list of records with the fields of `PARTICLE_FIELDS`. Momenta are in GeV.
Mothers count from 0, and -1 is none.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import awkward as ak
import numpy as np
from numpy.typing import ArrayLike

from cascadespin.events import COMPONENTS, Bools, Collection, Floats, Ints, Level, flat, make_events
from cascadespin.io._options import InputOptions, OptionsLike, as_options
from cascadespin.io._particles import species
from cascadespin.io._particles.collision import is_outside
from cascadespin.io._particles.decay_record import Particles, TauDecays, below, listed_tree
from cascadespin.io._particles.objects import Objects

# Both are in the order of a Les Houches file.
PARTICLE_FIELDS: dict[str, type] = {
    **dict.fromkeys(("pdg_id", "status", "mother1", "mother2", "colour1", "colour2"), np.int32),
    **dict.fromkeys((*COMPONENTS, "mass", "lifetime", "spin"), np.float64),
}
EVENT_FIELDS: dict[str, type] = {
    "process_id": np.int32,
    **dict.fromkeys(("weight", "scale", "alpha_qed", "alpha_qcd"), np.float64),
}

_INCOMING = (-1, 4)  # in Les Houches and in HepMC

PARTON_LEVEL = {
    "leptons, taus, photons": "final-state particles",
    "jets": "final-state quarks and gluons, with b quarks tagged",
    "met": "minus the visible sum",
}


def make_records(
    counts: ArrayLike, particles: Mapping[str, ArrayLike], events: Mapping[str, ArrayLike]
) -> ak.Array:
    """Records from the particles in each event and flat columns for all fields."""
    rows: dict[str, Any] = {
        k: np.ascontiguousarray(particles[k], dtype) for k, dtype in PARTICLE_FIELDS.items()
    }
    fields: dict[str, Any] = {
        k: np.ascontiguousarray(events[k], dtype) for k, dtype in EVENT_FIELDS.items()
    }
    return ak.zip({"particles": ak.unflatten(ak.zip(rows), counts), **fields}, depth_limit=1)


def to_events(
    records: ak.Array, *, truth: bool = False, first_entry: int = 0, options: OptionsLike = None
) -> ak.Array:
    """Parton-level events from particle records.

    Parameters
    ----------
    records : ak.Array, shape (events,)
    truth : bool
        Whether to add the decay record.
    first_entry : int
        The position of the first record in its file.
    options : InputOptions or mapping, optional
        Only ``invisible`` applies.
    """
    particles = particles_of(records)
    return parton_events(
        particles,
        as_options(options),
        {},
        weight=flat(records["weight"]),
        entry=first_entry + np.arange(len(records)),
        truth=listed_tree(particles) if truth else None,
    )


def particles_of(records: ak.Array) -> Particles:
    """The particles of records, as flat columns."""
    rows = ak.flatten(records["particles"])
    columns = {name: flat(rows[name]) for name in (*COMPONENTS, "pdg_id", "status")}
    columns["mother"] = flat(rows["mother1"])
    columns["coloured"] = (flat(rows["colour1"]) != 0) | (flat(rows["colour2"]) != 0)
    particles = Particles(flat(ak.num(records["particles"])), columns)
    if (lifetime := flat(rows["lifetime"])).any():
        with np.errstate(all="ignore"):
            path = lifetime / np.abs(flat(rows["mass"])) * particles.p4(slice(None))[:3]
        columns["born_outside"] = below(is_outside(*path), particles.mother)
    return particles


def visible_objects(
    particles: Particles, options: InputOptions, declared: Mapping[int, bool]
) -> Objects:
    """The visible final-state particles. What goes exactly along the beam is lost in its pipe."""
    columns = particles.columns
    rows = np.flatnonzero((columns["status"] == 1) & ((columns["px"] != 0) | (columns["py"] != 0)))
    coloured = columns["coloured"][rows] if "coloured" in columns else False
    lost = species.is_invisible(columns["pdg_id"][rows], options.invisible, coloured, declared)
    return _labelled(particles, rows[~lost])


def missing_pt(particles: Particles, visible: Objects) -> dict[str, Floats]:
    """What the `visible` particles lack of the incoming px and py, which a crossing angle gives."""
    columns, size = particles.columns, len(particles.counts)
    rows = np.flatnonzero(np.isin(columns["status"], _INCOMING))
    incoming = Objects(particles.event[rows], {k: columns[k][rows] for k in ("px", "py")})
    return {k: incoming.total(k, size) - visible.total(k, size) for k in ("px", "py")}


def hadronic_taus(particles: Particles) -> tuple[Objects, Bools]:
    """What is seen of each tau that decays to hadrons, and whether each row is such a tau."""
    pdg_id, mother = particles.columns["pdg_id"], particles.mother
    rows = np.flatnonzero((np.abs(pdg_id) == 15) & (particles.columns["status"] != 1))
    is_one = np.zeros(len(mother), np.bool_)
    if not len(rows):
        return _labelled(particles, rows), is_one
    decays = TauDecays(particles, mother, rows)
    rows = rows[decays.hadronic]
    is_one[rows] = True
    taus = _labelled(particles, rows)
    visible = dict(zip(COMPONENTS, decays.visible, strict=True))
    return taus.with_columns(**visible, **decays.labels), is_one


def _labelled(particles: Particles, rows: Ints) -> Objects:
    """Some rows, labelled as a detector would."""
    pdg_id, event = particles.columns["pdg_id"][rows], particles.event[rows]
    code = np.abs(pdg_id)
    lepton = np.isin(code, (11, 13, 15))
    labels = {"charge": -np.sign(pdg_id) * lepton, "flavour": code * lepton, "btag": code == 5}
    labels["source"] = rows - particles.starts[event]
    labels["collection"] = np.full(len(rows), Collection.PARTICLES, np.int8)
    p4 = {name: particles.columns[name][rows] for name in COMPONENTS}
    return Objects(event, p4 | labels | {"code": code})


def parton_events(
    particles: Particles, options: InputOptions, declared: Mapping[int, bool], **fields: Any
) -> ak.Array:
    """Events in which each visible particle is one object: a jet, if no lepton or photon.

    The hadrons of a tau's decay make one tau. `fields` are passed on to `make_events`.
    """
    size = len(particles.counts)
    visible = visible_objects(particles, options, declared)
    met = missing_pt(particles, visible)
    taus, is_tau = hadronic_taus(particles)
    if len(taus.event):
        rows = visible.columns["source"] + particles.starts[visible.event]
        visible = visible[~below(is_tau, particles.mother)[rows]]
    code = visible.columns["code"]
    kinds = {"leptons": (code == 11) | (code == 13), "taus": code == 15, "photons": code == 22}
    kinds["jets"] = ~np.any(list(kinds.values()), axis=0)
    found = {kind: visible[chosen] for kind, chosen in kinds.items()}
    found["taus"] = Objects.merged([found["taus"], taus])
    collections = {kind: objects.collection(size) for kind, objects in found.items()}
    return make_events(collections, met, level=Level.PARTON, **fields)

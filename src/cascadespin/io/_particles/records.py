"""Particle records, as generators write them, and the parton-level events that they stand for.

Records are an awkward array with one row an event: the fields of `EVENT_FIELDS`, and
``particles``, a list of records with the fields of `PARTICLE_FIELDS`. Momenta are in GeV.
Mothers count from 0, and -1 is none.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import awkward as ak
import numpy as np
from numpy.typing import ArrayLike

from cascadespin.events import COMPONENTS, Level, flat, make_events, owners
from cascadespin.io._options import InputOptions, OptionsLike, as_options
from cascadespin.io._particles import species
from cascadespin.io._particles.decay_record import Particles, listed_tree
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
    rows = ak.flatten(records["particles"])
    columns = {name: flat(rows[name]) for name in (*COMPONENTS, "pdg_id", "status")}
    columns["mother"] = flat(rows["mother1"])
    columns["coloured"] = (flat(rows["colour1"]) != 0) | (flat(rows["colour2"]) != 0)
    particles = Particles(flat(ak.num(records["particles"])), columns)
    return parton_events(
        particles,
        as_options(options),
        weight=flat(records["weight"]),
        entry=first_entry + np.arange(len(records)),
        truth=listed_tree(particles) if truth else None,
    )


def visible_objects(particles: Particles, invisible: Collection[int]) -> Objects:
    """The visible final-state particles, labelled as a detector would."""
    columns = particles.columns
    rows = np.flatnonzero(columns["status"] == 1)
    coloured = columns["coloured"][rows] if "coloured" in columns else False
    rows = rows[~species.is_invisible(columns["pdg_id"][rows], invisible, coloured)]
    pdg_id = columns["pdg_id"][rows]
    code = np.abs(pdg_id)
    lepton = np.isin(code, (11, 13, 15))
    labels = {"charge": -np.sign(pdg_id) * lepton, "flavour": code * lepton, "btag": code == 5}
    p4 = {name: columns[name][rows] for name in COMPONENTS}
    return Objects(owners(particles.counts)[rows], p4 | labels | {"code": code})


def parton_events(particles: Particles, options: InputOptions, **fields: Any) -> ak.Array:
    """Events in which each visible particle is one object: a jet, if no lepton or photon.

    `fields` are passed on to `make_events`.
    """
    size = len(particles.counts)
    visible = visible_objects(particles, options.invisible)
    code = visible.columns["code"]
    kinds = {"leptons": (code == 11) | (code == 13), "taus": code == 15, "photons": code == 22}
    kinds["jets"] = ~np.any(list(kinds.values()), axis=0)
    return make_events(
        {kind: visible[chosen].collection(size) for kind, chosen in kinds.items()},
        {name: -visible.total(name, size) for name in ("px", "py")},
        level=Level.PARTON,
        **fields,
    )

"""Leptons, photons and jets from the stable particles of a showered event."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import awkward as ak
import numpy as np

from cascadespin.errors import require
from cascadespin.events import COMPONENTS, Bools, Level, flat, make_events, owners
from cascadespin.io._options import InputOptions
from cascadespin.io._particles import species
from cascadespin.io._particles.decay_record import Particles
from cascadespin.io._particles.objects import OVERLAP_RADIUS, Objects
from cascadespin.io._particles.records import hadronic_taus, missing_pt, visible_objects

_PT_MIN = 5.0  # GeV, of a lepton or photon, and of a b hadron that tags a jet
_ETA_MAX = 5.0
_DRESSING_RADIUS = 0.1
_ISOLATION_RADIUS = 0.3
_ISOLATION_MAX = 0.15
_TAG_RADIUS = 0.3


def describe_hadron_level(options: InputOptions) -> dict[str, str]:
    """How each part of an event is defined."""
    return {
        "leptons, photons": f"isolated and dressed, above {_PT_MIN:g} GeV",
        "taus": "the visible part of hadronic decays",
        "jets": f"anti-kT, R = {options.jet_radius:g}, above {options.jet_pt_min:g} GeV, "
        "tagged by b hadrons",
        "met": "minus the visible sum",
    }


def hadron_events(
    particles: Particles, options: InputOptions, wanted: Collection[str], **fields: Any
) -> ak.Array:
    """Hadron-level events. If taus are `wanted`, they are not jets too.

    `fields` are passed on to `make_events`.
    """
    size = len(particles.counts)
    visible = visible_objects(particles, options, {})
    met = missing_pt(particles, visible)
    finite = np.all([np.isfinite(visible.columns[name]) for name in COMPONENTS], axis=0)
    for component in met.values():  # what cannot be clustered must still mark its event
        component[visible.event[~finite]] = np.nan
    with np.errstate(all="ignore"):
        rest = visible[finite & (np.abs(visible.columns["pz"]) < np.sinh(_ETA_MAX) * visible.pt)]
        found = {}
        for kind, codes in (("leptons", (11, 13)), ("taus", (15,)), ("photons", (22,))):
            found[kind], rest = _take_isolated(rest, np.isin(rest.columns["code"], codes))
        radius = OVERLAP_RADIUS if options.overlap_radius is None else options.overlap_radius
        jets = _tagged(_cluster(rest, size, options), particles)
        found["jets"] = jets.away_from(found["leptons"], radius)
        # Taus go through the same isolation as leptons only if the generator left them stable.
        decayed = hadronic_taus(particles)[0]
        mother = particles.mother[decayed.columns["source"] + particles.starts[decayed.event]]
        prompt = ~species.is_hadron(particles.columns["pdg_id"][mother]) | (mother < 0)
        found["taus"] = Objects.merged([found["taus"], decayed[prompt & (decayed.pt > _PT_MIN)]])
        if "taus" in wanted:
            found["jets"] = found["jets"].away_from(found["taus"], OVERLAP_RADIUS)
    collections = {kind: objects.collection(size) for kind, objects in found.items()}
    return make_events(collections, met, level=Level.HADRON, **fields)


def _take_isolated(particles: Objects, eligible: Bools) -> tuple[Objects, Objects]:
    """The isolated ones among `eligible` with their close photons added, and all that is left."""
    pt = particles.pt
    rows = np.flatnonzero(eligible & (pt > _PT_MIN))
    seed, other, distance = particles[rows].pairs(particles)
    near = (distance < _ISOLATION_RADIUS) & (rows[seed] != other)
    seed, other, distance = seed[near], other[near], distance[near]
    code = particles.columns["code"]
    # Of two close photons the harder takes the softer; two close leptons share no photon.
    dressing = (code[other] == 22) & (distance < _DRESSING_RADIUS)
    dressing &= (code[rows[seed]] != 22) | (pt[other] < pt[rows[seed]])
    by_distance = np.flatnonzero(dressing)[np.argsort(distance[dressing], kind="stable")]
    taken = by_distance[np.unique(other[by_distance], return_index=True)[1]]

    seeds = particles[rows]
    sums = {
        name: seeds.columns[name]
        + np.bincount(seed[taken], particles.columns[name][other[taken]], len(rows))
        for name in COMPONENTS
    }
    dressed = seeds.with_columns(**sums)
    activity = np.bincount(seed[~dressing], pt[other[~dressing]], len(rows))
    isolated = activity < _ISOLATION_MAX * dressed.pt
    left = np.ones(len(pt), np.bool_)
    left[rows[isolated]] = left[other[taken[isolated[seed[taken]]]]] = False
    return dressed[isolated], particles[left]


def _cluster(particles: Objects, size: int, options: InputOptions) -> Objects:
    fastjet = require("fastjet", "Making jets from a hadron-level HepMC file")
    fastjet._swig.ClusterSequence.set_fastjet_banner_stream(None)
    if not len(particles.event):
        return particles
    inputs = ak.unflatten(
        ak.zip({name: particles.columns[name] for name in COMPONENTS}),
        np.bincount(particles.event, minlength=size),
    )
    definition = fastjet.JetDefinition(fastjet.antikt_algorithm, options.jet_radius)
    jets = fastjet.ClusterSequence(inputs, definition).inclusive_jets(options.jet_pt_min)
    return Objects(owners(ak.num(jets)), {name: flat(jets[name]) for name in COMPONENTS})


def _tagged(jets: Objects, particles: Particles) -> Objects:
    """`jets` with the tag of those that have a b hadron near their axis."""
    columns = particles.columns
    every = Objects(particles.event, {name: columns[name] for name in COMPONENTS})
    bare_quark = (np.abs(columns["pdg_id"]) == 5) & (columns["status"] == 1)
    bottoms = every[species.has_bottom(columns["pdg_id"]) | bare_quark]
    jet, _, distance = jets.pairs(bottoms[bottoms.pt > _PT_MIN])
    btag = np.bincount(jet[distance < _TAG_RADIUS], minlength=len(jets.event)) > 0
    return jets.with_columns(btag=btag, source=np.full(len(btag), -1))  # the file has no jets

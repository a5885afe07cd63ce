"""The branches of a Delphes tree, as Delphes writes it or skimmed."""

from __future__ import annotations

from typing import Any

from cascadespin.errors import suggest
from cascadespin.io._branches import Branches
from cascadespin.io._decoding.decoder import RecordBranches
from cascadespin.io._options import (
    CollectionNames,
    Cut,
    InputOptions,
    MetBranches,
    MomentumBranches,
    ObjectBranches,
)
from cascadespin.io._schemas.layout import Layout
from cascadespin.io._schemas.naming import Finder

_DIRECTION = ("PT", "Eta", "Phi")


def delphes_layout(_origin: str, branches: Branches, options: InputOptions) -> Layout | None:
    """The layout of a Delphes tree, if any collection has the leaves ``PT`` and ``Eta``."""
    if not any(f"{name}_Eta" in branches for name in branches.prefixes("PT")):
        return None
    finder = Finder(branches, options, ("PT", "MET"))

    def objects(name: str, **more: Any) -> ObjectBranches:
        # coffea has each leaf once more, in lower case.
        leaves: dict[str, Any] = {
            leaf.lower(): branches.latest(f"{name}.{leaf}", f"{name}.{leaf.lower()}")
            for leaf in (*_DIRECTION, "Mass")
        }
        return ObjectBranches(**leaves, **more)

    tables: dict[str, Any] = {"weight": branches.first("Event.Weight")}
    for kind, usual in (("electrons", "Electron"), ("muons", "Muon")):
        if name := finder.find(kind, [usual], (*_DIRECTION, "Charge")):
            tables[kind] = objects(name, charge=f"{name}.Charge")
    if name := finder.find("photons", ["Photon"], _DIRECTION):
        tables["photons"] = objects(name)
    if jets := finder.find("jets", ["Jet"], _DIRECTION):
        tag = branches.first(f"{jets}.{options.tagger or 'BTag'}")
        if options.tagger and not tag:
            tags = [n.removeprefix(f"{jets}_") for n in branches if n.startswith(f"{jets}_BTag")]
            hint = suggest(options.tagger, tags)
            finder.faults["jets"] = f"has no tagger {options.tagger}. {hint}"
        tables["jets"] = objects(jets, btag=tag and Cut(branch=tag, bit=options.btag_bit))
        finder.lacks["bjets"] = f"They are told by {jets}.BTag. Write the file with that leaf."
    if options.collections.taus is not None:
        jets = finder.find("taus", ["Jet"], (*_DIRECTION, "TauTag", "Charge"))
    if absent := [
        f"{jets}.{k}" for k in ("TauTag", "Charge") if jets and f"{jets}.{k}" not in branches
    ]:
        finder.lacks["taus"] = f"They need {' and '.join(absent)}. Write the file with that."
    elif jets:
        tagged = Cut(branch=f"{jets}.TauTag", bit=options.tau_bit)
        tables["taus"] = objects(jets, charge=f"{jets}.Charge", cuts=[tagged])
    if name := finder.find("met", ["MissingET"], ("MET", "Phi")):
        tables["met"] = MetBranches(
            pt=branches.latest(f"{name}.MET", f"{name}.pt"),
            phi=branches.latest(f"{name}.Phi", f"{name}.phi"),
        )

    if not any(tables.values()) and options.collections == CollectionNames():
        finder.faults.clear()  # only the names of some leaves were like Delphes's

    facts: dict[str, Any] = {
        "record": delphes_record(finder),
        "is_data": False,
        "assumptions": _name_weights(branches, options),
    }
    facts["constituents"] = _constituents(finder) if "taus" in tables else []
    radius = options.overlap_radius
    return finder.layout("Delphes", tables, "btag_bit", "tau_bit", overlap_radius=radius, **facts)


def delphes_record(finder: Finder) -> RecordBranches | None:
    """The branches of ``Particle``, if they are there."""
    branches, leaves = finder.branches, ("Px", "Py", "Pz", "PID", "M1")
    name = finder.find("truth", ["Particle", "GenParticle"], leaves)
    if not (name and branches.first(f"{name}.E", f"{name}.Mass")):
        return None
    px, py, pz, pdg_id, mother = (f"{name}.{leaf}" for leaf in leaves)
    energy = branches.first(f"{name}.E")  # which coffea hides
    mass = None if energy else f"{name}.Mass"
    momenta = ObjectBranches(px=px, py=py, pz=pz, energy=energy, mass=mass, pdg_id=pdg_id)
    return RecordBranches(momenta, mother, branches.first(f"{name}.Status"))


def _constituents(finder: Finder) -> list[MomentumBranches]:
    """The tracks and, if the file has them too, the particle-flow photons."""

    def found(name: str, size: str) -> list[MomentumBranches]:
        table = MomentumBranches(pt=f"{name}.{size}", eta=f"{name}.Eta", phi=f"{name}.Phi")
        return [table] if all(leaf in finder.branches for leaf in table.names()) else []

    if (chosen := finder.options.collections.tracks) is None:
        tracks = found("EFlowTrack", "PT") or found("Track", "PT")
    elif not (tracks := found(chosen, "PT")) and chosen:
        finder.faults["taus"] = f"has no collection {chosen}. {finder.remedy('tracks')}"
    return tracks and tracks + found("EFlowPhoton", "ET")


def _name_weights(branches: Branches, options: InputOptions) -> list[str]:
    """Let Les Houches weights be asked for by their ids. Returns what is assumed of the rest."""
    for name in ("WeightLHEF", "Weight", "Rwgt"):
        if f"{name}.ID" in branches and f"{name}.Weight" in branches:
            for place, number in enumerate(branches.peek(f"{name}.ID", 1)):
                for alias in (f"weights.{number}", str(number)):
                    branches.aliases.setdefault(alias, f"{name}.Weight[{place}]")
    if "Weight.Weight" not in branches:
        return []
    branches.aliases["weights"] = "Weight.Weight"
    count = len(branches.peek("Weight.Weight", 1))
    if count < 2 or options.amendments.weight or "Weight.ID" in branches:
        return []
    return [
        (
            f"Event.Weight, the first of {count} weights, is taken as the nominal one. Delphes "
            "stores no names, and HepMC 2 sorts weights by name. Choose another with "
            'input.weight = "Weight.Weight[N]".'
        )
    ]

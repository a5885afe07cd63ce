"""The branches of CMS NanoAOD, of any version."""

from __future__ import annotations

from functools import partial
from typing import Any

from cascadespin.events import Level
from cascadespin.io._branches import Branches
from cascadespin.io._decoding.decoder import RecordBranches
from cascadespin.io._decoding.taus import decay_branches
from cascadespin.io._options import Cut, InputOptions, MetBranches, ObjectBranches
from cascadespin.io._particles.objects import OVERLAP_RADIUS
from cascadespin.io._schemas.btags import btag_cut, campaign_of
from cascadespin.io._schemas.identification import identification
from cascadespin.io._schemas.layout import Layout
from cascadespin.io._schemas.naming import Finder, covariance

_DIRECTION = ("pt", "eta", "phi")
_USUAL = {
    "electrons": "Electron",
    "muons": "Muon",
    "taus": "Tau",
    "photons": "Photon",
    "jets": "Jet",
}
_SIMULATED = ("genWeight", "Generator_weight", "GenPart_pdgId", "Pileup_nTrueInt")
# Stable, and from the hard process (bit 0) or from one of its taus (bit 5).
_PROMPT_LEPTON = Cut(
    expression="(abs(GenPart_pdgId) == 11 or abs(GenPart_pdgId) == 13) and GenPart_status == 1 "
    "and (GenPart_statusFlags & 33) > 0"
)
_SINCE_RUN_3 = ("Jet_btagPNetB", "Jet_btagUParTAK4B", "Rho_fixedGridRhoFastjetAll", "PFMET_pt")


def nanoaod_layout(_origin: str, branches: Branches, options: InputOptions) -> Layout | None:
    """The layout of a NanoAOD tree, if any collection has the name and leaves of its objects."""
    names = [getattr(options.collections, kind) or usual for kind, usual in _USUAL.items()]
    if not any(f"{name}_pt" in branches and f"{name}_eta" in branches for name in names):
        return None
    finder = Finder(branches, options, ("pt",))
    assumptions: list[str] = []
    puppi = _has_puppi_jets(branches, options)

    objects = partial(_objects, branches)
    tables: dict[str, Any] = {"weight": branches.first("genWeight", "Generator_weight")}
    for kind, usual in _USUAL.items():
        charged = kind in ("electrons", "muons", "taus")
        if name := finder.find(kind, [usual], (*_DIRECTION, "charge") if charged else _DIRECTION):
            cuts = []
            if options.identification:
                cuts = identification(branches, kind, name, assumptions, puppi=puppi)
            tables[kind] = objects(
                name,
                charge=f"{name}_charge" if charged else None,
                btag=btag_cut(branches, name, options, assumptions) if kind == "jets" else None,
                cuts=cuts,
                **(decay_branches(branches, f"{name}_") if kind == "taus" else {}),
            )
    usual_met = ("PuppiMET", "MET", "PFMET") if puppi else ("MET", "PFMET", "PuppiMET")
    if name := finder.find("met", usual_met, ("pt", "phi")):
        if puppi != name.startswith("Puppi") and not options.collections.met:
            assumptions.append(
                f"The missing pT is {name}, although the jets seem{'' if puppi else ' not'} to be "
                "PUPPI jets. Confirm it with input.collections.met."
            )
        errors = covariance(branches, name, assumptions)
        tables["met"] = MetBranches(pt=f"{name}_pt", phi=f"{name}_phi", **errors)

    if "jets" in tables and not tables["jets"].btag:
        finder.lacks["bjets"] = "No known b tagger is there. Name its branch with input.tagger."

    # NanoAOD lists each lepton as a jet too. Unidentified leptons would also remove real jets.
    identified = any(tables[kind].cuts for kind in ("electrons", "muons") if kind in tables)
    radius = OVERLAP_RADIUS if identified else 0.0
    radius = radius if options.overlap_radius is None else options.overlap_radius
    facts = {
        "record": nanoaod_record(finder),
        "is_data": _is_data(branches),
        "assumptions": assumptions,
    }
    settings = ("identification", "working_point", "campaign")
    return finder.layout("NanoAOD", tables, *settings, overlap_radius=radius, **facts)


def nanogen_layout(_origin: str, branches: Branches, options: InputOptions) -> Layout | None:
    """The layout of NanoGEN, which has NanoAOD's generator branches and no detector's."""
    if "GenPart_pdgId" not in branches:
        return None
    finder, objects = Finder(branches, options, ("pt",)), partial(_objects, branches)
    tables: dict[str, Any] = {"weight": branches.first("genWeight", "Generator_weight")}
    if "GenDressedLepton_pt" in branches:
        tables["leptons"] = objects("GenDressedLepton", pdg_id="GenDressedLepton_pdgId")
    elif all(name in branches for name in ("GenPart_pt", *_PROMPT_LEPTON.names())):
        tables["leptons"] = objects("GenPart", pdg_id="GenPart_pdgId", cuts=[_PROMPT_LEPTON])
    if "GenVisTau_pt" in branches:
        mode = branches.first("GenVisTau_status")
        tables["taus"] = objects("GenVisTau", charge="GenVisTau_charge", decay_mode=mode)
    if "GenIsolatedPhoton_pt" in branches:
        tables["photons"] = objects("GenIsolatedPhoton")
    if name := finder.find("jets", ["GenJet"], _DIRECTION):
        flavour = branches.first(f"{name}_hadronFlavour")
        tables["jets"] = objects(name, btag=flavour and Cut(branch=flavour, min=5, max=5))
    if name := finder.find("met", ["GenMET"], ("pt", "phi")):
        tables["met"] = MetBranches(pt=f"{name}_pt", phi=f"{name}_phi")
    usual = {"leptons": "GenDressedLepton", "taus": "GenVisTau", "photons": "GenIsolatedPhoton"}
    finder.lacks |= {kind: f"Write the file with {name}." for kind, name in usual.items()}
    radius = OVERLAP_RADIUS if options.overlap_radius is None else options.overlap_radius
    facts = {"record": nanoaod_record(finder), "level": Level.HADRON, "is_data": False}
    return finder.layout("NanoGEN", tables, overlap_radius=radius, **facts)


def nanoaod_record(finder: Finder) -> RecordBranches | None:
    """The branches of ``GenPart``, if they are there."""
    if not (name := finder.find("truth", ["GenPart"], (*_DIRECTION, "pdgId", "genPartIdxMother"))):
        return None
    momenta = _objects(finder.branches, name, pdg_id=f"{name}_pdgId")
    status = finder.branches.first(f"{name}_status")
    return RecordBranches(momenta, f"{name}_genPartIdxMother", status)


def _objects(branches: Branches, name: str, **more: Any) -> ObjectBranches:
    leaves = _DIRECTION if name == "Photon" else (*_DIRECTION, "mass")  # a photon's is rounding
    found: dict[str, Any] = {leaf: branches.first(f"{name}_{leaf}") for leaf in leaves}
    return ObjectBranches(**found, **more)


def _has_puppi_jets(branches: Branches, options: InputOptions) -> bool:
    """Those of Run 3 and of version 15 are. Other jets have the pile-up ID ``puId``."""
    if (name := options.collections.jets or "Jet") != "Jet":
        return "puppi" in name.lower()
    is_run_3 = (campaign_of(branches.origin, options) or "") >= "2022"
    return is_run_3 or (bool(branches.first(*_SINCE_RUN_3)) and "Jet_puId" not in branches)


def _is_data(branches: Branches) -> bool | None:
    """A skim of simulation may have lost its generator branches, but its run number stays 1."""
    if branches.first(*_SIMULATED):
        return False
    return True if "run" in branches and (branches.peek("run", 100) > 1).any() else None

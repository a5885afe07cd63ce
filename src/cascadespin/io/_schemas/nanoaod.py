"""The branches of CMS NanoAOD, of any version."""

from __future__ import annotations

from typing import Any

from cascadespin.io._branches import Branches
from cascadespin.io._options import InputOptions, MetBranches, ObjectBranches
from cascadespin.io._particles.objects import OVERLAP_RADIUS
from cascadespin.io._schemas.btags import btag_cut, campaign_of
from cascadespin.io._schemas.identification import identification
from cascadespin.io._schemas.layout import Layout, RecordBranches
from cascadespin.io._schemas.naming import Finder
from cascadespin.io._schemas.taus import decay_branches

_DIRECTION = ("pt", "eta", "phi")
_USUAL = {
    "electrons": "Electron",
    "muons": "Muon",
    "taus": "Tau",
    "photons": "Photon",
    "jets": "Jet",
}
_SIMULATED = ("genWeight", "Generator_weight", "GenPart_pdgId", "Pileup_nTrueInt")
_SINCE_RUN_3 = ("Jet_btagPNetB", "Jet_btagUParTAK4B", "Rho_fixedGridRhoFastjetAll", "PFMET_pt")


def nanoaod_layout(_origin: str, branches: Branches, options: InputOptions) -> Layout | None:
    """The layout of a NanoAOD tree, if any collection has the name and leaves of its objects."""
    names = [getattr(options.collections, kind) or usual for kind, usual in _USUAL.items()]
    if not any(f"{name}_pt" in branches and f"{name}_eta" in branches for name in names):
        return None
    finder = Finder(branches, options, ("pt",))
    assumptions: list[str] = []
    puppi = _has_puppi_jets(branches, options)

    def objects(name: str, **more: Any) -> ObjectBranches:
        leaves: dict[str, Any] = {
            leaf: branches.first(f"{name}_{leaf}") for leaf in (*_DIRECTION, "mass")
        }
        if name == "Photon":  # some versions store their rounding errors as a mass
            del leaves["mass"]
        return ObjectBranches(**leaves, **more)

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
        covariance = {f"cov_{axes.lower()}": f"{name}_cov{axes}" for axes in ("XX", "XY", "YY")}
        if not all(branch in branches for branch in covariance.values()):
            covariance = {}
        tables["met"] = MetBranches(pt=f"{name}_pt", phi=f"{name}_phi", **covariance)

    record = None
    if name := finder.find("truth", ["GenPart"], (*_DIRECTION, "pdgId", "genPartIdxMother")):
        momenta = objects(name, pdg_id=f"{name}_pdgId")
        record = RecordBranches(
            momenta, f"{name}_genPartIdxMother", branches.first(f"{name}_status")
        )

    # NanoAOD lists each lepton as a jet too. Unidentified leptons would also remove real jets.
    identified = any(tables[kind].cuts for kind in ("electrons", "muons") if kind in tables)
    radius = OVERLAP_RADIUS if identified else 0.0
    radius = radius if options.overlap_radius is None else options.overlap_radius
    facts = {"record": record, "is_data": _is_data(branches), "assumptions": assumptions}
    settings = ("identification", "working_point", "campaign")
    return finder.layout("NanoAOD", tables, *settings, overlap_radius=radius, **facts)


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

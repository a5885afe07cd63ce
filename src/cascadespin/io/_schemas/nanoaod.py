"""The branches of CMS NanoAOD, of any version, with a default identification of its objects."""

from __future__ import annotations

from typing import Any

from cascadespin.errors import InputError, suggest
from cascadespin.io._options import (
    BranchMap,
    Cut,
    CutOrElse,
    InputOptions,
    MetBranches,
    ObjectBranches,
)
from cascadespin.io._particles.objects import OVERLAP_RADIUS
from cascadespin.io._schemas.columns import Branches
from cascadespin.io._schemas.layout import Layout, RecordBranches
from cascadespin.io._schemas.naming import Finder

_DIRECTION = ("pt", "eta", "phi")
_USUAL = {
    "electrons": "Electron",
    "muons": "Muon",
    "taus": "Tau",
    "photons": "Photon",
    "jets": "Jet",
}

# Newest first, with the loose, medium and tight thresholds of one campaign. Others differ a little.
_TAGGERS = {
    "btagUParTAK4B": (0.0246, 0.1272, 0.4648),  # 2024
    "btagPNetB": (0.047, 0.245, 0.6734),  # 2022, before EE
    "btagDeepFlavB": (0.049, 0.2783, 0.71),  # 2018, Ultra Legacy
    "btagDeepB": (0.1208, 0.4168, 0.7665),  # 2018, Ultra Legacy
    "btagCSVV2": (0.5426, 0.8484, 0.9535),  # 2016
}

# Each entry is one requirement, made on the first of its leaves that the file has.
_IDENTIFICATION: dict[str, list[dict[str, dict[str, Any]]]] = {
    "electrons": [{"cutBased": {"min": 3}}],
    "muons": [{"mediumId": {}, "tightId": {}}, {"pfRelIso04_all": {"max": 0.25}}],
    "taus": [
        {
            "idDeepTau2018v2p5VSjet": {"min": 5},
            "idDeepTau2017v2p1VSjet": {"min": 16},  # a bit mask before the 2018 training came
            "idMVAoldDM": {"min": 4},
        }
    ],
    "photons": [{"cutBased": {"min": 2}, "cutBasedBitmap": {"min": 2}}, {"electronVeto": {}}],
    "jets": [{"jetId": {"min": 2}}],
}


def btag_cut(origin: str, branches: Branches, jets: str, options: InputOptions) -> Cut | None:
    """The b tag of the collection `jets`: the chosen tagger, or else the newest."""
    present = [tagger for tagger in _TAGGERS if f"{jets}_{tagger}" in branches]
    tagger = options.tagger or next(iter(present), None)
    if tagger is None:
        return None
    tagger = tagger.removeprefix(f"{jets}_").removeprefix("Jet_")
    if f"{jets}_{tagger}" not in branches:
        known = [
            name.removeprefix(f"{jets}_") for name in branches if name.startswith(f"{jets}_btag")
        ]
        raise InputError(f"{origin}: the jets have no tagger {tagger}. {suggest(tagger, known)}")
    branch, threshold = f"{jets}_{tagger}", _threshold(origin, tagger, options)
    if options.tagger or "btagCSVV2" not in present[1:]:
        return Cut(branch=branch, min=threshold)
    # The Open Data of 2015 has the later taggers, with a negative number in place of each score.
    oldest = Cut(branch=f"{jets}_btagCSVV2", min=_threshold(origin, "btagCSVV2", options))
    return CutOrElse(branch=branch, min=threshold, otherwise=(Cut(branch=branch, max=-1), oldest))


def _threshold(origin: str, tagger: str, options: InputOptions) -> float:
    point = options.working_point
    if not isinstance(point, str):
        return point
    if tagger not in _TAGGERS:
        raise InputError(
            f"{origin}: no {point} working point is known for {tagger}. "
            "Give the threshold as a number in input.working_point."
        )
    return _TAGGERS[tagger][("loose", "medium", "tight").index(point)]


def nanoaod_layout(origin: str, branches: Branches, options: InputOptions) -> Layout | None:
    """The layout of a NanoAOD tree, if any collection has the name and leaves of its objects."""
    names = [getattr(options.collections, kind) or usual for kind, usual in _USUAL.items()]
    if not any(f"{name}_pt" in branches and f"{name}_eta" in branches for name in names):
        return None
    finder = Finder(branches, options, ("pt",))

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
            tables[kind] = objects(
                name,
                charge=f"{name}_charge" if charged else None,
                btag=btag_cut(origin, branches, name, options) if kind == "jets" else None,
                cuts=_identification(branches, kind, name) if options.identification else (),
            )
    usual_met = sorted(("MET", "PuppiMET", "PFMET"), key=lambda n: f"{n}_covXX" not in branches)
    if name := finder.find("met", usual_met, ("pt", "phi")):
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
    return Layout(
        origin,
        "NanoAOD",
        BranchMap(**tables),
        record,
        faults=finder.faults,
        remedy=finder.remedy(),
        overlap_radius=radius if options.overlap_radius is None else options.overlap_radius,
        taus_are_jets=True,
    )


def _identification(branches: Branches, kind: str, name: str) -> list[Cut]:
    cuts = []
    for choices in _IDENTIFICATION[kind]:
        present = [leaf for leaf in choices if f"{name}_{leaf}" in branches]
        cuts += [Cut(branch=f"{name}_{leaf}", **choices[leaf]) for leaf in present[:1]]
    # The Open Data of 2015 never sets the muons' IDs. That shows in each global particle-flow muon,
    # which is loose by definition, so that no other event need be looked at.
    signs = (
        Cut(branch=f"{name}_looseId", max=0),
        Cut(branch=f"{name}_isPFcand"),
        Cut(branch=f"{name}_isGlobal"),
    )
    if kind == "muons" and all(sign.branch in branches for sign in signs):
        return [
            CutOrElse(branch=cut.branch, otherwise=signs) if cut.branch.endswith("Id") else cut
            for cut in cuts
        ]
    return cuts

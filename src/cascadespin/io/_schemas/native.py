"""Tables in this package's own terms: particle records, and collections named by their kind."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import awkward as ak
import numpy as np

from cascadespin.errors import InputError
from cascadespin.events import Level
from cascadespin.io._options import KINDS, BranchMap, Cut, InputOptions, MetBranches, ObjectBranches
from cascadespin.io._particles.decay_record import listed_tree
from cascadespin.io._particles.records import parton_events
from cascadespin.io._schemas.columns import Branches
from cascadespin.io._schemas.layout import Columns, Layout, RecordBranches
from cascadespin.io._schemas.nanoaod import btag_cut
from cascadespin.io._schemas.ntuple import user_layout
from cascadespin.io._source import Request

# The fields of Delphes come first: coffea adds a `pt` to its missing pT that is not the missing pT.
_MOMENTA = (
    {"pt": "PT", "eta": "Eta", "phi": "Phi"},
    {"px": "px", "py": "py", "pz": "pz"},
    {"pt": "pt", "eta": "eta", "phi": "phi"},
    {"px": "x", "py": "y", "pz": "z"},
    {"pt": "rho", "eta": "eta", "phi": "phi"},
)
_MET = (
    {"pt": "MET", "phi": "Phi"},
    {"px": "px", "py": "py"},
    {"pt": "pt", "phi": "phi"},
    {"px": "x", "py": "y"},
    {"pt": "rho", "phi": "phi"},
)
_LABELS = {
    "mass": ("Mass", "mass", "M", "m", "tau"),
    "energy": ("E", "energy", "e", "t"),
    "charge": ("Charge", "charge"),
}


@dataclass(frozen=True)
class _GeneratorLayout(Layout):
    """A table of particle records, whose objects are the final-state particles."""

    options: InputOptions = field(default_factory=InputOptions)

    def names(self, request: Request) -> list[str]:  # noqa: ARG002
        """The branches to read."""
        assert self.record is not None
        return [*self.record.names(), *self.branches.names()]

    def events(self, columns: Columns, first_entry: int, request: Request) -> ak.Array:
        """Parton-level events."""
        assert self.record is not None
        with np.errstate(all="ignore"):
            particles = self._particles(self.record, columns)
        return parton_events(
            particles,
            self.options,
            weight=self._weight(columns),
            entry=first_entry + np.arange(len(particles.counts)),
            truth=listed_tree(particles) if request.truth else None,
        )


def generator_layout(origin: str, branches: Branches, options: InputOptions) -> Layout | None:
    """The layout of particle records, as the generator writes them, if that is what these are."""
    for name in ("Particle", "particles"):
        record = RecordBranches(
            _listed_momenta(name),
            f"{name}_mother1",
            f"{name}_status",
            (f"{name}_colour1", f"{name}_colour2"),
        )
        if all(branch in branches for branch in record.names()):
            return _GeneratorLayout(
                origin,
                "particle records",
                BranchMap(weight=branches.first("weight")),
                record,
                Level.PARTON,
                options=options,
            )
    return None


def collections_layout(origin: str, branches: Branches, options: InputOptions) -> Layout | None:
    """The layout of collections called ``leptons``, ``jets`` and so on, if there are any."""
    kinds = [kind for kind in KINDS if _fields(branches, kind, _MOMENTA)]
    if not kinds:
        return None
    for kind in (*KINDS, "met"):
        named = any(branches.stored(name).startswith(f"{kind}.") for name in branches)
        if named and not _fields(branches, kind, _MET if kind == "met" else _MOMENTA):
            raise InputError(
                f"{origin}: {kind} has no momenta. Give it pt, eta and phi, or px, py and pz."
            )
    tables: dict[str, Any] = {kind: _objects(origin, branches, kind, options) for kind in kinds}
    if met := _fields(branches, "met", _MET):
        spellings = [{f"cov_{a}": f"cov_{a}" for a in ("xx", "xy", "yy")}]
        spellings += [{f"cov_{a}": f"cov{a.upper()}" for a in ("xx", "xy", "yy")}]
        tables["met"] = MetBranches(**met, **_fields(branches, "met", tuple(spellings)))
    record = RecordBranches(_listed_momenta("truth"), "truth_mother")
    saved = all(name in branches for name in ("entry", "level", "met_cov_xx"))
    if saved:  # by this package, and so in GeV and already clean
        options = InputOptions()
    return user_layout(
        origin,
        "collections",
        BranchMap(**tables, weight=branches.first("weight")),
        options,
        record=record if all(name in branches for name in record.names()) else None,
        stored={name: name for name in ("entry", "level") if saved},
        remedy="Add a collection of that name.",
    )


def _listed_momenta(name: str) -> ObjectBranches:
    px, py, pz, energy, pdg_id = (f"{name}_{leaf}" for leaf in ("px", "py", "pz", "E", "pdg_id"))
    return ObjectBranches(px=px, py=py, pz=pz, energy=energy, pdg_id=pdg_id)


def _fields(branches: Branches, kind: str, spellings: tuple[dict[str, str], ...]) -> dict[str, Any]:
    """The branches of the first spelling that `kind` has in full."""
    for spelling in spellings:
        if all(f"{kind}.{leaf}" in branches for leaf in spelling.values()):
            return {key: f"{kind}.{leaf}" for key, leaf in spelling.items()}
    return {}


def _objects(origin: str, branches: Branches, kind: str, options: InputOptions) -> ObjectBranches:
    def first(*leaves: str) -> str | None:
        return branches.first(*(f"{kind}.{leaf}" for leaf in leaves))

    fields = _fields(branches, kind, _MOMENTA)
    fields |= {key: first(*leaves) for key, leaves in _LABELS.items()}
    if fields["mass"] or first("PT"):  # a stored float32 energy would spoil the mass
        fields["energy"] = None
    if kind in ("jets", "bjets", "photons"):
        fields["charge"] = None
    else:
        signed = first("pdg_id", "pdgId")
        fields["pdg_id"] = signed or first("flavour")
        if not (signed or fields["charge"]) or (kind == "leptons" and not fields["pdg_id"]):
            raise InputError(
                f"{origin}: {kind} lack their charge or flavour. Give electrons and muons apart, "
                "each with a field charge, or add a field pdg_id."
            )
    if kind == "jets":
        if tag := first("btag"):
            fields["btag"] = tag
        elif tag := first("BTag"):
            fields["btag"] = Cut(branch=tag, bit=options.btag_bit)
        else:
            fields["btag"] = btag_cut(origin, branches, kind, options)
    return ObjectBranches(**fields)

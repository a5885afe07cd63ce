"""Tables in this package's own terms: particle records, and collections named by their kind."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import awkward as ak
import numpy as np

from cascadespin._tables import validate
from cascadespin.errors import InputError
from cascadespin.events import Level
from cascadespin.io._branches import Branches
from cascadespin.io._decoding.decoder import Columns, RecordBranches
from cascadespin.io._decoding.taus import decay_branches
from cascadespin.io._options import (
    KINDS,
    BranchMap,
    Cut,
    InputOptions,
    MetBranches,
    MomentumBranches,
    ObjectBranches,
)
from cascadespin.io._particles.decay_record import listed_tree
from cascadespin.io._particles.records import parton_events
from cascadespin.io._schemas.btags import btag_cut
from cascadespin.io._schemas.layout import Layout
from cascadespin.io._schemas.naming import covariance
from cascadespin.io._schemas.ntuple import user_layout
from cascadespin.io._source import Request

Systems = tuple[list[dict[str, tuple[str, ...]]], ...]

# The spellings of each coordinate, in each system. The `rho` of coffea's Delphes MissingET is not
# the missing pT, so a `rho` counts only where there is nothing else.
_PT, _PHI, _ETA = ("PT", "pt"), ("Phi", "phi"), ("Eta", "eta")
_X, _Y, _Z = ("px", "x"), ("py", "y"), ("pz", "z")
_MOMENTA: Systems = (
    [{"pt": _PT, "eta": _ETA, "phi": _PHI}, {"px": ("px",), "py": ("py",), "pz": ("pz",)}],
    [{"px": _X, "py": _Y, "pz": _Z}, {"pt": ("rho",), "eta": _ETA, "phi": _PHI}],
)
_MET: Systems = (
    [{"pt": ("MET", *_PT), "phi": _PHI}, {"px": ("px",), "py": ("py",)}],
    [{"px": _X, "py": _Y}, {"pt": ("rho",), "phi": _PHI}],
)


@dataclass(frozen=True)
class _GeneratorLayout(Layout):
    """A table of particle records, whose objects are the final-state particles."""

    options: InputOptions = field(default_factory=InputOptions)

    def names(self, request: Request) -> list[str]:
        """The branches to read."""
        assert self.record is not None
        return [*self.record.names(), *self.branches.names(), *request.extra]

    def events(self, columns: Columns, first_entry: int, request: Request) -> ak.Array:
        """Parton-level events."""
        assert self.record is not None
        with np.errstate(all="ignore"):
            particles = self.decoder.particles(self.record, columns)
        return parton_events(
            particles,
            self.options,
            {},
            weight=self._weight(columns),
            entry=first_entry + np.arange(len(particles.counts)),
            truth=listed_tree(particles) if request.truth else None,
            extra=self._extra(columns, request),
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
                is_data=False,
                settings=["invisible"],
                options=options,
            )
    return None


def collections_layout(origin: str, branches: Branches, options: InputOptions) -> Layout | None:
    """The layout of collections called ``leptons``, ``jets`` and so on, if there are any."""
    kinds = [kind for kind in KINDS if _fields(branches, kind, _MOMENTA)]
    if not kinds:
        return None
    for kind in (*KINDS, "met"):
        named = any(name.startswith(f"{kind}.") for name in branches.names)
        if named and not _fields(branches, kind, _MET if kind == "met" else _MOMENTA):
            raise InputError(
                f"{origin}: {kind} has no momenta. Give it pt, eta and phi, or px, py and pz."
            )
    saved = all(name in branches for name in ("entry", "level", "met_cov_xx"))
    if saved:  # by this package, and so in GeV and already clean
        options = InputOptions()
    assumptions: list[str] = []
    tables: dict[str, Any] = {
        kind: _objects(branches, kind, options, assumptions) for kind in kinds
    }
    if met := _fields(branches, "met", _MET):
        tables["met"] = MetBranches(**met, **covariance(branches, "met"))
    momenta = _listed_momenta("truth").model_copy(update=_decay(branches, "truth"))
    record = RecordBranches(momenta, "truth_mother", saved=saved)
    has_record = all(name in branches for name in record.names())
    kept = [name.removeprefix("extra.") for name in branches.names if name.startswith("extra.")]
    branches.aliases |= {name: f"extra.{name}" for name in kept}
    pointing = [k for k in kinds if f"{k}.source" in branches and f"{k}.collection" in branches]
    origins = [f"{kind}.{label}" for kind in pointing for label in ("source", "collection")]
    return user_layout(
        origin,
        "collections",
        validate(BranchMap, {**tables, "weight": branches.first("weight")}, origin),
        options,
        []
        if "jets_btag" in branches and not options.tagger
        else ["tagger", "working_point", "campaign", "btag_bit"],
        record=record if has_record else None,
        stored={name: name for name in ("entry", "level", *origins) if saved},
        kept=kept,
        is_data=False if has_record else None,
        assumptions=assumptions,
        remedy="Add a collection of that name.",
    )


def _listed_momenta(name: str) -> ObjectBranches:
    px, py, pz, energy, pdg_id = (f"{name}_{leaf}" for leaf in ("px", "py", "pz", "E", "pdg_id"))
    return ObjectBranches(px=px, py=py, pz=pz, energy=energy, pdg_id=pdg_id)


def _decay(branches: Branches, kind: str) -> dict[str, Any]:
    """The branches of a tau's decay mode and charged part, as far as there are any."""
    found = decay_branches(branches, f"{kind}.")
    if momentum := _momentum(branches, f"{kind}.charged"):
        found["charged"] = MomentumBranches(**momentum)
    return found


def _momentum(branches: Branches, kind: str) -> dict[str, Any]:
    """The branches of the momenta of `kind`, or none."""

    def first(*leaves: str) -> str | None:
        return branches.latest(*(f"{kind}.{leaf}" for leaf in leaves))

    if fields := _fields(branches, kind, _MOMENTA):
        fields["mass"] = (
            first("Mass", "mass", "M", "m")
            or first("tau")
            or branches.spelt_like(f"{_bare(kind)}mass")
        )
        if not (fields["mass"] or first("PT")):  # a stored float32 energy would spoil the mass
            fields["energy"] = first("E", "energy", "e", "t") or branches.spelt_like(
                f"{_bare(kind)}energy"
            )
    return fields


def _bare(kind: str) -> str:
    return kind.replace(".", "")


def _fields(branches: Branches, kind: str, systems: Systems) -> dict[str, Any]:
    """The branches of a system of coordinates that `kind` has in full: of two, the later one."""
    for group in systems:
        found: list[dict[str, Any]] = [
            {key: branches.latest(*(f"{kind}.{n}" for n in names)) for key, names in system.items()}
            for system in group
        ]
        if whole := [fields for fields in found if all(fields.values())]:
            return max(whole, key=lambda fields: max(map(branches.place, fields.values())))
    return {}


def _objects(
    branches: Branches, kind: str, options: InputOptions, assumptions: list[str]
) -> ObjectBranches:
    def first(*leaves: str) -> str | None:
        return branches.latest(*(f"{kind}.{leaf}" for leaf in leaves))

    fields = _momentum(branches, kind) | (_decay(branches, kind) if kind == "taus" else {})
    if kind not in ("jets", "bjets", "photons"):
        fields["charge"] = first("Charge", "charge") or branches.spelt_like(f"{kind}(charge|q)")
        signed = first("pdg_id", "pdgId") or branches.spelt_like(f"{kind}(pdgid|pid)")
        fields["pdg_id"] = signed or (fields["charge"] and branches.spelt_like(f"{kind}flavou?r"))
        if kind == "taus" and not (signed or fields["charge"]):
            raise InputError(f"{branches.origin}: taus lack their charge. Add a field charge.")
    if kind == "jets":
        if tag := not options.tagger and first("btag"):
            fields["btag"] = tag
        elif not options.tagger and _fields(branches, "bjets", _MOMENTA):
            fields["btag"] = None  # the user's b jets are the tagged ones
        elif "jets.BTag" in branches:
            tag = f"jets.{options.tagger or 'BTag'}"
            fields["btag"] = Cut(branch=tag, bit=options.btag_bit)
        else:
            fields["btag"] = btag_cut(branches, kind, options, assumptions)
            fields["btag"] = fields["btag"] or branches.spelt_like("jets(is)?btag(ged)?")
    return ObjectBranches(**fields)

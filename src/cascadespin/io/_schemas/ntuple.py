"""Flat ntuples, which are read through a branch map."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from cascadespin.events import Level
from cascadespin.io._branches import Branches
from cascadespin.io._decoding.decoder import RecordBranches
from cascadespin.io._options import BranchMap, InputOptions, ObjectBranches
from cascadespin.io._schemas.delphes import delphes_record
from cascadespin.io._schemas.layout import Layout
from cascadespin.io._schemas.naming import Finder
from cascadespin.io._schemas.nanoaod import nanoaod_record

_EVENTS_JUDGED = 10_000
_GENERATOR_WEIGHT = re.compile(
    r"(mc|gen(erator)?)_?(event)?_?weights?(\[0\])?|weight_mc", re.IGNORECASE
)


def user_layout(
    origin: str,
    name: str,
    branch_map: BranchMap,
    options: InputOptions,
    settings: list[str],
    **more: Any,
) -> Layout:
    """A layout whose unit and level only the user knows."""
    return Layout(
        origin,
        name,
        branch_map,
        level=Level[options.level.upper()],
        scale=1e-3 if options.units == "MeV" else 1.0,
        overlap_radius=options.overlap_radius or 0.0,
        padded=True,
        settings={"level", "units", "overlap_radius", *settings},
        **more,
    )


def ntuple_layout(origin: str, branches: Branches, options: InputOptions) -> Layout | None:
    """The layout that ``input.branches`` gives, if the table has any of its momenta.

    Other tables are left to the other schemas, so that one run can read an ntuple as data and
    Delphes files as templates.
    """
    given = options.branches
    if not (given and any((t.pt or t.px or "") in branches for _, t in given.objects())):
        return None
    facts: dict[str, Any] = {"assumptions": list(_remarks(given))}
    if note := unfilled_weight(branches, given.weight):
        given = given.model_copy(update={"weight": None})
        facts = {"assumptions": [*facts["assumptions"], note], "is_data": True}
    require_branches(branches, given)
    finder = Finder(branches, options, ("pt", "PT"))
    record = mapped_record(branches, given) or nanoaod_record(finder) or delphes_record(finder)
    settings = ["branches", "collections"] if record and options.collections.truth else ["branches"]
    facts |= {"record": record, "faults": {} if record else finder.faults}
    lacks = dict.fromkeys(("electrons", "muons"), "Map them, or give the leptons a pdg_id.")
    return user_layout(origin, "flat ntuple", given, options, settings, lacks=lacks, **facts)


def unfilled_weight(branches: Branches, weight: str | None) -> str | None:
    """A note if the simulation's `weight` is absent or left at 0 here, as in collision data."""
    if not weight:
        return None
    if weight not in branches:
        cause = "is absent" if _GENERATOR_WEIGHT.fullmatch(weight) else None
    else:
        values = branches.peek(weight, _EVENTS_JUDGED)
        cause = (
            f"is 0 in the first {len(values)} events"
            if len(values) > 9 and not values.any()
            else None
        )
    return (
        cause
        and f"The weight {weight} {cause}, so these are taken as collision data, with weights of 1."
    )


def mapped_record(branches: Branches, given: BranchMap) -> RecordBranches | None:
    """The decay record that a branch map names. Collision data has none of its branches."""
    if not (truth := given.truth) or not any(name in branches for name in truth.names()):
        return None
    for name in truth.names():
        branches.find(name, "input.branches.truth")
    momenta = ObjectBranches(**truth.model_dump(exclude={"mother", "status"}))
    return RecordBranches(momenta, truth.mother, truth.status)


def _remarks(given: BranchMap) -> Iterator[str]:
    """What a map lacks, and the keys of it that have no effect."""
    for kind, table in given.objects():
        if table.energy and table.mass:
            yield f"The {kind} have both an energy and a mass. {table.mass} is not used."
        if kind in ("jets", "bjets", "photons") and (unused := table.charge or table.pdg_id):
            yield f"Only leptons and taus have a charge or flavour. {unused} is not used."
        if kind in ("electrons", "muons", "leptons") and not (table.charge or table.pdg_id):
            yield "The leptons have no charge, so observables that are signed by it mean nothing."


def require_branches(branches: Branches, given: BranchMap, weight: str | None = None) -> None:
    """Refuse a branch map that names an absent branch, or such an ``input.weight``."""
    for name in given.names():
        branches.find(name, "input.weight" if name == weight else "input.branches")

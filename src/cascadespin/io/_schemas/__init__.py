"""Schemas: which branches of a table hold which objects. Each is a function in `SCHEMAS`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from cascadespin.errors import InputError
from cascadespin.io._branches import Branches
from cascadespin.io._options import InputOptions
from cascadespin.io._schemas.delphes import delphes_layout
from cascadespin.io._schemas.layout import Layout
from cascadespin.io._schemas.nanoaod import nanoaod_layout, nanogen_layout
from cascadespin.io._schemas.native import collections_layout, generator_layout
from cascadespin.io._schemas.ntuple import (
    mapped_record,
    ntuple_layout,
    require_branches,
    unfilled_weight,
)
from cascadespin.io._schemas.proposal import unknown_layout

#: Takes a file's name, its branches and the options. Gives None if the table is not of its kind.
Schema = Callable[[str, Branches, InputOptions], Layout | None]

#: They are tried in this order, so a user's branch map wins over Delphes and NanoAOD.
SCHEMAS: list[Schema] = [
    generator_layout,
    ntuple_layout,
    collections_layout,
    delphes_layout,
    nanoaod_layout,
    nanogen_layout,
]


def detect_layout(origin: str, branches: Branches, options: InputOptions) -> Layout | None:
    """The layout that the first fitting schema gives, or None."""
    for schema in SCHEMAS:
        layout = schema(origin, branches, options)
        if layout and (layout.branches.objects() or layout.record or layout.faults):
            return amended(layout, branches, options)
    return None


def amended(layout: Layout, branches: Branches, options: InputOptions) -> Layout:
    """The layout with the weight, the missing pT and the decay record that the user has named."""
    given = options.amendments
    note = unfilled_weight(branches, given.weight) if layout.is_data is None else None
    if note:
        layout = replace(layout, is_data=True, assumptions=[*layout.assumptions, note])
    if layout.is_data and given.weight and (note or given.weight not in branches):
        given = given.model_copy(update={"weight": None})  # it is the simulation's
    require_branches(branches, given, options.weight)
    changes = {key: value for key, value in given if value}
    amends = options.branches and not options.branches.objects()
    return replace(
        layout,
        branches=layout.branches.model_copy(update=changes),
        record=mapped_record(branches, given) or layout.record,
        faults={kind: fault for kind, fault in layout.faults.items() if kind not in changes},
        settings={*layout.settings, "weight", *(["branches"] if amends else [])},
    )


def refusal(origin: str, tables: dict[str, Branches], options: InputOptions) -> InputError:
    """Why none of `tables` has a layout: the branch map does not fit, or there is none."""
    if options.branches and options.branches.objects():
        largest = max(tables.values(), key=lambda branches: len(list(branches)))
        require_branches(largest, options.branches)
    return unknown_layout(origin, tables)


def table_layout(origin: str, branches: Branches, options: InputOptions) -> Layout:
    """The layout of a lone table, which must have one."""
    if layout := detect_layout(origin, branches, options):
        return layout
    raise refusal(origin, {"columns": branches}, options)

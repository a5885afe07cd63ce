"""Which layout a table has, judged by the names of its branches."""

from __future__ import annotations

from cascadespin.errors import InputError
from cascadespin.io._options import InputOptions
from cascadespin.io._schemas.columns import Branches
from cascadespin.io._schemas.delphes import delphes_layout, is_delphes
from cascadespin.io._schemas.layout import Layout
from cascadespin.io._schemas.nanoaod import is_nanoaod, nanoaod_layout
from cascadespin.io._schemas.native import collections_layout, generator_layout
from cascadespin.io._schemas.ntuple import ntuple_layout, unknown_layout


def detect_layout(origin: str, branches: Branches, options: InputOptions) -> Layout | None:
    """The layout of a table, or None if it has no known one.

    A branch map comes first, unless the table has none of its momenta: one run may read an ntuple
    as data and Delphes files as templates.
    """
    if layout := generator_layout(origin, branches, options):
        return layout
    if (branch_map := options.branches) and any(
        (table.pt or table.px or "") in branches for _, table in branch_map.objects()
    ):
        return ntuple_layout(origin, branches, branch_map, options)
    if layout := collections_layout(origin, branches, options):
        return layout
    if is_delphes(branches):
        layout = delphes_layout(origin, branches, options)
    elif is_nanoaod(branches, options):
        layout = nanoaod_layout(origin, branches, options)
    return layout if layout and (layout.branches.objects() or layout.faults) else None


def refusal(origin: str, tables: dict[str, Branches], options: InputOptions) -> InputError:
    """Why none of `tables` has a layout: the branch map does not fit, or there is none."""
    if options.branches:
        largest = max(tables.values(), key=lambda branches: len(list(branches)))
        ntuple_layout(origin, largest, options.branches, options)  # names the missing branch
    return unknown_layout(origin, tables)


def table_layout(origin: str, branches: Branches, options: InputOptions) -> Layout:
    """The layout of a lone table, which must have one."""
    if layout := detect_layout(origin, branches, options):
        return layout
    raise refusal(origin, {"columns": branches}, options)

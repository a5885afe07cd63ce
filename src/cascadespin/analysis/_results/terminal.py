"""What the commands show in a terminal."""

from __future__ import annotations

import io
from collections.abc import Mapping
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from cascadespin.analysis._measurements import masses
from cascadespin.analysis._measurements.findings import Listing
from cascadespin.analysis._results import overview


def show(summary: Mapping[str, Any], last_line: str) -> None:
    """Print the main tables and the warnings of a summary."""
    console = _console()
    if not console.is_terminal:
        console.width = 200
    _print_tables(console, summary)
    for warning in summary["warnings"]:
        _console(stderr=True).print(f"Warning: {warning}", style="yellow", soft_wrap=True)
    console.print(last_line, soft_wrap=True)


def as_html(summary: Mapping[str, Any]) -> str:
    """The same tables and warnings, for a notebook."""
    console = _console(file=io.StringIO(), record=True, force_jupyter=False, width=120)
    _print_tables(console, summary)
    for warning in summary["warnings"]:
        console.print(f"Warning: {warning}")
    return console.export_html(inline_styles=True, code_format="<pre>{code}</pre>")


def _console(**options: Any) -> Console:
    return Console(markup=False, highlight=False, emoji=False, **options)


def _print_tables(console: Console, summary: Mapping[str, Any]) -> None:
    samples = summary["samples"]
    listings = [overview.cutflow_table(samples), overview.headline_table(samples)]
    if "masses" in summary:
        listings.append(masses.mass_table(summary))
    for listing in listings:
        if listing.rows:
            for columns in _fitting(listing, console.width):
                console.print(_table(listing, columns))


def _fitting(listing: Listing, width: int) -> list[list[int]]:
    """The samples' columns, in groups that fit beside the first column without wrapping."""
    lines = [[listing.caption, *listing.header[1:]], *listing.rows]
    widths = [max(len(str(cell)) for cell in column) + 3 for column in zip(*lines, strict=True)]
    groups: list[list[int]] = []
    for column in range(1, len(widths)):
        if not groups or sum(widths[n] for n in (0, *groups[-1], column)) >= width:
            groups.append([])
        groups[-1].append(column)
    return groups


def _table(listing: Listing, columns: list[int]) -> Table:
    table = Table(box=box.SIMPLE_HEAD)
    table.add_column(listing.caption, overflow="fold")
    for column in columns:
        table.add_column(listing.header[column], justify="right", overflow="fold")
    for row in listing.rows:
        if any(cells := [str(row[column]) for column in columns]):
            table.add_row(str(row[0]), *cells)
    return table

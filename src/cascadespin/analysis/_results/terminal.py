"""What the commands show in a terminal."""

from __future__ import annotations

import functools
import io
from collections.abc import Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from cascadespin.analysis._measurements.base.findings import Listing
from cascadespin.analysis._results import overview


def show(summary: Mapping[str, Any], last_line: str, tables: Sequence[Listing] = ()) -> None:
    """Print the conclusions of a summary, then the main `tables`, then the other warnings."""
    console = _console()
    if not console.is_terminal:
        console.width = 200
    said = _print_conclusions(console, summary)
    _print_tables(console, summary, tables)
    for warning in summary["warnings"]:
        if not (console.is_terminal and warning in said):  # a log of errors gets them all
            _console(stderr=True).print(f"Warning: {warning}", style="yellow", soft_wrap=True)
    console.print(f"\n{last_line}", soft_wrap=True)


def as_html(summary: Mapping[str, Any], last_line: str) -> str:
    """For a notebook: only the conclusions, and how many other warnings there are."""
    console = _console(file=io.StringIO(), record=True, force_jupyter=False, width=100)
    said = _print_conclusions(console, summary)
    console.print(f"\n{last_line}")
    if others := len({*summary["warnings"]} - {*said}):
        console.print(f'More warnings: {others}, in summary["warnings"].')
    return console.export_html(
        inline_styles=True, code_format='<pre style="white-space: pre-wrap">{code}</pre>'
    )


def _console(**options: Any) -> Console:
    return Console(markup=False, highlight=False, emoji=False, **options)


def _print_conclusions(console: Console, summary: Mapping[str, Any]) -> list[str]:
    """Print the answer and the lesser conclusions, and return the warnings that went with it."""
    if not summary.get("conclusions"):
        return []
    answer, *others = summary["conclusions"]
    say = functools.partial(console.print, soft_wrap=not console.is_terminal)
    say(answer["text"], style="bold" if answer.get("valid", True) else "bold red")
    figure = f" Figure: {answer['figure_file']}" if answer.get("figure_file") else ""
    say(f"Level: {answer['level']}.{figure}")
    for warning in answer["warnings"]:
        say(f"Warning: {warning}", style="yellow")
    for other in others:
        say(f"\n{with_level(other)}")
    return said_by_answer(summary)


def said_by_answer(summary: Mapping[str, Any]) -> list[str]:
    """The warnings that stand beside the answer, or that only repeat a check which it failed."""
    answer = (summary["conclusions"] or [{}])[0]
    failed = [check["text"] for check in answer.get("checks", ()) if not check["passed"]]
    repeated = [w for w in summary["warnings"] if any(text in w for text in failed)]
    return [*answer.get("warnings", ()), *repeated]


def with_level(conclusion: Mapping[str, Any]) -> str:
    """A lesser conclusion of a summary in one paragraph."""
    caution = " See the warnings." if conclusion["warnings"] else ""
    return f"{conclusion['text']} Level: {conclusion['level']}.{caution}"


def _print_tables(console: Console, summary: Mapping[str, Any], tables: Sequence[Listing]) -> None:
    samples = summary["samples"]
    for listing in (*tables, overview.headline_table(samples), overview.cutflow_table(samples)):
        if listing.rows:
            console.print(f"\n{listing.caption}", style="bold", soft_wrap=True)
            if listing.notice:
                reason = f"{listing.notice.partition('. ')[0]}, for the reasons above."
                console.print(reason, style="red", soft_wrap=True)
            for columns in _fitting(listing, console.width):
                console.print(_table(listing, columns))


def _fitting(listing: Listing, width: int) -> list[list[int]]:
    """The samples' columns, in groups that fit beside the first column without wrapping."""
    lines = [listing.header, *listing.rows]
    widths = [max(len(str(cell)) for cell in column) + 3 for column in zip(*lines, strict=True)]
    groups: list[list[int]] = []
    for column in range(1, len(widths)):
        if not groups or sum(widths[n] for n in (0, *groups[-1], column)) >= width:
            groups.append([])
        groups[-1].append(column)
    return groups


def _table(listing: Listing, columns: list[int]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    table.add_column(listing.header[0], overflow="fold")
    for column in columns:
        table.add_column(listing.header[column], justify="right", overflow="fold")
    for row in listing.rows:
        if any(cells := [str(row[column]) for column in columns]):
            table.add_row(str(row[0]), *cells)
    return table

"""What the commands show in a terminal."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rich import box, progress
from rich.console import Console
from rich.table import Table

if TYPE_CHECKING:
    from cascadespin.analysis.findings import Listing


def bars(*, shown: bool = True) -> progress.Progress:
    """Progress bars on stderr. No thread refreshes them, as workers are forked while they show."""
    console = Console(stderr=True)
    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TextColumn("events"),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        console=console,
        auto_refresh=False,
        redirect_stdout=False,
        disable=not (shown and (console.is_terminal or console.is_jupyter)),
    )


@contextmanager
def bar(name: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Show one progress bar, and yield the function that advances it."""
    with bars() as display:
        task = display.add_task(name, total=total)
        yield lambda events: display.update(task, advance=events, refresh=True)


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
    from cascadespin.analysis import overview

    samples = summary["samples"]
    for listing in (overview.cutflow_table(samples), overview.headline_table(samples)):
        if listing.rows:
            console.print(_table(listing))
    if "masses" in summary:
        from cascadespin.analysis.masses import mass_table

        console.print(_table(mass_table(summary)))


def _table(listing: Listing) -> Table:
    table = Table(box=box.SIMPLE_HEAD)
    table.add_column(listing.caption, overflow="fold")
    for name in listing.header[1:]:
        table.add_column(name, justify="right", overflow="fold")
    for row in listing.rows:
        table.add_row(*map(str, row))
    return table

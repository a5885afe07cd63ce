"""Progress bars."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress
from rich.console import Console


def bars(unit: str = "events", *, shown: bool = True) -> progress.Progress:
    """Progress bars on stderr. No thread refreshes them, as workers are forked while they show."""
    console = Console(stderr=True)
    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TextColumn(unit),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        console=console,
        auto_refresh=False,
        redirect_stdout=False,
        disable=not (shown and (console.is_terminal or console.is_jupyter)),
    )


@contextmanager
def bar(
    name: str, total: int | None, unit: str = "events", *, shown: bool = True
) -> Iterator[Callable[[int], None]]:
    """Show one progress bar, and yield the function that advances it."""
    with bars(unit, shown=shown) as display:
        task = display.add_task(name, total=total)
        yield lambda steps: display.update(task, advance=steps, refresh=True)

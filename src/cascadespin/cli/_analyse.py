"""The commands that take a config to events."""

import os
from typing import Annotated

import typer

from cascadespin.cli._options import (
    ChunkSize,
    ConfigName,
    DetectorName,
    Engine,
    Files,
    Keep,
    MaxEvents,
    Method,
    NoCuts,
    OutputFile,
    OutputFolder,
    Scheduler,
    Seed,
    Set,
    SkipBadFiles,
    Smear,
    Weights,
    Workers,
    load_config,
)


def run(
    config: ConfigName,
    output: OutputFolder,
    files: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[NAME=]FILE",
            help="A bare FILE belongs to the sample 'data'. A NAME among the config's samples "
            "replaces that sample, and those not named are left out. Any other NAME is more data.",
        ),
    ] = None,
    set_: Set = None,
    detector: DetectorName = None,
    smear: Smear = False,
    no_cuts: NoCuts = False,
    method: Method = None,
    engine: Engine = None,
    keep: Keep = None,
    weights: Weights = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    chunk_size: ChunkSize = None,
    max_events: MaxEvents = None,
    seed: Seed = None,
    skip_bad_files: SkipBadFiles = False,
) -> None:
    """The whole analysis: histograms, plots and a report."""
    settings = load_config(locals())
    from cascadespin.analysis import _runner as runner
    from cascadespin.analysis._config import overrides as arguments
    from cascadespin.analysis._results import terminal

    samples = arguments.parse_samples(files or [])
    result = runner.run(
        settings, samples, output, workers=workers, scheduler=scheduler, progress=True
    )
    terminal.show(result.summary, f"Wrote {output}. Open {os.path.join(output, 'report.html')}.")  # noqa: PTH118


def reconstruct(
    config: ConfigName,
    files: Files,
    output: OutputFile,
    set_: Set = None,
    detector: DetectorName = None,
    smear: Smear = False,
    no_cuts: NoCuts = False,
    method: Method = None,
    engine: Engine = None,
    keep: Keep = None,
    weights: Weights = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    chunk_size: ChunkSize = None,
    max_events: MaxEvents = None,
    seed: Seed = None,
    skip_bad_files: SkipBadFiles = False,
) -> None:
    """The solutions, event by event, as a ROOT file."""
    settings = load_config(locals())
    from cascadespin.analysis._execution import stream
    from cascadespin.analysis._results import solutions_file, terminal

    where = stream.Stream(workers, scheduler, progress=True)
    summary = solutions_file.write_solutions(settings, files, output, where)
    terminal.show(summary, f"Wrote {output}.")


def fit_masses(
    config: ConfigName,
    files: Files,
    output: OutputFolder,
    set_: Set = None,
    detector: DetectorName = None,
    smear: Smear = False,
    no_cuts: NoCuts = False,
    method: Method = None,
    engine: Engine = None,
    keep: Keep = None,
    weights: Weights = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    chunk_size: ChunkSize = None,
    max_events: MaxEvents = None,
    seed: Seed = None,
    skip_bad_files: SkipBadFiles = False,
) -> None:
    """The masses of the tree, then the analysis at them."""
    settings = load_config(locals())
    from cascadespin.analysis import _mass_fit as masses
    from cascadespin.analysis._config import overrides as arguments
    from cascadespin.analysis._results import terminal

    samples = arguments.parse_samples(files)
    result = masses.run_mass_fit(
        settings, samples, output, workers=workers, scheduler=scheduler, progress=True
    )
    terminal.show(result.summary, f"Wrote {output}. Open {os.path.join(output, 'report.html')}.")  # noqa: PTH118


def describe(
    config: ConfigName,
    file: Annotated[str | None, typer.Argument(metavar="FILE", help="An input file.")] = None,
    set_: Set = None,
    detector: DetectorName = None,
    no_cuts: NoCuts = False,
) -> None:
    """The tree, its constraints and solver, and a file's branches."""
    settings = load_config(locals())
    from cascadespin.analysis import _description as description

    typer.echo(description.describe(settings, file))
    settings.options  # noqa: B018, as a tree that no method can treat is refused once it is shown

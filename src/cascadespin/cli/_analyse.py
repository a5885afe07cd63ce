"""The commands that take a config to events."""

from pathlib import Path
from typing import Annotated, Any

import typer

from cascadespin.cli._options import (
    ConfigName,
    DetectorName,
    Files,
    NoCuts,
    OutputFile,
    OutputFolder,
    Set,
    load_config,
    with_analysis_flags,
)


@with_analysis_flags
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
    **flags: Any,
) -> None:
    """The whole analysis: histograms, plots and a report."""
    settings = load_config({"config": config, **flags})
    from cascadespin import analysis

    _analyse(analysis.run, settings, files or [], output, flags)


@with_analysis_flags
def reconstruct(config: ConfigName, files: Files, output: OutputFile, **flags: Any) -> None:
    """The solutions, event by event, as a ROOT file or, for OUT.parquet, a Parquet file."""
    settings = load_config({"config": config, **flags})
    from cascadespin.analysis._execution import stream
    from cascadespin.analysis._results import solutions_file, terminal

    where = stream.Stream(**_where(flags))
    summary = solutions_file.write_solutions(settings, files, output, where)
    terminal.show(summary, f"Wrote {output}.")


@with_analysis_flags
def fit_masses(config: ConfigName, files: Files, output: OutputFolder, **flags: Any) -> None:
    """The masses of the tree, then the analysis at them."""
    settings = load_config({"config": config, **flags})
    from cascadespin import analysis

    _analyse(analysis.run_mass_fit, settings, files, output, flags)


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


def _where(flags: dict[str, Any]) -> dict[str, Any]:
    return {"workers": flags["workers"], "scheduler": flags["scheduler"], "progress": True}


def _analyse(job: Any, config: Any, files: list[str], output: str, flags: dict[str, Any]) -> None:
    from cascadespin.analysis._config.overrides import parse_samples
    from cascadespin.analysis._results import terminal

    result = job(config, parse_samples(files), output, **_where(flags))
    terminal.show(
        result.summary, f"Wrote {output}. Open {Path(output, 'report.html')}.", result.tables
    )

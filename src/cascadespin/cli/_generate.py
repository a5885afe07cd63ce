"""The commands that write generated events."""

from typing import Annotated

import typer

from cascadespin.cli._options import OutputFile, Seed, Set, import_libraries, option


def generate(
    process: Annotated[
        str,
        typer.Argument(
            help="neutralino-chargino, kk-zw, sbottom-pair, kk-bottom-pair or ttbar.",
            metavar="PROCESS",
        ),
    ],
    output: OutputFile,
    events: Annotated[
        int, typer.Option("-n", "--events", metavar="N", min=1, help="How many.")
    ] = 10_000,
    seed: Seed = None,
    phase_space: Annotated[bool, option("--phase-space", None, "Decay isotropically.")] = False,
    set_: Set = None,
) -> None:
    """Spin-correlated events, as .root, .lhe or .lhe.gz."""
    import_libraries()
    from cascadespin import simulation
    from cascadespin.analysis._config import overrides as arguments
    from cascadespin.analysis._execution import progress
    from cascadespin.analysis._results import folder

    settings = arguments.nested(arguments.parse_settings(set_ or []))
    folder.check_file(output, [])
    with progress.bar(process, events) as advance:
        value, error = simulation.generate(
            process,
            events,
            output,
            seed=seed or 0,
            phase_space=phase_space,
            settings=settings,
            progress=advance,
        )
    typer.echo(f"Wrote {events} events to {output}. Cross-section: {value:.4g} ± {error:.2g} pb.")


def redecay(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A Les Houches file.")],
    output: OutputFile,
    seed: Seed = None,
) -> None:
    """The same production, with decays by phase space."""
    import_libraries()
    from cascadespin import simulation
    from cascadespin.analysis._execution import progress
    from cascadespin.analysis._results import folder

    folder.check_file(output, [file])
    with progress.bar("redecay", None) as advance:
        simulation.redecay(file, output, seed=seed or 0, progress=advance)
    typer.echo(f"Wrote {output}.")

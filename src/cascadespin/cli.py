"""The command line: arguments in, one call, results out.

All else is imported inside the commands, so that ``--help`` starts at once.
"""

import gc
import os
import signal
import sys
import warnings
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cascadespin import __version__
from cascadespin.errors import CascadeSpinError, CascadeSpinWarning

if TYPE_CHECKING:
    from cascadespin.analysis import Config

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _option(flag: str, metavar: str | None, text: str, *more: str, least: int | None = None) -> Any:
    return typer.Option(*more, flag, metavar=metavar, help=text, min=least, show_default=False)


ConfigName = Annotated[
    str,
    typer.Argument(
        metavar="CONFIG", help="A TOML file, or a built-in: single-chain, double-chain, ttbar."
    ),
]
Files = Annotated[list[str], typer.Argument(metavar="FILE", help="Files, globs or URLs.")]
OutputFolder = Annotated[str, _option("--output", "DIR", "The result folder.", "-o")]
OutputFile = Annotated[str, _option("--output", "OUT", "The file to write.", "-o")]
Set = Annotated[
    list[str] | None, _option("--set", "KEY=VALUE", "Override a key, as in masses.Z.value=186.")
]
DetectorName = Annotated[
    str | None,
    _option("--detector", "NAME", "paper, delphes-cms or a TOML file. Default: by the input."),
]
Smear = Annotated[bool, _option("--smear", None, "Smear the input files with the detector.")]
NoCuts = Annotated[
    bool, _option("--no-cuts", None, "Drop the acceptance, the selection and the chi2 cut.")
]
Method = Annotated[
    str | None,
    _option("--method", "solve|fit|sample", "All real roots, chi2 minimum, or weighted solutions."),
]
Engine = Annotated[str | None, _option("--engine", "compiled|minuit", "The fit's minimiser.")]
Keep = Annotated[str | None, _option("--keep", "all|best", "Which solutions to keep.")]
Weights = Annotated[str | None, _option("--weights", "equal|posterior", "The solutions' weights.")]
Workers = Annotated[
    int | None, _option("--workers", "N", "Local processes. Default: all on large input.", least=1)
]
Scheduler = Annotated[str | None, _option("--scheduler", "ADDRESS", "Run on this Dask scheduler.")]
ChunkSize = Annotated[int | None, _option("--chunk-size", "N", "Events a chunk.", least=1)]
MaxEvents = Annotated[
    int | None, _option("--max-events", "N", "The most events to take from a sample.", least=0)
]
Seed = Annotated[int | None, _option("--seed", "S", "For all random numbers. Default: 0.", least=0)]
SkipBadFiles = Annotated[
    bool, _option("--skip-bad-files", None, "Leave out files that cannot be read, and list them.")
]

# The config key for which each option is short.
_KEYS = {
    "detector": "detector",
    "smear": "run.smear",
    "method": "reconstruction.method",
    "engine": "reconstruction.engine",
    "keep": "reconstruction.keep",
    "weights": "reconstruction.weights",
    "chunk_size": "run.chunk_size",
    "max_events": "run.max_events",
    "seed": "run.seed",
    "skip_bad_files": "run.skip_bad_files",
}


def _import_libraries() -> None:
    """Import all that a command needs, and start the garbage collector that `main` stopped.

    The libraries are a great many objects that never become garbage. Not searching them saves
    time now and later, and lets forked workers share their memory.
    """
    import logging

    # Its notices, as of a home in which it cannot keep a font cache, are about nothing that fails.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    import cascadespin.analysis  # noqa: F401

    gc.freeze()
    gc.enable()


def _config(options: dict[str, Any]) -> "Config":
    """The config of a command, given all its arguments by name."""
    _import_libraries()
    from cascadespin.analysis._config.config import Config
    from cascadespin.analysis._config.overrides import parse_settings

    given = {key: options.get(name) for name, key in _KEYS.items()}
    overrides = {
        key: value for key, value in given.items() if value is not None and value is not False
    }
    if options.get("no_cuts"):
        overrides["run.cuts"] = False
    return Config.load(options["config"], overrides | parse_settings(options["set_"] or []))


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"cascadespin {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version)
    ] = False,
) -> None:
    """Invisible momenta and spins in cascade decays at hadron colliders."""


@app.command()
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
    settings = _config(locals())
    from cascadespin.analysis import _runner as runner
    from cascadespin.analysis._config import overrides as arguments
    from cascadespin.analysis._results import terminal

    samples = arguments.parse_samples(files or [])
    result = runner.run(
        settings, samples, output, workers=workers, scheduler=scheduler, progress=True
    )
    terminal.show(result.summary, f"Wrote {output}. Open {os.path.join(output, 'report.html')}.")  # noqa: PTH118


@app.command()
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
    settings = _config(locals())
    from cascadespin.analysis._execution import stream
    from cascadespin.analysis._results import solutions_file, terminal

    where = stream.Stream(workers, scheduler, progress=True)
    summary = solutions_file.write_solutions(settings, files, output, where)
    terminal.show(summary, f"Wrote {output}.")


@app.command()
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
    settings = _config(locals())
    from cascadespin.analysis import _mass_fit as masses
    from cascadespin.analysis._config import overrides as arguments
    from cascadespin.analysis._results import terminal

    samples = arguments.parse_samples(files)
    result = masses.run_mass_fit(
        settings, samples, output, workers=workers, scheduler=scheduler, progress=True
    )
    terminal.show(result.summary, f"Wrote {output}. Open {os.path.join(output, 'report.html')}.")  # noqa: PTH118


@app.command()
def describe(
    config: ConfigName,
    file: Annotated[str | None, typer.Argument(metavar="FILE", help="An input file.")] = None,
    set_: Set = None,
    detector: DetectorName = None,
    no_cuts: NoCuts = False,
) -> None:
    """The tree, its constraints and solver, and a file's branches."""
    settings = _config(locals())
    from cascadespin.analysis import _description as description

    typer.echo(description.describe(settings, file))
    settings.options  # noqa: B018, as a tree that no method can treat is refused once it is shown


@app.command()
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
    phase_space: Annotated[bool, _option("--phase-space", None, "Decay isotropically.")] = False,
    set_: Set = None,
) -> None:
    """Spin-correlated events, as .root, .lhe or .lhe.gz."""
    _import_libraries()
    from cascadespin import simulation
    from cascadespin.analysis._config import overrides as arguments
    from cascadespin.analysis._results import folder, terminal

    settings = arguments.nested(arguments.parse_settings(set_ or []))
    folder.check_file(output, [])
    with terminal.bar(process, events) as advance:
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


@app.command()
def redecay(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A Les Houches file.")],
    output: OutputFile,
    seed: Seed = None,
) -> None:
    """The same production, with decays by phase space."""
    _import_libraries()
    from cascadespin import simulation
    from cascadespin.analysis._results import folder, terminal

    folder.check_file(output, [file])
    with terminal.bar("redecay", None) as advance:
        simulation.redecay(file, output, seed=seed or 0, progress=advance)
    typer.echo(f"Wrote {output}.")


def main() -> None:
    """Run a command. A user's mistake ends in a short message, without a traceback."""
    gc.disable()
    usual = warnings.formatwarning

    def short(message: Any, category: type[Warning], *rest: Any, **more: Any) -> str:
        is_ours = issubclass(category, CascadeSpinWarning)
        return f"Warning: {message}\n" if is_ours else usual(message, category, *rest, **more)

    warnings.formatwarning = short
    # A batch system's request to stop is a chance to save the finished chunks, as Ctrl-C is.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    try:
        app(prog_name="cascadespin")
    except CascadeSpinError as error:
        sys.exit(f"Error: {error}")
    finally:
        gc.freeze()  # nor need they be searched on the way out

"""The arguments and flags that commands share, and the config that they stand for."""

import gc
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from cascadespin.analysis import Config


def option(flag: str, metavar: str | None, text: str, *more: str, least: int | None = None) -> Any:
    """A flag with its help text, and any `more` names for it."""
    return typer.Option(*more, flag, metavar=metavar, help=text, min=least, show_default=False)


ConfigName = Annotated[
    str,
    typer.Argument(
        metavar="CONFIG", help="A TOML file, or a built-in: single-chain, double-chain, ttbar."
    ),
]
Files = Annotated[list[str], typer.Argument(metavar="FILE", help="Files, globs or URLs.")]
OutputFolder = Annotated[str, option("--output", "DIR", "The result folder.", "-o")]
OutputFile = Annotated[str, option("--output", "OUT", "The file to write.", "-o")]
Set = Annotated[
    list[str] | None, option("--set", "KEY=VALUE", "Override a key, as in masses.Z.value=186.")
]
DetectorName = Annotated[
    str | None,
    option("--detector", "NAME", "paper, delphes-cms or a TOML file. Default: by the input."),
]
Smear = Annotated[bool, option("--smear", None, "Smear the input files with the detector.")]
NoCuts = Annotated[
    bool, option("--no-cuts", None, "Drop the acceptance, the selection and the chi2 cut.")
]
Method = Annotated[
    str | None,
    option("--method", "solve|fit|sample", "All real roots, chi2 minimum, or weighted solutions."),
]
Engine = Annotated[str | None, option("--engine", "compiled|minuit", "The fit's minimiser.")]
Keep = Annotated[str | None, option("--keep", "all|best", "Which solutions to keep.")]
Weights = Annotated[str | None, option("--weights", "equal|posterior", "The solutions' weights.")]
Workers = Annotated[
    int | None, option("--workers", "N", "Local processes. Default: all on large input.", least=1)
]
Scheduler = Annotated[str | None, option("--scheduler", "ADDRESS", "Run on this Dask scheduler.")]
ChunkSize = Annotated[int | None, option("--chunk-size", "N", "Events a chunk.", least=1)]
MaxEvents = Annotated[
    int | None, option("--max-events", "N", "The most events to take from a sample.", least=0)
]
Seed = Annotated[int | None, option("--seed", "S", "For all random numbers. Default: 0.", least=0)]
SkipBadFiles = Annotated[
    bool, option("--skip-bad-files", None, "Leave out files that cannot be read, and list them.")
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


def import_libraries() -> None:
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


def load_config(options: dict[str, Any]) -> "Config":
    """The config of a command, given all its arguments by name."""
    import_libraries()
    from cascadespin.analysis._config.config import Config
    from cascadespin.analysis._config.overrides import parse_settings

    given = {key: options.get(name) for name, key in _KEYS.items()}
    overrides = {
        key: value for key, value in given.items() if value is not None and value is not False
    }
    if options.get("no_cuts"):
        overrides["run.cuts"] = False
    return Config.load(options["config"], overrides | parse_settings(options["set_"] or []))

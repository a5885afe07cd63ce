"""The arguments and flags that commands share, and the config that they stand for."""

import gc
import inspect
from collections.abc import Callable
from inspect import Parameter
from typing import TYPE_CHECKING, Annotated, Any, get_args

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
    option(
        "--detector",
        "NAME",
        "paper, delphes-cms, delphes-cms-learnt, delphes-atlas-learnt, lepton-collider, a file of "
        "your own, or a Delphes card (.tcl). By default it follows the input's level of "
        "simulation.",
    ),
]
NoCuts = Annotated[
    bool, option("--no-cuts", None, "Drop the acceptance, the selection and the chi2 cut.")
]
Seed = Annotated[int | None, option("--seed", "S", "For all random numbers. Default: 0.", least=0)]


# The flags of every command that analyses events, by the config key that each one sets.
_ANALYSIS_FLAGS: dict[str, Any] = {
    "set_": Set,
    "detector": DetectorName,
    "no_cuts": NoCuts,
    "run.smear": Annotated[bool, option("--smear", None, "Pass the input through the detector.")],
    "reconstruction.method": Annotated[
        str | None,
        option("--method", "solve|fit|sample", "All real roots, chi2 minimum, or weighted draws."),
    ],
    "reconstruction.engine": Annotated[
        str | None, option("--engine", "compiled|minuit", "The fit's minimiser.")
    ],
    "reconstruction.keep": Annotated[
        str | None, option("--keep", "all|best", "Which solutions to keep.")
    ],
    "reconstruction.weights": Annotated[
        str | None, option("--weights", "equal|posterior", "How to weigh the solutions.")
    ],
    "workers": Annotated[
        int | None,
        option("--workers", "N", "Local processes. Default: all on large input.", least=1),
    ],
    "scheduler": Annotated[
        str | None, option("--scheduler", "ADDRESS", "Run on this Dask scheduler.")
    ],
    "run.chunk_size": Annotated[
        int | None, option("--chunk-size", "N", "Events a chunk.", least=1)
    ],
    "run.max_events": Annotated[
        int | None, option("--max-events", "N", "The most events to take from a sample.", least=0)
    ],
    "run.seed": Seed,
    "run.skip_bad_files": Annotated[
        bool,
        option("--skip-bad-files", None, "Leave out files that cannot be read, and list them."),
    ],
}
_KEYS = {key.split(".")[-1]: key for key in _ANALYSIS_FLAGS if "." in key} | {
    "detector": "detector"
}


def with_analysis_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the shared flags in place of a command's last parameter, ``**flags``."""
    own = list(inspect.signature(command).parameters.values())[:-1]
    for key, kind in _ANALYSIS_FLAGS.items():
        name, default = key.split(".")[-1], False if get_args(kind)[0] is bool else None
        own.append(Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=kind))
    command.__signature__ = inspect.Signature(own)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in own}
    return command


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

"""The command that draws a stored result."""

from typing import Annotated, Any

import typer

from cascadespin.cli._options import import_libraries, option
from cascadespin.errors import ConfigError


def plot(
    result: Annotated[str, typer.Argument(metavar="RESULT", help="The folder that run wrote.")],
    output: Annotated[str, option("--output", "DIR", "The folder for the figures.", "-o")],
    style: Annotated[
        str | None, option("--style", "NAME", "CMS, ATLAS, ALICE, LHCb, DUNE, ROOT or default.")
    ] = None,
    figure: Annotated[
        list[str] | None, option("--figure", "NAME", "Draw only this figure or pattern.")
    ] = None,
    set_: Annotated[
        list[str] | None, option("--set", "KEY=VALUE", "Set a key of [plots], as in rebin=2.")
    ] = None,
    config: Annotated[
        str | None, option("--config", "FILE", "Take the [plots] table of this TOML file.")
    ] = None,
) -> None:
    """The figures of a stored result, in any style and bins."""
    import_libraries()
    from cascadespin._tables import merged, read_toml
    from cascadespin.analysis import load
    from cascadespin.analysis._config.overrides import nested, parse_settings

    settings: Any = read_toml(config).get("plots") if config else {}
    if not isinstance(settings, dict):
        raise ConfigError(f"{config}: has no [plots] table. Put that line above its keys.")
    flags = {key: value for key, value in (("style", style), ("draw", figure)) if value}
    given = {_key(key): value for key, value in parse_settings(set_ or []).items()}
    stored = load(result)
    written = stored.plot(output, merged(settings, nested(flags | given)), progress=True)
    if stored.lacks:
        typer.echo(stored.lacks)
    names = list(dict.fromkeys(path.stem for path in written))
    typer.echo(
        f"Wrote {len(names)} figure{'s' * (len(names) != 1)} to {output}: {', '.join(names)}"
    )


def _key(key: str) -> str:
    """The key of ``[plots]`` that a key of the whole config stands for."""
    from cascadespin.analysis._config.overrides import split_key

    match [f'"{part}"' if "." in part else part for part in split_key(key)]:
        case ["samples", name, "label"]:
            return f"labels.{name}"
        case ["observables", name, "label"]:
            return f"figures.{name}*.xlabel"
        case ["plots", *parts] if parts:
            return ".".join(parts)
        case parts:
            return ".".join(parts)

"""The command that learns a detector."""

import warnings
from typing import Annotated

import typer

from cascadespin.cli._options import Files, OutputFile, Seed, import_libraries, option
from cascadespin.errors import CascadeSpinWarning, ConfigError


def calibrate(
    files: Files,
    output: OutputFile,
    hold_out: Annotated[
        float,
        typer.Option(metavar="SHARE", help="The share of each file kept for the closure test."),
    ] = 0.2,
    max_events: Annotated[
        int, typer.Option(metavar="N", min=1, help="The most events to read from all files.")
    ] = 60_000,
    no_plots: Annotated[bool, option("--no-plots", None, "Do not draw OUT.closure.png.")] = False,
    seed: Seed = None,
    set_: Annotated[
        list[str] | None,
        option("--set", "KEY=VALUE", "A key of [input], as in input.collections.jets=JetPUPPI."),
    ] = None,
) -> None:
    """Learn a detector for --detector from Delphes or NanoAOD simulation."""
    import_libraries()
    from cascadespin import analysis
    from cascadespin.analysis._config.overrides import nested, parse_settings

    tables = nested(parse_settings(set_ or []))
    if stray := tables.keys() - {"input"}:
        raise ConfigError(
            f"--set {min(stray)}: calibrate takes only keys that start with 'input.'."
        )
    with warnings.catch_warnings(
        record=True, action="always", category=CascadeSpinWarning
    ) as caught:
        made = analysis.calibrate(
            files,
            output,
            hold_out=hold_out,
            max_events=max_events,
            options=tables.get("input"),
            plots=not no_plots,
            seed=seed or 0,
        )
    lines = [f"{'Hard particles':32}{'Learnt':>10}   Too few (under 100)"]
    for kind, (count, reach) in made.particles.items():
        lines.append(f"{kind:32}{count:10}   {f'above {reach:.0f} GeV' if reach else 'at any pT'}")
    lines += [
        "",
        f"{'Closure: means in held-out events':32}{'Simulated':>10}{'Learnt':>10}{'Pull':>7}",
    ]
    for name, found in made.closure.items():
        lines.append(
            f"{name:33}{found.simulated_mean:10.4g}{found.learnt_mean:10.4g}{found.pull:+7.1f}"
        )
    sizes = ", ".join(f"{name} {size:.1%}" for name, size in made.detector.uncertainties)
    lines += ["", f"Uncertainties stored with the detector: {sizes}"]
    lines += ["", *(f"Warning: {warning.message}" for warning in caught)]
    lines.append(
        f"Wrote {output}, learnt from {made.learnt} events. {made.held_out} were held out."
    )
    lines += [f"Closure plots: {made.figure}"] if made.figure else []
    typer.echo("\n".join(lines))

"""The commands that generate, redecay or reweight events."""

import math
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cascadespin.cli._options import (
    ConfigName,
    Files,
    OutputFile,
    Seed,
    Set,
    import_libraries,
    option,
)
from cascadespin.errors import ConfigError

if TYPE_CHECKING:
    from cascadespin.analysis import Config
    from cascadespin.model import Hypothesis


def generate(
    process: Annotated[
        str,
        typer.Argument(
            metavar="PROCESS|CONFIG",
            help="neutralino-chargino, kk-zw, sbottom-pair, kk-bottom-pair or ttbar. "
            "With --hypothesis, a config.",
        ),
    ],
    output: OutputFile,
    hypothesis: Annotated[
        str | None, option("--hypothesis", "NAME", "One of the config's, or a built-in process.")
    ] = None,
    events: Annotated[
        int, typer.Option("-n", "--events", metavar="N", min=1, help="How many.")
    ] = 10_000,
    seed: Seed = None,
    phase_space: Annotated[bool, option("--phase-space", None, "Decay isotropically.")] = False,
    set_: Set = None,
    detector: Annotated[
        str | None, option("--detector", "CARD", "Run Pythia, and Delphes with this card.")
    ] = None,
    workers: Annotated[
        int | None,
        option("--workers", "N", "Delphes programs at once. Default: all cores.", least=1),
    ] = None,
) -> None:
    """Spin-correlated events, as .root, .lhe or .lhe.gz."""
    import_libraries()
    from cascadespin import simulation
    from cascadespin.analysis._config import overrides as arguments
    from cascadespin.analysis._execution import progress

    settings = arguments.parse_settings(set_ or [])
    model: str | Hypothesis = process
    pythia, options = [], {}
    if detector is not None:
        pythia = settings.pop("detector.pythia", [])
        if jets := settings.pop("input.collections.jets", None):
            options = {"collections": {"jets": jets}}
    if hypothesis is not None or process.lower().endswith(".toml"):
        config, settings = config_and_settings(process, settings)
        if hypothesis is None:
            known = ", ".join(config.hypotheses) or "it declares none"
            raise ConfigError(f"{process}: choose a hypothesis ({known}) with --hypothesis.")
        model = config.hypothesis(hypothesis)
        options = options or {"collections": config.input.collections.model_dump()}
    with progress.bar(hypothesis or process, events) as advance:
        value, error = simulation.generate(
            model,
            events,
            output,
            seed=seed or 0,
            phase_space=phase_space,
            settings=arguments.nested(settings),
            progress=advance,
            detector=detector,
            pythia=pythia,
            options=options,
            workers=workers,
        )
    rate = f"Cross-section: {value:.4g} pb, with a numerical error of {error:.1g} pb."
    unknown = "The hypothesis gives no coupling for its production, so the file states 1 pb."
    typer.echo(f"Wrote {events} events to {output}. {unknown if math.isnan(value) else rate}")


def config_and_settings(source: str, settings: dict[str, Any]) -> tuple["Config", dict[str, Any]]:
    """A config with those `settings` that are its own, and the rest, which are the generator's."""
    from cascadespin.analysis import Config

    tables = Config.table_names()
    rest = {key: value for key, value in settings.items() if key.partition(".")[0] not in tables}
    return Config.load(source, {key: settings[key] for key in settings if key not in rest}), rest


def redecay(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A Les Houches file.")],
    output: OutputFile,
    seed: Seed = None,
) -> None:
    """The same production, with decays by phase space."""
    import_libraries()
    from cascadespin import simulation
    from cascadespin.analysis._execution import progress

    with progress.bar("redecay", None) as advance:
        simulation.redecay(file, output, seed=seed or 0, progress=advance)
    typer.echo(f"Wrote {output}.")


def reweight(
    config: ConfigName,
    files: Files,
    source: Annotated[str, option("--from", "NAME", "The hypothesis that was simulated.")],
    target: Annotated[str, option("--to", "NAME", "The one wanted. Either may be phase_space.")],
    output: OutputFile,
    set_: Set = None,
) -> None:
    """New event weights, for another spin hypothesis."""
    import_libraries()
    from cascadespin.analysis._config.overrides import parse_settings
    from cascadespin.analysis._execution import progress
    from cascadespin.analysis._reweighting import reweight_files

    loaded, settings = config_and_settings(config, parse_settings(set_ or []))
    with progress.bar("reweight", None) as advance:
        sums = reweight_files(
            loaded, files, output, source, target, settings=settings, progress=advance
        )
    typer.echo(
        f"Wrote the weights of {sums.events} events to {output}. {sums.unmatched} have no matching "
        "decay record, and the weight 0.\nThe effective sample size is "
        f"{sums.effective_events:.0f} events, and the mean factor is {sums.mean_factor:.3f}."
    )

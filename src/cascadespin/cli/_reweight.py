"""The command that turns simulated events into those of another hypothesis."""

from typing import Annotated

import typer

from cascadespin.cli._generate import config_and_settings
from cascadespin.cli._options import ConfigName, Files, OutputFile, Set, import_libraries, option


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

"""The whole analysis: process the samples, draw the conclusions, write the result."""

from __future__ import annotations

import copy
import os
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import tomli_w

from cascadespin.analysis._calibration.card import with_card_learnt
from cascadespin.analysis._config import plugs
from cascadespin.analysis._config.config import Config
from cascadespin.analysis._config.names import check_run
from cascadespin.analysis._execution.cautions import input_finding, reweighting_finding
from cascadespin.analysis._execution.generated import GeneratedSource, regenerated
from cascadespin.analysis._execution.samples import (
    SampleInput,
    as_given,
    open_samples,
    with_files,
    with_samples,
)
from cascadespin.analysis._execution.stream import Stream
from cascadespin.analysis._execution.weights.normalisation import (
    Normalisation,
    normalisation_finding,
    normalisations,
    predictions,
)
from cascadespin.analysis._measurements.base.findings import Finding
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.analysis._measurements.table import MEASUREMENTS
from cascadespin.analysis._results import overview
from cascadespin.analysis._results.folder import check_folder
from cascadespin.analysis._results.publish import publish
from cascadespin.analysis._results.result import Result
from cascadespin.errors import ConfigError

if TYPE_CHECKING:
    from cascadespin.simulation import Generator

PathLike = str | os.PathLike[str]
ConfigLike = Config | PathLike | Mapping[str, Any]
Files = PathLike | Sequence[PathLike]


class Analysis:
    """A config with its samples open, and the means to process them.

    Attributes
    ----------
    config : Config
        With the given files among its samples, and globs expanded.
    inputs : dict of SampleInput
    tallies : dict of Tally
        Empty until they are filled with the result of `process`.
    """

    def __init__(self, config: Config, stream: Stream) -> None:
        self.config, self.stream = config, stream
        self.inputs: dict[str, SampleInput] = {}
        self.tallies: dict[str, Tally] = {}
        self.factors: dict[str, Normalisation] = {}
        self.findings: list[Finding] = []
        self.added: Sequence[str] = ()

    @classmethod
    def open(
        cls,
        config: ConfigLike,
        files: Files | Mapping[str, Files] | None,
        output: PathLike | None,
        stream: Stream,
        mass_factors: Sequence[float] = (1.0,),
    ) -> Analysis:
        """Open every sample and check the output, so that a mistake shows before the work.

        A Delphes card is then learnt, at the masses times each of the `mass_factors`.
        """
        given = Config.load(config)
        given.options  # noqa: B018, which refuses a tree that no method can treat
        analysis = cls(with_files(given, by_sample(files)), stream)
        config = analysis.config
        for prepare in plugs.provided("prepare"):
            config = config.updated(prepare(config))
        if not config.samples:
            raise ConfigError(
                f"{config.origin}: there are no events to analyse. Give a file, or add [samples]."
            )
        check_run(config, {*given.samples, *config.samples})
        config, analysis.inputs = open_samples(config)
        tables = config.to_dict()["samples"]
        for name, source in analysis.inputs.items():
            if not config.samples[name].generated:
                tables[name]["files"] = [*source.good_files, *source.skipped]
        analysis.config = config.updated({"samples": tables})
        if output is not None:
            inputs = [path for source in analysis.inputs.values() for path in source.paths]
            check_folder(output, [*inputs, *analysis._config_at_risk()])
        if analysis.config.card:
            analysis.config = with_card_learnt(analysis.config, stream, mass_factors)
            for source in analysis.inputs.values():
                source.settle(analysis.config)
        return analysis

    def _config_at_risk(self) -> list[str]:
        """The config's file, if it has comments or a layout that a rewritten one would lose."""
        origin = self.config.origin
        try:
            text = Path(origin).read_text("utf-8")
            return [] if text == tomli_w.dumps(tomllib.loads(text)) else [origin]
        except (OSError, ValueError):
            return [origin]

    def process(self) -> dict[str, Tally]:
        """The normalised tally of every sample, with all its variations."""
        tallies, self.factors = self._tallies(self.config, self.inputs)
        return tallies

    def _tallies(
        self, config: Config, inputs: Mapping[str, SampleInput]
    ) -> tuple[dict[str, Tally], dict[str, Normalisation]]:
        merged = self.stream.tally(config, inputs.values())
        factors = normalisations(config, merged, inputs)
        tallies = predictions(config, merged, factors)
        for key, varied, names in regenerated(config, tallies):
            sides, _ = self._tallies(*open_samples(varied, names))
            for name in names:
                tallies[name] += Tally(variations={key: sides[name]})
        return tallies, factors

    def generator(self, sample: str) -> Generator:
        """The generator of a generated sample."""
        return GeneratedSource.of(self.config, sample).generator

    def conclusions(self) -> list[Finding]:
        """The finding of every measurement, in the order of the report."""
        for measurement in MEASUREMENTS:
            further = getattr(measurement, "further_samples", None)
            overrides = further(self) if further else None
            self.findings.append(measurement.conclude(self._with(overrides) if overrides else self))
        return self.findings

    def _with(self, overrides: Mapping[str, Any]) -> Analysis:
        """A copy in which the samples that `overrides` add are processed too."""
        other = copy.copy(self)
        other.config = self.config.updated(overrides)
        other.added = [name for name in other.config.samples if name not in self.tallies]
        other.tallies = self.tallies | self._tallies(*open_samples(other.config, other.added))[0]
        return other

    def finish(self, findings: Sequence[Finding], output: PathLike | None) -> Result:
        """The result of `findings`, between the cut flows and the setup."""
        inputs = {name: source.inputs() for name, source in self.inputs.items()}
        everything = [
            overview.events(self.config, self.tallies, self.inputs),
            input_finding(self.config, self.tallies, self.inputs),
            *findings,
            reweighting_finding(self.tallies),
            normalisation_finding(self.config, self.factors, self.tallies, self.inputs),
            overview.setup(self.config, inputs),
        ]
        result = publish(
            self.config, everything, output, progress=self.stream.progress, tallies=self.tallies
        )
        self.stream.forget()
        return result


def by_sample(files: Files | Mapping[str, Files] | None) -> dict[str, list[PathLike]]:
    """Lists of files by sample. Those without a name are the sample ``data``."""
    named = files if isinstance(files, Mapping) else {"data": files} if files else {}
    return {k: [v] if isinstance(v, str | os.PathLike) else list(v) for k, v in named.items()}


def run(
    config: ConfigLike,
    files: Files | Mapping[str, Files] | None = None,
    output: PathLike | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Result:
    """Run the whole analysis, as ``cascadespin run`` does.

    Parameters
    ----------
    config : Config, or what `Config.load` takes
    files : path, list of paths, or a mapping of these by sample, optional
        Files without a name are the sample ``data``. A name among the config's templates replaces
        that one, and the samples not named are then left out. Any other name is more data.
    output : path, optional
        The result folder. Without one, nothing is written or drawn.
    workers : int, optional
        Local processes. The default is one on small input, and all cores on large input.
    scheduler : str, optional
        The address of a Dask scheduler to run on.
    progress : bool
        Whether to show progress bars.

    Returns
    -------
    Result
        The same for any chunk size, workers or scheduler, up to rounding.
    """
    analysis = Analysis.open(config, files, output, Stream(workers, scheduler, progress))
    analysis.tallies = analysis.process()
    return analysis.finish(analysis.conclusions(), output)


def summarise(
    config: ConfigLike, tallies: Mapping[str, Any], output: PathLike | None = None
) -> Result:
    """The result of tallies that a `Processor` made elsewhere, as under coffea's ``Runner``.

    Parameters
    ----------
    config : Config, or what `Config.load` takes
        The one that the processor had. A name among its samples has that sample's role.
    tallies : mapping of Tally
        By sample. The computed result of ``apply_to_fileset`` will do as it is.
    output : path, optional
        The result folder.
    """
    config = Config.load(config)
    tallies = {k: v[k] if isinstance(v, dict) else v for k, v in tallies.items()}
    for name in (name for name, tally in tallies.items() if tally.counts.get("given")):
        config = as_given(config, name)
    known = config.to_dict().get("samples", {})
    names = [*tallies, *(n for n in known if config.samples[n].reweight in tallies)]
    samples = {name: dict(known.get(name, {})) for name in names}
    for name in (name for name, tally in tallies.items() if tally.counts.get("collision_data")):
        samples[name]["collision_data"] = True
    config = with_samples(config, samples)
    check_run(config, {*known, *tallies})
    analysis = Analysis(config, Stream())
    analysis.tallies = dict(tallies)
    if not all("normalisation" in tally.counts for tally in tallies.values()):
        analysis.factors = normalisations(config, tallies, {})
        analysis.tallies = predictions(config, tallies, analysis.factors)
    if output is not None:
        check_folder(output, analysis._config_at_risk())
    return analysis.finish(analysis.conclusions(), output)

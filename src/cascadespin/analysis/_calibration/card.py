"""A Delphes card as the detector: the tree's events pass through it, and a detector learns them."""

from __future__ import annotations

import atexit
import functools
import itertools
import math
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from cascadespin._cache import cache_folder
from cascadespin._files import atomic_file
from cascadespin.analysis._calibration.command import calibrate
from cascadespin.analysis._config.config import Config
from cascadespin.analysis._execution import progress, store
from cascadespin.analysis._execution.generated import GeneratedSource
from cascadespin.analysis._execution.stream import Stream
from cascadespin.detector import Detector
from cascadespin.errors import CascadeSpinWarning, ConfigError, InputError, require
from cascadespin.io import read
from cascadespin.model import PHASE_SPACE, allowed_hypotheses
from cascadespin.simulation import Generator
from cascadespin.simulation._delphes.card import Card
from cascadespin.simulation._delphes.jobs import Job, generator_jobs, simulate
from cascadespin.simulation._delphes.program import Program
from cascadespin.simulation._delphes.pruning import write_tables

# No template and no file of `generate` is likely to share this stream.
_SEED = 0x5EED_CA2D_0000
#: The factors on the masses, for a detector that must serve wherever a fit of them ends.
AROUND_THE_MASSES = (0.7, 0.85, 1.0, 1.2, 1.45)
_LIGHT = 10.0  # GeV: lighter particles, such as taus, keep their mass
_TRIAL_EVENTS = 20
_DELPHES_OPTIONS = {"collections", "tagger", "btag_bit", "tau_bit", "overlap_radius"}


def with_card_learnt(config: Config, stream: Stream, factors: Sequence[float] = (1.0,)) -> Config:
    """The config with a learnt detector in place of its Delphes card, if it has one.

    The events are simulated with the masses times each of the `factors`.
    """
    if (table := config.card) is None:
        return config
    card, program = Card.load(table.base), Program.find()
    try:
        generators = [scaled for source in _sources(config) for scaled in _scaled(source, factors)]
        # A stream's first event stands for all that the stream depends on.
        streams = [generator.records(0, 1, _SEED).to_list() for generator in generators]
    except ConfigError as error:
        raise ConfigError(
            f"{config.origin}: a Delphes card is learnt from generated events of the tree, which "
            "cannot be made. Declare a hypothesis with a typical value for each free mass, such as "
            "hypotheses.z = { spins = { X = 1 }, masses = { X = 91 } }, or learn the detector from "
            f"your own files with `cascadespin calibrate`. The cause: {error}"
        ) from error
    options = config.input.model_dump(include=_DELPHES_OPTIONS, exclude_unset=True)
    options.get("collections", {}).pop("truth", None)  # the record is always written as Particle
    key = store.digest(
        card.text, program.identity, table.events, table.pythia, options, streams,
        store.code_digest(),
    )  # fmt: skip
    path = (cache_folder("detectors") or _scratch()) / key / f"{card.path.name}.detector"
    try:
        Detector.load(path)
    except ConfigError:  # it is not there yet, or damaged
        require("sklearn", "A Delphes card as the detector", "scikit-learn")
        size = math.ceil(table.events / len(generators))
        samples = [generator_jobs(source, size, _SEED, table.pythia) for source in generators]
        _learn(card, samples, options, path, stream)
    return config.with_detector(path)


def _sources(config: Config) -> list[Generator]:
    """The config's generated samples, or else its hypotheses, or else those of the tree."""
    if names := [name for name, sample in config.samples.items() if sample.generated]:
        return [GeneratedSource.of(config, name).generator for name in names]
    named = [*config.hypotheses, *(sample.hypothesis for sample in config.samples.values())]
    hypotheses = [config.hypothesis(n) for n in dict.fromkeys(named) if n and n != PHASE_SPACE]
    if not hypotheses:
        test = config.spin_test
        groups = allowed_hypotheses(config.topology, test.scan_spins, test.scan_model)
        # One for each production, since the decays hardly change what a detector does.
        by_spins = {tuple(x.spin for x in h.process.pair): h for h, *_ in groups}
        hypotheses = [config.at_energy(h).isotropic() for h in by_spins.values()]
    return [Generator(hypothesis) for hypothesis in hypotheses]


def _scaled(generator: Generator, factors: Sequence[float]) -> Iterator[Generator]:
    model = generator._dynamics
    heavy = {name: m for name, m in model.settings["masses"].items() if m and m > _LIGHT}
    for factor in factors:
        masses = model.settings["masses"] | {name: factor * m for name, m in heavy.items()}
        with suppress(ConfigError):  # the collider cannot make them, or a decay is closed
            settings = model.settings | {"masses": masses}
            yield Generator(model.process, settings, phase_space=model.is_isotropic)


def _learn(
    card: Card, samples: list[list[Job]], options: dict[str, Any], path: Path, stream: Stream
) -> None:
    """Simulate the jobs of each sample, and write the detector that they teach to `path`."""
    run = functools.partial(simulate, card, options=options, workers=stream.workers)
    jobs = [job for sample in samples for job in sample]
    with tempfile.TemporaryDirectory(prefix="cascadespin-") as scratch:
        trial, learnt = Path(scratch, "trial.root"), Path(scratch, path.name)
        try:
            # A wrong name of a collection should not show only after minutes.
            write_tables(trial, run([replace(jobs[0], events=_TRIAL_EVENTS)]))
            read(trial, options=options)
            total = sum(job.events for job in jobs)
            with progress.bar("Pythia and Delphes", total, shown=stream.progress) as advance:
                parts = iter(list(run(jobs, progress=advance)))
            files = [Path(scratch, f"sample-{number}.root") for number in range(len(samples))]
            for file, sample in zip(files, samples, strict=True):
                write_tables(file, itertools.islice(parts, len(sample)))
            with warnings.catch_warnings():
                # It is about kinds of particle that the tree does not have.
                warnings.filterwarnings("ignore", "Too few", CascadeSpinWarning)
                calibrate(files, learnt, max_events=total, options=options, plots=False)
        except InputError as error:
            cause = re.sub(rf"({re.escape(scratch)}\S+ )+(\.\.\.: )?", "", str(error))
            raise InputError(f"{card.path}: its output cannot be used: {cause}") from error
        with atomic_file(path) as partial:
            shutil.copyfile(learnt, partial)


@functools.cache
def _scratch() -> Path:
    """A folder that lasts as long as this process, where there is no cache."""
    folder = tempfile.mkdtemp(prefix="cascadespin-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)

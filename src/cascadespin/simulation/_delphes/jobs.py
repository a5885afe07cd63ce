"""A sample as many short runs of Pythia and Delphes, each of which is kept when it is done."""

from __future__ import annotations

import hashlib
import io
import os
import re
import signal
import tempfile
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import awkward as ak
import numpy as np

from cascadespin._cache import cache_folder, prune, recall, remember
from cascadespin._files import writing
from cascadespin._tables import validate
from cascadespin.errors import ConfigError, ProgramError
from cascadespin.io._options import InputOptions, OptionsLike
from cascadespin.model._density.cross_section import production_of
from cascadespin.simulation._delphes import program
from cascadespin.simulation._delphes.card import Card
from cascadespin.simulation._delphes.pruning import TAU_PARTS, Tables, read_output
from cascadespin.simulation._generator import BLOCK, Generator
from cascadespin.simulation._output import Progress, lhe_header, write

_FORMAT = 1  # of what `read_output` keeps
_SEEDS = 900_000_000  # Pythia takes no larger one
_LOST = 0.02  # the share of events that Pythia may give up on
_ATTEMPTS = 3
_CRASHES = (129, -signal.SIGSEGV)  # the first is ROOT's code for a segmentation fault
_SETTING = re.compile(r"\w[\w:]* *=[ -~]+")
_QUIET = (
    "Init:showChangedParticleData = off",
    "Next:numberShowLHA = 0",
    "Next:numberShowInfo = 0",
    "Next:numberShowProcess = 0",
    "Next:numberShowEvent = 0",
    "Next:numberCount = 100",
)
_DEFAULTS = ("PartonLevel:MPI = off", "Beams:eCM = 14000")


@dataclass(frozen=True)
class Job:
    """One run of Pythia.

    Attributes
    ----------
    settings : tuple of str
        Pythia's, which override the defaults.
    events, seed : int
    invisible : tuple of int
        The PDG ids that no detector sees, besides neutrinos.
    spectrum : str
        The text of an SLHA file, if Pythia needs one.
    taus : bool
        Whether to keep the tracks and photons of tau jets.
    partons : callable, optional
        Writes the Les Houches file to shower. Without it, `settings` choose a process.
    """

    settings: tuple[str, ...]
    events: int
    seed: int
    invisible: tuple[int, ...]
    spectrum: str = ""
    taus: bool = False
    partons: Callable[[Path], object] | None = field(default=None, compare=False)

    def commands(self) -> str:
        """Pythia's file of settings."""
        source = ("Beams:frameType = 4", f"Beams:LHEF = {program.EVENTS}") if self.partons else ()
        spectrum = (f"SLHA:file = {program.SPECTRUM}",) if self.spectrum else ()
        run = (
            f"Main:numberOfEvents = {self.events}",
            f"Main:timesAllowErrors = {10 + int(_LOST * self.events)}",
            "Random:setSeed = on",
            f"Random:seed = {self.seed}",
        )
        return "\n".join([*_QUIET, *_DEFAULTS, *self.settings, *source, *spectrum, *run, ""])


def pythia_jobs(
    settings: Sequence[str],
    events: int,
    seed: int,
    invisible: Collection[int] = (),
    spectrum: str = "",
    *,
    taus: bool = False,
) -> list[Job]:
    """The jobs for a process of Pythia's own."""
    return [
        Job(
            tuple(settings),
            size,
            _seed(settings, spectrum, seed, start),
            tuple(invisible),
            spectrum,
            taus,
        )
        for start, size in _blocks(events)
    ]


def generator_jobs(
    generator: Generator, events: int, seed: int, settings: Sequence[str] = ()
) -> list[Job]:
    """The jobs that shower the first `events` of a generator's stream `seed`."""
    if isinstance(settings, str) or not all(_SETTING.fullmatch(str(x)) for x in settings):
        raise ConfigError(
            f'pythia is {settings!r}. Give a list of settings, such as ["PartonLevel:MPI = on"].'
        )
    model = generator._dynamics
    final = [kind for kind in model.process.particles() if not model.process.decay_of(kind)]
    unseen = tuple(sorted({code for kind in final if not kind.source for code in kind.flavours}))
    taus = any(kind.source == "taus" for kind in final)
    header = lhe_header(model, seed)
    if not production_of(model).has_protons:
        settings = ("PDF:lepton = off", *settings)  # the generator gives the beams' whole energy

    def job(start: int, size: int) -> Job:
        def partons(path: Path) -> None:
            write(path, header, [generator.records(start, start + size, seed)], None)

        return Job(tuple(settings), size, _seed(header, start), unseen, taus=taus, partons=partons)

    return [job(*block) for block in _blocks(events)]


def _blocks(events: int) -> Iterator[tuple[int, int]]:
    return ((start, min(BLOCK, events - start)) for start in range(0, events, BLOCK))


def _seed(*parts: object) -> int:
    return 1 + int(hashlib.sha256(repr(parts).encode()).hexdigest(), 16) % _SEEDS


def simulate(
    card: Card,
    jobs: Sequence[Job],
    *,
    options: OptionsLike = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Iterator[Tables]:
    """Run all `jobs` through a card, and then yield the events of each.

    Parameters
    ----------
    options : InputOptions or mapping, optional
        Those with which the events will be read. Only the jets that they name are kept.
    workers : int, optional
        How many programs run at once. The default is one for each core.
    progress : callable, optional
        Called in this thread with the number of further events that are done.
    """
    names = validate(InputOptions, options or {}, "[input]").collections
    jets = (names.jets or "Jet", names.taus or names.jets or "Jet")
    with tempfile.TemporaryDirectory(prefix="cascadespin-") as scratch:
        batch = _Batch(program.Program.find(), card, jets, Path(scratch), [0] * len(jobs))
        pool, reported = ThreadPoolExecutor(workers or _cores()), 0
        try:
            futures = [pool.submit(batch.finish, number, job) for number, job in enumerate(jobs)]
            running = set(futures)
            while running:
                ended, running = wait(running, 0.5, FIRST_EXCEPTION)
                for future in ended:
                    future.result()
                if progress and (step := sum(batch.done) - reported):
                    progress(step)
                    reported += step
        finally:
            batch.stop.set()
            pool.shutdown(cancel_futures=True)
        for future in futures:
            yield _unpacked(future.result().read_bytes())


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass
class _Batch:
    """What the threads of one sample share. `done` counts each job's events."""

    program: program.Program
    card: Card
    jets: tuple[str, ...]
    scratch: Path
    done: list[int]
    stop: threading.Event = field(default_factory=threading.Event)
    turn: threading.Lock = field(default_factory=threading.Lock)

    def finish(self, number: int, job: Job) -> Path:
        """Run a job unless the cache has it, and return the file of its packed tables."""
        with writing(self.scratch), tempfile.TemporaryDirectory(dir=self.scratch) as name:
            folder = Path(name)
            key = self._prepare(job, folder)
            cache = cache_folder("delphes")
            if (packed := recall(cache, key, ".npz")) is None:
                packed = _packed(self._run(number, job, folder))
                remember(cache, key, packed, ".npz")
                if cache:
                    with suppress(OSError):
                        prune(cache)
            self.done[number] = job.events
            result = self.scratch / f"{number}.npz"
            result.write_bytes(packed)
        return result

    def _configure(self, job: Job, folder: Path) -> None:
        card = self.card.amended(job.invisible, self.jets, TAU_PARTS if job.taus else (), job.seed)
        (folder / program.CARD).write_text(card, "utf-8")
        (folder / program.SETTINGS).write_text(job.commands(), "utf-8")
        (folder / program.SPECTRUM).write_text(job.spectrum, "utf-8")

    def _prepare(self, job: Job, folder: Path) -> str:
        """Write the program's inputs, and return a key for all that its output depends on."""
        self._configure(job, folder)
        if job.partons:
            with self.turn:  # jobs share a generator
                job.partons(folder / program.EVENTS)
        digests = [hashlib.sha256(x.read_bytes()).hexdigest() for x in sorted(folder.iterdir())]
        (folder / "working-folder").symlink_to(Path.cwd())  # where a card's pile-up file is
        return repr((_FORMAT, digests, self.program.identity))

    def _run(self, number: int, job: Job, folder: Path) -> Tables:
        def counted(events: int) -> None:
            self.done[number] = events

        for attempt in range(1, _ATTEMPTS + 1):
            code, log = self.program.run(folder, counted, self.stop)
            if code not in _CRASHES or self.stop.is_set():
                break
            # Delphes crashes on a rare event, and with the same seed it would do so in every run.
            (folder / program.OUTPUT).unlink(missing_ok=True)
            self._configure(replace(job, seed=_seed(job.seed, attempt)), folder)
        fault = f"it ended with the code {code}"
        if not code and not self.stop.is_set():
            try:
                tables = read_output(folder / program.OUTPUT)
            except (OSError, KeyError, ValueError):  # it gives the code 0 even if Pythia aborts
                fault = "it wrote no events"
            else:
                if (made := len(tables["Particle"])) >= int((1 - _LOST) * job.events) and made:
                    return tables
                fault = f"it made {made} of {job.events} events"
        raise ProgramError(
            f"{self.card.path}: {program.NAME} failed, as {fault}. Mend what its log names, and "
            f"run again: finished jobs are kept. The log ends:\n{log}"
        )


def _packed(tables: Tables) -> bytes:
    form, size, buffers = ak.to_buffers(ak.to_packed(ak.zip(tables, depth_limit=1)))
    with io.BytesIO() as file:
        np.savez_compressed(file, form=form.to_json(), size=size, **buffers)
        return file.getvalue()


def _unpacked(packed: bytes) -> Tables:
    with np.load(io.BytesIO(packed)) as arrays:
        events = ak.from_buffers(arrays["form"].item(), arrays["size"].item(), dict(arrays))
    return {name: events[name] for name in events.fields}

"""Generated events in a file: as partons, or as Pythia and Delphes leave them."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

from cascadespin.errors import OutputError
from cascadespin.io._options import OptionsLike
from cascadespin.model._hypothesis import Hypothesis
from cascadespin.model._process.process import Process
from cascadespin.simulation._delphes.card import Card
from cascadespin.simulation._delphes.jobs import generator_jobs, simulate
from cascadespin.simulation._delphes.pruning import write_tables
from cascadespin.simulation._generator import BLOCK, CrossSection, Generator, check_whole
from cascadespin.simulation._output import Progress, checked_output, lhe_header, write


def generate(
    process: str | Process | Hypothesis,
    n: int,
    output: str | os.PathLike[str],
    *,
    seed: int = 0,
    phase_space: bool = False,
    settings: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
    detector: str | os.PathLike[str] | None = None,
    pythia: Sequence[str] = (),
    options: OptionsLike = None,
    workers: int | None = None,
) -> CrossSection:
    """Stream unweighted events to a file, which appears only when it is whole.

    Parameters
    ----------
    process, settings, phase_space
        As for `Generator`.
    n : int
        The number of events.
    output : path
        Ends with ``.root``, ``.lhe`` or ``.lhe.gz``.
    seed : int
    progress : callable, optional
        Called with the size of each chunk, once it is written.
    detector : path, optional
        A Delphes card. The events then pass through Pythia and Delphes, which needs the program
        ``DelphesPythia8`` on PATH. The ``.root`` file has the objects and the hard process.
    pythia : sequence of str
        With a card: settings for the shower, such as ``"PartonLevel:MPI = on"``.
    options : InputOptions or mapping, optional
        With a card: as for `read`. The jets that its ``collections`` name are the ones kept.
    workers : int, optional
        With a card: how many programs run at once. The default is one for each core.

    Returns
    -------
    CrossSection
        The value and error in pb. If the production has no coupling, they are NaN, and the file
        states 1 pb.
    """
    generator = Generator(process, settings, phase_space=phase_space)
    check_whole(n, "The number of events", 1)
    check_whole(seed, "The seed")
    path = checked_output(output)
    if detector is not None:
        card = Card.load(detector)
        if path.suffix.lower() != ".root":
            raise OutputError(
                f"{path}: Delphes's events need a ROOT file. End its name with .root."
            )
        jobs = generator_jobs(generator, n, seed, pythia)
        write_tables(
            path, simulate(card, jobs, options=options, workers=workers, progress=progress)
        )
        return generator.cross_section
    header = lhe_header(generator._dynamics, seed)
    chunks = (generator.records(at, min(at + BLOCK, n), seed) for at in range(0, n, BLOCK))
    write(path, header, chunks, progress)
    return generator.cross_section

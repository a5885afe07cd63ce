"""The events of the closure suite. Each function gives the jobs for a number of events."""

from collections.abc import Callable

from cascadespin.simulation import Generator
from cascadespin.simulation._delphes.jobs import Job, generator_jobs, pythia_jobs

Jobs = Callable[[int], list[Job]]

SEED = 20  # the shipped detectors learnt from other seeds, and from other masses
SBOTTOM, GLUINO, CHI1, CHI2 = 1000005, 1000021, 1000022, 1000023
SLEPTONS = {11: 2000011, 13: 2000013}
MPI = "PartonLevel:MPI = on"


def pythia(*settings: str) -> Jobs:
    """A Standard Model process of Pythia's own."""
    return lambda events: pythia_jobs(settings, events, SEED)


def only(particle: int, *daughters: int) -> str:
    """The settings that keep a particle's decays to any of these."""
    return f"{particle}:onMode = off\n{particle}:onIfAny = {' '.join(map(str, daughters))}"


def showered(process: str, settings: dict) -> Jobs:
    """A built-in process, for the spin correlations that Pythia's new particles lack."""
    return lambda events: generator_jobs(Generator(process, settings), events, SEED)


def sbottom_pairs(masses: tuple[float, ...], *settings: str) -> Jobs:
    """Pythia's sbottom -> b chi2, chi2 -> l slepton, slepton -> l chi1, with isotropic decays."""
    sbottom, chi2, slepton, chi1 = masses
    spectrum = _spectrum(
        {SBOTTOM: sbottom, CHI2: chi2, CHI1: chi1} | dict.fromkeys(SLEPTONS.values(), slepton),
        {
            SBOTTOM: [(CHI2, 5)],
            CHI2: [
                (sign * s, -sign * lepton) for lepton, s in SLEPTONS.items() for sign in (1, -1)
            ],
            **{s: [(CHI1, lepton)] for lepton, s in SLEPTONS.items()},
        },
    )
    process = ("SUSY:gg2squarkantisquark = on", "SUSY:qqbar2squarkantisquark = on")
    chosen = (f"SUSY:idA = {SBOTTOM}", f"SUSY:idB = {SBOTTOM}")
    return lambda events: pythia_jobs(
        (*process, *chosen, *settings), events, SEED, [CHI1], spectrum
    )


def gluino_pairs(masses: tuple[float, ...]) -> Jobs:
    """Pythia's gluino -> b sbottom, sbottom -> b chi1."""
    spectrum = _spectrum(
        dict(zip((GLUINO, SBOTTOM, CHI1), masses, strict=True)),
        {GLUINO: [(SBOTTOM, -5), (-SBOTTOM, 5)], SBOTTOM: [(CHI1, 5)]},
    )
    process = ("SUSY:gg2gluinogluino = on", "SUSY:qqbar2gluinogluino = on")
    return lambda events: pythia_jobs(process, events, SEED, [CHI1], spectrum)


def _spectrum(masses: dict[int, float], decays: dict[int, list[tuple[int, int]]]) -> str:
    """An SLHA file without mixing, in which all other sparticles are out of reach."""
    partners = (*range(1, 7), *range(11, 17))
    others = [1000000 + n for n in (*partners, 21, 22, 23, 24, 25, 35, 37)]
    others += [2000000 + n for n in partners if n not in {12, 14, 16}]
    lines = ["BLOCK MODSEL", " 1 0", "BLOCK MINPAR", " 3 10", "BLOCK HMIX", " 1 1e5", " 2 10"]
    lines += ["BLOCK ALPHA", " -0.1", "BLOCK MASS"]
    lines += [f" {code} {masses.get(code, 1e5)}" for code in others]
    for block in ("NMIX", "UMIX", "VMIX", "STOPMIX", "SBOTMIX", "STAUMIX"):
        indices = range(1, 5 if block == "NMIX" else 3)
        lines += [f"BLOCK {block}", *(f" {i} {j} {i == j:d}" for i in indices for j in indices)]
    for code in others:
        modes = decays.get(code, [])
        lines.append(f"DECAY {code} {0.01 if modes else 0}")
        lines += [f" {1 / len(modes)} 2 {first} {second}" for first, second in modes]
    return "\n".join([*lines, ""])

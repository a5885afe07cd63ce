"""Make the samples that a shipped detector is learnt from.

    python tools/training_samples.py CARD.tcl FOLDER

It needs DelphesPythia8 on PATH. Each file is one family of processes at 14 TeV, without cuts or
multiple interactions. New particles have many masses, since a detector interpolates between them.
The events of a file are shuffled, so that any part of it has them all.
"""

import argparse
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import awkward as ak
import numpy as np

from cascadespin import Hypothesis, Topology
from cascadespin.simulation import Generator
from cascadespin.simulation._delphes.card import Card
from cascadespin.simulation._delphes.jobs import Job, generator_jobs, pythia_jobs, simulate
from cascadespin.simulation._delphes.pruning import write_tables

SEED = 7001  # the closure suite has another
SOURCES = {"b": "bjets", "q": "jets", "l": "leptons", "a": "photons"}


def pair(steps: str, spins: list[float], masses: list[float], events: int) -> list[Job]:
    """Two like chains with isotropic decays. Each letter of `steps` is a key of `SOURCES`."""
    chains, last = "AB", len(steps)
    tree = Topology(
        [f"P{n}{c} -> P{n + 1}{c} {step}{n}{c}" for c in chains for n, step in enumerate(steps)],
        [f"P{last}{c}" for c in chains],
        {f"{step}{n}{c}": {"from": SOURCES[step]} for c in chains for n, step in enumerate(steps)},
        {
            f"P{n}": {"value": mass, "particles": [f"P{n}{c}" for c in chains]}
            for n, mass in enumerate(masses)
        },
        missing_pt=True,
    )
    hypothesis = Hypothesis(tree, {"spins": {f"P{n}": spin for n, spin in enumerate(spins)}})
    seed = SEED + round(1000 * masses[0])
    return generator_jobs(Generator(hypothesis, phase_space=True), events, seed)


def cascades(
    kinds: dict[str, list[float]], low: float, high: float, points: int, events: int
) -> Iterator[Job]:
    """Pairs of `points` masses from `low` to `high`, which take turns among the `kinds`."""
    rng = np.random.default_rng([SEED, zlib.crc32(" ".join(kinds).encode())])
    for number, parent in enumerate(np.geomspace(low, high, points)):
        steps = list(kinds)[number % len(kinds)]
        # Long chains take smaller steps, or their last products would be too soft to see.
        ratios = rng.uniform(0.15 if len(steps) < 3 else 0.35, 0.9, len(steps))
        masses = parent * np.cumprod([1, *ratios])
        yield from pair(steps, kinds[steps], masses.round(1).tolist(), events)


def own(events: int, *settings: str) -> list[Job]:
    """A process of Pythia's own."""
    return pythia_jobs(settings, events, SEED)


def only(particle: int, *daughters: int) -> str:
    """The settings that keep a particle's decays to any of these."""
    return f"{particle}:onMode = off\n{particle}:onIfAny = {' '.join(map(str, daughters))}"


def z_primes(points: int, events: int, *daughters: int) -> Iterator[Job]:
    """Heavy neutral vector bosons."""
    for mass in np.geomspace(200, 3200, points).round():
        yield from own(
            events,
            "NewGaugeBoson:ffbar2gmZZprime = on",
            "Zprime:gmZmode = 3",
            f"32:m0 = {mass}",
            f"32:mMin = {0.8 * mass}",
            only(32, *daughters),
        )


def stops() -> Iterator[Job]:
    """Stop pairs, each to a top quark and a neutralino. One W decays to leptons."""
    decays = [f"stop{c} -> top{c} N{c}" for c in "12"] + [f"top{c} -> W{c} b{c}" for c in "12"]
    visible = {"b1": "bjets", "b2": "bjets", "l": "leptons", "q1": "jets", "q2": "jets"}
    for stop, lightest in ((400, 80), (600, 300), (900, 90), (1350, 800), (2000, 600)):
        masses = {"stop": stop, "N": lightest, "top": 172.5, "W": 80.4}
        tree = Topology(
            [*decays, "W1 -> l nu", "W2 -> q1 q2"],
            ["N1", "N2", "nu"],
            {name: {"from": source} for name, source in visible.items()},
            {"nu": 0}
            | {n: {"value": mass, "particles": [f"{n}1", f"{n}2"]} for n, mass in masses.items()},
            missing_pt=True,
        )
        hypothesis = Hypothesis(tree, {"spins": {"stop": 0, "N": 0.5}})
        yield from generator_jobs(Generator(hypothesis), 800, SEED + stop)


TOPS = "Top:gg2ttbar = on\nTop:qqbar2ttbar = on"
ONE_LEPTON = "24:onMode = off\n24:onPosIfAny = 11 13\n24:onNegIfAny = 1 2 3 4"
Z = "WeakSingleBoson:ffbar2gmZ = on\nPhaseSpace:mHatMin = 70"
HIGGS, HEAVY = "HiggsSM:gg2H = on", "PhaseSpace:mHatMin = 1000"
SQUARK, GLUINO, WINO = [0, 0.5, 0, 0.5], [0.5, 0, 0.5], [0.5, 0, 0.5, 0.5]

FAMILIES: dict[str, Callable[[], list[Job]]] = {
    "squark_cascades": lambda: [*cascades({"bll": SQUARK, "qll": SQUARK}, 200, 3200, 22, 800)],
    "gluinos": lambda: [*cascades({"qq": GLUINO, "bb": GLUINO}, 210, 3200, 22, 750)],
    "squarks": lambda: [*cascades({"b": [0, 0.5], "q": [0, 0.5]}, 190, 3100, 12, 600)],
    "electroweak_pairs": lambda: [
        *cascades(
            {"lla": WINO, "ll": WINO[:3], "l": [0, 0.5], "a": [0.5, 0.5]}, 100, 3000, 12, 500
        ),
        *cascades({"lla": WINO}, 130, 2600, 8, 750),
    ],
    "tops": lambda: [
        *own(4000, TOPS, only(24, 11, 13, 15)),
        *own(3500, TOPS, ONE_LEPTON),
        *own(1000, TOPS, only(24, 11, 13, 15), HEAVY),
        *own(1000, TOPS, ONE_LEPTON, HEAVY),
        *own(1500, "Top:qq2tq(t:W) = on", only(24, 11, 13)),
    ],
    "stops": lambda: [*stops()],
    "tau_pairs": lambda: [
        *own(4000, Z, only(23, 15)),
        *own(4000, HIGGS, only(25, 15)),
        *z_primes(10, 700, 15),
    ],
    "bosons": lambda: [
        *own(1500, Z, only(23, 11, 13)),
        *own(1500, "WeakSingleBoson:ffbar2W = on", only(24, 11, 13)),
        *own(1200, "WeakDoubleBoson:ffbar2WW = on", only(24, 11, 13)),
        *own(1200, "WeakDoubleBoson:ffbar2ZW = on", only(24, 11, 13), only(23, 11, 13)),
        *own(1000, HIGGS, only(25, 22), "25:offIfAny = 23"),
        *own(1000, HIGGS, only(25, 24), only(24, 11, 13)),
        *own(800, HIGGS, only(25, 5)),
        *z_primes(6, 400, 11, 13),
    ],
}


def main() -> None:
    """Write one file for each family."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("card", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    card = Card.load(arguments.card)
    for name in arguments.only:
        parts = simulate(card, FAMILIES[name](), workers=arguments.workers)
        events = ak.concatenate([ak.zip(tables, depth_limit=1) for tables in parts])
        events = ak.to_packed(events[np.random.default_rng(SEED).permutation(len(events))])
        path = arguments.folder / f"{name}.root"
        size = write_tables(path, [{branch: events[branch] for branch in events.fields}])
        print(f"{path}: {size} events", flush=True)  # noqa: T201


if __name__ == "__main__":
    main()

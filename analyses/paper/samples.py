"""Generating a sample in chunks, and adding up what an analysis makes of each."""

from dataclasses import dataclass, field

import awkward as ak

from cascadespin.inference import Measurement, Moments
from cascadespin.simulation import Generator
from cascadespin.truth import match_truth

CHUNK = 50_000
FEWEST = 2_500  # a polynomial fit needs entries in every bin


@dataclass(frozen=True)
class Sample:
    label: str
    process: str
    events: int
    settings: dict = field(default_factory=dict)
    phase_space: bool = False


def generate(sample, analyse, scale, seed):
    """The sum of `analyse(events)` over chunks, with the cross-section and the q qbar share."""
    generator = Generator(sample.process, sample.settings, phase_space=sample.phase_space)
    size = max(FEWEST, round(scale * sample.events))
    print(f"{sample.label} ({sample.process}): {size:,} events", flush=True)
    tally = {}
    for start in range(0, size, CHUNK):
        events = generator.events(min(CHUNK, size - start), seed=seed * 2**40 + start)
        for key, part in analyse(events).items():
            tally[key] = tally[key] + part if key in tally else part

    # Events hold the decays only. The incoming partons are the first two rows of a record.
    parton = generator.records(0, min(size, 2 * CHUNK), seed).particles.pdg_id[:, 0]
    tally["qqbar_share"] = Moments.fill({"qqbar": parton != 21}).mean("qqbar")
    tally["cross_section"] = Measurement(*generator.cross_section)
    return tally


def true_momenta(events, topology):
    """Each event's true four-momenta, by the names of the topology."""
    matched = match_truth(events, topology)
    if not len(events) or not ak.all(ak.num(matched) == 1):
        raise ValueError(f"every event must list these decays, and not all do:\n{topology}")
    return matched[:, 0]


def means(moments):
    return {name: moments.mean(name) for name in moments.names}

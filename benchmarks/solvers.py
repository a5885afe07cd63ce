"""The compiled solvers against the same mathematics on plain NumPy arrays."""

import functools
from collections.abc import Iterator

import awkward as ak
import numpy as np
from timing import Row, cpu_seconds

import cascadespin
from cascadespin.events import stacked
from cascadespin.kinematics import P4
from cascadespin.reconstruction import exact_roots
from cascadespin.reconstruction._mathematics.solver import chain_of, roots
from cascadespin.truth import match_truth

EVENTS, SAMPLED_EVENTS = 100_000, 20_000


def numpy_roots(
    topology: cascadespin.Topology, visible: dict[str, P4], met: list[np.ndarray]
) -> None:
    masses2 = {name: topology.mass(name).value ** 2 for name in topology.shells}
    with np.errstate(all="ignore"):
        chains = [chain_of(topology, name, visible, masses2) for name in topology.invisible]
        roots(chains, met if topology.missing_pt else None)


def measure() -> Iterator[Row]:
    for name, process in (("single-chain", "neutralino-chargino"), ("ttbar", "ttbar")):
        topology = cascadespin.Config.load(name).topology
        events = cascadespin.simulation.Generator(process).events(EVENTS)
        truth = match_truth(events, topology)
        events, truth = ak.to_packed(events[ak.num(truth) > 0]), ak.flatten(truth)
        visible = {particle: ak.to_packed(truth[particle]) for particle in topology.visible}
        arrays = {particle: P4(*stacked(p4)) for particle, p4 in visible.items()}
        met = [np.asarray(events.met.px), np.asarray(events.met.py)]
        ours = cpu_seconds(exact_roots, topology, visible, events.met, repeat=5) / len(events)
        plain = cpu_seconds(numpy_roots, topology, arrays, met, repeat=3) / len(events)
        yield f"NumPy / exact_roots, {name}", plain / ours, f"{ours * 1e6:.2f} us an assignment"

    smeared = cascadespin.Detector.load("paper").smear(events[:SAMPLED_EVENTS])
    everything = cascadespin.Detector.load("paper").without_cuts()
    sample = functools.partial(cascadespin.reconstruct, detector=everything, method="sample")
    ours = cpu_seconds(sample, smeared, topology, repeat=3) / SAMPLED_EVENTS
    draws = 2 * cascadespin.reconstruction.Options().draws
    yield f"NumPy on {draws} draws / sample", draws * plain / ours, f"{ours * 1e6:.0f} us an event"

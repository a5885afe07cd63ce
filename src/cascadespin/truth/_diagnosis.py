"""Why a tree is not found in the decay record."""

from __future__ import annotations

from collections import Counter

import awkward as ak
import numpy as np

from cascadespin import kinematics
from cascadespin.topology import Topology
from cascadespin.truth._record import Record


def record_fault(events: ak.Array) -> str | None:
    """Why the events' decay record is of no use for any tree, with the remedy. None if it is."""
    if "truth" not in events.fields:
        return (
            "there is no decay record. Use simulated files that keep the generator's particles "
            "(Particle in Delphes, GenPart in NanoAOD), and read them with truth=True."
        )
    record = Record(events)
    if len(events) and not len(record.mother):
        return (
            "the decay record holds no particle of the hard process. Write the file with the "
            "generator's intermediate particles, not only the stable ones."
        )
    if (
        len(events)
        and not (record.mother >= 0).any()
        and np.isin(record.kind, (6, 23, 24, 25)).any()
    ):
        return (
            "the decay record links no particle to a mother. Either the generator has left its "
            "resonances undecayed, or a filter has dropped their daughters. Write the whole record "
            "(in Delphes, the branch Delphes/allParticles)."
        )
    return None


def why_unmatched(events: ak.Array, topology: Topology) -> str:
    """The reason why `match_truth` finds few matches or none, with the remedy.

    Where the record itself is sound, it names the decays that are most common in it, so that they
    can be compared with the tree.
    """
    if fault := record_fault(events):
        return fault[0].upper() + fault[1:]
    record = Record(events[:200])
    masses = kinematics.mass(record.p4)
    decays: dict[str, list[float]] = {}
    for row in np.unique(record.mother[record.mother >= 0]):
        daughters = sorted(np.abs(record.pdg_id[record.mother == row]), reverse=True)
        text = f"{abs(record.pdg_id[row])} -> {' '.join(map(str, daughters))}"
        decays.setdefault(text, []).append(masses[row])
    common = Counter({text: len(found) for text, found in decays.items()}).most_common(6)
    held = "; ".join(f"{text} (at {np.median(decays[text]):.3g} GeV)" for text, _ in common)
    tree = "; ".join(f"{name} -> {' '.join(below)}" for name, below in topology.daughters.items())
    return (
        f"The decay record does not fit the tree {tree}. By PDG id, its commonest decays are "
        f"{held or 'none'}. Check that these events are of this process, that each mass is right "
        "within a factor of two, and that the record has all the decay products."
    )

import itertools

import numpy as np
import pytest
import toys
from hypothesis import given, settings
from hypothesis import strategies as st

from cascadespin import CascadeSpinError, Status, Topology, assignments, reconstruct
from cascadespin.events import Level, make_events, make_objects

HADRONIC = Topology(
    ["t -> W b", "W -> nu l", "T -> V B", "V -> q1 q2"],
    ["nu"],
    {
        "l": {"from": "muons", "charge": 1},
        **{name: {"from": "bjets"} for name in ("b", "B")},
        **{name: {"from": "jets"} for name in ("q1", "q2")},
    },
    {"t": 172.5, "T": 172.5, "W": 80.4, "V": 80.4, "nu": 0},
    missing_pt=True,
)


def event(leptons, tags):
    """One event, from signed lepton flavours and the jets' tags, each in falling pT."""

    def objects(n, **labels):
        pt, angle = 500.0 - np.arange(n), np.arange(n)
        p4 = {"px": pt * np.cos(angle), "py": pt * np.sin(angle), "pz": 0 * pt, "E": pt}
        return make_objects([n], p4 | labels)

    collections = {
        "leptons": objects(len(leptons), charge=np.sign(leptons), flavour=np.abs(leptons)),
        "jets": objects(len(tags), btag=tags),
    }
    return make_events(collections, {"px": [10.0], "py": [0.0]}, level=Level.PARTON)


def brute_force(topology, leptons, tags):
    """The allowed assignments, as a set of their orbits under the tree's symmetries."""
    names = list(topology.visible)
    offered = {
        "leptons": range(len(leptons)),
        "muons": [i for i, code in enumerate(leptons) if abs(code) == 13],
        "jets": range(len(tags)),
        "bjets": [i for i, tag in enumerate(tags) if tag],
    }
    orbits = set()
    for choice in itertools.product(*(offered[v.source] for v in topology.visible.values())):
        at = dict(zip(names, choice, strict=True))
        used = {(v.collection, at[name]) for name, v in topology.visible.items()}
        charges = all(
            v.charge * leptons[at[n]] > 0 for n, v in topology.visible.items() if v.charge
        )
        pairs = all(
            leptons[at[a]] == -leptons[at[b]] for a, b in topology.opposite_sign_same_flavour
        )
        if len(used) == len(names) and charges and pairs:
            orbits.add(orbit(topology, at))
    return orbits


def orbit(topology, at):
    return frozenset(tuple(at[image[n]] for n in topology.visible) for image in topology.symmetries)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.sampled_from([toys.double_chain(), toys.top_pair(), HADRONIC]),
    st.lists(st.sampled_from([11, -11, 13, -13]), max_size=3),
    st.lists(st.booleans(), max_size=5),
)
def test_against_brute_force(topology, leptons, tags):
    leptons = [13, *leptons, -13]
    found = assignments(event(leptons, tags), topology)[0].tolist()
    expected = brute_force(topology, leptons, tags)
    assert {orbit(topology, at) for at in found} == expected
    assert len(found) == len(expected)


@pytest.mark.parametrize(("leptons", "number"), [([11, -11, 13, -13], 8), ([11, -11] * 2, 16)])
def test_identical_chains_count_once(leptons, number):
    assert len(assignments(event(leptons, [0, 0]), toys.double_chain())[0]) == number


def test_limit_takes_tagged_jets_first():
    found = assignments(event([11, -13], [0, 0, 0, 1]), toys.top_pair(), limits={"jets": 2})[0]
    assert sorted(zip(found.b.tolist(), found.bbar.tolist(), strict=True)) == [(0, 3), (3, 0)]


def test_a_crowded_event_is_refused_not_enumerated():
    crowded = event([11, -11, 13, -13], [0] * 200)
    assert reconstruct(crowded, toys.double_chain()).status.tolist() == [
        Status.TOO_MANY_ASSIGNMENTS
    ]
    with pytest.raises(CascadeSpinError, match="limits="):
        assignments(crowded, toys.double_chain())

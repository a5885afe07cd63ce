from pathlib import Path

import awkward as ak
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from toys import chain, decay, double_chain, single_chain, top_pair

from cascadespin import Topology, read
from cascadespin.events import COMPONENTS, flat, momenta
from cascadespin.truth import is_right, match_truth

DATA = Path(__file__).parent / "data"
TOP_IDS = {"b": 5, "bbar": -5, "lp": -11, "lm": 13, "nu": 12, "nubar": -14}


def record(p, mothers, ids, seed=0):
    """Events whose decay record lists these particles in a random order."""
    names = list(np.random.default_rng(seed).permutation(list(p)))
    n = p[names[0]].shape[1]
    rows = momenta(
        *np.stack([p[name] for name in names], axis=-1).reshape(4, -1),
        pdg_id=np.tile([ids.get(name, 9000001) for name in names], n),
        mother=np.tile([names.index(mothers[k]) if mothers[k] in p else -1 for k in names], n),
    )
    return ak.zip({"truth": ak.unflatten(rows, len(names))}, depth_limit=1)


def mothers_of(topology):
    return {name: topology.mother(name) for name in topology.particles}


def assert_found(matched, p, names):
    assert ak.all(ak.num(matched) == 1)
    for name in names:
        np.testing.assert_allclose([flat(matched[name][c]) for c in COMPONENTS], p[name], atol=1e-8)


@pytest.mark.parametrize(
    ("file", "topology"),
    [
        ("lhe/ttbar.lhe.gz", top_pair()),
        ("lhe/sbottom.lhe.gz", double_chain()),
        ("lhe/susy_single.lhe.gz", single_chain()),
        ("delphes/ttbar_full_record.root", top_pair()),
        ("delphes/gmsb.root", single_chain()),
    ],
)
def test_generator_records_match_their_tree_and_no_other(file, topology):
    events = read(DATA / file, truth=True, max_events=100)
    matched = match_truth(events, topology)
    assert ak.all(ak.num(matched) == 1)
    for root in topology.roots:
        assert np.median(flat(matched[root].mass)) == pytest.approx(topology.mass(root).value, 0.03)
    for other in {top_pair(), double_chain(), single_chain()} - {topology}:
        assert ak.sum(ak.num(match_truth(events, other))) == 0


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.integers(2, 4), st.integers(2, 4), st.floats(0.8, 1.2), st.integers(0, 1000))
def test_unlike_chains_are_told_apart_in_any_row_order_with_rough_masses(one, two, off, seed):
    def tree(scale):
        a = chain(scale * 100 * 1.5 ** np.arange(one)[::-1], "a")
        b = chain(scale * 170 * 1.5 ** np.arange(two)[::-1], "b")
        return Topology(a[0] + b[0], [a[1], b[1]], a[2] | b[2], a[3] | b[3])

    p = decay(tree(1), 3, seed)
    events = record(p, mothers_of(tree(1)), dict.fromkeys(tree(1).visible, 22), seed)
    assert_found(match_truth(events, tree(off)), p, p)


def test_a_short_chain_is_not_taken_from_the_end_of_the_long_one():
    a, b = chain([400, 200, 100], "a"), chain([200, 100], "b")
    topology = Topology(a[0] + b[0], [a[1], b[1]], a[2] | b[2], a[3] | b[3])
    p = decay(topology, 3, masses={"P0b": 230})
    events = record(p, mothers_of(topology), dict.fromkeys(topology.visible, 22))
    assert_found(match_truth(events, topology), p, p)


@pytest.mark.parametrize(("extra", "matches"), [(22, True), (21, True), (11, False), (12, False)])
def test_only_radiation_is_passed_over(extra, matches):
    topology = single_chain()
    p = decay(topology, 4)
    soft = {"soft1": 0.01 * p["far"], "soft2": 0.01 * p["photon"]}
    mothers = mothers_of(topology) | {"soft1": "Y", "soft2": "X"}
    ids = {"near": 11, "far": -11, "photon": 22, "soft1": extra, "soft2": 22}
    matched = match_truth(record(p | soft, mothers, ids), topology)
    if matches:
        assert_found(matched, p, p)
        assert flat(matched.near.charge).tolist() == [-1] * 4
    else:
        assert ak.num(matched).tolist() == [0] * 4


@pytest.mark.parametrize("far", [11, -13, -15])
def test_pair_rules_and_kinds_hold(far):
    topology = single_chain()
    events = record(
        decay(topology, 1), mothers_of(topology), {"near": 11, "far": far, "photon": 22}
    )
    assert ak.num(match_truth(events, topology)).tolist() == [0]


@pytest.mark.parametrize("listed", [True, False])
def test_a_resonance_above_both_chains_need_not_be_listed(listed):
    tables = top_pair().to_dict()
    tables["topology"]["decays"].append("R -> top antitop")
    topology = Topology.from_dict(tables)
    p = decay(topology, 3, masses={"R": 900})
    stored = {name: value for name, value in p.items() if listed or name != "R"}
    assert_found(match_truth(record(stored, mothers_of(topology), TOP_IDS), topology), p, p)


def test_missing_empty_and_cyclic_records_match_nothing():
    topology = top_pair()
    p = decay(topology, 2)
    cyclic = record(p, mothers_of(topology) | {"top": "Wp", "Wp": "top"}, TOP_IDS)
    for events in (ak.Array([{"weight": 1.0}]), cyclic, cyclic[:0]):
        matched = match_truth(events, topology)
        assert len(matched) == len(events)
        assert set(matched.fields) == set(topology.particles)
        assert ak.sum(ak.num(matched)) == 0


def test_assignments_are_right_up_to_the_symmetries():
    topology = double_chain()
    p = decay(topology, 20)
    ids = {"b1": 5, "b2": -5, "near1": 11, "far1": -11, "near2": 11, "far2": -11}
    matched = match_truth(record(p, mothers_of(topology), ids), topology)
    true = ak.flatten(matched)

    def solution(**swaps):
        p4 = ak.zip({name: true[swaps.get(name, name)] for name in ids}, depth_limit=1)
        return ak.zip({"p4": p4}, depth_limit=1)[:, None]

    candidates = [
        solution(),
        solution(**topology.symmetries[1]),
        solution(b1="b2", b2="b1"),
        solution(near1="far1", far1="near1"),
        solution(far1="far2", far2="far1"),
    ]
    solutions = ak.from_regular(ak.concatenate(candidates, axis=1))
    assert is_right(solutions, matched, topology).tolist() == [[True] * 2 + [False] * 3] * 20
    first_lost = ak.unflatten(true[1:], [0] + [1] * 19)
    assert (
        ak.any(is_right(solutions, first_lost, topology), axis=1).tolist() == [False] + [True] * 19
    )


def test_a_soft_pair_is_passed_over():
    topology = single_chain()
    p = decay(topology, 4)
    pair = dict.fromkeys(("plus", "minus"), 0.01 * p["far"])
    mothers = mothers_of(topology) | dict.fromkeys(pair, "Y")
    ids = {"near": 11, "far": -11, "photon": 22, "plus": -11, "minus": 11}
    assert_found(match_truth(record(p | pair, mothers, ids), topology), p, p)


@pytest.mark.parametrize("unlisted", [(), ("Wstar",), ("Wstar", "H")])
def test_an_off_shell_particle_need_not_be_listed(unlisted):
    topology = Topology(
        ["H -> W Wstar", "W -> l1 nu1", "Wstar -> l2 nu2"],
        ["nu1", "nu2"],
        {"l1": {"from": "leptons"}, "l2": {"from": "leptons"}},
        {"H": 125, "W": 80.4, "nu1": 0, "nu2": 0},
    )
    p = decay(topology, 3, masses={"Wstar": 25})
    mothers = {k: "H" if v in unlisted else v for k, v in mothers_of(topology).items()}
    stored = {name: value for name, value in p.items() if name not in unlisted}
    ids = {"H": 25, "W": 24, "Wstar": -24, "l1": -11, "nu1": 12, "l2": 13, "nu2": -14}
    matched = match_truth(record(stored, mothers, ids), topology)
    assert_found(matched, p, p)
    assert flat(matched.Wstar.pdg_id).tolist() == [0 if unlisted else -24] * 3
    assert ak.sum(ak.num(match_truth(read(DATA / "lhe/ttbar.lhe.gz", truth=True), topology))) == 0


def without_resonances(events, ids):
    """The events as a generator would write them that does not list these particles."""
    lists = []
    for rows in events.truth.tolist():
        kept = [n for n, row in enumerate(rows) if abs(row["pdg_id"]) not in ids]
        for row in rows:
            while row["mother"] >= 0 and row["mother"] not in kept:
                row["mother"] = rows[row["mother"]]["mother"]
        places = {old: new for new, old in enumerate(kept)}
        lists.append([rows[n] | {"mother": places.get(rows[n]["mother"], -1)} for n in kept])
    return ak.zip({"truth": ak.Array(lists)}, depth_limit=1)


@pytest.mark.parametrize(
    ("file", "topology", "ids"),
    [
        ("ttbar", top_pair(), [24]),
        ("ttbar", top_pair(), [6]),
        ("ttbar", top_pair(), [6, 24]),
        ("sbottom", double_chain(), [2000011, 2000013]),
        ("susy_single", single_chain(), [1000022]),
    ],
)
def test_resonances_need_not_be_listed(file, topology, ids):
    events = read(DATA / f"lhe/{file}.lhe.gz", truth=True, max_events=40)
    listed, found = (match_truth(e, topology) for e in (events, without_resonances(events, ids)))
    assert ak.all(ak.num(found) == 1)
    assert any(ak.all(found[name].pdg_id == 0) for name in topology.particles)
    for name in topology.particles:
        np.testing.assert_allclose(
            np.sort(flat(found[name].E)), np.sort(flat(listed[name].E)), 1e-6
        )


def test_unlisted_resonances_must_have_their_masses():
    events = without_resonances(read(DATA / "lhe/ttbar.lhe.gz", truth=True, max_events=20), [24])
    tree = ["t -> W b", "W -> l nu"], ["nu"], {"l": {"from": "leptons"}, "b": {"from": "bjets"}}
    for mass, matches in ((80, 20), (20, 0)):
        topology = Topology(*tree, {"t": 172, "W": mass, "nu": 0}, missing_pt=True)
        assert ak.sum(ak.num(match_truth(events, topology))) == matches

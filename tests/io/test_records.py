"""Decay records as generators really write them."""

import awkward as ak
import numpy as np
import pytest
import uproot
from toys import top_pair

from cascadespin import Topology
from cascadespin.events import flat, stacked
from cascadespin.io import as_events, open_source
from cascadespin.io._formats.lhe import parse_events
from cascadespin.io._particles.records import to_events
from cascadespin.truth import match_truth, why_unmatched


@pytest.fixture(scope="module")
def whole(samples):
    with uproot.open(samples / "delphes/ttbar_full_record.root") as file:
        return file["Delphes"].arrays(filter_name="*.*", how=dict)


def filtered(branches, kept):
    """As Delphes's filters do it: the links keep their old numbers."""
    return {k: v[kept] if k.startswith("Particle") else v for k, v in branches.items()}


def assert_same_tops(branches, whole):
    found, expected = (match_truth(as_events(b, truth=True), top_pair()) for b in (branches, whole))
    assert ak.num(found).tolist() == [1, 1, 1]
    for name in ("top", "antitop", "Wp", "Wm", "b", "bbar"):
        np.testing.assert_array_equal(stacked(found[name]), stacked(expected[name]))


@pytest.mark.parametrize("filter_", ["phase II", "hard process", "no beams", "first rows"])
def test_filtered_records_are_relinked(whole, filter_):
    code, status = abs(whole["Particle.PID"]), whole["Particle.Status"]
    heavy = (code == 6) | (code == 24)
    row = ak.local_index(code)
    kept = {
        "phase II": heavy | ((code >= 5) & (code <= 16)) | (code == 22) | (status == 21),
        "hard process": heavy | (status == 23) | ((code >= 11) & (code <= 14)),
        "no beams": status != 4,
        "first rows": row <= ak.max(row[heavy | (status == 23)], axis=1) + 300,
    }[filter_]
    assert_same_tops(filtered(whole, kept), whole)


@pytest.mark.parametrize("codes", ["Herwig", "signed", "Sherpa"])
def test_other_status_codes(whole, codes):
    status = whole["Particle.Status"]
    other = {
        "Herwig": ak.where(status > 4, 11, status),
        "signed": ak.where(status > 4, -status, status),
        "Sherpa": ak.where((status > 20) & (status < 24), 3, ak.where(status > 4, 11, status)),
    }[codes]
    assert_same_tops(whole | {"Particle.Status": other}, whole)


def delphes_record(*rows):
    """One event of (id, status, mother, px, E)."""
    pdg_id, status, mother, px, energy = (ak.Array([list(c)]) for c in zip(*rows, strict=True))
    leaves = {"PID": pdg_id, "Status": status, "M1": mother, "Px": px, "E": energy}
    leaves |= dict.fromkeys(("Py", "Pz", "PT", "Eta"), px * 0)
    return as_events({f"Particle.{k}": v for k, v in leaves.items()}, truth=True).truth[0]


def test_pythia_6_lists_a_decay_beside_a_copy_of_its_parent():
    beams = [(2212, 3, -1, 0, 9), (2212, 3, -1, 0, 9), (2, 3, 0, 0, 8), (-1, 3, 1, 0, 8)]
    hard = [
        (2, 3, 2, 0, 7),
        (-1, 3, 3, 0, 7),
        (24, 3, 4, 1, 80),
        (-11, 3, 6, 2, 40),
        (12, 3, 6, -1, 40),
    ]
    truth = delphes_record(*beams, *hard, (24, 2, 6, 1, 80), (-11, 1, 7, 2, 39), (12, 1, 8, -1, 40))
    assert (truth.pdg_id.tolist(), truth.mother.tolist()) == ([24, -11, 12], [-1, 0, 0])


def test_free_ids_are_no_hadrons():
    truth = delphes_record((888, 22, -1, 0, 300), (999999, 1, 0, 5, 200), (22, 1, 0, -5, 100))
    assert (truth.pdg_id.tolist(), truth.mother.tolist()) == ([888, 999999, 22], [-1, 0, 0])


def test_the_reason_for_an_unusable_record(whole, delphes_events):
    code, status = abs(whole["Particle.PID"]), whole["Particle.Status"]
    assert open_source(whole).truth_fault is None
    for branches, cause in [
        ({k: v for k, v in whole.items() if "Particle" not in k}, "there is no decay record"),
        (filtered(whole, status == 1), "holds no particle of the hard process"),
        (filtered(whole, (code == 6) | (code == 24)), "links no particle to a mother"),
    ]:
        assert cause in open_source(branches).truth_fault
        assert cause[1:] in why_unmatched(as_events(branches, truth=True), top_pair())
    reason = why_unmatched(delphes_events, DITAU)
    assert "does not fit the tree X -> tau1 tau2" in reason
    assert "6 -> 24 5 (at 17" in reason


DITAU = Topology(
    ["X -> tau1 tau2", "tau1 -> lepton nu1 nu2", "tau2 -> hadrons nu3"],
    ["nu1", "nu2", "nu3"],
    {"lepton": {"from": "leptons"}, "hadrons": {"from": "taus"}},
    {"tau": {"value": 1.777, "particles": ["tau1", "tau2"]}},
    opposite_sign=[("lepton", "hadrons")],
)
# (id, mother, px): a muonic decay through a listed W, and a hadronic one with a Dalitz pair.
TAU_PAIR = [(25, -1, 0), (15, 0, 60), (-15, 0, -60), (16, 1, 10), (-24, 1, 50), (13, 4, 30),
            (-14, 4, 20), (-16, 2, -15), (211, 2, -25), (111, 2, -20), (11, 9, -5), (-11, 9, -5),
            (22, 9, -10)]  # fmt: skip


def tau_pair_rows():
    mothers = {mother for _, mother, _ in TAU_PAIR}
    return [
        (pdg_id, 2 if row in mothers else 1, mother, px, abs(px) or 120)
        for row, (pdg_id, mother, px) in enumerate(TAU_PAIR)
    ]


@pytest.mark.parametrize("listed", ["showered", "without hadrons", "Les Houches"])
def test_taus_keep_their_decays(listed):
    rows = tau_pair_rows()
    if listed == "Les Houches":
        lines = [f"{i} {s} {m + 1} 0 0 0 {px} 0 0 {e} 0 0 9" for i, s, m, px, e in rows]
        text = "\n".join([f"<event>\n{len(rows)} 1 1 1 1 1", *lines, "</event>"])
        events = to_events(parse_events([text.encode()], "x", 0), truth=True)
        seen = {
            kind: events[kind].px[0].tolist() for kind in ("leptons", "taus", "photons", "jets")
        }
        assert seen == {"leptons": [30], "taus": [-45], "photons": [], "jets": []}
        assert (events.taus.charge[0, 0], events.met.px[0]) == (1, 15)
    else:
        truth = delphes_record(*(rows if listed == "showered" else rows[:8]))
        events = ak.zip({"truth": truth[np.newaxis]}, depth_limit=1)
    matched = match_truth(events, DITAU)
    assert [flat(matched[name].px)[0] for name in ("lepton", "hadrons", "nu3")] == [30, -45, -15]
    assert flat(matched.hadrons.charge).tolist() == [1]
    assert flat(matched.X.pdg_id).tolist() == [25]

    # A tree that stops at the taus still finds them whole.
    whole = Topology(
        ["X -> a b", "a -> l n1 n2"],
        ["n1", "n2"],
        {"l": {"from": "muons"}, "b": {"from": "taus"}},
        {},
    )
    assert flat(match_truth(events, whole).b.px).tolist() == [-60]

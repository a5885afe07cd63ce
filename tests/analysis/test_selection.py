import awkward as ak
import numpy as np
import pytest

from cascadespin import Config, Processor, Status, read

CUTS = {
    "two": {"count": "leptons", "equals": 2},
    "opposite": {"charge": "leptons", "equals": 0},
    "tagged": {"count": "bjets", "min": 1},
    "veto": {"mass": ["muons", "muons"], "min": 50, "max": 150, "veto": True},
    "window": {"mass": ["leptons", "bjets"], "min": 40, "max": 200},
    "hard": {"pt": "jets", "min": 70},
    "met": {"pt": "met", "min": 40},
}


@pytest.fixture(scope="module")
def events(samples):
    return read(samples / "delphes/ttbar.root")


def test_cut_flow_agrees_with_plain_awkward(events):
    def accepted(objects, pt):
        return objects[(objects.pt > pt) & (abs(objects.eta) < 2.4)]

    def within(first, second, low, high):
        mass = (first + second).mass
        return ak.fill_none((low <= mass) & (mass <= high), False)

    leptons, jets = accepted(events.leptons, 20), accepted(events.jets, 30)
    muons = leptons[leptons.flavour == 13]
    masks = [
        ak.num(leptons) >= 2,
        ak.num(jets) >= 2,
        ak.num(leptons) == 2,
        ak.sum(leptons.charge, axis=1) == 0,
        ak.any(jets.btag, axis=1),
        ~within(ak.firsts(muons), ak.firsts(muons[:, 1:]), 50, 150),
        within(ak.firsts(leptons), ak.firsts(jets[jets.btag]), 40, 200),
        ak.any(jets.pt >= 70, axis=1),
        events.met.pt >= 40,
    ]
    left = np.logical_and.accumulate([mask.to_numpy() for mask in masks])

    selected = Processor(Config.load("ttbar", {"selection.cuts": CUTS})).select(events)
    assert list(selected.cutflow.values()) == [400, 400, *left.sum(axis=1)]
    assert (np.diff(left.sum(axis=1))[3:] < 0).all()
    assert list(selected.cutflow)[-7:] == list(CUTS)
    assert selected.events.entry.tolist() == np.flatnonzero(left[-1]).tolist()
    assert ((selected.status == Status.NOT_SELECTED) == (left[1] & ~left[-1])).all()


def test_jet_scale_moves_the_missing_pt_with_the_jets(events):
    config = Config.load("ttbar", {"run.cuts": False, "samples.data.jet_scale": 1.1})
    before = events[ak.num(events.leptons) >= 2]
    after = Processor(config).select(before).events
    before = before[ak.num(before.jets) >= 2]
    assert ak.ravel(after.jets.pt / before.jets.pt).to_numpy() == pytest.approx(1.1)
    balance = [(e.met.py + ak.sum(e.jets.py, axis=1)).to_numpy() for e in (before, after)]
    assert balance[1] == pytest.approx(balance[0])

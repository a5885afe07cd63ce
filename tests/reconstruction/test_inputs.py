"""What the user gives is taken as given, and the solutions point back into it."""

import warnings
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import toys
from hypothesis import given, settings
from hypothesis import strategies as st

from cascadespin import Config, Detector, read
from cascadespin.errors import CascadeSpinWarning, InputError
from cascadespin.events import Collection
from cascadespin.reconstruction import Status, reconstruct
from cascadespin.reconstruction._inputs.acceptance import losses

TTBAR = Path(__file__).parents[1] / "data" / "delphes" / "ttbar.root"
TOPS = Config.load("ttbar").topology
UNCUT = Detector.load("delphes-cms").without_cuts()


@pytest.fixture(scope="module")
def events():
    return read(TTBAR, max_events=200)


def plain(objects):
    fields = {name: getattr(objects, name) for name in ("pt", "eta", "phi", "mass", "charge")}
    return ak.zip(fields | {"btag": objects.btag})


def own(events, **changes):
    leptons = plain(events.leptons)
    return {
        "electrons": leptons[events.leptons.flavour == 11],
        "muons": leptons[events.leptons.flavour == 13],
        "jets": plain(events.jets),
        "met": ak.zip({"pt": events.met.pt, "phi": events.met.phi}),
    } | changes


def solved(result):
    return (result.status == Status.OK).tolist()


def test_a_cut_that_removes_most_events_is_named(events):
    with pytest.warns(CascadeSpinWarning, match="jets with pT > 100 GeV, which removes"):
        few = reconstruct(events, TOPS)
    assert sum(solved(few)) < 0.2 * sum(solved(reconstruct(events, TOPS, detector=UNCUT)))
    with pytest.warns(CascadeSpinWarning, match=r"leptons with \|eta\| < 0.5"):
        reconstruct(events, TOPS, detector=UNCUT.with_cuts({"leptons": {"eta_max": 0.5}}))


def test_the_losses_add_over_chunks(events):
    detector = Detector.load("delphes-cms")
    whole, first, rest = (losses(e, TOPS, detector) for e in (events, events[:70], events[70:]))
    assert whole == {key: first[key] + rest[key] for key in first}
    complete = (ak.num(events.jets) >= 2) & (ak.num(events.leptons) >= 2)
    soft = ak.sum(events.jets.pt > 100, axis=1) < 2
    assert whole["jets with pT > 100 GeV"] == ak.sum(complete & soft) > 0


def test_selected_collections_get_no_cut(events):
    with warnings.catch_warnings(action="error"):
        result = reconstruct(own(events), TOPS)
    assert solved(result) == solved(reconstruct(events, TOPS, detector=UNCUT))
    assert ak.min(result.solutions.p4.b.pt) < 25


def test_masked_jets_are_removed_jets(events):
    hard = events.jets.pt > 40
    masked, removed = (
        reconstruct(ak.with_field(events, jets, "jets"), TOPS, detector=UNCUT)
        for jets in (ak.mask(events.jets, hard), events.jets[hard])
    )
    assert masked.status.tolist() == removed.status.tolist()
    assert masked.solutions.p4.nu.pz.tolist() == removed.solutions.p4.nu.pz.tolist()
    assert any(solved(masked))


def test_masked_events_get_a_status(events):
    kept = np.asarray(ak.num(events.jets) < 4)
    result = reconstruct(ak.mask(events, kept), TOPS, detector=UNCUT)
    alone = reconstruct(events[kept], TOPS, detector=UNCUT)
    assert set(result.status[~kept].tolist()) == {Status.NOT_SELECTED}
    assert not ak.any(ak.num(result.solutions[~kept]))
    assert result.solutions[kept].p4.nu.pz.tolist() == alone.solutions.p4.nu.pz.tolist()


@settings(derandomize=True, deadline=None, max_examples=5)
@given(seed=st.integers(0, 1000))
def test_sources_index_what_was_given(events, seed):
    rng = np.random.default_rng(seed)

    def shuffled(objects):
        keys = ak.unflatten(rng.random(ak.sum(ak.num(objects))), ak.num(objects))
        return ak.mask(objects[ak.argsort(keys)], keys > 0.1)

    arrays = own(events)
    arrays |= {name: shuffled(arrays[name]) for name in ("electrons", "muons", "jets")}
    found = reconstruct(arrays, TOPS).solutions
    assert ak.sum(ak.num(found)) > 10
    assert ak.all(abs(arrays["jets"][found.source.b].pt - found.p4.b.pt) < 1e-9)
    for name in ("electrons", "muons"):
        mine = found[found.collection.lp == Collection[name.upper()]]
        assert ak.all(abs(arrays[name][mine.source.lp].pt - mine.p4.lp.pt) < 1e-9)
    assert set(ak.ravel(found.collection.lp).tolist()) == {Collection.ELECTRONS, Collection.MUONS}


def by_role(topology, momenta):
    given = {name: toys.vectors(momenta[name]) for name in topology.visible}
    px, py = sum(momenta[name] for name in topology.invisible)[:2]
    return given | {"met": ak.zip({"px": px, "py": py})}


@pytest.mark.parametrize("topology", [toys.top_pair(), toys.double_chain()], ids=["solve", "fit"])
def test_objects_by_role_keep_their_roles(topology):
    momenta = toys.decay(topology, 60)
    given, name = by_role(topology, momenta), next(iter(topology.visible))
    there = np.arange(60) % 3 > 0
    result = reconstruct(given | {name: ak.mask(given[name], there)}, topology)
    assert result.status.tolist() == np.where(there, Status.OK, Status.NO_ASSIGNMENT).tolist()
    for other in topology.visible:
        assert ak.all(abs(result.solutions.p4[other].phi - given[other].phi) < 1e-9)
    assert not ak.any(result.solutions.source[name])


def test_faulty_roles_are_refused(events):
    given = by_role(TOPS, toys.decay(TOPS, 200))
    with pytest.raises(InputError, match="Did you mean 'bbar'"):
        reconstruct(given | {"bbra": given["b"]}, TOPS)
    with pytest.raises(InputError, match="No objects are given for 'b'"):
        reconstruct({name: given[name] for name in given if name != "b"}, TOPS)
    with pytest.raises(InputError, match=r"ak\.firsts"):
        reconstruct(given | {"b": events.jets}, TOPS)


def test_the_manuals_line_makes_coffea_vectors(events):
    vector = pytest.importorskip("coffea.nanoevents.methods.vector")
    nu = reconstruct(events, TOPS, detector=UNCUT).solutions.p4.nu
    parts = {"x": nu.px, "y": nu.py, "z": nu.pz, "t": nu.E}
    theirs = ak.zip(parts, with_name="LorentzVector", behavior=vector.behavior)
    jet = ak.firsts(
        ak.with_name(plain(events.jets), "PtEtaPhiMLorentzVector", behavior=vector.behavior)
    )
    assert ak.all(abs((theirs + jet).mass - (nu + ak.firsts(events.jets)).mass) < 1e-3)

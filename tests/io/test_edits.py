"""Arrays that a user has edited give what the same content gives unedited."""

import awkward as ak
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cascadespin
from cascadespin.events import flat
from cascadespin.io import as_events

FORMS = ("events", "by kind", "polar", "Delphes")


def polar(jets):
    fields = {name: getattr(jets, name) for name in ("pt", "eta", "phi", "mass", "btag")}
    return ak.zip(fields)


def given_as(form, events, jets):
    """The events with other jets, in one of the ways in which users hand them over."""
    if form == "events":
        return ak.with_field(events, jets, "jets")
    if form == "Delphes":
        leaves = {"PT": "pt", "Eta": "eta", "Phi": "phi", "Mass": "mass", "BTag": "btag"}
        return {f"Jet.{leaf}": jets[name] for leaf, name in leaves.items()}
    return {"jets": jets}


def edit(name, jets, kept, random):
    """The jets that are `kept`, with the others hidden in some way."""
    if name == "removed":
        return jets[kept]
    if name == "masked":
        return ak.mask(jets, kept)
    if name == "padded":
        return ak.pad_none(jets[kept], 12, clip=True)
    if name == "filled":
        filler = random.choice([0.0, -999.0])
        padded = ak.pad_none(jets[kept], 12, clip=True)
        return ak.zip({key: ak.fill_none(padded[key] * 1.0, filler) for key in jets.fields})
    if name == "one field masked":
        return ak.with_field(jets, ak.mask(jets[jets.fields[0]], kept), jets.fields[0])
    order = ak.argsort(ak.unflatten(random.random(len(flat(kept))), ak.num(kept)))
    return jets[order][kept[order]]


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(
    st.sampled_from(FORMS),
    st.sampled_from(["removed", "masked", "padded", "filled", "one field masked", "shuffled"]),
    st.sampled_from([1.0, 1.1]),
    st.integers(0, 1000),
)
def test_edited_jets(delphes_events, form, name, scale, seed):
    random = np.random.default_rng(seed)
    events = delphes_events[random.permutation(40)[:8]]
    kept = ak.unflatten(random.random(ak.sum(ak.num(events.jets))) < 0.7, ak.num(events.jets))
    jets = polar(events.jets) if form in ("polar", "Delphes") else events.jets
    if scale != 1:
        jets = ak.with_field(ak.with_name(jets, None), jets.pt * scale, "pt")
    edited = edit(name, jets, kept, random)
    found, expected = as_events(given_as(form, events, edited)).jets, events.jets[kept]

    assert ak.num(found).tolist() == ak.num(expected).tolist()
    np.testing.assert_allclose(flat(found.pt), scale * flat(expected.pt))
    for key in ("eta", "phi", "mass", "btag"):
        np.testing.assert_allclose(flat(getattr(found, key)), flat(getattr(expected, key)), 0, 1e-4)
    place = found.source
    if form == "events":
        assert found.source.tolist() == expected.source.tolist()
        place = found.position if "position" in found.fields else ak.local_index(found)
    key = "pt" if "pt" in edited.fields else "px"
    assert ak.all(ak.isclose(ak.from_regular(edited[key])[place], getattr(found, key)))


def test_vector_arithmetic_and_corrected_missing_pt(delphes_events):
    events = delphes_events
    scaled = as_events(ak.with_field(events, events.jets * 1.1, "jets"))
    np.testing.assert_allclose(flat(scaled.jets.E), 1.1 * flat(events.jets.E))
    assert scaled.jets.btag.tolist() == events.jets.btag.tolist()
    assert scaled.truth.tolist() == events.truth.tolist()
    met = ak.with_field(ak.with_name(events.met, None), events.met.pt + 5, "pt")
    corrected = as_events(ak.with_field(events, met, "met")).met
    np.testing.assert_allclose(flat(corrected.pt), flat(events.met.pt) + 5)
    np.testing.assert_allclose(flat(corrected.phi), flat(events.met.phi))


def test_selected_events_are_not_rebuilt(delphes_events):
    chosen = delphes_events[ak.num(delphes_events.leptons) == 2]
    assert as_events(chosen) is chosen


def test_absent_and_empty_collections(delphes_events):
    given = {"jets": delphes_events.jets[:2], "taus": None, "muons": [[], []]}
    assert ak.num(as_events(given, collections=["muons"]).leptons).tolist() == [0, 0]
    first = as_events({"leptons": ak.firsts(delphes_events.leptons)}).leptons
    assert first.px.tolist() == delphes_events.leptons.px[:, :1].tolist()


@pytest.mark.parametrize("source", ["events", "branches"])
def test_masked_events_keep_their_place(delphes_events, delphes_branches, source, assert_same):
    kept = flat(ak.num(delphes_events.leptons)) == 2
    whole = delphes_events if source == "events" else ak.Array(delphes_branches)
    events = as_events(ak.mask(whole, kept), truth=True)
    assert_same(events[kept], delphes_events[kept])
    assert events.entry.tolist() == np.where(kept, np.arange(40), -1).tolist()
    assert events.level.tolist() == delphes_events.level.tolist()
    assert not ak.any(events.weight[~kept])
    assert not ak.any(ak.num(events.jets[~kept]))


def test_masks_reach_reconstruction(delphes_events):
    def solved(events):
        topology = cascadespin.Config.load("ttbar").topology
        detector = cascadespin.Detector.load("delphes-cms").without_cuts()
        return flat(ak.num(cascadespin.reconstruct(events, topology, detector=detector).solutions))

    events, hard = delphes_events, delphes_events.jets.pt > 40
    expected = solved(ak.with_field(events, events.jets[hard], "jets"))
    assert expected.any()
    masked = ak.with_field(events, ak.mask(events.jets, hard), "jets")
    assert solved(masked).tolist() == expected.tolist()
    even = np.arange(40) % 2 == 0
    assert solved(ak.mask(masked, even)).tolist() == (expected * even).tolist()

import pickle

import awkward as ak
import numpy as np
import pytest
import uproot

from cascadespin.errors import InputError
from cascadespin.events import Level, flat
from cascadespin.io import as_events, open_source, read


def without(branches, *starts):
    return {name: values for name, values in branches.items() if not name.startswith(starts)}


def test_objects_are_those_of_the_file(delphes_branches, delphes_events):
    raw, events = delphes_branches, delphes_events
    assert set(events.level.tolist()) == {Level.DETECTOR}
    for flavour, name in ((11, "Electron"), (13, "Muon")):
        leptons = events.leptons[events.leptons.flavour == flavour]
        assert leptons.charge.tolist() == raw[f"{name}.Charge"].tolist()
        np.testing.assert_allclose(flat(leptons.eta), flat(raw[f"{name}.Eta"]), rtol=1e-12)
    assert ak.all(abs(events.leptons.mass) < 1e-4)  # float32 arithmetic would give 0.1 GeV
    assert events.jets.btag.tolist() == (raw["Jet.BTag"] % 2 == 1).tolist()
    assert ak.all(events.jets.charge == 0)
    assert ak.num(events.taus).tolist() == ak.sum(raw["Jet.TauTag"] % 2, axis=1).tolist()
    np.testing.assert_allclose(flat(events.jets.mass), flat(raw["Jet.Mass"]).clip(0), atol=1e-4)
    np.testing.assert_allclose(flat(events.met.pt), flat(raw["MissingET.MET"]))
    np.testing.assert_allclose(flat(events.met.phi), flat(raw["MissingET.Phi"]))


def test_a_full_record_shrinks_to_the_decay_tree(samples):
    truth = read(samples / "delphes/ttbar_full_record.root", truth=True).truth
    for rows in truth:
        links = [(abs(p.pdg_id), abs(rows[p.mother].pdg_id) if p.mother >= 0 else 0) for p in rows]
        assert sorted(pair for pair in links if pair[1] != 24) == sorted(
            [(6, 0), (5, 6), (24, 6)] * 2
        )
        assert [mother for _, mother in links].count(24) == 4
    with uproot.open(samples / "delphes/ttbar_full_record.root") as file:
        raw = file["Delphes"].arrays(filter_name="Particle.*")
    # Pythia's status is 62 for the last copy of a top, and 23 for a quark before it radiates.
    for pdg_id, status in ((6, 62), (-5, 23)):
        chosen = (raw["Particle.PID"] == pdg_id) & (raw["Particle.Status"] == status)
        assert truth.px[truth.pdg_id == pdg_id].tolist() == raw["Particle.Px"][chosen].tolist()


@pytest.mark.parametrize("rntuple", [False, True])
@pytest.mark.parametrize("separator", [".", "_"])
def test_skims(write_root, delphes_branches, delphes_events, assert_same, separator, rntuple):
    skim = {
        name.replace(".", separator): ak.values_astype(values, np.float64)
        for name, values in without(delphes_branches, "Particle").items()
    }
    events = read(write_root(skim, rntuple=rntuple), truth=True)
    assert_same(events, delphes_events)
    assert "truth" not in events.fields


def test_nested_rntuple_in_chunks(write_root, delphes_branches, delphes_events, assert_same):
    nested = {}
    for name, values in delphes_branches.items():
        collection, leaf = name.split(".")
        nested.setdefault(collection, {})[leaf] = values
    path = write_root({name: ak.zip(leaves) for name, leaves in nested.items()}, rntuple=True)
    events = ak.concatenate([chunk.load() for chunk in open_source(path).chunks(25, truth=True)])
    assert_same(events, delphes_events)
    assert events.truth.mother.tolist() == delphes_events.truth.mother.tolist()


def test_absent_collections_matter_only_if_needed(delphes_branches):
    skim = without(delphes_branches, "Event", "Photon", "Electron", "Jet.BTag", "MissingET")
    events = as_events(skim, collections=["leptons", "jets"])
    assert set(events.weight.tolist()) == {1}
    assert set(flat(events.leptons.flavour)) == {13}
    for needed, name in (("photons", "photons"), ("met", "missing pT")):
        with pytest.raises(InputError, match=f"no branches for {name}.*Muon, Jet"):
            as_events(skim, collections=[needed])


def test_a_missing_leaf_is_named(delphes_branches):
    with pytest.raises(InputError, match=r"no branch Muon\.Charge"):
        as_events(without(delphes_branches, "Muon.Charge"), collections=["leptons"])


def test_renamed_collections(delphes_branches, delphes_events, assert_same):
    renamed = {
        name.replace("Muon", "MuonTight").replace("MissingET", "PuppiMissingET"): values
        for name, values in delphes_branches.items()
    }
    with pytest.raises(InputError, match=r"no collection Muon\..*MuonTight.*collections\.muons"):
        as_events(renamed, collections=["leptons"])
    options = {"collections": {"muons": "MuonTight", "met": "PuppiMissingET"}}
    assert_same(as_events(renamed, options), delphes_events)
    events = as_events(renamed, {"collections": {"muons": "", "met": "PuppiMissingET"}})
    assert set(flat(events.leptons.flavour)) == {11}


def test_tags_are_bit_masks(delphes_branches, delphes_events):
    branches = delphes_branches | {"Jet.BTag": delphes_branches["Jet.BTag"] * 4}
    assert not ak.any(as_events(branches).jets.btag)
    assert (
        as_events(branches, {"btag_bit": 2}).jets.btag.tolist() == delphes_events.jets.btag.tolist()
    )


def test_a_tau_is_not_also_a_jet_where_taus_are_used(samples):
    path = samples / "delphes/gmsb.root"
    both, apart = read(path, max_events=60), read(path, max_events=60, collections=["taus"])
    assert ak.sum(ak.num(both.taus)) > 5
    assert ak.all(ak.num(apart.jets) == ak.num(both.jets) - ak.num(both.taus))


def test_bad_momenta_pass_without_a_warning(delphes_branches, delphes_events, assert_same):
    first = np.arange(40) == 0
    spoilt = {"Jet.Eta": 1e30, "Jet.Phi": np.inf, "Jet.Mass": np.nan, "MissingET.Phi": np.inf}
    branches = delphes_branches | {
        k: delphes_branches[k] + np.where(first, v, 0) for k, v in spoilt.items()
    }
    events = as_events(branches)
    assert np.isnan(events.jets.px[0, 0])
    assert_same(events[1:], delphes_events[1:])


def test_mev_is_refused_unless_gev_is_stated(write_root, delphes_branches):
    path = write_root({k: v * 1000 if k.endswith("PT") else v for k, v in delphes_branches.items()})
    with pytest.raises(InputError, match=r"events\.root: the momenta look like MeV"):
        read(path)
    assert len(read(path, options={"units": "gev"})) == 40


def test_chunks_are_small_and_add_up(samples, delphes_events):
    source = open_source(samples / "delphes/ttbar.root")
    assert (source.format, source.entries, source.has_truth) == ("Delphes", 400, True)
    assert source.describe()["met"] == "MissingET.MET, MissingET.Phi"
    sent = [pickle.dumps(chunk) for chunk in source.chunks(15, max_events=40, truth=True)]
    assert max(map(len, sent)) < 10_000
    loaded = ak.concatenate([pickle.loads(chunk).load() for chunk in sent])
    assert ak.array_equal(loaded, delphes_events, equal_nan=True)


def test_leptons_left_among_the_jets_are_dropped(delphes_branches, delphes_events, assert_same):
    def joined(leaf):
        muons = delphes_branches.get(f"Muon.{leaf}", 0 * delphes_branches["Muon.Charge"])
        return ak.concatenate(
            [delphes_branches[f"Jet.{leaf}"], muons * (1.2 if leaf == "PT" else 1)], 1
        )

    leaves = [name.removeprefix("Jet.") for name in delphes_branches if name.startswith("Jet.")]
    phase_2 = delphes_branches | {f"Jet.{leaf}": joined(leaf) for leaf in leaves}
    assert_same(as_events(phase_2), delphes_events)
    kept = as_events(phase_2, {"overlap_radius": 0}).jets
    assert ak.num(kept).tolist() == ak.num(phase_2["Jet.PT"]).tolist()


def test_further_weights(delphes_branches):
    branches = delphes_branches | {"Weight.Weight": ak.Array([[1e-5, 7.0, 2.0]] * 40)}
    assert "the first of 3 weights" in open_source(branches).assumptions[0]
    assert as_events(branches, {"weight": "Weight.Weight[2]"}).weight[0] == 2
    named = branches | {"Weight.ID": ak.Array([[1001, 1002, 1003]] * 40)}
    assert as_events(named, {"weight": "1002"}).weight[0] == 7


@pytest.mark.parametrize(
    ("leaf", "needed"), [("Jet.Charge", "taus"), ("Jet.TauTag", "taus"), ("Jet.BTag", "bjets")]
)
def test_a_skim_is_told_which_leaf_it_lacks(delphes_branches, leaf, needed):
    skim = without(delphes_branches, leaf)
    assert len(as_events(skim)) == 40
    with pytest.raises(InputError, match=f"{leaf}. Write the file with"):
        as_events(skim, collections=[needed])


def test_the_event_number_is_a_number(delphes_branches):
    numbers = ak.Array([[2**40 + n] for n in range(40)])
    events = as_events(delphes_branches | {"Event.Number": numbers}, extra="event")
    assert events.extra.event.tolist() == numbers[:, 0].tolist()

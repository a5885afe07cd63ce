"""A branch is the branch that was named, and no setting is ignored in silence."""

import pickle

import awkward as ak
import numpy as np
import pytest
import uproot

from cascadespin.errors import CascadeSpinWarning, ConfigError, InputError
from cascadespin.events import Collection
from cascadespin.io import as_events, open_source, read
from cascadespin.io._source import require_alike

LEAVES = ("PT", "Eta", "Phi")


@pytest.fixture(scope="module")
def jets(delphes_branches):
    """The leaves of the events that have two jets."""
    two = ak.num(delphes_branches["Jet.PT"]) >= 2
    return {leaf: delphes_branches[f"Jet.{leaf}"][two] for leaf in LEAVES}


@pytest.fixture(scope="module")
def nano(jets):
    size = len(jets["PT"])
    branches = {f"Jet_{leaf.lower()}": values for leaf, values in jets.items()}
    branches |= {
        "Jet_btagDeepB": jets["PT"] * 0,
        "Jet_jetId": ak.full_like(jets["PT"], 6, dtype=int),
    }
    numbers = {"MET_pt": 5.0, "MET_phi": 0.0, "genWeight": 300.0, "other": 2.0, "run": 1}
    numbers |= {"luminosityBlock": 7, "HLT_Mu": True, "HLT_Ele": False}
    branches |= {name: np.full(size, value) for name, value in numbers.items()}
    return branches | {"event": 2**60 + np.arange(size, dtype=np.uint64)}


def test_split_objects_with_the_same_leaves(write_root, jets):
    path = write_root({f"jet{n + 1}/{k}": v[:, n] for n in (0, 1) for k, v in jets.items()})
    for separator in "/._":
        tables = [{k.lower(): f"jet{n}{separator}{k}" for k in LEAVES} for n in (2, 1)]
        found = read(path, options={"branches": {"jets": tables}}).jets
        np.testing.assert_allclose(ak.to_numpy(found.pt), ak.to_numpy(jets["PT"][:, :2]))
        assert found.source[0].tolist() == [1, 0]
    with pytest.raises(InputError, match=r"PT fits several branches \(jet1/PT, jet2/PT\)"):
        read(path, options={"branches": {"jets": {k.lower(): k for k in LEAVES}}})
    with pytest.raises(InputError, match=r'pt = "jet2/PT"'):
        read(path)


def test_the_exact_spelling_wins(nano):
    both = nano | {"a.b": nano["other"], "a_b": nano["genWeight"]}
    assert as_events(both, extra=["a.b", "a_b"]).extra[0].tolist() == {"a.b": 2, "a_b": 300}


def test_one_element_of_a_list(write_root, jets):
    lists = {"weights": jets["PT"][:, :2] * 0 + [[300.0, 5.0]], "met": jets["PT"]}
    path = write_root(jets | lists)
    table = {"jets": {k.lower(): k for k in LEAVES}, "met": {"px": "met[1]", "py": "met[9]"}}
    events = read(path, options={"branches": table | {"weight": "weights[0]"}})
    assert set(events.weight.tolist()) == {300}
    assert events.met.px.tolist() == jets["PT"][:, 1].tolist()
    assert np.isnan(events.met.py[0])


@pytest.mark.parametrize("options", [{"weight": "other"}, {"branches": {"weight": "other"}}])
def test_a_weight_can_be_named_in_a_known_layout(nano, options):
    assert set(as_events(nano, options).weight.tolist()) == {2}
    with pytest.raises(InputError, match=r"no branch other, which input\.\w+ names"):
        as_events({k: v for k, v in nano.items() if k != "other"}, options)


def test_the_missing_pt_can_be_named_in_a_known_layout(nano):
    assert as_events(nano, {"branches": {"met": {"px": "other", "py": "run"}}}).met.px[0] == 2
    with pytest.raises(ConfigError, match="give the weight once"):
        as_events(nano, {"weight": "other", "branches": {"weight": "run"}})


@pytest.mark.parametrize(
    ("file", "key", "value"),
    [
        ("delphes/ttbar.root", "working_point", "tight"),
        ("delphes/ttbar.root", "level", "parton"),
        ("delphes/ttbar.root", "invisible", [25]),
        ("lhe/ttbar.lhe.gz", "tagger", "x"),
        ("lhe/ttbar.lhe.gz", "jet_radius", 1.0),
        ("lhe/ttbar.lhe.gz", "units", "MeV"),
    ],
)
def test_a_setting_that_applies_to_no_file_is_reported(samples, file, key, value):
    with pytest.warns(CascadeSpinWarning, match=rf"input\.{key} has no effect"):
        read(samples / file, max_events=1, options={key: value})


def test_a_setting_need_only_apply_to_one_file(samples):
    files = [samples / "lhe/ttbar.lhe.gz", samples / "delphes/ttbar.root"]
    assert len(read(files, max_events=101, options={"btag_bit": 1, "invisible": [25]})) == 101


@pytest.mark.parametrize("form", ["tree", "rntuple", "parquet", "memory"])
def test_extra_branches(write_root, tmp_path, nano, form):
    given = nano | ({} if form in ("tree", "rntuple") else {"HLT_name": ["a"] * len(nano["run"])})
    if form == "parquet":
        pytest.importorskip("pyarrow")
        ak.to_parquet(ak.Array(given), given := tmp_path / "nano.parquet")
    elif form != "memory":
        given = write_root(given, rntuple=form == "rntuple")
    source = open_source(given, {"keep": ["HLT_*", "Jet_pt"]})
    assert source.identifiers == ("run", "luminosityBlock", "event")
    chunks = source.chunks(20, extra=["event", "nJet", "Jet_pt[1]"])
    extra = ak.concatenate([pickle.loads(pickle.dumps(chunk)).load() for chunk in chunks]).extra
    assert set(extra.fields) == {"event", "nJet", "Jet_pt[1]", "HLT_Mu", "HLT_Ele", "Jet_pt"}
    for name in ("event", "HLT_Mu", "Jet_pt"):
        assert extra[name].tolist() == nano[name].tolist()
    assert extra.nJet.tolist() == ak.num(nano["Jet_pt"]).tolist()
    assert extra["Jet_pt[1]"].tolist() == nano["Jet_pt"][:, 1].tolist()
    for name, message in (("HLT_Muon", "Did you mean 'HLT_Mu'"), ("L1_*", "no branch of numbers")):
        with pytest.raises(InputError, match=message):
            read(given, extra=[name])


def test_saved_events_keep_their_extra_branches(tmp_path, nano):
    pytest.importorskip("pyarrow")
    events = read(nano, extra=["event"])
    ak.to_parquet(events, tmp_path / "saved")
    assert ak.array_equal(read(tmp_path / "saved"), events, equal_nan=True)
    assert as_events(events, extra=["weight"]).extra.fields == ["event", "weight"]


def test_objects_point_back_into_the_file(delphes_branches, delphes_events):
    leptons = delphes_events.leptons
    for name, code in (("Electron", Collection.ELECTRONS), ("Muon", Collection.MUONS)):
        chosen = leptons[leptons.collection == code]
        assert ak.all(ak.isclose(delphes_branches[f"{name}.PT"][chosen.source], chosen.pt))
    taus = delphes_events.taus
    assert ak.all(ak.isclose(delphes_branches["Jet.PT"][taus.source], taus.pt))


@pytest.mark.parametrize("lacking", ["genWeight", "Jet_btagDeepB", "Jet_jetId", "MET_"])
def test_the_files_of_a_sample_must_be_read_alike(write_root, nano, lacking):
    whole = write_root(nano, "whole.root")
    odd = write_root({k: v for k, v in nano.items() if not k.startswith(lacking)}, "odd.root")
    with pytest.raises(
        InputError, match=rf"odd\.root: would not be .*whole\.root.*lacks {lacking}"
    ):
        read([whole, odd])
    with pytest.raises(InputError, match=rf"whole\.root: would not be .* has {lacking}"):
        read([odd, whole])
    if lacking != "genWeight":  # what is not used may differ
        read([whole, odd], collections=["met" if "Jet" in lacking else "jets"])


def test_other_schemas_need_only_agree_on_level_and_weight(samples, nano):
    delphes, lhe = (open_source(samples / n) for n in ("delphes/ttbar.root", "lhe/ttbar.lhe.gz"))
    require_alike([delphes, open_source(nano)])
    unweighted = open_source({k: v for k, v in nano.items() if k != "genWeight"})
    for other, part in ((lhe, "level"), (unweighted, "weight")):
        with pytest.raises(InputError, match=f"For the {part}"):
            require_alike([delphes, other])


def test_collision_data_and_the_sum_of_weights(tmp_path, nano):
    with uproot.recreate(tmp_path / "skim.root") as file:
        file.mktree("Events", nano)
        file.mktree("Runs", {"genEventSumw": np.array([1e6, -5.0])})
    skim = open_source(tmp_path / "skim.root")
    assert (skim.is_data, skim.sum_of_weights) == (False, 1e6 - 5)
    bare = {k: v for k, v in nano.items() if k != "genWeight"}
    data = bare | {"run": nano["run"] + 300_000}
    assert (open_source(bare).is_data, open_source(data).is_data) == (None, True)
    assert as_events(data, {"weight": "genWeight"}).weight[0] == 1


@pytest.mark.parametrize("size", [1, 3, 1000])
def test_the_units_are_judged_whatever_the_chunks(write_root, nano, size):
    first = np.arange(len(nano["run"])) == 0
    freak = write_root(nano | {"Jet_pt": nano["Jet_pt"] * np.where(first, 1000, 1)})
    assert next(open_source(freak).chunks(size)).load().jets.pt[0, 0] > 5000
    mev = write_root(nano | {"Jet_pt": nano["Jet_pt"] * np.where(first, 1, 1000)}, "mev.root")
    with pytest.raises(InputError, match="look like MeV"):
        next(open_source(mev).chunks(size)).load()

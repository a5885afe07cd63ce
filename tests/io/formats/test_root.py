import awkward as ak
import numpy as np
import pytest
import uproot

from cascadespin.errors import InputError
from cascadespin.io import open_source, read
from cascadespin.io._formats.lhe import LheFile


def muons(*pt):
    values = ak.unflatten(np.array(pt, np.float32), np.ones(len(pt), int))
    return {
        "Muon.PT": values,
        "Muon.Eta": values * 0,
        "Muon.Phi": values * 0,
        "Muon.Charge": values,
    }


@pytest.mark.parametrize("name", ["ZLIB", "LZMA", "LZ4", "ZSTD", None])
def test_every_compression(write_root, name):
    path = write_root(muons(*[30] * 500), compression=name and getattr(uproot, name)(1))
    assert read(path).leptons.px.tolist() == [[30]] * 500


def test_the_latest_cycle_is_read_once(tmp_path):
    with uproot.recreate(tmp_path / "cycles.root") as file:
        file.mktree("Delphes", muons(10))
        file.mktree("Delphes", muons(20, 30))
    assert read(tmp_path / "cycles.root").leptons.px.tolist() == [[20], [30]]
    assert read(f"{tmp_path}/cycles.root:Delphes;1").leptons.px.tolist() == [[10]]


def test_choosing_among_trees(tmp_path):
    path = tmp_path / "trees.root"
    with uproot.recreate(path) as file:
        file.mktree("nominal", muons(10))
        file.mktree("shifted/up", muons(20))
        file.mktree("Runs", {"run": np.arange(3)})
    with pytest.raises(InputError, match=r"several trees of events \(nominal, shifted/up\)"):
        read(path)
    assert read(path, options={"tree": "nominal"}).leptons.px.tolist() == [[10]]
    assert read(f"{path}:shifted/up", options={"tree": "nominal"}).leptons.px.tolist() == [[20]]
    with pytest.raises(InputError, match="Did you mean 'nominal'"):
        read(f"{path}:nominl")


@pytest.mark.parametrize("name", ["a b é.root", "a:b.root", "a.root:b.root", "x=1::[2]*%20.dat"])
def test_odd_names(write_root, name):
    path = write_root(muons(10), name)
    assert len(read([path, f"{path}:Events"])) == 2


@pytest.mark.parametrize("rntuple", [False, True])
def test_empty_files_among_full_ones(write_root, rntuple):
    empty, full = write_root(muons(), "empty.root", rntuple=rntuple), write_root(muons(10, 20))
    assert open_source(empty).entries == 0
    assert list(open_source(empty).chunks(10, collections=["jets"])) == []
    assert read([empty, full, empty, full]).entry.tolist() == [0, 1, 0, 1]


def test_cut_off_files_are_refused(tmp_path, samples):
    whole = (samples / "delphes/ttbar.root").read_bytes()
    for size in (6, 300, len(whole) // 2, len(whole) - 1):
        (tmp_path / "cut.root").write_bytes(whole[:size])
        with pytest.raises(InputError, match=r"cut\.root: truncated"):
            open_source(tmp_path / "cut.root")


def test_a_damaged_basket_is_refused(tmp_path, samples):
    with uproot.open(samples / "delphes/ttbar.root") as file:
        at = int(file["Delphes"]["Jet.PT"].member("fBasketSeek")[0]) + 200
    whole = (samples / "delphes/ttbar.root").read_bytes()
    (tmp_path / "bad.root").write_bytes(whole[:at] + bytes(100) + whole[at + 100 :])
    with pytest.raises(InputError, match=r"bad\.root: cannot be read; it may be truncated"):
        read(tmp_path / "bad.root")


def test_a_file_without_trees(tmp_path):
    with uproot.recreate(tmp_path / "histograms.root") as file:
        file["h"] = np.histogram([1, 2])
    with pytest.raises(InputError, match="holds no TTree or RNTuple"):
        read(tmp_path / "histograms.root")


def test_particle_records(write_root, samples, partons):
    (records,) = LheFile(samples / "lhe/ttbar.lhe.gz").records(100)
    path = write_root({"Particle": records.particles, "weight": records.weight})
    assert ak.array_equal(read(path, truth=True), partons, equal_nan=True)

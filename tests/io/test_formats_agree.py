"""One set of events gives the same solutions from every format that can hold it."""

import awkward as ak
import numpy as np
import pytest

import cascadespin
from cascadespin.events import flat, stacked
from cascadespin.io import read

JETS = {key: f"jet_{key}" for key in ("pt", "eta", "phi", "mass")}
LEPTONS = {key: f"lep_{key}" for key in ("px", "py", "pz", "energy")}


def collections(events, names):
    """Branches as an experiment names them: {collection: {leaf: attribute}}, by flavour."""
    leptons = events.leptons
    objects = {"Electron": leptons[leptons.flavour == 11], "Muon": leptons[leptons.flavour == 13]}
    objects["Jet"] = events.jets
    return {
        f"{name}{leaf}": getattr(objects[name], attribute)
        for name in objects
        for leaf, attribute in names.items()
    }


@pytest.fixture
def copies(delphes_events, write_root, tmp_path):
    events = delphes_events
    nano = collections(events, {f"_{key}": key for key in (*JETS, "charge")})
    nano |= {"MET_pt": events.met.pt, "MET_phi": events.met.phi}
    nano["Jet_btagDeepB"] = events.jets.btag * 1.0

    ntuple = {name: getattr(events.leptons, key) * 1000 for key, name in LEPTONS.items()}
    ntuple |= {name: getattr(events.jets, key) for key, name in JETS.items()}
    ntuple |= {name: ntuple[name] * 1000 for name in ("jet_pt", "jet_mass")}
    ntuple |= {"x": events.met.px * 1000, "y": events.met.py * 1000, "tag": events.jets.btag}
    ntuple["id"] = ak.values_astype(-events.leptons.flavour * events.leptons.charge, np.int32)
    branches = {"leptons": LEPTONS | {"pdg_id": "id"}, "jets": JETS | {"btag": "tag"}}
    options = {"branches": branches | {"met": {"px": "x", "py": "y"}}, "units": "MeV"}

    ak.to_parquet(events, tmp_path / "events.parquet")
    return {
        "NanoAOD": read(write_root(nano, "nano.root")),
        "RNTuple": read(write_root(nano, "rntuple.root", rntuple=True)),
        "ntuple in MeV": read(write_root(ntuple, "ntuple.root"), options=options),
        "Parquet": read(tmp_path / "events.parquet"),
        "memory": read(nano),
    }


@pytest.mark.parametrize("method", ["solve", "fit", "sample"])
def test_solutions(delphes_events, copies, method):
    def solve(events):
        topology = cascadespin.Config.load("ttbar").topology
        detector = cascadespin.Detector.load("delphes-cms").without_cuts()
        return cascadespin.reconstruct(events, topology, detector=detector, method=method).solutions

    expected = solve(delphes_events)
    assert ak.sum(ak.num(expected) > 0) >= 5
    for name, events in copies.items():
        found = solve(events)
        assert ak.num(found).tolist() == ak.num(expected).tolist(), name
        np.testing.assert_allclose(flat(found.weight), flat(expected.weight), 1e-5, err_msg=name)
        if method != "fit":  # which may end at any of an event's roots, as all have a chi2 of 0
            np.testing.assert_allclose(stacked(found.p4.nu), stacked(expected.p4.nu), 0, 1e-4)
        np.testing.assert_allclose(flat(found.chi2), flat(expected.chi2), 0, 1e-3, err_msg=name)

import tomllib

import awkward as ak
import numpy as np
import pytest

from cascadespin.errors import CascadeSpinWarning, ConfigError, InputError
from cascadespin.events import Level
from cascadespin.io import InputOptions, as_events, read

JETS = {"px": "jet_px", "py": "jet_py", "pz": "jet_pz", "energy": "jet_e"}


def ntuple(events, unit=1.0):
    """Scalar leptons in (pT, eta, phi), and jagged Cartesian jets."""
    branches = {
        "met_met": events.met.pt * unit,
        "met_phi": events.met.phi,
        "weight_mc": events.weight,
    }
    for n in (1, 2):
        lepton = events.leptons[:, n - 1]
        branches |= {f"lep{n}_pt": lepton.pt * unit, f"lep{n}_eta": lepton.eta}
        branches |= {f"lep{n}_phi": lepton.phi, f"lep{n}_e": lepton.E * unit}
        branches[f"lep{n}_pdgId"] = -lepton.flavour * lepton.charge
    branches |= {
        f"jet_{name.lower()}": events.jets[name] * unit for name in ("px", "py", "pz", "E")
    }
    return branches | {"jet_score": events.jets.btag * 0.9}


def test_the_proposed_map_reads_the_file(write_root, partons, assert_same):
    path = write_root(ntuple(partons, unit=1000), tree="nominal")
    with pytest.raises(InputError, match=r"tree nominal: .*jet_score") as refusal:
        read(path)
    options = tomllib.loads(str(refusal.value).partition("\n\n")[2])["input"]
    options["branches"]["jets"][0]["btag"] = {"branch": "jet_score", "min": 0.8}
    with pytest.raises(InputError, match=r"look like MeV.*input\.units"):
        read(path, options=options | {"units": None})
    events = read(path, options=options | {"level": "parton"})
    assert_same(events, partons)
    assert events.level[0] == Level.PARTON


def test_cuts_and_placeholders():
    branches = {
        "pt": np.array([30.0, -999.0, 40.0, 50.0, np.nan]),
        "zero": np.zeros(5),
        "iso": np.array([0.1, 0.1, 0.5, 0.1, 0.1]),
        "good": np.array([1, 1, 1, 0, 1]),
    }
    cuts = ["good", {"branch": "iso", "max": 0.2}]
    options = {"branches": {"bjets": {"pt": "pt", "eta": "zero", "phi": "zero", "cuts": cuts}}}
    assert as_events(branches, options).jets.btag.tolist() == [[True], [], [], [], [True]]


@pytest.mark.parametrize("filler", [0, -999])
def test_padded_lists_hold_no_objects(write_root, partons, assert_same, filler):
    def padded(values):
        return ak.to_numpy(ak.fill_none(ak.pad_none(values, 5, clip=True), filler))

    leptons = {key: getattr(partons.leptons, key) for key in ("pt", "eta", "phi", "energy")}
    leptons["pdg_id"] = -partons.leptons.flavour * partons.leptons.charge.to_list()
    branches = {key: padded(values) for key, values in leptons.items()}
    branches |= {name: padded(getattr(partons.jets, key)) for key, name in JETS.items()}
    branches |= {"x": partons.met.px, "y": partons.met.py, "w": partons.weight}
    table = {"leptons": {key: key for key in leptons}, "bjets": JETS, "weight": "w"}
    options = {"branches": table | {"met": {"px": "x", "py": "y"}}}
    assert_same(read(write_root(branches), options=options), partons)


def test_scalars_that_are_all_nan_hold_no_object():
    branches = {name: ak.Array([50.0, None, np.nan]) for name in JETS.values()}
    assert ak.num(as_events(branches, {"branches": {"jets": JETS}}).jets).tolist() == [1, 0, 0]


def test_a_map_leaves_files_of_known_layouts_alone(samples, delphes_events, assert_same):
    options = {"branches": {"jets": JETS}, "units": "MeV"}
    with pytest.warns(CascadeSpinWarning, match=r"input\.(branches|units) has no effect"):
        events = read(samples / "delphes/ttbar.root", max_events=40, options=options)
    assert_same(events, delphes_events)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"jets": JETS | {"px": "jet_pxx"}}, "no branch jet_pxx.*Did you mean 'jet_px'"),
        ({"jets": JETS | {"btag": "jet_score"}}, "jet_score is a score, not a flag"),
        ({"jets": JETS | {"mass": "lep1_e"}}, "differ in length"),
        ({"jets": JETS, "weight": "jet_e"}, "several numbers an event"),
        ({"jets": JETS, "weight": "name"}, "neither a number nor a list"),
        ({"leptons": JETS | {"pdg_id": "jet_score"}}, "other values than"),
    ],
)
def test_maps_that_do_not_fit(partons, table, message):
    with pytest.raises(InputError, match=message):
        as_events(ntuple(partons) | {"name": ak.Array(["a"] * 100)}, {"branches": table})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"taggr": "x"}, "Did you mean 'tagger'"),
        ({"branches": {"jets": JETS | {"enrgy": "x"}}}, "Did you mean 'energy'"),
        ({"branches": {"jets": {"pt": "a", "eta": "b"}}}, "give either pt, eta and phi"),
        ({"branches": {"taus": JETS}}, "taus need a branch for charge"),
        ({"branches": {"met": {"px": "a", "phi": "b"}}}, "give either pt and phi"),
        ({"units": "TeV"}, "'GeV' or 'MeV'"),
    ],
)
def test_invalid_options(options, message):
    with pytest.raises(ConfigError, match=message):
        as_events({}, options)


def test_options_survive_a_dump():
    options = InputOptions(
        branches={"jets": JETS | {"btag": "b", "cuts": ["c"]}}, working_point=0.3
    )
    assert InputOptions(**options.model_dump(mode="json", exclude_none=True)) == options


def test_objects_can_be_cut_by_a_formula(partons):
    table = JETS | {"cuts": [{"expression": "hypot(jet_px, jet_py) > 60"}]}
    found = as_events(ntuple(partons), {"branches": {"jets": table}}).jets
    assert found.px.tolist() == partons.jets.px[partons.jets.pt > 60].tolist()

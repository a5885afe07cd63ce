import awkward as ak
import numpy as np
import pytest

from cascadespin.errors import InputError
from cascadespin.events import flat
from cascadespin.io import as_events, open_source, read


def collection(name, **leaves):
    """Two equal events."""
    return {f"{name}_{leaf}": ak.Array([values, values]) for leaf, values in leaves.items()}


def met(name, pt, **leaves):
    return collection(name, pt=pt, phi=0.0, **leaves)


COVARIANCE = {"covXX": 400.0, "covXY": -10.0, "covYY": 300.0}
OBJECTS = {
    **collection("Electron", pt=[50.0, 40.0], eta=[0.0, 1.0], phi=[3.1, 1.0], mass=[-0.01, 0.0],
                 charge=[1, -1], cutBased=[4, 1]),
    **collection("Muon", pt=[60.0, 30.0, 20.0], eta=[2.0] * 3, phi=[0.0, 1.0, 2.0], mass=[0.1] * 3,
                 charge=[-1, 1, 1], looseId=[True] * 3, mediumId=[True, False, True],
                 pfRelIso04_all=[0.01, 0.01, 0.9]),
    # The first jet is the good electron, across phi = pi; the second is the bad one.
    **collection("Jet", pt=[90.0, 80.0, 70.0, 35.0], eta=[0.0, 1.0, -1.0, -2.0],
                 phi=[-3.1, 1.0, 0.0, 0.0], mass=[5.0] * 4, jetId=[6, 6, 6, 0],
                 btagDeepFlavB=[0.0, 0.9, 0.1, 0.0], btagCSVV2=[0.0, 0.1, 0.9, 0.0]),
}  # fmt: skip
SIMULATION = {
    **OBJECTS,
    **met("MET", 25.0, **COVARIANCE),
    **met("PuppiMET", 26.0),
    "genWeight": np.array([2.0, -2.0]),
    **collection("GenPart", pdgId=[21, 6, 6, 24, 5, 5, 24, -11, 12, -11, 22, 511],
                 status=[21, 22, 62, 22, 23, 71, 52, 23, 1, 1, 1, 2],
                 genPartIdxMother=[-1, 0, 1, 2, 2, 4, 3, 6, 6, 7, 7, 5],
                 pt=np.arange(12.0).tolist(), eta=[0.0] * 12, phi=[0.0] * 12, mass=[0.0] * 12),
}  # fmt: skip


@pytest.mark.parametrize("rntuple", [False, True])
def test_simulation(write_root, rntuple):
    path = write_root(SIMULATION, rntuple=rntuple)
    events = read(path, truth=True)
    assert open_source(path).format == "NanoAOD"
    assert events.weight.tolist() == [2, -2]
    event = events[1]
    assert (event.leptons.flavour * event.leptons.charge).tolist() == [-13, 11]
    assert event.leptons.mass.tolist() == pytest.approx([0.1, 0], abs=1e-5)
    assert event.jets.pt.tolist() == pytest.approx([80, 70])
    assert event.jets.btag.tolist() == [True, False]
    assert event.met.tolist() == {"px": 25, "py": 0, "cov_xx": 400, "cov_xy": -10, "cov_yy": 300}
    assert event.truth.pdg_id.tolist() == [6, 24, 5, -11, 12]
    assert event.truth.mother.tolist() == [-1, 0, 0, 1, 1]
    assert event.truth.px.tolist() == [2, 6, 4, 9, 8]


def test_collision_data_of_version_15():
    branches = OBJECTS | met("PFMET", 24.0, **COVARIANCE) | met("PuppiMET", 26.0, **COVARIANCE)
    del branches["Jet_jetId"]
    branches |= collection("Jet", btagUParTAK4B=[0.0, 0.0, 0.0, 0.2])
    events = as_events(branches, truth=True)
    assert (events.weight.tolist(), events.met.px.tolist()) == ([1, 1], [26, 26])
    assert events.jets.btag[0].tolist() == [False, False, True]
    assert "truth" not in events.fields
    assert as_events(branches, {"collections": {"met": "PFMET"}}).met.px[0] == 24


@pytest.mark.parametrize(
    ("options", "tags"),
    [
        ({"working_point": "loose"}, [True, True]),
        ({"working_point": 0.95}, [False, False]),
        ({"tagger": "btagCSVV2"}, [False, True]),
        ({"overlap_radius": 0}, [False, True, False]),
        ({"identification": False}, [False, True, False, False]),
    ],
)
def test_options(options, tags):
    assert as_events(SIMULATION, options).jets.btag[0].tolist() == tags


def test_flags_and_taggers_that_were_never_filled_are_passed_over_in_any_chunk():
    muons = collection("Muon", isPFcand=[True] * 3, isGlobal=[True] * 3)
    muons["Muon_looseId"] = ak.Array([[False] * 3, [True] * 3])
    muons["Muon_mediumId"] = ak.Array([[False] * 3, [True, False, True]])
    scores = {"Jet_btagDeepFlavB": ak.Array([[-3000.0] * 4, [0.0, 0.9, 0.1, 0.0]])}
    branches = ak.Array(SIMULATION | muons | scores)
    for events in (as_events(branches), read([branches[:1], branches[1:]])):
        assert flat(events.leptons.pt) == pytest.approx([60, 50, 30, 60, 50])
        assert events.jets.btag.tolist() == [[False, True], [True, False]]


def test_a_negative_pt_is_not_taken_for_the_opposite_direction():
    events = as_events(SIMULATION | collection("Muon", pt=[-60.0, 30.0, 20.0]))
    assert ak.sum(np.isnan(events.leptons.px), axis=1).tolist() == [1, 1]


def test_tagger_mistakes():
    with pytest.raises(InputError, match="Did you mean 'btagDeepFlavB'"):
        as_events(SIMULATION, {"tagger": "btagDeepFlav"})
    with pytest.raises(InputError, match="no medium working point is known for mass"):
        as_events(SIMULATION, {"tagger": "mass"})


def taus(**leaves):
    """Four taus, of which the last is the good muon."""
    place = {
        "pt": [45.0, 44.0, 43.0, 42.0],
        "eta": [-2.0, -1.0, 0.0, 2.0],
        "phi": [2.0, 2.0, 2.0, 0.0],
    }
    return SIMULATION | collection("Tau", **place, charge=[1] * 4, **leaves)


@pytest.mark.parametrize(
    ("stem", "coded"),
    [
        ("idDeepTau2017v2p1", lambda level: 2**level - 1),
        ("idDeepTau2017v2p1", lambda level: level),
        ("idDeepTau2018v2p5", lambda level: level),
    ],
)
@pytest.mark.parametrize(
    ("against", "levels"), [("VSjet", [5, 4, 3]), ("VSe", [2, 1, 0]), ("VSmu", [4, 3, 0])]
)
def test_tau_identification_in_both_codings(stem, coded, against, levels):
    passing = {"VSjet": [7] * 4, "VSe": [8] * 4, "VSmu": [4] * 4} | {against: [*levels, levels[0]]}
    branches = taus(**{stem + key: list(map(coded, values)) for key, values in passing.items()})
    assert as_events(branches).taus.source.tolist() == [[0], [0]]


def test_older_tau_identification():
    branches = taus(idMVAoldDM=[7] * 4, idAntiEle=[0, 1, 1, 1], idAntiMu=[3, 3, 0, 3])
    assert as_events(branches).taus.source[0].tolist() == [1]


def test_the_coding_is_that_of_the_file_in_every_chunk(write_root):
    branches = taus() | {"Tau_idDeepTau2017v2p1VSjet": ak.Array([[7, 0, 0, 0], [8, 8, 8, 0]])}
    chunks = open_source(write_root(branches)).chunks(1)
    assert [len(chunk.load().taus[0]) for chunk in chunks] == [1, 3]


def test_jet_identification():
    def kept(branches):
        return as_events(branches, {"overlap_radius": 0}).jets.source[0].tolist()

    assert kept(SIMULATION | collection("Jet", jetId=[6, 4, 2, 1])) == [0, 2]
    version_15 = {k: v for k, v in SIMULATION.items() if k != "Jet_jetId"} | collection(
        "Jet", eta=[0.0, 0.0, 2.8, 4.0], neHEF=[0.1] * 4, neEmEF=[0.1, 0.95, 0.95, 0.5],
        chHEF=[0.5] * 4, chMultiplicity=[5] * 4, neMultiplicity=[5] * 4,
    )  # fmt: skip
    assert kept(version_15) == [0, 2]


def test_the_missing_pt_goes_with_the_jets():
    run_3 = SIMULATION | collection("Jet", btagPNetB=[0.0] * 4)
    assert as_events(run_3).met.px[0] == 26
    assert as_events(run_3 | collection("Jet", puId=[7] * 4)).met.px[0] == 25
    assert as_events(SIMULATION, {"campaign": "2022EE"}).met.px[0] == 26
    skim = open_source({k: v for k, v in run_3.items() if "Puppi" not in k})
    assert "The missing pT is MET, although" in skim.assumptions[-1]


def test_the_b_tag_follows_the_campaign(write_root):
    branches = {k: v for k, v in SIMULATION.items() if "btag" not in k}
    branches |= collection("Jet", btagDeepB=[0.0, 0.5, 0.7, 0.0])
    assert as_events(branches).jets.btag[0].tolist() == [True, True]
    assert "campaign 2018, which is assumed" in open_source(branches).assumptions[0]
    assert as_events(branches, {"campaign": 2016}).jets.btag[0].tolist() == [False, True]
    assert not open_source(branches, {"campaign": 2016}).assumptions
    named = write_root(branches, "RunIISummer20UL16NanoAODAPVv9.root")
    assert read(named).jets.btag[0].tolist() == [False, True]
    assert "2016preVFP, as the name of the file says" in open_source(named).assumptions[0]
    with pytest.raises(InputError, match="known for btagDeepB in 2023"):
        as_events(branches, {"campaign": "2023"})

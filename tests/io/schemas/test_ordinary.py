"""Ordinary tables are read, and no field of them is passed over in silence."""

import tomllib

import awkward as ak
import numpy as np
import pytest

from cascadespin import Config, Processor, assignments, reconstruct, run
from cascadespin.errors import CascadeSpinWarning, InputError
from cascadespin.events import Level
from cascadespin.io import as_events, open_source, read
from cascadespin.truth import match_truth

N = 12
ONES = np.ones(N)


def lists(value):
    return ak.Array([[value]] * N)


def lepton(prefix, scale=1.0, wrap=lambda value: value * ONES, **more):
    leaves = {"pt": 30.0 * scale, "eta": 0.5, "phi": 0.0} | more
    return {f"{prefix}{leaf}": wrap(value) for leaf, value in leaves.items()}


def met(scale=1.0):
    return {"met_et": 30.0 * scale * ONES, "met_phi": 3.0 * ONES}


def proposed(path):
    with pytest.raises(InputError, match="start from it") as refusal:
        read(path)
    return tomllib.loads(str(refusal.value).partition("\n\n")[2])["input"]


def summary(files, changes):
    config = Config.load("single-w", changes)
    return run(config, [str(file) for file in files], workers=1).summary


@pytest.mark.parametrize(
    ("branches", "charge", "flavour"),
    [
        (lepton("lep_", 1000, lists, charge=1, type=13) | met(1000), 1, 13),
        (lepton("lep_", charge=1, type=0) | met(), 1, 0),  # no PDG id
        (lepton("lep_", type=13) | met(), 0, 0),  # an id without a sign
        (lepton("lepton_") | met() | {"weight": ak.Array([[1.0, 2.0]] * N)}, 0, 0),
        (lepton("", Q=-1) | {"MET": 30 * ONES, "phiMET": 3 * ONES}, -1, 0),
        (lepton("mu_", q=1) | {"mu_m": ak.Array([[0.1, 0.1]] * N)} | met(), 1, 13),
    ],
    ids=range(6),
)
def test_a_proposed_map_works(write_root, branches, charge, flavour):
    path = write_root(branches)
    events = read(path, options=proposed(path))
    np.testing.assert_allclose([*events.leptons.pt[0], events.met.pt[0]], [30, 30])
    assert (events.leptons.charge[0, 0], events.leptons.flavour[0, 0]) == (charge, flavour)
    assert len(assignments(events, Config.load("single-w").topology)[0]) == 1


@pytest.mark.parametrize("in_data", [{"mcWeight": 0 * ONES}, {}])
def test_collision_data_does_not_fill_the_simulations_weight(write_root, in_data):
    branches = lepton("lep_", wrap=lists, charge=1, type=13) | met()
    options = proposed(simulation := write_root(branches | {"mcWeight": 2 * ONES}, "mc.root"))
    data = write_root(branches | in_data, "data.root")
    assert [ak.sum(read(path, options=options).weight) for path in (simulation, data)] == [2 * N, N]
    assert "taken as collision data" in open_source(data, options).assumptions[0]


def test_a_tree_that_needs_the_charge_or_flavour_says_so():
    leptons = ak.zip(lepton("", wrap=lambda value: ak.Array([[value, 2 * value]])))
    events = as_events({"leptons": leptons, "jets": leptons, "photons": leptons})
    with pytest.raises(InputError, match="without their charge"):
        assignments(events, Config.load("ttbar").topology)
    events = as_events({"leptons": ak.with_field(leptons, 1, "Q"), "photons": leptons})
    with pytest.raises(InputError, match="without their flavour"):
        assignments(events, Config.load("single-chain").topology)


def test_a_trigger_that_one_file_lacks(write_root):
    muons = lepton("Muon_", wrap=lists, charge=1) | {"MET_pt": 30 * ONES, "MET_phi": 3 * ONES}
    early = muons | {"HLT_IsoMu24": np.arange(N) < 5}
    files = [
        write_root(early, "early.root"),
        write_root(early | {"HLT_IsoTkMu24": np.arange(N) < 8}, "late.root"),
    ]
    cut = {"selection.cuts.trigger": {"expression": "HLT_IsoMu24 || HLT_IsoTkMu24"}}
    found = summary(files, cut)
    assert found["samples"]["data"]["cutflow"]["trigger"] == 5 + 8
    assert any("early.root has no branch HLT_IsoTkMu24" in text for text in found["warnings"])
    with pytest.raises(InputError, match="no branch HLT_IsoTkMu24"):
        summary(files[:1], cut)
    with pytest.warns(CascadeSpinWarning, match="taken as not fired"):
        tally = Processor(Config.load("single-w", cut)).process(ak.Array(early))["data"]
    assert tally.cutflow["trigger"] == 5


@pytest.mark.parametrize(
    "names", ["cov00 cov01 cov11", "covxx covxy covyy", "CovXX CovYX CovYY", "cov_00 cov_10 cov_11"]
)
def test_the_spellings_of_the_covariance(partons, names):
    fields = {"pt": [30.0], "phi": [0.0]} | {
        k: [v] for k, v in zip(names.split(), (4.0, 1.0, 9.0), strict=True)
    }
    found = as_events({"jets": partons.jets[:1], "met": ak.zip(fields)}).met
    assert (found.cov_xx[0], found.cov_xy[0], found.cov_yy[0]) == (4, 1, 9)
    del fields[names.split()[1]]
    with pytest.raises(InputError, match=f"{names.split()[2]} is not part of a whole covariance"):
        as_events({"jets": partons.jets[:1], "met": ak.zip(fields)})


def test_the_spellings_of_other_fields():
    jets = ak.zip(lepton("", wrap=lists, eta=0.0, Energy=50.0, isBTagged=True))
    found = as_events({"jets": jets}).jets[0, 0]
    assert (found.mass, found.btag) == (pytest.approx(40), True)
    with pytest.warns(CascadeSpinWarning, match="'weights' is not used. Did you mean 'weight'"):
        as_events(ak.zip({"jets": jets, "weights": ONES, "other": ONES}, depth_limit=1))


def test_objects_that_are_given_twice_count_once(delphes_events, assert_same):
    events = delphes_events
    jets = ak.without_field(events.jets, "btag")
    given = {
        "jets": jets,
        "bjets": jets[events.jets.btag],
        "photons": events.photons,
        "taus": events.taus,
    }
    given |= {"leptons": events.leptons, "muons": events.leptons[events.leptons.flavour == 13]}
    given |= {"met": events.met, "weight": events.weight}
    assert_same(as_events(given), events)
    assert ak.any(ak.num(reconstruct(given, "ttbar").solutions) > 0)


@pytest.fixture(scope="module")
def generated(partons):
    """The top pairs as NanoAOD's generator branches."""
    truth, branches = partons.truth, {"genWeight": partons.weight}
    for name, objects in (
        ("GenPart", truth),
        ("GenJet", partons.jets),
        ("GenDressedLepton", partons.leptons),
    ):
        branches |= {
            f"{name}_{leaf}": getattr(objects, leaf) for leaf in ("pt", "eta", "phi", "mass")
        }
    return branches | {
        "GenPart_pdgId": truth.pdg_id,
        "GenPart_genPartIdxMother": truth.mother,
        "GenPart_status": ak.where((abs(truth.pdg_id) == 6) | (abs(truth.pdg_id) == 24), 22, 23),
        "GenJet_hadronFlavour": 5 * partons.jets.btag,
        "GenDressedLepton_pdgId": -partons.leptons.charge * partons.leptons.flavour,
        "GenMET_pt": partons.met.pt,
        "GenMET_phi": partons.met.phi,
    }


def test_nanogen(generated, partons, assert_same):
    events = as_events(generated, {"overlap_radius": 0}, truth=True)
    assert_same(events, partons, atol=1e-5)
    assert events.level[0] == Level.HADRON
    slim = {name: values for name, values in generated.items() if "Dressed" not in name}
    ones = ak.ones_like(partons.truth.pdg_id)
    slim |= {"GenPart_status": ones, "GenPart_statusFlags": ones}
    assert_same(as_events(slim, {"overlap_radius": 0}), partons, atol=1e-5)
    assert ak.all(ak.num(match_truth(events, Config.load("ttbar").topology)) == 1)


def test_the_record_beside_a_branch_map(generated, delphes_branches):
    def mapped(name, leaves=("pt", "eta", "phi")):
        return {leaf.lower(): f"{name}_{leaf}" for leaf in leaves}

    renamed = {name.replace("GenPart", "mc"): values for name, values in generated.items()}
    named = mapped("mc", ("pt", "eta", "phi", "mass")) | {
        "pdg_id": "mc_pdgId",
        "mother": "mc_genPartIdxMother",
    }
    for branches, tables in (
        (generated, {"jets": mapped("GenJet")}),
        (delphes_branches, {"jets": mapped("Jet", ("PT", "Eta", "Phi"))}),
        (renamed, {"jets": mapped("GenJet"), "truth": named}),
    ):
        events = as_events(branches, {"branches": tables}, truth=True)
        assert ak.all(ak.num(match_truth(events, Config.load("ttbar").topology)) == 1)

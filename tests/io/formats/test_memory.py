import awkward as ak
import numpy as np
import pytest
import uproot
import vector

from cascadespin.errors import CascadeSpinWarning, InputError
from cascadespin.events import flat
from cascadespin.io import as_events, read

coffea_warnings = pytest.mark.filterwarnings("ignore:::coffea", "ignore::RuntimeWarning")


def nano_events(file, tree, schema, **options):
    nanoevents = pytest.importorskip("coffea.nanoevents")
    return nanoevents.NanoEventsFactory.from_root(
        file, treepath=tree, schemaclass=getattr(nanoevents, schema), mode="virtual", **options
    ).events()


def test_our_layout_is_returned_as_it_is(partons):
    assert as_events(partons) is partons
    assert read([partons, partons], max_events=130).entry.tolist() == [*range(100), *range(30)]


def test_collections_by_kind(partons, assert_same):
    leptons = partons.leptons
    polar = ak.zip(
        {
            "pt": leptons.pt,
            "eta": leptons.eta,
            "phi": leptons.phi,
            "energy": leptons.E,
            "charge": leptons.charge,
        }
    )
    given = {
        "electrons": ak.pad_none(polar[leptons.flavour == 11], 2),
        "muons": polar[leptons.flavour == 13],
        "bjets": partons.jets[["px", "py", "pz", "E"]],
        "met": partons.met,
        "weight": partons.weight,
    }
    assert_same(as_events(given), partons)
    assert_same(as_events(ak.zip(given, depth_limit=1)[::-1]), partons[::-1])


def test_mistakes(partons):
    for given, message in [
        ({"jets": partons.jets, "muon": partons.leptons}, "Did you mean 'muons'"),
        ({"jets": partons.jets, "wieght": partons.weight}, "Did you mean 'weight'"),
        (partons.jets, "lists of objects, not events"),
        ({"jets": partons.jets, "met": partons.met[:5]}, "differ in their number of events"),
        ({"jets": partons.jets, "photons": partons.jets[["px"]]}, "photons has no momenta"),
        ({"taus": partons.jets[["px", "py", "pz"]]}, "lack their charge"),
        ({"x": np.zeros(3)}, "not Delphes, NanoAOD or another known layout"),
        (np.zeros(3), "Cannot make events of this ndarray"),
    ]:
        with pytest.raises(InputError, match=message):
            as_events(given)


@coffea_warnings
def test_nanoaod_schema(write_root, partons, assert_same):
    def polar(objects, **more):
        fields = {name: getattr(objects, name) for name in ("pt", "eta", "phi", "mass")}
        return ak.zip(fields | more)

    electrons, muons = (partons.leptons[partons.leptons.flavour == f] for f in (11, 13))
    branches = {
        "Electron": polar(electrons, charge=electrons.charge, pdgId=-11 * electrons.charge),
        "Muon": polar(muons, charge=muons.charge, pdgId=-13 * muons.charge),
        "Jet": polar(partons.jets, btagDeepFlavB=partons.jets.btag * 1.0),
        "MET_pt": partons.met.pt,
        "MET_phi": partons.met.phi,
        "genWeight": partons.weight,
        **dict.fromkeys(("run", "luminosityBlock", "event"), np.arange(100)),
    }
    with uproot.open(write_root(branches)) as file:
        nano = nano_events(
            file, "Events", "NanoAODSchema", entry_start=20, metadata={"entrystart": 20}
        )
        events = as_events(nano)
        assert_same(events, partons[20:], atol=1e-6)
        assert events.entry.tolist() == list(range(20, 100))
        leptons = ak.concatenate([nano.Electron, nano.Muon], axis=1)
        given = {"leptons": leptons, "jets": nano.Jet, "met": nano.MET, "weight": nano.genWeight}
        assert_same(as_events(given), partons[20:], atol=1e-6)


@coffea_warnings
def test_delphes_schema(tmp_path, delphes_branches, delphes_events, assert_same):
    nested = {}
    for name, values in delphes_branches.items():
        collection, leaf = name.split(".")
        nested.setdefault(collection, {})[leaf] = values
    raw = nested["Particle"]
    p4 = ak.zip({"px": raw["Px"], "py": raw["Py"], "pz": raw["Pz"], "E": raw["E"]})
    p4 = vector.awk(ak.values_astype(p4, np.float64))
    with np.errstate(all="ignore"):
        raw |= {"PT": p4.pt, "Eta": p4.eta, "Phi": p4.phi, "Mass": p4.mass}
    tree = {name: ak.zip(leaves) for name, leaves in nested.items()}
    with uproot.recreate(tmp_path / "delphes.root") as file:
        # The names that coffea sees in the split branches of Delphes.
        file.mktree("Delphes", tree, counter_name="{}_size".format, field_name="{0}/{0}.{1}".format)
    with uproot.open(tmp_path / "delphes.root") as file:
        nano = nano_events(file, "Delphes", "DelphesSchema")
        events = as_events(nano, truth=True)
        assert_same(events, delphes_events)
        np.testing.assert_allclose(flat(events.truth.E), flat(delphes_events.truth.E), rtol=1e-6)
        given = as_events({"muons": nano.Muon, "jets": nano.Jet, "met": nano.MissingET})
        assert ak.array_equal(given.jets, events.jets)
        assert ak.array_equal(given.met, events.met, equal_nan=True)
        joined = ak.concatenate([nano.Muon, nano.Electron], axis=1)
        leptons = as_events({"leptons": ak.mask(joined, joined.pt > 0)}).leptons
        for key in ("flavour", "charge", "px"):
            assert leptons[key].tolist() == events.leptons[key].tolist()
        assert joined.Charge[leptons.source].tolist() == leptons.charge.tolist()
        for key in ("pt", "PT"):  # coffea has both
            jets = ak.with_field(nano.Jet, nano.Jet.pt * 1.1, key)
            for edited in ({"jets": jets}, ak.with_field(nano, jets, "Jet")):
                scaled = as_events(edited).jets.pt
                np.testing.assert_allclose(flat(scaled), 1.1 * flat(events.jets.pt), rtol=1e-6)
        with pytest.warns(CascadeSpinWarning, match="PT and pt differ"):
            as_events({"jets": ak.materialize(jets)})
        odd = np.arange(40) % 2 == 1
        assert_same(as_events(ak.mask(nano, odd))[odd], delphes_events[odd])

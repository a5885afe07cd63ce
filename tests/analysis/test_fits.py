"""Variations of momenta, and the way into combine and pyhf."""

import json

import awkward as ak
import numpy as np
import pytest
import uproot

import cascadespin
from cascadespin import Config, Processor
from cascadespin.analysis._execution.weights.variations import variations
from cascadespin.errors import ConfigError, InputError


@pytest.fixture(scope="module")
def nano(samples):
    """NanoAOD with shifted branches, as CMS's tools add them."""
    with uproot.open(samples / "nanoaod/ttbar.root") as file:
        branches = dict(zip((tree := file["Events"].arrays()).fields, ak.unzip(tree), strict=True))
    for end, sign in (("Up", 1), ("Down", -1)):
        branches[f"Jet_pt_jes{end}"] = branches["Jet_pt"] * (
            1 + sign * abs(branches["Jet_eta"]) / 20
        )
        branches[f"MET_pt_jes{end}"] = branches["MET_pt"] + 5 + sign
        branches[f"MET_phi_jes{end}"] = branches["MET_phi"] + sign / 10
    return branches


def varied(arrays, variation, config="ttbar"):
    changes = {"samples": {"mc": {"role": "signal"}}, "weights.variations": {"v": variation}}
    processor, events = Processor(Config.load(config, changes)).adopt(arrays, "mc", truth=False)
    detector = processor.measure(events, "mc").detector
    found = variations(processor.config, "mc", events, events, detector, lambda same: same)
    return events, {key: side.events for key, side in found}


def test_stored_shifts_give_the_events_of_a_file_that_has_them_as_nominal(nano):
    stems = {"jets": "Jet_pt", "met_pt": "MET_pt", "met_phi": "MET_phi"}
    branches = {key: [f"{stem}_jesUp", f"{stem}_jesDown"] for key, stem in stems.items()}
    events, sides = varied(ak.Array(nano), {"branches": branches})
    for end in ("Up", "Down"):
        other = nano | {stem: nano[f"{stem}_jes{end}"] for stem in stems.values()}
        expected, found = varied(ak.Array(other), {"rate": 0.1})[0], sides[f"v/{end.lower()}"]
        assert ak.all(found.jets.source == expected.jets.source)
        assert ak.any(abs(found.jets.pt - events.jets.pt) > 1)
        for mine, theirs in ((found.jets, expected.jets), (found.met, expected.met)):
            np.testing.assert_allclose(ak.ravel(mine.px), ak.ravel(theirs.px), 1e-5, 1e-4)


@pytest.mark.parametrize(
    ("branches", "message"),
    [
        ({"jets": ["Muon_pt"]}, "lacks a pT for some jets"),
        ({"jets": ["Jet_mass"]}, "typically 0.1"),
        ({"leptons": ["Muon_pt"]}, "are read as"),
        ({"met_pt": ["MET_pt"]}, "either met_pt and met_phi"),
        ({"jets": ["a", "b"], "taus": ["c"]}, r"each key as \[up, down\]"),
    ],
)
def test_a_wrong_branch_is_refused(nano, branches, message):
    with pytest.raises((ConfigError, InputError), match=message):
        varied(ak.Array(nano), {"branches": branches})


@pytest.mark.parametrize(
    ("variation", "collection", "chosen"),
    [
        ({"muon_scale": 0.1}, "leptons", lambda leptons: leptons.flavour == 13),
        ({"tau_scale": 0.1, "decay_modes": [1]}, "taus", lambda taus: taus.decay_mode == 1),
    ],
)
def test_a_scale_moves_its_objects_and_the_missing_pt_balances(variation, collection, chosen):
    def objects(*rows):
        return ak.Array([[{"eta": 0.0, "mass": 0.7} | row for row in rows]])

    lepton = {"pt": 30.0, "phi": 0.0, "charge": 1}
    taus = ({"pt": 50.0 + 20 * n, "phi": 1.0 + n, "charge": -1, "decayMode": n} for n in (0, 1))
    arrays = {"muons": objects(lepton), "electrons": objects(lepton | {"pt": 20.0, "phi": -1.0})}
    arrays |= {"taus": objects(*taus), "met": ak.Array([{"pt": 10.0, "phi": 0.0}])}
    events, sides = varied(arrays, variation, "ditau")
    before, after = events[collection], sides["v/down"][collection]
    assert ak.sum(chosen(before)) == 1
    np.testing.assert_allclose(after.pt[0], (before.pt * (1 - 0.1 * chosen(before)))[0])
    total = ak.sum(before.px) + events.met.px[0]
    assert ak.sum(after.px) + sides["v/down"].met.px[0] == pytest.approx(total)


@pytest.fixture(scope="module")
def result(samples, tmp_path_factory):
    """The data are twice the signal, and the background."""
    top, other = ([str(samples / f"delphes/{name}.root")] for name in ("ttbar", "susy_single"))
    tables = {
        "a": {"files": top, "group": "all", "collision_data": True, "scale": 2},
        "b": {"files": other, "group": "all", "collision_data": True},
        "top": {"files": top, "role": "signal"},
        "x": {"files": other, "role": "background", "group": "Z/a*: other"},
    }
    changes = {
        "samples": tables,
        "weights.nominal": "1",
        "weights.variations": {
            "lumi": {"rate": 0.02, "samples": ["top"]},
            "e scale": {"electron_scale": 0.05},
            "jer": {"jet_resolution": 0.2, "samples": ["top"]},
        },
        "observables.pt_l": {"kind": "pt", "particles": ["lepton"], "bins": 5, "range": [20, 120]},
        "export.histograms": ["pt_l"],
        "plots.draw": [],
        "run.truth": False,
    }
    config = Config.load("single-w", changes)
    return cascadespin.load(cascadespin.run(config, output=tmp_path_factory.mktemp("fit")).folder)


def test_each_side_is_stored_under_combines_name(result):
    tally, stored = result.tallies["top"], result.histograms
    sides = tally.sides
    up = sides["e scale"]["up"].distributions["pt_l"].values
    np.testing.assert_allclose(stored["top/pt_l_e_scaleUp"].values(), up)
    mirrored = stored["top/pt_l_jerUp"].values() + stored["top/pt_l_jerDown"].values()
    np.testing.assert_allclose(mirrored, 2 * tally.distributions["pt_l"].values)


def test_the_datacard_follows_combines_format(result):
    """The rules are those of "Preparing the datacard" in combine's manual."""
    card = result.folder / "combine/pt_l.txt"
    lines = [line.split() for line in card.read_text().splitlines() if line[0] not in "#-"]
    counts, (shapes, channel, observation, bins, names, numbers, rates), rest = (
        lines[:3],
        lines[3:10],
        lines[10:],
    )
    *nuisances, statistics = rest
    assert counts == [["imax", "1"], ["jmax", str(len(names) - 2)], ["kmax", str(len(nuisances))]]
    assert bins == ["bin", channel[1], channel[1]]
    assert (names[:2], numbers) == (["process", "top"], ["process", "0", "1"])
    assert statistics == [channel[1], "autoMCStats", "0"]
    assert nuisances[0][1:] == ["shape", "1", "1"]
    assert ["lumi", "lnN", "0.98/1.02", "-"] in nuisances

    def values(process, systematic=""):
        path = shapes[5 if systematic else 4].replace("$CHANNEL", channel[1])
        with uproot.open(card.parent / shapes[3]) as file:
            return file[
                path.replace("$PROCESS", process).replace("$SYSTEMATIC", systematic)
            ].values()

    assert float(observation[1]) == pytest.approx(values("data_obs").sum())
    for column, process in enumerate(names[1:]):
        assert float(rates[1 + column]) == pytest.approx(values(process).sum())
        for name, kind, *effects in nuisances:
            if (kind, effects[column]) == ("shape", "1"):
                assert all((values(process, name + end) > 0).all() for end in ("Up", "Down"))
    np.testing.assert_allclose(values("top"), result.histograms["top/pt_l"].values())


@pytest.mark.filterwarnings("ignore:jsonschema.RefResolver")
def test_pyhf_finds_the_signal_strength_in_any_histogram(result):
    pyhf = pytest.importorskip("pyhf")
    written = json.loads((result.folder / "histfactory/pt_l.json").read_text())
    assert written == result.workspace("pt_l")
    workspace = pyhf.Workspace(written)
    model = workspace.model()
    best = pyhf.infer.mle.fit(workspace.data(model), model)
    assert best[model.config.poi_index] == pytest.approx(2, abs=0.01)

    at_one_sigma = model.config.suggested_init()
    at_one_sigma[model.config.par_slice("e_scale").start] = 1
    expected = sum(result.histograms[f"{name}/pt_l_e_scaleUp"].values() for name in ("top", "x"))
    np.testing.assert_allclose(model.expected_actualdata(at_one_sigma), expected, atol=1e-3)
    with pytest.raises(InputError, match="Did you mean 'pt_l'"):
        result.workspace("pt_ll")


def test_a_notebook_shows_short_summaries(result):
    tally = result.tallies["top"]
    sums = [tally, *tally.distributions.values(), *tally.moments.values(), result, result.config]
    assert max(len(repr(each)) for each in sums) < 200
    assert "top (signal)" in (config := result.config._repr_html_())
    assert result.summary["conclusions"][0]["text"] in (answer := result._repr_html_())
    assert max(len(config), len(answer)) < 1000

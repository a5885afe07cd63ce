"""A tau's decay mode and charged part, from each kind of input to the solutions."""

import awkward as ak
import numpy as np
import pytest
import uproot
import vector

from cascadespin import Config, Detector, Processor, reconstruct
from cascadespin.analysis._execution.cautions import input_finding
from cascadespin.cli import app
from cascadespin.events import flat, mode_from_mass, moved_with, stacked
from cascadespin.io import as_events, read
from cascadespin.truth import match_truth

PION = vector.obj(pt=20, eta=0.5, phi=1, mass=0.13957)
NEUTRAL = vector.obj(pt=10, eta=0.52, phi=1.04, mass=0.135)
RHO = PION + NEUTRAL


def polar(prefix, momentum, **more):
    leaves = {leaf: getattr(momentum, leaf) for leaf in ("pt", "eta", "phi", "mass")} | more
    return {prefix + leaf: ak.Array([[value]]) for leaf, value in leaves.items()}


def assert_rho(events):
    assert events.taus.decay_mode.tolist() == [[1]]
    np.testing.assert_allclose(
        stacked(events.taus.charged)[:, 0], [PION.px, PION.py, PION.pz, PION.E]
    )


@pytest.mark.parametrize(
    ("daughters", "mode", "share"),
    [
        ([(-211, 1)], 0, 1),
        ([(-321, 1), (22, 1)], 0, 1 / 2),
        ([(-213, 1), (-211, 3), (111, 3), (22, 5), (22, 5)], 1, 1 / 2),
        ([(-211, 1), (111, 1), (111, 1)], 2, 1 / 3),
        ([(-211, 1), (310, 1), (211, 4), (-211, 4)], 1, 1 / 2),
        ([(-211, 1), (223, 1), (211, 4), (-211, 4), (111, 4)], 11, 5 / 6),
        ([(-213, 1)], -1, np.nan),
    ],
)
def test_from_a_record(tmp_path, daughters, mode, share):
    """Each daughter is an id and its mother's row. A tau of 1,000 GeV gives its neutrino half."""
    rows = [(15, 0), (16, 1), *daughters]
    mothers, px = [mother for _, mother in rows], [1000.0, 500.0]
    for _, mother in daughters:
        px.append(
            (500 if mother == 1 else px[mother - 1]) / (mothers.count(mother) - (mother == 1))
        )
    lines = [
        f"{code} {1 + (n in mothers)} {mother} {mother} 0 0 {x} 0 0 {x} 0 0 9"
        for n, ((code, mother), x) in enumerate(zip(rows, px, strict=True), 1)
    ]
    head = f"<LesHouchesEvents>\n<init>\n</init>\n<event>\n{len(rows)} 1 1 1 1 1\n"
    (path := tmp_path / "tau.lhe").write_text(
        head + "\n".join(lines) + "\n</event>\n</LesHouchesEvents>"
    )
    events = read(path, truth=True)
    for tau in (events.taus[0, 0], events.truth[0, -1]):
        assert tau.decay_mode == mode
        np.testing.assert_allclose(tau.charged.px / tau.px, share)


def test_pythias_branching_ratios_and_saved_events(samples, tmp_path):
    events = read(samples / "delphes/htautau.root", truth=True)
    hadrons = ak.flatten(events.truth[abs(events.truth.pdg_id) == 211])
    rho = hadrons[hadrons.decay_mode == 1]
    assert len(rho) / len(hadrons) == pytest.approx(26.0 / 64.8, abs=0.07)
    assert np.median(flat((rho - rho.charged).mass)) == pytest.approx(0.135, abs=0.02)
    simple = hadrons[
        (hadrons.decay_mode == 0) | (hadrons.decay_mode == 1) | (hadrons.decay_mode == 10)
    ]
    assert np.mean(mode_from_mass(flat(simple.mass)) == flat(simple.decay_mode)) > 0.75
    matched = match_truth(events, Config.load("ditau").topology).hadrons
    assert set(flat(matched.charged.E[matched.decay_mode == 1])) < set(flat(rho.charged.E))
    pytest.importorskip("pyarrow")
    ak.to_parquet(events, tmp_path / "saved.parquet")
    again = read(tmp_path / "saved.parquet", truth=True)
    assert ak.array_equal(again.truth, events.truth, equal_nan=True)


def test_from_measured_branches():
    track = {"leadTkPtOverTauPt": PION.pt / RHO.pt, "leadTkDeltaEta": PION.eta - RHO.eta}
    track |= {"leadTkDeltaPhi": PION.phi - RHO.phi, "decayMode": 1, "charge": 1}
    assert_rho(as_events(polar("Tau_", RHO, **track)))
    assert_rho(as_events({"taus": ak.zip(polar("", RHO, **track))}))
    own = ak.zip(polar("", RHO, decay_mode=1, charge=1) | {"charged": ak.zip(polar("", PION))})
    assert_rho(events := as_events({"taus": own}))
    assert_rho(as_events(ak.with_field(events, ak.pad_none(events.taus, 2), "taus")))
    table = {leaf: f"t_{leaf}" for leaf in ("pt", "eta", "phi", "mass", "charge", "decay_mode")}
    table["charged"] = {leaf: f"pi_{leaf}" for leaf in ("pt", "eta", "phi")}
    branches = polar("t_", RHO, charge=1, decay_mode=1) | polar("pi_", PION)
    assert_rho(as_events(branches, {"branches": {"taus": table}}))
    three = as_events(polar("Tau_", RHO, **track | {"decayMode": 10})).taus
    assert stacked(three.charged).tolist() == stacked(three).tolist()
    assert np.isnan(as_events(polar("Tau_", RHO, **track | {"decayMode": 11})).taus.charged.E[0, 0])


def test_from_the_tracks_of_delphes():
    def leaves(name, *momenta, size="PT"):
        names = {size: "pt", "Eta": "eta", "Phi": "phi"}
        return {
            f"{name}.{k}": ak.Array([[getattr(p, v) for p in momenta]]) for k, v in names.items()
        }

    jet = leaves("Jet", RHO) | {"Jet.TauTag": [[1]], "Jet.Charge": [[1]]}
    tracks = leaves("EFlowTrack", PION.rotateZ(0.3), PION, 0.02 * PION)
    assert as_events(jet).taus.decay_mode.tolist() == [[-1]]
    assert_rho(as_events(jet | tracks))
    assert_rho(as_events(jet | tracks | leaves("EFlowPhoton", NEUTRAL, size="ET")))
    calibrated = jet | leaves("Jet", 1.1 * RHO)
    assert_rho(as_events(calibrated | tracks | leaves("EFlowPhoton", NEUTRAL, size="ET")))
    without = as_events(jet | tracks, {"collections": {"tracks": ""}})
    assert without.taus.decay_mode.tolist() == [[-1]]
    far = leaves("EFlowPhoton", NEUTRAL.rotateZ(1), size="ET")
    assert as_events(jet | tracks | far).taus.decay_mode.tolist() == [[0]]
    assert as_events(jet | leaves("Track", PION, NEUTRAL)).taus.decay_mode.tolist() == [[-1]]


def test_the_charged_part_follows_the_tau():
    before, after = RHO, vector.obj(pt=40, eta=0.6, phi=1.1, mass=RHO.mass)
    given = (np.array([[p.px], [p.py], [p.pz], [p.E]]) for p in (PION, before, after))
    moved = vector.obj(**dict(zip(("px", "py", "pz", "E"), moved_with(*given)[:, 0], strict=True)))
    np.testing.assert_allclose([moved.mass, (after - moved).mass], [PION.mass, NEUTRAL.mass], 1e-6)


def test_they_reach_the_solutions():
    tau = ak.zip(polar("", RHO, decay_mode=1, charge=1) | {"charged": ak.zip(polar("", PION))})
    muon = ak.zip(polar("", vector.obj(pt=35, eta=0, phi=-1.5, mass=0.1), charge=-1))
    met = ak.zip({"pt": [20.0], "phi": [-0.5]})
    events = as_events({"taus": tau, "muons": muon, "met": met}, {"level": "parton"})
    smeared = Detector.load("paper").smear(events, 1).taus
    assert smeared.pt[0, 0] != pytest.approx(RHO.pt)
    topology = Config.load("ditau").topology
    for given in ({"taus": tau, "muons": muon}, {"hadrons": tau[:, 0], "lepton": muon[:, 0]}):
        solved = reconstruct(given | {"met": met}, topology).solutions.p4.hadrons
        for taus in (smeared, solved):
            assert set(flat(taus.decay_mode)) == {1}
            np.testing.assert_allclose(flat(taus.charged.pt / taus.pt), PION.pt / RHO.pt, 0.02)


def test_a_result_says_what_missing_decays_cost(samples):
    config = Config.load("ditau", {"spin_density": {}})
    tally = Processor(config).solve(read(samples / "delphes/htautau.root", max_events=40)).counted()
    for given, is_told in ((config, True), (Config.load("ditau"), False)):
        texts = input_finding(given, {"data": tally}, {}).warnings
        assert any("100% of its taus have no charged part" in text for text in texts) == is_told


def test_they_survive_the_writers(tmp_path):
    hypothesis = next(iter(Config.load("higgs-tautau").hypotheses))
    for name in ("taus.lhe", "taus.root"):
        arguments = ["higgs-tautau", "--hypothesis", hypothesis, "-n", "60", "-o", tmp_path / name]
        app(["generate", *map(str, arguments)], standalone_mode=False)
    text, tree = (read(tmp_path / name).taus for name in ("taus.lhe", "taus.root"))
    assert {0, 1, 10} <= set(flat(text.decay_mode))
    assert text.decay_mode.tolist() == tree.decay_mode.tolist()
    np.testing.assert_allclose(stacked(text.charged), stacked(tree.charged), 1e-9)
    arguments = ["higgs-tautau", tmp_path / "taus.root", "-o", tmp_path / "solved.root"]
    app(["reconstruct", *map(str, arguments)], standalone_mode=False)
    name = next(iter(Config.load("higgs-tautau").visible))
    with uproot.open(tmp_path / "solved.root") as file:
        rows = file["Events"].arrays(filter_name=f"sol_{name}_*")
    used = tree[rows[f"sol_{name}_index"]]
    assert len(flat(used.px)) > 5
    assert rows[f"sol_{name}_decay_mode"].tolist() == used.decay_mode.tolist()
    share = flat(rows[f"sol_{name}_charged_E"] / rows[f"sol_{name}_E"])
    np.testing.assert_allclose(share, flat(used.charged.E / used.E), atol=0.05)

"""The built-in configs for tau pairs in any channel, and for decays that are wholly visible."""

from pathlib import Path

import awkward as ak
import numpy as np
import pytest

import cascadespin
from cascadespin import Config, Hypothesis, Processor, Status
from cascadespin._taus import LEPTONIC
from cascadespin.errors import ConfigError
from cascadespin.model import reweight
from cascadespin.simulation import Generator
from cascadespin.truth import match_truth

ANY = Config.load("ditau-any")


@pytest.fixture(scope="module")
def pythia():
    return cascadespin.read(Path(__file__).parents[1] / "data/delphes/htautau.root", truth=True)


def test_one_call_takes_every_channel_and_agrees_with_ditau(pythia):
    result, narrow = (cascadespin.reconstruct(pythia, name) for name in ("ditau-any", "ditau"))
    solved, both = result[result.status == Status.OK], narrow.status == Status.OK
    first = solved.solutions[:, 0].p4
    leptons = 1 * (first.seen1.decay_mode == LEPTONIC) + (first.seen2.decay_mode == LEPTONIC)
    for count in (0, 1, 2):
        assert np.median(solved.mean_pair_mass[leptons == count]) == pytest.approx(125, rel=0.15)
    for seen, neutrinos in ((first.seen1, first.nu1), (first.seen2, first.nu2)):
        assert ak.all((neutrinos.mass > 0.01) == (seen.decay_mode == LEPTONIC))
        assert ak.all(abs((seen + neutrinos).mass - 1.777) < 1e-3)
    assert ak.all(result.status[both] == Status.OK)
    assert ak.all(abs(result.mean_visible_mass[both] - narrow.mean_visible_mass[both]) < 1e-6)
    ratio = result.mean_pair_mass[both] / narrow.mean_pair_mass[both]
    assert ak.mean(ratio) == pytest.approx(1, abs=0.015)


def test_same_sign_pairs_are_a_control_region(pythia):
    reversed_cut = {"selection.cuts.opposite sign.veto": True}
    same = pythia
    for name in ("leptons", "taus"):
        same = ak.with_field(same, abs(same[name].charge), (name, "charge"))
    signal = Processor(ANY).tally(pythia)
    assert Processor(ANY).tally(same).statuses["OK"] == 0
    assert Processor(ANY.updated(reversed_cut)).tally(same).statuses["OK"] >= signal.statuses["OK"]
    assert signal.counts["truth_any_right"] > 0.9 * signal.statuses["OK"] > 100


def test_leptonic_decays_have_their_share_and_michels_spectrum():
    """A lepton takes (7 - P) / 20 of the energy of a fast tau- of polarisation P."""
    table = {"spins": {"X": 1}, "masses": {"X": 300}, "chirality": {"X": "right"}}
    right = Hypothesis(ANY.topology, table)
    for is_flat in (False, True):
        events = Generator(right, phase_space=is_flat).events(5000)
        weights = reweight(events, "phase_space" if is_flat else right, [right]).factors[0]
        truth = ak.firsts(match_truth(events, ANY.topology))
        leptonic = ak.to_numpy(truth.seen1.decay_mode == LEPTONIC)
        share = ak.to_numpy(truth.seen1.boostCM_of_p4(truth.X).E / 150)
        assert np.average(leptonic, weights=weights) == pytest.approx(0.352, abs=0.025)
        assert np.average(share, weights=weights * leptonic) == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"masses.seen1": 0.8}, "to the tau and the neutrino only"),
        ({"topology.total_momentum.E": 91}, "needs an under-constrained tree"),
    ],
)
def test_tau_decays_need_a_plain_tree(changes, message):
    with pytest.raises(ConfigError, match=message):
        Config.load("ditau-any", changes)


@pytest.mark.filterwarnings("ignore:The acceptance")
@pytest.mark.parametrize(
    ("name", "changes", "particle", "resolution"),
    [
        ("higgs-tautau", {}, "taum", 0.3),
        ("ee-tautau", {}, "taum", 0.1),
        ("ee-tautau", {"topology.total_momentum.E": 10.58}, "taum", 0.2),
        ("higgs-zz", {}, "Zstar", 1e-6),
        ("z-ll", {}, "lm", 1e-6),
    ],
)
def test_a_config_reconstructs_its_own_hypothesis(name, changes, particle, resolution):
    config = Config.load(name, changes)
    events = Generator(config.hypothesis("sm")).events(300)
    result = cascadespin.reconstruct(events, config)
    solved = result.status == Status.OK
    assert ak.sum(solved) > 0.9 * ak.sum(result.status != Status.NO_ASSIGNMENT) > 60
    true = ak.firsts(match_truth(events[solved], config.topology))[particle]
    found = result.solutions[solved][:, 0].p4[particle]
    assert np.median(abs(found.pt / true.pt - 1).tolist()) < resolution

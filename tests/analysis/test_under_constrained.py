"""Whole runs of the trees that leave some directions free."""

import re

import awkward as ak
import numpy as np
import uproot

import cascadespin
from cascadespin import cli
from cascadespin.simulation import Generator


def generated(name, table, events):
    hypothesis = cascadespin.Hypothesis(cascadespin.Config.load(name).topology, table)
    return Generator(hypothesis).events(events, seed=1)


def test_a_run_says_which_histograms_show_the_prior():
    changes = {
        "hypotheses.susy.spins": {"slepton": 0, "lsp": 0.5},
        "samples.susy": {"hypothesis": "susy", "events": 300},
    }
    result = cascadespin.run(cascadespin.Config.load("slepton-pair", changes))
    assert re.search("phi_planes.* show mostly the prior", " ".join(result.summary["warnings"]))
    spreads = result.summary["samples"]["susy"]["spreads"]
    assert spreads["pair_mass"]["prior_share"] > 0.9
    assert "mt2" not in spreads  # it follows from the measured momenta, and has no spread


def test_the_file_has_the_priors_share_as_python_does(tmp_path):
    events, output = tmp_path / "taus.root", tmp_path / "solved.root"
    declared = ["--set", "hypotheses.h={spins={X=0}, masses={X=400}}"]
    for arguments in (
        ["generate", "ditau", "--hypothesis", "h", "-n", "300", "-o", events, *declared],
        ["reconstruct", "ditau", events, "-o", output],
    ):
        cli.app(list(map(str, arguments)), standalone_mode=False)
    shares = uproot.open(output)["Events"]["prior_share_pair_mass"].array(library="np")
    in_python = cascadespin.reconstruct(cascadespin.read(events), "ditau").prior_share_pair_mass
    assert np.isfinite(shares).sum() > 50
    np.testing.assert_allclose(shares, in_python)


def test_a_tau_that_is_listed_as_a_jet_too_counts_once():
    detector = cascadespin.Detector.load("delphes-cms-learnt")
    events = generated("ditau", {"spins": {"X": 0}, "masses": {"X": 125}}, 500)
    events = detector.response.smear(events, 0)
    jets, taus = ak.unzip(ak.cartesian([events.jets, events.taus], nested=True))
    is_tau = ak.any(jets.deltaR(taus) < 0.1, axis=2)
    assert ak.sum(is_tau) > 50
    fixed = detector.with_cuts({"soft_stochastic": 0})  # a tau jet's pT is not quite the tau's
    listed, removed = (
        cascadespin.reconstruct(each, "ditau", detector=fixed).std_pair_mass
        for each in (events, ak.with_field(events, events.jets[~is_tau], "jets"))
    )
    np.testing.assert_allclose(listed, removed, rtol=1e-6)

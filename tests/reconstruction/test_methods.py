"""A method is one class and one line of the table."""

import awkward as ak
import numpy as np
import pytest
import toys

from cascadespin import Config, Detector, Processor
from cascadespin.errors import ConfigError
from cascadespin.reconstruction import Options, reconstruct
from cascadespin.reconstruction._methods import METHODS
from cascadespin.reconstruction._methods.base import Found, Method
from cascadespin.reconstruction._solutions import Solutions

UNCUT = Detector.load("paper").without_cuts()


class Transverse(Method):
    """The neutrino is the missing pT, with no pz."""

    summary = "the missing pT alone"

    def solutions(self, batch):
        tables = batch.tables
        px, py = tables.events[tables.event, :2].T
        lepton = tables.objects[tables.chosen[0], :4]
        final = np.column_stack([px, py, 0 * px, np.hypot(px, py), lepton])
        return Found(Solutions(np.arange(len(px)), batch.odds, 0 * px, final))

    def cutflow(self, status):
        return {"flattened": int((status == 0).sum())}


def test_a_new_method_reaches_the_result(monkeypatch):
    monkeypatch.setitem(METHODS, "transverse", Transverse)
    changes = {"reconstruction.method": "transverse", "run.cuts": False, "plots.observables": []}
    config = Config.load("single-w", changes)
    events, momenta = toys.exact_events(config.topology, 50)
    result = reconstruct(events, config.topology, method="transverse", detector=UNCUT)
    assert ak.ravel(result.solutions.p4.nu.px).tolist() == momenta["nu"][0].tolist()
    assert not ak.any(result.solutions.p4.nu.pz)
    assert Processor(config).process(events)["data"].statuses["OK"] == 50


def test_an_unknown_method_is_refused_with_the_nearest():
    with pytest.raises(ConfigError, match="Did you mean 'sample'"):
        reconstruct({}, toys.single_chain(), method="sampel")


def test_a_method_gives_its_own_words_and_cut_flow():
    method = Options().method_for(toys.double_chain())
    assert method.facts()["Fit"] == "2 degrees of freedom, compiled engine, chi2 < 10"
    assert method.cutflow(np.array([0, 7, 7, 6, 3])) == {"fit converged": 3, "chi2 < 10": 1}


def test_the_collider_energy_changes_the_weights():
    topology = toys.top_pair()
    events, _ = toys.exact_events(topology, 300)

    def mean_mass(**options):
        found = reconstruct(
            events, topology, detector=UNCUT, weights="posterior", **options
        ).solutions
        return ak.sum(found.weight * (found.p4.top + found.p4.antitop).mass) / ak.sum(found.weight)

    assert mean_mass(sqrt_s=2000) < mean_mass() < mean_mass(sqrt_s=1e5)

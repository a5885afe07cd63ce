"""One more kind of detector is one class and one line of a table, and the mass fit then uses it."""

from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import toys

from cascadespin import Config, Detector, Topology, fit_masses, read
from cascadespin._random import mix, normal
from cascadespin.detector._detector import RESPONSES
from cascadespin.detector._response import Response
from cascadespin.errors import ConfigError
from cascadespin.events import COMPONENTS, flat, make_objects, owners, stacked


class DimPhotons(Response):
    """The paper's detector, but photons lose 2% of their energy on average, and never gain."""

    def outside(self, events):
        return {"hard": int(ak.sum(events.photons.pt > 200))}

    def warning(self, counts):
        return "It holds only for photons below 200 GeV." if counts["hard"] else None

    def measure(self, events, keys):
        events = Detector.load("paper").response.measure(events, keys)
        counts = flat(ak.num(events.photons))
        own = mix(mix(keys, 99)[owners(counts)], flat(ak.local_index(events.photons)))
        dimmed = stacked(events.photons) * (1 - 0.025 * abs(normal(own)))
        photons = make_objects(counts, dict(zip(COMPONENTS, dimmed, strict=True)))
        return ak.with_field(events, photons, "photons")


@pytest.mark.filterwarnings("ignore:The mass fit describes", "ignore:It holds only")
def test_the_mass_fit_uses_a_new_kind_of_detector(monkeypatch):
    unaware = Detector.load("paper").with_cuts({"soft_term": 5})
    with pytest.raises(ConfigError, match="no such kind of response"):
        unaware.with_cuts({"kind": "dim"})
    monkeypatch.setitem(RESPONSES, "dim", lambda _: DimPhotons())
    detector = unaware.with_cuts({"kind": "dim"})

    decays, invisible, visible, entries = toys.chain([600, 400, 250, 100, 0])
    visible |= {"v1": {"from": "leptons"}, "v2": {"from": "leptons"}}
    tree = Topology(
        decays, [invisible], visible, entries, opposite_sign_same_flavour=[["v1", "v2"]]
    )
    events = detector.smear(toys.exact_events(tree, 300)[0])
    aware, plain = (
        fit_masses(events, tree, detector=d, fixed=["P1", "P2", "P3"], profiles=False)
        for d in (detector, unaware)
    )
    right, wrong = aware.masses["P0"], plain.masses["P0"]
    assert abs(right.value - 600) < 3 * right.error
    assert wrong.value < 600 - 5 * wrong.error
    assert not aware.valid
    assert [check.name for check in aware.checks if not check.passed] == ["detector range"]


def test_the_mass_fit_of_delphes_events_has_toys_with_their_radiation_and_tails():
    events = read(Path(__file__).parents[1] / "data/delphes/sbottom.root")
    tree = Config.load("double-chain").topology.with_masses({"Z": 480})
    detector = Detector.default(2).with_cuts({"uncertainties": {"jet_response": 0.03}})
    options = {"fixed": ["Y", "X", "N"], "limits": {"jets": 2}, "profiles": False}
    fit = fit_masses(events, tree, detector=detector, **options)
    assert abs(fit.masses["Z"].value - 515) < 3 * fit.errors["Z"]["statistical"] < 45
    assert fit.described == pytest.approx(1, abs=0.15)
    assert fit.valid
    # Z^2 = Y^2 + 2 p_b . p_Y, and the missing pT follows the jets: Z rises about as they do.
    errors = fit.errors["Z"]
    assert errors["detector_jet_response"] == pytest.approx(0.03 * 515 * 0.7, rel=0.5)
    assert fit.masses["Z"].error == pytest.approx(np.linalg.norm(list(errors.values())))


@pytest.mark.parametrize("name", ["jet_response", "recoil", "missing_pt"])
def test_each_uncertainty_moves_its_quantity_by_its_size(name):
    from cascadespin.simulation import Generator

    true = Generator("sbottom-pair", phase_space=True).events(3000)
    response = (
        Detector.load("delphes-cms-learnt").with_cuts({"uncertainties": {name: 0.2}}).response
    )
    measured = response.smear(true, 1)

    def mean(events, weights=None):
        truth = events.truth
        if name == "jet_response":
            values = ak.sum(events.jets.pt, axis=1)
        elif name == "recoil":
            values = ak.sum(truth[truth.mother < 0], axis=1).pt
        else:
            invisible = ak.sum(truth[truth.pdg_id == 1000022], axis=1)
            values = np.hypot(events.met.px - invisible.px, events.met.py - invisible.py)
        return np.average(flat(values), weights=weights)

    events, factors = response.vary(name, -1, true, measured, 1)
    varied = mean(measured if events is None else events, factors)
    assert varied / mean(measured) == pytest.approx(0.8, abs=0.03)

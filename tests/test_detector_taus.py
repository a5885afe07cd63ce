"""Taus keep their decay modes, with the resolutions of tracks and photons."""

from pathlib import Path

import awkward as ak
import numpy as np
import pytest

from cascadespin import CascadeSpinWarning, Config, Detector, kinematics
from cascadespin.analysis import calibrate
from cascadespin.analysis._execution.samples import open_samples
from cascadespin.detector._record import Record
from cascadespin.events import (
    CHARGED,
    COMPONENTS,
    Level,
    flat,
    make_events,
    make_objects,
    stacked,
)
from cascadespin.kinematics import P4, boost, unboost
from cascadespin.reconstruction._inputs.measured import tabulate

PION, RHO, TAU, SIZE = 0.13957, 0.775, 1.777, 3000


def two_body(parent, mass, first, second, rng):
    cos, phi = rng.uniform(-1, 1, SIZE), rng.uniform(0, 2 * np.pi, SIZE)
    unit = np.array([np.sqrt(1 - cos**2) * np.cos(phi), np.sqrt(1 - cos**2) * np.sin(phi), cos])
    p = P4(*(kinematics.breakup_momentum(mass, first, second) * unit))
    daughter = unboost(p.with_mass2(first**2), parent)
    return daughter, parent - daughter


@pytest.fixture(scope="module")
def events():
    """A boson of 200 GeV to a pion's tau and a rho's, with the decay record."""
    rng = np.random.default_rng(0)
    boson = P4(*np.zeros((3, SIZE)), np.full(SIZE, 200.0))
    one, two = two_body(boson, 200, TAU, TAU, rng)
    (pion, nu1), (rho, nu2) = two_body(one, TAU, PION, 0, rng), two_body(two, TAU, RHO, 0, rng)
    prong, none = two_body(rho, RHO, PION, 0.135, rng)[0], 0 * boson

    def rows(*momenta):
        return np.stack([p.parts for p in momenta], axis=-1).reshape(4, -1)

    event, mother = np.repeat(np.arange(SIZE), 7), np.tile([-1, 0, 0, 1, 1, 2, 2], SIZE)
    record = Record(
        SIZE,
        event,
        np.where(mother < 0, -1, mother + 7 * event),
        np.tile([25, 15, -15, -211, 16, 211, -16], SIZE),
        rows(boson, one, two, pion, nu1, rho, nu2),
        np.tile([-1, -1, -1, 0, -1, 1, -1], SIZE),
        rows(none, none, none, pion, none, prong, none),
    )
    columns = dict(
        zip((*COMPONENTS, *CHARGED), (*rows(pion, rho), *rows(pion, prong)), strict=True)
    )
    columns |= {"decay_mode": np.tile([0, 1], SIZE), "charge": np.tile([-1, 1], SIZE)}
    taus, met = make_objects(np.full(SIZE, 2), columns), nu1 + nu2
    return make_events(
        {"taus": taus}, {"px": met.px, "py": met.py}, level=Level.PARTON, truth=record.truth()
    )


def of_mode(taus, mode):
    return ak.firsts(taus[taus.decay_mode == mode])


@pytest.mark.parametrize("name", ["paper", "lepton-collider", "delphes-cms-learnt"])
def test_the_modes_keep_their_masses_and_have_the_errors_that_the_fit_assumes(events, name):
    detector = Detector.load(name)
    seen = detector.smear(events)
    for mode, mass in ((0, PION), (1, RHO)):
        tau, true = of_mode(seen.taus, mode), of_mode(seen.truth, mode)
        kept = ak.fill_none((tau.pt > 0) & (true.pt > 40) & (abs(true.eta) < 1.4), False)
        tau, true = ak.drop_none(tau[kept]), ak.drop_none(true[kept])
        assert len(tau) > 300
        assert np.median(flat(tau.mass)) == pytest.approx(mass, rel=0.05)
        errors = detector._particle_flow.errors(true)[0]
        assert np.std(flat(tau.pt / true.pt - 1) / errors) == pytest.approx(1, abs=0.12)
        assert flat(tau.charged.mass) == pytest.approx(PION, rel=0.01)


def test_reconstruction_takes_a_pions_error_from_its_track(events):
    detector = Detector.load("paper")
    table = tabulate(events, ["taus"], detector, errors=True, calibrated=True, massless=False)[1]
    pions = table[flat(events.taus.decay_mode) == 0].T
    pt = np.hypot(*pions[:2])
    assert np.hypot(*pions[4:6]) / pt == pytest.approx(np.hypot(0.008, 0.00015 * pt))


def test_the_recoil_leaves_the_rhos_decay_angle_alone(events):
    def cosine(truth):
        rho, tau = P4(*stacked(truth[:, 5])), P4(*stacked(truth[:, 2]))
        prong = P4(*stacked(truth[:, 5].charged))
        return kinematics.cos_between(boost(prong, rho), boost(tau, rho))

    seen = Detector.load("delphes-cms-learnt").smear(events)
    assert ak.mean(seen.truth[:, 0].pt) > 10
    assert cosine(seen.truth) == pytest.approx(cosine(events.truth), abs=1e-4)


def test_a_detector_learns_the_scale_of_taus_that_have_modes(events, tmp_path):
    pytest.importorskip("sklearn")
    dim = Detector.load("paper").with_cuts({"taus": {"response": 0.9}}).smear(events[:1000])
    dim = ak.with_field(dim, ak.full_like(dim.level, Level.DETECTOR), "level")
    ak.to_parquet(dim, tmp_path / "taus.parquet")
    with pytest.warns(CascadeSpinWarning):
        learnt = calibrate(tmp_path / "taus.parquet", tmp_path / "out", plots=False).detector
    seen = learnt.smear(events[1000:])
    rho, true = of_mode(seen.taus, 1), of_mode(seen.truth, 1)
    assert ak.mean(rho.pt / true.pt) == pytest.approx(0.9, abs=0.01)
    assert flat(rho.mass) == pytest.approx(RHO, rel=1e-3)
    assert ak.mean(rho.charged.pt / true.charged.pt) == pytest.approx(0.9, abs=0.02)


@pytest.mark.parametrize("name", ["paper", "delphes-cms-learnt"])
def test_decays_can_be_hidden(events, name):
    taus = Detector.load(name).with_cuts({"tau_decays": False}).smear(events).taus
    assert ak.count(taus.pt) > 1000
    assert ak.all(taus.decay_mode == -1)
    assert np.isnan(flat(taus.charged.E)).all()


def test_generated_taus_tell_no_more_than_the_datas():
    file = str(Path(__file__).parent / "data/delphes/ttbar.root")
    config = Config.load("ditau", {"samples.data.files": [file]})
    assert config.detector_for(Level.DETECTOR).tau_decays
    assert not open_samples(config)[0].detector_for(Level.DETECTOR).tau_decays


@pytest.mark.parametrize("level", list(Level))
def test_a_lepton_collider_has_its_own_default(level):
    assert Config.load("ee-slepton-pair").detector_for(level).name == "lepton-collider"
    named = Config.load("ee-slepton-pair", {"detector": "paper"})
    assert named.detector_for(level).name == "paper"

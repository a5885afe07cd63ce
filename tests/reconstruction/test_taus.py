"""Decay modes, the angle phi_CP, and the calibration of a tau pair's mass."""

import awkward as ak
import numpy as np
import pytest

from cascadespin import Config, Status, reconstruct
from cascadespin.analysis import calibrate_mean
from cascadespin.errors import ConfigError, InputError
from cascadespin.events import flat
from cascadespin.observables import catalogue
from cascadespin.simulation import Generator


def generated(config, size, seed=0, **hypothesis):
    config = Config.load(config, {"hypotheses.made": {"spins": {}} | hypothesis})
    return Generator(config.hypothesis("made")).events(size, seed=seed)


@pytest.mark.parametrize("phase", [0, 35])
def test_phi_cp_peaks_opposite_twice_the_phase(phase):
    events = generated("higgs-tautau", 3000, cp_phase={"H": phase}, tau_modes=["rho"])
    config = Config.load("higgs-tautau", {"run.cuts": False, "reconstruction.draws": 8})
    angles = flat(reconstruct(events, config, observables=["phi_cp"]).mean_phi_cp)
    moment = -np.nanmean(np.exp(1j * angles))
    assert np.degrees(np.angle(moment)) / 2 == pytest.approx(phase, abs=8)
    assert abs(moment) > 0.1


def test_phi_cp_needs_neutral_pions():
    events = generated("higgs-tautau", 50, tau_modes=["pi"])
    result = reconstruct(events, Config.load("higgs-tautau", {"run.cuts": False}))
    assert ak.any(result.status == Status.OK)
    assert np.isnan(flat(result.mean_phi_cp)).all()
    with pytest.raises(ConfigError, match="'lepton' is not from 'taus'"):
        catalogue(
            Config.load("ditau").topology,
            {"a": {"kind": "phi_cp", "particles": ["lepton", "hadrons"]}},
        )


def test_the_decay_mode_replaces_an_impossible_mass_at_a_lepton_collider():
    events = generated("ee-tautau", 200, tau_modes=["pi"])
    heavy = ak.with_field(events, np.hypot(events.taus.p, 3.0), ("taus", "E"))
    exact, result = (reconstruct(e, "ee-tautau", method="solve") for e in (events, heavy))
    assert ak.mean(result.status == Status.OK) > 0.9
    np.testing.assert_allclose(flat(result.solutions.p4.nu.E), flat(exact.solutions.p4.nu.E), 1e-3)


def test_the_calibration_removes_the_bias_at_a_mass_that_it_has_not_seen():
    config = Config.load("ditau", {"run.smear": True})

    def resonance(mass, seed):
        return generated("ditau", 2500, seed, spins={"X": 0}, masses={"X": mass})

    simulation = ak.concatenate([resonance(mass, 1) for mass in (150, 600)])
    points = calibrate_mean(simulation, config)
    assert [true for _, true in points] == pytest.approx([150, 600], rel=0.01)
    calibrated = config.updated({"observables.pair_mass.calibration": points})
    data = resonance(300, 2)
    before, after = (
        np.nanmedian(flat(reconstruct(data, c, observables=["pair_mass"]).mean_pair_mass)) / 300
        for c in (config, calibrated)
    )
    assert before < 0.93
    assert after == pytest.approx(1, abs=0.04)
    with pytest.raises(InputError, match="Give more events"):
        calibrate_mean(simulation[:50], config)

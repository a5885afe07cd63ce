import numpy as np
import pytest
import toys
from hypothesis import given, settings
from hypothesis import strategies as st

from cascadespin import Detector, Topology
from cascadespin.inference._mass_fit.likelihood import Candidates
from cascadespin.reconstruction import Options
from cascadespin.reconstruction._fitting.likelihood import Integrator
from cascadespin.reconstruction._weights.splittings import Splittings


def generated(topology, size):
    model, rng = Splittings(topology), np.random.default_rng(0)
    masses = {p: np.full(size, m.value) for m in topology.masses.values() for p in m.particles}
    uniform = iter(rng.random((model.dimension, size)))
    return model, model.generate(masses, np.zeros((2, size)), uniform)


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.lists(st.floats(1, 500), min_size=4, max_size=4))
def test_generated_particles_are_on_their_shells(gaps):
    topology = toys.double_chain(np.cumsum(gaps)[::-1].tolist())
    _, final = generated(topology, 50)
    for name in topology.shells:
        p = sum(np.array(final[n].parts) for n in topology.descendants(name) if n in final)
        np.testing.assert_allclose(toys.mass(p), topology.mass(name).value, rtol=1e-4)


def test_density_gives_the_volume_of_three_body_phase_space():
    # The mean of 1 / density over a region is its volume. Three massless particles have
    # pi^2 m^2 / 8, and the parent has pi pT^2 dy / 2.
    photons = {name: {"from": "photons"} for name in "ab"}
    model, final = generated(Topology(["P -> a b N"], ["N"], photons, {"P": 50, "N": 0}), 100_000)
    px, py, pz, energy = sum(np.array(p.parts) for p in final.values())
    inside = (np.hypot(px, py) < 40) & (abs(np.arctanh(pz / energy)) < 1)
    volume = np.mean(inside / model.density(final)[0])
    assert volume == pytest.approx(np.pi**2 * 50**2 / 8 * np.pi * 40**2, rel=0.02)


def test_angles_of_isotropic_decays_have_no_moments():
    model, final = generated(toys.double_chain(), 20_000)
    angles = np.array(model.density(final)[1][-7:])
    assert abs(angles.mean(axis=1)).max() < 0.02
    assert angles.std(axis=1).min() > 0.4


def test_slopes_are_those_of_minima_found_again():
    topology, detector = toys.double_chain(), Detector.load("paper").without_cuts()
    integrator = Integrator(topology, "ZYXN")
    events = detector.smear(toys.exact_events(topology, 60)[0])
    tables = Candidates(events, integrator, detector, Options()).tables
    squares, step = np.array([515.0, 180, 144, 97]) ** 2, np.array([0, 0, 4.0, 0])

    def by_assignment(squares):
        minima = integrator.minima(tables, squares)
        weight = np.exp(minima.log_density)
        sums = (
            np.bincount(minima.row, w, len(tables.event))
            for w in (weight, weight * (minima.slopes[:, :, 0] @ step))
        )
        return tuple(sums)

    (up, _), (middle, change), (down, _) = (by_assignment(squares + s * step) for s in (1, 0, -1))
    found = up * middle * down > 0
    ratio = (up - down)[found] / (2 * change[found])
    assert np.median(abs(ratio - 1)) < 0.1

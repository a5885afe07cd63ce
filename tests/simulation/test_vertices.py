"""Decay amplitudes, spin rotations, and a chain of the user's own."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

from cascadespin.errors import ConfigError
from cascadespin.model import vertices
from cascadespin.model._helicity import spin
from cascadespin.model._helicity.split import Split
from cascadespin.simulation import PROCESSES, Decay, Generator, Particle
from cascadespin.simulation.processes import BOTTOM, LEPTON


def rates(vertex, spins, masses, chirality=-1.0):
    particles = [Particle(str(index), 9000 + index, s) for index, s in enumerate(spins)]
    mass, *light = np.array(masses, float)[:, None]
    return (
        np.abs(Decay(*particles, vertex).amplitudes(Split.in_two(mass, light), chirality)[..., 0])
        ** 2
    )


def test_top_decay_has_the_textbook_w_helicities_and_analysing_power():
    table = rates(vertices.gauge, (0.5, 0.5, 1), (172.5, 0, 80.4))
    x = (80.4 / 172.5) ** 2
    # The W moves along -z, so spin +1 is left-handed.
    assert table.sum(axis=(0, 1)) / table.sum() == pytest.approx(
        np.array([2 * x, 1, 0]) / (1 + 2 * x)
    )
    up, down = table.sum(axis=(1, 2))
    assert (up - down) / (up + down) == pytest.approx(-(1 - 2 * x) / (1 + 2 * x))


@pytest.mark.parametrize("chirality", [-1, -0.3, 0, 1])
@pytest.mark.parametrize(
    ("vertex", "spins"),
    [
        (vertices.yukawa, (0, 0.5, 0.5)),
        (vertices.yukawa, (0.5, 0.5, 0)),
        (vertices.gauge, (1, 0.5, 0.5)),
        (vertices.gauge, (0.5, 0.5, 1)),
        (vertices.dipole, (0.5, 0.5, 1)),
    ],
)
def test_chirality_is_the_mean_helicity_of_a_massless_daughter(vertex, spins, chirality):
    right, left = rates(vertex, spins, (200, 0, 120), chirality).sum(axis=(0, 2))
    assert (right - left) / (right + left) == pytest.approx(chirality)


@pytest.mark.parametrize(
    ("vertex", "spins", "masses", "expected"),
    [
        (vertices.dual, (1, 1, 0), (97, 0, 10), [0.5, 0, 0.5]),
        (vertices.dipole, (0.5, 0.5, 1), (97, 0, 0), [0.5, 0.5]),
        (vertices.bosonic, (1, 0, 0), (300, 100, 50), [0, 1, 0]),
        (vertices.bosonic, (0, 0, 0), (300, 100, 50), [1]),
        # Z' -> W W with r = m^2 / M^2 = 1 / 9: 8 r for each sign, and (1 + 2 r)^2 + 8 r^2.
        (vertices.bosonic, (1, 1, 1), (300, 100, 100), np.array([72, 129, 72]) / 273),
    ],
)
def test_rates_by_the_parents_spin(vertex, spins, masses, expected):
    table = rates(vertex, spins, masses, 0.0).sum(axis=(1, 2))
    assert table / table.sum() == pytest.approx(expected)


def test_a_heavy_higgs_decays_to_longitudinal_vectors():
    table = rates(vertices.bosonic, (0, 1, 1), (400, 80, 80))[0]
    assert np.diag(table[:, ::-1]) == pytest.approx([1, (400**2 / (2 * 80**2) - 1) ** 2, 1])


@pytest.mark.parametrize("j", [0.5, 1])
def test_rotation_is_the_exponential_of_the_spin_matrices(j):
    m = np.arange(j, -j - 1, -1)
    raising = np.diag(np.sqrt(j * (j + 1) - m[1:] * (m[1:] + 1)), 1)
    theta, phi = 2.1, 0.7
    expected = expm(theta * (raising - raising.T) / 2) @ np.diag(np.exp(1j * m * phi))
    found = spin.rotate(np.eye(len(m))[:, :, None], np.cos([theta]), np.array([phi]))[..., 0]
    assert found / found[0, 0] * expected[0, 0] == pytest.approx(expected)
    assert np.abs(found) == pytest.approx(np.abs(expected))


def test_a_new_chain_with_two_resonances_in_one_decay(check_kinematics):
    """Stop -> b chargino, chargino -> W neutralino, W -> quarks, neutralino -> lepton slepton."""
    stop = Particle("stop", 1000006, 0, charge=2 / 3, triplet=True)
    chargino, w = Particle("chargino", 1000024, 0.5, charge=1), Particle("W", 24, 1, charge=1)
    neutralino, slepton = Particle("chi", 1000022, 0.5), Particle("S", 2000011, 0, charge=-1)
    up = Particle("u", 2, 0.5, charge=2 / 3, triplet=True)
    down = Particle("d", 1, 0.5, charge=-1 / 3, triplet=True)
    process = replace(
        PROCESSES["sbottom-pair"],
        name="stop-pair",
        pair=(stop, -stop),
        masses={"stop": 600, "chargino": 300, "W": 80.4, "chi": 150, "S": 100},
        decays=(
            Decay(stop, BOTTOM, chargino, vertices.yukawa, -1),
            Decay(chargino, neutralino, w, vertices.gauge, 0),
            Decay(w, up, -down, vertices.gauge, -1),
            Decay(neutralino, LEPTON, -slepton, vertices.yukawa, 1),
        ),
    )
    rows = check_kinematics(Generator(process, {"widths": {"W": 2, "chi": 5}}).records(0, 2000))
    from_w = (np.abs(rows["pdg_id"]) <= 2) & (rows["status"] == 1)
    assert from_w.sum() == 4 * 2000
    assert np.array_equal(rows["spin"][from_w], -np.sign(rows["pdg_id"][from_w]))


@pytest.mark.parametrize(
    ("first", "second", "vertex", "message"),
    [
        (LEPTON, -LEPTON, vertices.yukawa, "Vertices that do: gauge, axial, dipole"),
        (LEPTON, LEPTON, vertices.gauge, "charge is not conserved"),
        (LEPTON, Particle("x", 9, 0.5, charge=1, triplet=True), vertices.gauge, "colour is not"),
    ],
)
def test_an_impossible_decay_is_refused(first, second, vertex, message):
    with pytest.raises(ConfigError, match=message):
        Decay(Particle("Z", 23, 1), first, second, vertex)

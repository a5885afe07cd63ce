"""The productions that a hypothesis can have, against published formulas and gauge invariance."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate
from simulation.trees import GLUINO, RESONANCE, SLEPTON, builtin, tree

from cascadespin.model import Hypothesis
from cascadespin.model._density.cross_section import colour_states, production_of
from cascadespin.model._production.pdf import PartonDensities

PICOBARN = 0.3893794e9
COS, WEIGHTS = np.polynomial.legendre.leggauss(60)
TRIPLET = tree("Q -> q N", {"Q": 900, "N": 100}, twice=True)


def production(topology, **table):
    return production_of(Hypothesis(topology, table).dynamics)


def partonic(table, channel, energy):
    """The cross-section of one channel in 1 / GeV^2."""
    channel = table.channels[channel]
    states = colour_states(channel, table.amplitudes(channel, np.full(len(COS), energy), COS))
    beta = np.sqrt(1 - (sum(table.masses) / energy) ** 2)
    return (np.abs(states) ** 2).sum(axis=(0, 1, 2)) @ WEIGHTS * beta / (32 * np.pi * energy**2)


def gluinos(beta, r, log):
    """Beenakker, Hoepker, Spira and Zerwas, with heavy squarks. r is m^2 / s."""
    return beta * (-3 - 51 / 4 * r) + 9 * (1 / 4 + r - r**2) * log, beta * (8 + 16 * r) / 9


def scalar_octets(beta, r, log):
    """Choi et al., for a complex sgluon."""
    return 15 / 8 * (beta * (1 + 34 / 5 * r) - 24 / 5 * (1 - r) * r * log), 4 / 9 * beta**3


def vector_triplets(beta, r, log):
    """Bluemlein, Boos and Kryukov, for a leptoquark with Yang-Mills couplings."""
    b = beta**2
    gluons = beta * (523 - 360 * b + 93 * b**2) - 3 * (65 - 83 * b + 19 * b**2 - b**3) * log
    return gluons / (384 * r), beta**3 * (23 - 3 * b + 4 / (1 - b)) / (54 * r)


@pytest.mark.parametrize("ratio", [1.05, 1.6, 3])
@pytest.mark.parametrize(
    ("topology", "table", "formula"),
    [
        (GLUINO, {"spins": {"G": 0.5, "S": 0, "N": 0.5}}, gluinos),
        (
            GLUINO,
            {"spins": {"G": 0, "S": 0.5, "N": 0}, "self_conjugate": {"G": False}},
            scalar_octets,
        ),
        (TRIPLET, {"spins": {"Q": 1, "N": 0.5}}, vector_triplets),
    ],
)
def test_qcd_pairs_have_their_published_cross_sections(topology, table, formula, ratio):
    made = production(topology, **table)
    energy, beta = 1800 * ratio, np.sqrt(1 - 1 / ratio**2)
    expected = formula(beta, 1 / (2 * ratio) ** 2, 2 * np.arctanh(beta))
    found = [partonic(made, channel, energy) for channel in (0, 1)]
    assert np.array(found) * energy**2 / (np.pi * made.alpha_s**2) == pytest.approx(expected)


@pytest.mark.parametrize("gluon", [0, 1])
@pytest.mark.parametrize(
    ("topology", "spins"),
    [
        (TRIPLET, {"Q": 1, "N": 0.5}),
        (GLUINO, {"G": 0, "S": 0.5, "N": 0}),
        (GLUINO, {"G": 0.5, "S": 0, "N": 0.5}),
        (GLUINO, {"G": 1, "S": 0.5, "N": 1}),
    ],
)
def test_each_colour_flow_is_gauge_invariant(topology, spins, gluon):
    made = production(topology, spins=spins)
    channel = made.channels[0]
    legs = list(made.legs(channel, np.geomspace(1801, 9000, len(COS)), COS))
    physical = np.array(channel.amplitude(*legs, {"alpha_s": 0.1}))
    legs[gluon] = replace(legs[gluon], wave=legs[gluon].wave + legs[gluon].momentum / 100)
    shifted = np.array(channel.amplitude(*legs, {"alpha_s": 0.1}))
    assert np.abs(physical).max() > 0.1
    assert np.abs(shifted - physical).max() < 1e-9 * np.abs(physical).max()


@pytest.mark.parametrize("isospin", [0, -0.5])
@pytest.mark.parametrize("spin", [0, 0.5, 1])
def test_drell_yan_at_a_lepton_collider_has_the_textbook_cross_section(spin, isospin):
    topology = tree("L -> l N", {"L": 200, "N": 80}, twice=True, total_momentum={"E": 500})
    table = {"spins": {"L": spin, "N": 0.5 if spin != 0.5 else 0}, "settings": {"isospin": isospin}}
    s, sin2, beta = 500**2, 0.2302, 0.6
    z = s / (s - 91.1876**2) * (isospin + sin2) / (sin2 * (1 - sin2))
    charges = np.mean([(1 + z * (hand + sin2)) ** 2 for hand in (-0.5, 0)])
    r = 200**2 / s
    shape = {
        0: beta**3 / 4,
        0.5: beta * (3 - beta**2) / 2,
        1: beta**3 * (1 + 20 * r + 12 * r**2) / (16 * r**2),
    }
    expected = PICOBARN * 4 * np.pi / (3 * s * 127.934**2) * charges * shape[spin]
    assert Hypothesis(topology, table).cross_section == pytest.approx(expected, rel=1e-3)


def luminosity(mass, pairs, pdf=None):
    """tau dL / d tau at 14 TeV."""
    pdf, reach = pdf or PartonDensities("cteq6l1", 0, mass), np.log(14_000 / mass)
    y = np.linspace(-reach, reach, 2001)
    both = sum(pdf.xf(a, np.exp(y - reach)) * pdf.xf(b, np.exp(-y - reach)) for a, b in pairs)
    return integrate.trapezoid(both, y)


def test_resonances_have_their_narrow_width_cross_sections():
    """sigma = pi G_F sqrt(2) / 3 L for the W, and (2J + 1) pi^2 Gamma / (8 M^3) L from gluons."""
    pairs = [(s * a, s * b) for a, b in ((2, -1), (4, -3)) for s in (1, -1)]
    w = PICOBARN * np.pi * np.sqrt(2) / 3 * 1.16639e-5 * 2 * luminosity(80.4, pairs)
    assert Hypothesis(builtin("single-w"), {"spins": {}}).cross_section == pytest.approx(
        w, rel=3e-3
    )
    for spin in (0, 2):
        table = {"spins": {"R": spin, "X": 0.5, "N": 0}}
        assert np.isnan(Hypothesis(RESONANCE, table).cross_section)
        given = Hypothesis(RESONANCE, table | {"settings": {"parton_width": 3}})
        gluons = (
            PICOBARN * (2 * spin + 1) * np.pi**2 * 3 / (8 * 900**3) * luminosity(900, [(21, 21)])
        )
        assert given.cross_section == pytest.approx(gluons, rel=3e-3)


def test_drell_yan_between_protons_has_the_textbook_cross_section():
    """With this isospin the Z decouples: sigma = 4 pi alpha^2 Q^2 beta (3 - beta^2) / (18 s)."""
    table = {"spins": {"L": 0.5, "N": 0}, "settings": {"isospin": -0.2302}}
    mass = 400 * np.cosh(np.linspace(0, 4, 150))
    beta = np.sqrt(1 - (400 / mass) ** 2)
    partonic = 4 * np.pi * beta * (3 - beta**2) / (18 * (127.934 * mass) ** 2)
    pdf = PartonDensities("cteq6l1", 0, 200)
    quarks = [
        luminosity(m, [(1, -1), (3, -3)], pdf) + 4 * luminosity(m, [(2, -2), (4, -4)], pdf)
        for m in mass
    ]
    expected = PICOBARN * integrate.trapezoid(2 / 9 * partonic * quarks, np.log(mass**2))
    assert Hypothesis(SLEPTON, table).cross_section == pytest.approx(expected, rel=5e-3)

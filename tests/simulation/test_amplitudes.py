"""The production amplitudes against closed forms and gauge invariance."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cascadespin.model._density.cross_section import production_of
from cascadespin.model._helicity.wavefunctions import dot
from cascadespin.model._production import amplitudes
from cascadespin.simulation import PROCESSES, Generator

COS = np.linspace(-0.99, 0.99, 9)
ratios = given(ratio=st.floats(1.001, 12))
quick = settings(derandomize=True, max_examples=15, deadline=None)


@pytest.fixture(scope="module")
def production():
    return {name: production_of(Generator(p)._dynamics) for name, p in PROCESSES.items()}


def averaged(production, name, channel, energy, cos=COS):
    """|M|^2, summed over final and averaged over initial spins and colours."""
    channel = PROCESSES[name].channels[channel]
    flows = production[name].amplitudes(channel, np.full(len(cos), energy), cos)
    states = np.tensordot(channel.colour.states, flows, 1)
    return (np.abs(states) ** 2).sum(axis=(0, 1, 2, 3))


def mandelstam(mass, ratio):
    """s, m^2 - t and m^2 - u."""
    s, beta = (2 * mass * ratio) ** 2, np.sqrt(1 - 1 / ratio**2)
    return s, s / 2 * (1 - beta * COS), s / 2 * (1 + beta * COS)


@quick
@ratios
def test_heavy_fermions_match_combridge(production, ratio):
    s, t, u = mandelstam(172.5, ratio)
    t, u, rho = t / s, u / s, 1 / ratio**2
    g4 = (4 * np.pi * production["ttbar"].alpha_s) ** 2
    gluons = (1 / (6 * t * u) - 3 / 8) * (t**2 + u**2 + rho - rho**2 / (4 * t * u))
    quarks = 4 / 9 * (t**2 + u**2 + rho / 2)
    assert averaged(production, "ttbar", 0, np.sqrt(s)) == pytest.approx(g4 * gluons)
    assert averaged(production, "ttbar", 1, np.sqrt(s)) == pytest.approx(g4 * quarks)


@quick
@ratios
def test_scalars_match_dawson_eichten_quigg(production, ratio):
    s, t, u = mandelstam(515, ratio)
    x = 515**2 * s / (t * u)
    g4 = (4 * np.pi * production["sbottom-pair"].alpha_s) ** 2
    # Halved: the usual form is for the left- and the right-handed squark together.
    gluons = (7 / 48 + 3 * (u - t) ** 2 / (16 * s**2)) * (1 - 2 * x + 2 * x**2) / 2
    quarks = 4 / 9 * (t * u - 515**2 * s) / s**2
    assert averaged(production, "sbottom-pair", 0, np.sqrt(s)) == pytest.approx(g4 * gluons)
    assert averaged(production, "sbottom-pair", 1, np.sqrt(s)) == pytest.approx(g4 * quarks)


@quick
@ratios
def test_gauginos_match_their_bilinear_charges(production, ratio):
    m = 181
    s, t, u = mandelstam(m, ratio)
    sin2 = 1 - (79.82901 / 91.1876) ** 2
    w = 1 / (s - 79.82901**2 + 79.82901j * 2.0476)
    # The couplings of SPS1a, worked out from its mixing matrices.
    left = 0.944707 * w + 0.468401 / (m**2 - u - 561.119**2)
    right = 0.942547 * w + 0.424801 / (m**2 - t - 568.441**2)
    charges = (
        abs(left) ** 2 * u**2 + abs(right) ** 2 * t**2 + 2 * (left * right.conj()).real * m**2 * s
    )
    expected = (4 * np.pi / 127.934 / sin2) ** 2 / 6 * charges
    for channel in (0, 1):
        found = averaged(production, "neutralino-chargino", channel, np.sqrt(s))
        assert found == pytest.approx(expected, rel=1e-4)


@quick
@ratios
def test_s_channel_vectors_match_the_form_of_w_pairs(production, ratio):
    m = 181
    s, t, u = mandelstam(m, ratio)
    transverse, r = (t * u - m**2 * s) / m**4, m**2 / s
    # A(s, t, u) of Brown and Mikaelian.
    form = transverse * (1 / 4 - r + 3 * r**2) + 1 / r - 4
    expected = 0.6532**4 / 6 * form * s**2 / abs(s - 80.419**2 + 80.419j * 2.0476) ** 2
    assert averaged(production, "kk-zw", 0, np.sqrt(s)) == pytest.approx(expected)


def test_kk_quarks_restore_unitarity(production):
    process = PROCESSES["kk-zw"]
    full = {"kk-zw": production_of(Generator(process, {"kk_quark_mass": 565})._dynamics)}

    def growth(tables):
        low, high = (averaged(tables, "kk-zw", 0, e, np.array([0.3])) for e in (1e5, 1e6))
        return (high / low)[0]

    assert growth(production) == pytest.approx(1e4, rel=0.01)
    assert growth(full) == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("gluon", [0, 1])
@pytest.mark.parametrize(("name", "edm"), [("sbottom-pair", 0), ("ttbar", 0), ("ttbar", 0.7)])
@quick
@ratios
def test_each_colour_flow_is_gauge_invariant(production, name, edm, gluon, ratio):
    channel = PROCESSES[name].channels[0]
    energy = np.full(len(COS), 2 * ratio * (515 if name == "sbottom-pair" else 172.5))
    legs = list(production[name].legs(channel, energy, COS))
    couplings = {"alpha_s": 0.1, "chromo_edm": edm}
    physical = np.array(channel.amplitude(*legs, couplings))
    legs[gluon] = replace(legs[gluon], wave=legs[gluon].wave + legs[gluon].momentum / 100)
    shifted = np.array(channel.amplitude(*legs, couplings))
    assert np.abs(physical).max() > 0.1
    assert np.abs(shifted - physical).max() < 1e-9 * np.abs(physical).max()


def test_the_quark_current_is_conserved(production):
    channel = PROCESSES["ttbar"].channels[1]
    quark, antiquark, *_ = production["ttbar"].legs(channel, np.full(len(COS), 500.0), COS)
    current = amplitudes._quark_current(quark, antiquark)
    assert -dot(current, current.conj()).sum(axis=(0, 1, 2, 3)) == pytest.approx(4 * 500**2)
    assert np.abs(dot(current, quark.momentum)).max() < 1e-8

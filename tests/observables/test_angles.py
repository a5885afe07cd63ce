"""The angles against the vector library, closed forms and the symmetries that they must have."""

import awkward as ak
import numpy as np
import pytest
import vector
from hypothesis import given, settings
from hypothesis import strategies as st
from toys import decay, single_chain, top_pair

from cascadespin import observables
from cascadespin.events import momenta


def vectors(topology, n=300, seed=0):
    return {
        name: vector.array(dict(zip(("px", "py", "pz", "E"), p, strict=True)))
        for name, p in decay(topology, n, seed).items()
    }


def in_parent(p, name, parent):
    pair = p["top"] + p["antitop"]
    return p[name].boostCM_of_p4(pair).boostCM_of_p4(p[parent].boostCM_of_p4(pair)).to_3D().unit()


def leptons_and_tops(p):
    return p["lp"], p["top"], p["lm"], p["antitop"]


@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.floats(10, 500), st.floats(1.05, 4), st.floats(1.05, 4))
def test_m34_is_fixed_by_the_helicity_angle_in_every_event(x, second, first):
    y, z = x * second, x * second * first
    p = vectors(single_chain(z, y, x))
    edge2 = (z**2 - y**2) * (y**2 - x**2) / y**2
    m34 = (p["near"] + p["far"]).mass2 / edge2
    by_mother = np.cos(observables.helicity_angle(p["far"], p["Y"], p["Z"]))
    np.testing.assert_allclose(m34, (1 + by_mother) / 2, atol=1e-8)
    by_lab = np.cos(observables.helicity_angle(p["far"], p["Y"]))
    assert abs(m34 - (1 + by_lab) / 2).max() > 0.01


def test_helicity_angle_follows_from_the_lab_energy():
    p = vectors(single_chain())
    rest_energy = (181**2 - 143**2) / (2 * 181)
    expected = (p["near"].E / (p["Z"].gamma * rest_energy) - 1) / p["Z"].beta
    found = np.cos(observables.helicity_angle(p["near"], p["Z"]))
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_pair_angles_agree_with_vector():
    p = vectors(top_pair())
    pair = p["top"] + p["antitop"]
    top = p["top"].boostCM_of_p4(pair)
    a, b = in_parent(p, "lp", "top"), in_parent(p, "lm", "antitop")
    np.testing.assert_allclose(observables.production_angle(p["top"], p["antitop"]), top.theta)
    np.testing.assert_allclose(observables.opening_angle(*leptons_and_tops(p)), a.deltaangle(b))

    k, z = top.to_3D().unit(), vector.obj(x=0, y=0, z=1)
    sign = np.sign(k.z)
    axes = {"k": k, "r": (z - k * k.z).unit() * sign, "n": z.cross(k).unit() * sign}
    cosines = observables.spin_cosines(*leptons_and_tops(p))
    for name, axis in axes.items():
        np.testing.assert_allclose(cosines[f"{name}1"], a.dot(axis), atol=1e-10)
        np.testing.assert_allclose(cosines[f"{name}2"], -b.dot(axis), atol=1e-10)

    a, b = (v.rotateZ(-k.phi).rotateY(-k.theta) for v in (a, b))
    three = (p["top"], p["lp"], p["lm"], pair)
    np.testing.assert_allclose(observables.plane_angle(*three), b.deltaphi(a), atol=1e-9)
    a, b = (p[name].boostCM_of_p4(pair).to_3D().unit() for name in ("lp", "lm"))
    np.testing.assert_allclose(observables.triple_product(*three), k.dot(a.cross(b)), atol=1e-10)


def test_a_right_handed_turn_is_positive():
    x, y, z = (vector.obj(px=a, py=b, pz=c, E=1) for a, b, c in np.eye(3))
    rest = vector.obj(px=0, py=0, pz=0, E=1)
    assert observables.plane_angle(z, x, y, rest) == pytest.approx(np.pi / 2)
    assert observables.triple_product(z, x, y, rest) == pytest.approx(1)


def test_jagged_arrays_keep_their_shape_and_broadcast():
    p = decay(single_chain(), 3)
    near = ak.unflatten(momenta(*p["near"]), [2, 0, 1])
    angles = observables.helicity_angle(near, momenta(*p["Z"]))
    assert ak.num(angles).tolist() == [2, 0, 1]
    alone = observables.helicity_angle(near[0, 1], momenta(*p["Z"])[0])
    assert angles[0, 1] == pytest.approx(alone)


def test_a_parent_without_a_rest_frame_gives_nan_quietly():
    spacelike = momenta(*np.array([[3.0], [0], [0], [1]]))
    assert np.isnan(observables.helicity_angle(spacelike, spacelike)[0])

"""Angles of Momentum4D arrays of any shape, which broadcast against each other."""

from __future__ import annotations

from typing import Any

import numpy as np

from cascadespin import kinematics
from cascadespin.kinematics import P4, boost, components


def _in_frame(frame: P4, *vectors: Any) -> list[P4]:
    return [boost(components(vector), frame) for vector in vectors]


def _in_parents(first: Any, parent1: Any, second: Any, parent2: Any) -> tuple[P4, P4, P4]:
    """Each daughter after lab -> pair -> its parent, and `parent1` in the pair's frame."""
    pair = components(parent1) + components(parent2)
    a, of_a, b, of_b = _in_frame(pair, first, parent1, second, parent2)
    return boost(a, of_a), boost(b, of_b), of_a


@np.errstate(all="ignore")
def helicity_angle(daughter: Any, parent: Any, mother: Any = None) -> Any:
    """The angle of `daughter` in the rest frame of `parent`, to the parent's line of flight.

    cos(theta) = p* . P / (|p*| |P|), where P is the parent's momentum and p* is the daughter's
    after the boost along P. Its distribution is a polynomial of degree twice the parent's spin
    (Cheng, Han, Kim and Wang, arXiv:1008.0405).

    Parameters
    ----------
    daughter, parent : Momentum4D arrays
        Momenta in the lab.
    mother : Momentum4D array, optional
        The line of flight is taken in this rest frame, not in the lab. With the parent's own
        mother, the angle is Lorentz invariant and fixes the mass of the two visible particles.

    Returns
    -------
    array
        Radians, from 0 to pi, in the shape of the input.

    Examples
    --------
    >>> import vector
    >>> parent = vector.obj(px=0, py=0, pz=60, E=100)
    >>> sideways = vector.obj(px=40, py=0, pz=30, E=50)
    >>> round(float(np.degrees(helicity_angle(sideways, parent))))
    90
    """
    if mother is None:
        p, axis = components(daughter), components(parent)
    else:
        p, axis = _in_frame(components(mother), daughter, parent)
    return np.arccos(kinematics.cos_between(boost(p, axis), axis))


@np.errstate(all="ignore")
def production_angle(parent1: Any, parent2: Any) -> Any:
    """The angle of `parent1` to the z axis, in the rest frame of the pair.

    Parameters
    ----------
    parent1, parent2 : Momentum4D arrays
        Momenta in the lab.

    Returns
    -------
    array
        Radians, from 0 to pi, in the shape of the input.
    """
    (parent,) = _in_frame(components(parent1) + components(parent2), parent1)
    return np.arccos(kinematics.cos_polar(parent))


@np.errstate(all="ignore")
def opening_angle(first: Any, parent1: Any, second: Any, parent2: Any) -> Any:
    """The angle between two decay products, each in the rest frame of its own parent.

    Parameters
    ----------
    first, parent1, second, parent2 : Momentum4D arrays
        Momenta in the lab. The boosts go lab -> pair -> parent.

    Returns
    -------
    array
        Radians, from 0 to pi, in the shape of the input.
    """
    a, b, _ = _in_parents(first, parent1, second, parent2)
    return np.arccos(kinematics.cos_between(a, b))


@np.errstate(all="ignore")
def spin_cosines(first: Any, parent1: Any, second: Any, parent2: Any) -> dict[str, Any]:
    """The direction cosines of two spin analysers in the k, r, n basis.

    The axes of `first` are the helicity basis, with the signs that CMS uses:
    k along `parent1` in the pair's frame, r in the production plane, n normal to it, r and n
    times the sign of the production angle's cosine. The axes of `second` are their opposites
    (Bernreuther, Heisler and Si, arXiv:1508.05271).

    Parameters
    ----------
    first, parent1, second, parent2 : Momentum4D arrays
        Momenta in the lab: for top pairs, the positive lepton, the top, the negative lepton and
        the antitop. The boosts go lab -> pair -> parent.

    Returns
    -------
    dict
        ``k1, r1, n1, k2, r2, n2``, each in the shape of the input.
    """
    a, b, parent = _in_parents(first, parent1, second, parent2)
    return {
        f"{axis}{number}": sign * kinematics.cos_spin_axis(p, parent, axis)
        for number, sign, p in ((1, 1.0, a), (2, -1.0, b))
        for axis in "krn"
    }


@np.errstate(all="ignore")
def plane_angle(axis: Any, first: Any, second: Any, frame: Any) -> Any:
    """The azimuthal angle between two decay planes that share the direction of `axis`.

    Parameters
    ----------
    axis, first, second : Momentum4D arrays
        Momenta in the lab. One plane holds `axis` and `first`, the other `axis` and `second`.
    frame : Momentum4D array
        The rest frame in which the directions are taken: the mother of `axis`, or the pair.

    Returns
    -------
    array
        Radians, from -pi to pi, right-handed about `axis` from `first` to `second`.
    """
    return kinematics.azimuth(*_in_frame(components(frame), axis, first, second))


@np.errstate(all="ignore")
def triple_product(axis: Any, first: Any, second: Any, frame: Any) -> Any:
    """The product axis . (first x second) of unit vectors, which is odd under time reversal.

    Parameters
    ----------
    axis, first, second, frame : Momentum4D arrays
        As for `plane_angle`, whose sign the product has.

    Returns
    -------
    array
        From -1 to 1, in the shape of the input.
    """
    return kinematics.triple(*_in_frame(components(frame), axis, first, second))

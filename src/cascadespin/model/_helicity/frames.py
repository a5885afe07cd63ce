"""Rest frames that remember their axes, so that a spin state keeps its meaning along a chain.

A frame is an array of shape (4, 4, events): its t, x, y and z axes as four-vectors (E, x, y, z)
in the laboratory.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cascadespin.events import Floats
from cascadespin.kinematics import P4, unboost


def to_p4(momentum: Floats) -> P4:
    """An array (E, x, y, z) as the four-vector of `kinematics`."""
    energy, x, y, z = momentum
    return P4(x, y, z, energy)


def from_p4(p: P4) -> Floats:
    """A four-vector of `kinematics` as an array (E, x, y, z)."""
    return np.array(np.broadcast_arrays(p.E, p.px, p.py, p.pz))


def rest_frame(momentum: P4) -> Floats:
    """The rest frame of `momentum` that a boost without rotation reaches."""
    return mapped(np.eye(4)[:, :, None], lambda axis: unboost(axis, momentum))


def mapped(frame: Floats, transformation: Callable[[P4], P4]) -> Floats:
    """`frame` after a Lorentz `transformation` of its axes."""
    return from_p4(transformation(to_p4(frame.swapaxes(0, 1)))).swapaxes(0, 1)


def rotated(frame: Floats, cos: Floats, phi: Floats) -> Floats:
    """The frame whose z axis points to (theta, phi) in `frame`, by R_z(phi) R_y(theta)."""
    t, x, y, z = frame
    sin, cos_phi, sin_phi = np.sqrt(1 - cos**2), np.cos(phi), np.sin(phi)
    outward = cos_phi * x + sin_phi * y
    return np.stack(
        [t, cos * outward - sin * z, cos_phi * y - sin_phi * x, sin * outward + cos * z]
    )


def momentum_along_z(frame: Floats, mass: Floats, pz: Floats) -> Floats:
    """In the laboratory, a particle that moves along the z axis of `frame`."""
    return np.asarray(np.hypot(mass, pz) * frame[0] + pz * frame[3])


def boosted(frame: Floats, mass: Floats, pz: Floats) -> Floats:
    """The rest frame of a particle that moves along the z axis of `frame`."""
    t, x, y, z = frame
    gamma, beta_gamma = np.hypot(mass, pz) / mass, pz / mass
    return np.stack([gamma * t + beta_gamma * z, x, y, beta_gamma * t + gamma * z])

"""Two-body kinematics, and frames that remember their axes so that spins keep their meaning.

A frame is an array of shape (4, 4, events): its t, x, y and z axes as four-vectors (E, x, y, z)
in the laboratory.
"""

from __future__ import annotations

import numpy as np

from cascadespin.events import Floats


def breakup_momentum(mass: Floats, first: Floats | float, second: Floats | float) -> Floats:
    """The daughters' momentum in the parent's rest frame, or 0 if the decay is closed."""
    above = np.maximum(mass - first - second, 0) * (mass + first + second)
    return np.asarray(np.sqrt(above * np.abs(mass**2 - (first - second) ** 2)) / (2 * mass))


def isotropic(size: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """cos(theta) and phi of random directions."""
    return rng.uniform(-1, 1, size), rng.uniform(0, 2 * np.pi, size)


def rest_frame(momentum: Floats, mass: Floats) -> Floats:
    """The frame that a pure boost reaches, for momenta of shape (4, events)."""
    velocity = momentum / mass
    rest = np.eye(4)[:, :, None]
    space = rest[1:] + velocity[1:, None] * (velocity + rest[0]) / (1 + velocity[0])
    return np.concatenate([velocity[None], space])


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

"""The standard variables that need only the visible momenta and the missing pT."""

from __future__ import annotations

from typing import Any

import awkward as ak
import numpy as np

from cascadespin import kinematics
from cascadespin.events import Floats, momenta
from cascadespin.kinematics import P4

Masses = tuple[float, float]

# The ellipse around the minimum shrinks by 12% a step, so this is far beyond the inputs' precision.
_STEPS = 160


def _transverse_energy(p: P4) -> Any:
    return np.hypot(kinematics.mass(p), kinematics.pt(p))


def transverse_mass(visible: P4, missing: P4, mass: float = 0.0) -> Any:
    """The least mass of a parent of `visible` and of an invisible particle with this `mass`.

    mT^2 = m_vis^2 + m^2 + 2 (ET_vis ET_miss - pT_vis . pT_miss), with ET^2 = m^2 + pT^2.
    """
    energies = _transverse_energy(visible) * np.hypot(mass, kinematics.pt(missing))
    overlap = visible.px * missing.px + visible.py * missing.py
    return np.sqrt(
        np.maximum(kinematics.mass(visible) ** 2 + mass**2 + 2 * (energies - overlap), 0)
    )


def stransverse_mass(first: P4, second: P4, missing: P4, masses: Masses) -> Floats:
    """MT2: the larger mT of two chains, at the split of the missing pT that makes it least.

    Lester and Summers, hep-ph/9906349. The mt2 package computes it (Lester and Nachman,
    arXiv:1411.4312).
    """
    import mt2

    chains = [x for p in (first, second) for x in (kinematics.mass(p), p.px, p.py)]
    inputs = np.array([*chains, missing.px, missing.py])
    usable, values = np.isfinite(inputs).all(axis=0), np.full(inputs.shape[1], np.nan)
    values[usable] = mt2.mt2(*inputs[:, usable], *masses)
    return values


def collinear_mass(first: P4, second: P4, missing: P4) -> Any:
    """The mass of two light parents whose neutrinos fly along their visible daughters.

    The missing pT is written as r1 pT1 + r2 pT2, and m = m_vis sqrt[(1 + r1)(1 + r2)] (Ellis,
    Hinchliffe, Soldate and van der Bij, Nucl. Phys. B297, 221). It is NaN where a parent would
    have negative energy, as often happens when the two are back to back.
    """
    cross = first.px * second.py - first.py * second.px
    scale1 = 1 + (missing.px * second.py - missing.py * second.px) / cross
    scale2 = 1 + (first.px * missing.py - first.py * missing.px) / cross
    mass = kinematics.mass(first + second) * np.sqrt(scale1 * scale2)
    return np.where((scale1 > 0) & (mass < np.inf), mass, np.nan)


def mt2_split(first: P4, second: P4, missing: P4, masses: Masses) -> tuple[P4, P4]:
    """The two invisible transverse momenta at which MT2 is reached.

    The larger mT^2 is a convex function of the split, so the ellipsoid method finds its minimum:
    each step keeps the half of an ellipse that lies downhill, and puts a new ellipse around it.
    """
    visible = np.array([[p.px, p.py] for p in (first, second)])
    energy = np.array([_transverse_energy(first), _transverse_energy(second)])
    mass2 = np.square(masses)[:, None]
    offset = energy**2 - (visible**2).sum(axis=1) + mass2
    whole = np.array([missing.px, missing.py])
    centre = whole / 2
    axes = np.eye(2)[:, :, None] * 20 * (energy.sum(axis=0) + np.hypot(*whole) + sum(masses))
    for _ in range(_STEPS):
        split = np.array([centre, whole - centre])
        invisible = np.sqrt(mass2 + (split**2).sum(axis=1)) + 1e-300
        mt2 = offset + 2 * (energy * invisible - (visible * split).sum(axis=1))
        slopes = (energy / invisible)[:, None] * split - visible
        uphill = (axes * np.where(mt2[0] > mt2[1], slopes[0], -slopes[1])).sum(axis=1)
        uphill /= np.hypot(*uphill) + 1e-300
        step = (axes * uphill[:, None]).sum(axis=0)
        centre = centre - step / 3
        axes = (2 / 3**0.5) * axes + (2 / 3 - 2 / 3**0.5) * uphill[:, None] * step
    return P4(*centre), P4(*(whole - centre))


def at_rapidity(transverse: P4, mass: float, beside: P4, gap: Any = 0.0) -> P4:
    """A momentum of this pT and mass, whose rapidity is that of `beside` plus `gap`."""
    rapidity = np.arcsinh(beside.pz / _transverse_energy(beside)) + gap
    energy = np.hypot(mass, kinematics.pt(transverse))
    return P4(transverse.px, transverse.py, energy * np.sinh(rapidity), energy * np.cosh(rapidity))


@np.errstate(all="ignore")
def maos_momenta(
    first: Any,
    second: Any,
    met: Any,
    *,
    invisible_masses: Masses = (0.0, 0.0),
    parent_masses: Masses | None = None,
) -> tuple[ak.Array, ak.Array]:
    """The MT2-assisted on-shell (MAOS) estimate of two invisible momenta.

    Their transverse momenta are those at which MT2 is reached. Each pz then puts the parent on its
    mass shell (Cho, Choi, Kim and Park, arXiv:0810.4853).

    Parameters
    ----------
    first, second : Momentum4D arrays, shape (events,)
        The sum of each chain's visible momenta, in GeV.
    met : Momentum2D array, shape (events,)
    invisible_masses, parent_masses : pairs of floats
        In GeV. Without `parent_masses`, each parent has its transverse mass, and each invisible
        particle the rapidity of its visible sister. That suits an off-shell parent too.

    Returns
    -------
    two Momentum4D arrays, shape (events,)
        With `parent_masses` the shape is (events, 2), for the two roots of pz. They coincide where
        the transverse mass is above the parent's.

    Examples
    --------
    >>> import vector
    >>> a = vector.array({"px": [30.0], "py": [0.0], "pz": [40.0], "E": [50.0]})
    >>> b = vector.array({"px": [0.0], "py": [30.0], "pz": [0.0], "E": [30.0]})
    >>> nu, _ = maos_momenta(a, b, vector.array({"px": [15.0], "py": [10.0]}))
    >>> round(nu.px[0]), round(nu.pz[0])
    (15, 20)
    """
    chains = [P4(*map(np.asarray, kinematics.components(p))) for p in (first, second)]
    missing = P4(np.asarray(met.px, np.float64), np.asarray(met.py, np.float64))
    found = []
    for i, k in enumerate(mt2_split(chains[0], chains[1], missing, invisible_masses)):
        p, mass, gap = chains[i], invisible_masses[i], np.zeros(1)
        if parent_masses is not None:
            excess = parent_masses[i] ** 2 - transverse_mass(p, k, mass=mass) ** 2
            scale = 2 * _transverse_energy(p) * np.hypot(mass, kinematics.pt(k))
            gap = np.outer([-1, 1], np.arccosh(1 + excess.clip(0) / scale))
        found.append(momenta(*(c.T for c in np.broadcast_arrays(*at_rapidity(k, mass, p, gap)))))
    return found[0], found[1]

"""The momenta that meet the constraints, and their pulls, at a minimum of the chi2.

The chi2 takes the constraints as linear in the measurements, which leaves a mass well off its
shell where a jet has to move far. So they are linearised again at the fitted values, as in the
usual kinematic fit with Lagrange multipliers.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cascadespin.events import Floats
from cascadespin.kinematics import P4, dot, total
from cascadespin.reconstruction._fitting.minima import STIFFNESS
from cascadespin.reconstruction._inputs.measured import Measured, Tables, Take
from cascadespin.reconstruction._kernels import Real, compile_kernel
from cascadespin.reconstruction._kernels.blocks import apply
from cascadespin.reconstruction._mathematics import algebra
from cascadespin.reconstruction._mathematics.chi2 import Chi2, Coordinates
from cascadespin.topology import Topology

#: What is measured of a visible particle, in the order of its errors.
PULLS = ("pt", "eta", "phi")

_STEPS, _MOST_STEPS = 8, 60
_SETTLED = 0.03  # errors, by which the last step may still move a measurement
# A measurement counts as tested if the invisible momenta leave this share of its effect.
_LEAST_GAIN = 1e-6


def fitted_momenta(
    topology: Topology, regulated: bool, tables: Tables, invisible: Floats
) -> tuple[Floats, Floats]:
    """From the `invisible` momenta (solutions, 4 n) at some minima, one for each assignment.

    The results are NaN where the steps do not settle, as for a jet heavier than its parent.

    Returns
    -------
    final : shape (solutions, 4 * final particles)
    pulls : shape (solutions, visible particles, 3)
        Fitted minus measured values, over the standard deviation of that difference.
    """
    kernel, shifts = compile_kernel(_step, topology, regulated), 3 * len(topology.visible)
    state = np.hstack([invisible, np.zeros((len(invisible), shifts))])
    values, left = np.empty((len(state), kernel.outputs)), np.arange(len(state))
    for step in range(_MOST_STEPS):
        values[left] = apply(kernel, tables.select(left), state[left])[1]
        change = values[left, : state.shape[1]] - state[left]
        state[left] += change if step < _STEPS else 0.3 * change  # which ends an oscillation
        if step >= _STEPS - 1:
            left = left[~(abs(change[:, -shifts:]) < _SETTLED).all(axis=1)]
        if not len(left):
            break
    values[left] = np.nan
    _, final, pulls = np.split(values, [state.shape[1], -shifts], axis=1)
    return final, pulls.reshape(len(pulls), len(topology.visible), 3)


def _step(take: Take, topology: Topology, regulated: bool) -> list[Real]:
    """From the invisible momenta and the measurements' shifts: the next ones, and the results."""
    measured, coordinates = (
        Measured.read(take, topology),
        Coordinates(topology, regulated=regulated),
    )
    theta = coordinates.of([P4(*take(4)) for _ in topology.invisible], measured, as_given=True)
    shifts = take(3 * len(topology.visible))
    chi2 = Chi2(_moved(measured, shifts), coordinates, theta, shifts)

    step = [-x for x in chi2.stiffened(STIFFNESS, exact=False).solve(chi2.gradient)]
    residuals = algebra.combine([1.0, *step], [chi2.y, *chi2.jacobian])
    multipliers, columns = chi2.covariance.solve(residuals), chi2.columns
    shifts = [-algebra.dot(column, multipliers) for column in columns]
    theta = [x + dx for x, dx in zip(theta, step, strict=True)]
    after = Chi2(_moved(measured, shifts), coordinates, theta)

    hessian = chi2.stiffened(0.0, exact=False)
    pulls = []
    for shift, column in zip(shifts, columns, strict=True):
        gain = chi2.variance_gain(column, hessian)
        is_tested = gain > _LEAST_GAIN * algebra.dot(column, chi2.covariance.solve(column))
        pulls.append(np.where(is_tested, shift / np.sqrt(gain), np.nan))
    unseen, seen = (
        [x for p in ps.values() for x in p] for ps in (after.momenta, after.measured.visible)
    )
    return [*unseen, *shifts, *unseen, *seen, *pulls]


def _moved(measured: Measured, shifts: Sequence[Real]) -> Measured:
    """The assignment with its measurements moved by so many errors, and the missing pT too."""
    visible, errors, logs = {}, {}, measured.log_normal > 0
    for i, (name, p) in enumerate(measured.visible.items()):
        (scale, polar, azimuth), (z, z_eta, z_phi) = (
            measured.errors[name],
            shifts[3 * i : 3 * i + 3],
        )
        change = z * measured.scale_error(name)
        factor = np.where(logs, np.exp(change), 1 + change)
        q = (factor * (p + z_eta * polar + z_phi * azimuth)).with_mass2(np.maximum(p @ p, 0.0))
        slopes = [np.where(logs, factor, 1.0) * scale, factor * polar, factor * azimuth]
        visible[name], errors[name] = q, [replace(d, E=dot(q, d) / q.E) for d in slopes]
    recoil = total(measured.visible.values()) - total(visible.values())
    xx, xy, yy = measured.met_covariance
    for sign, vectors in ((-1, measured.errors), (1, errors)):
        for d in (d for three in vectors.values() for d in three):
            xx, xy, yy = xx + sign * d.px**2, xy + sign * d.px * d.py, yy + sign * d.py**2
    return replace(
        measured,
        visible=visible,
        errors=errors,
        met=[measured.met[0] + recoil.px, measured.met[1] + recoil.py],
        met_covariance=[xx, xy, yy],
        log_normal=0.0,
    )

"""The double chain's chi2 as a user would compile it: numba, raw momenta, and a dense V."""

import awkward as ak
import numba
import numpy as np

import cascadespin
from cascadespin.events import stacked

CONFIG = cascadespin.Config.load("double-chain")
TOPOLOGY, PAPER = CONFIG.topology, cascadespin.Detector.load("paper")
VISIBLE = ("far1", "near1", "b1", "far2", "near2", "b2")
MASSES = np.array([TOPOLOGY.masses[name].value for name in "NXYZ"])
ERRORS = np.array([TOPOLOGY.masses[name].error for name in "NXYZ"])
METRIC = np.array([-1.0, -1.0, -1.0, 1.0])


@numba.njit(error_model="numpy")
def residuals(
    p: np.ndarray, visible: np.ndarray, shifts: np.ndarray, met: np.ndarray
) -> np.ndarray:
    """``L^-1 y`` with ``V = L L^T``, for invisible momenta (8,) and error vectors (6, 3, 4)."""
    y, b, v = np.empty(10), np.zeros((10, 18)), np.zeros((10, 10))
    for chain in range(2):
        total = p[4 * chain : 4 * chain + 4].copy()
        for step in range(4):
            row = 4 * chain + step
            y[row] = -(MASSES[step] ** 2)
            for mu in range(4):
                total[mu] += visible[3 * chain + step - 1, mu] if step else 0.0
                y[row] += METRIC[mu] * total[mu] ** 2
                for k in range(9 * chain, 9 * chain + 3 * step):
                    b[row, k] += 2 * METRIC[mu] * total[mu] * shifts[k // 3, k % 3, mu]
            v[row, row] = (2 * MASSES[step] * ERRORS[step]) ** 2
            if chain:
                v[row, step] = 0.99 * v[row, row]
    for axis in range(2):
        y[8 + axis] = p[axis] + p[4 + axis] - met[axis]
        for k in range(18):
            b[8 + axis, k] = shifts[k // 3, k % 3, axis]
    for i in range(10):
        for j in range(i + 1):
            entry = v[i, j]
            for k in range(18):
                entry += b[i, k] * b[j, k]
            for k in range(j):
                entry -= v[i, k] * v[j, k]
            v[i, j] = np.sqrt(entry) if i == j else entry / v[j, j]
        for k in range(i):
            y[i] -= v[i, k] * y[k]
        y[i] /= v[i, i]
    return y


@numba.njit(error_model="numpy")
def chi2(p: np.ndarray, visible: np.ndarray, shifts: np.ndarray, met: np.ndarray) -> float:
    return (residuals(p, visible, shifts, met) ** 2).sum()


def problems(events: ak.Array) -> list[list[tuple[np.ndarray, ...]]]:
    """For each event and assignment, the last three arguments of `chi2`."""
    found = cascadespin.assignments(events, TOPOLOGY, detector=PAPER)
    visible, shifts = [], []
    for name in VISIBLE:
        collection = TOPOLOGY.visible[name].collection
        p4 = stacked(events[collection][found[name]])
        p4[3] = np.linalg.norm(p4[:3], axis=0)
        visible.append(p4)
        shifts.append(PAPER[collection].error_vectors(p4))
    rows = zip(np.moveaxis(visible, -1, 0).copy(), np.moveaxis(shifts, -1, 0).copy(), strict=True)
    return [
        [(*next(rows), np.array([met.px, met.py])) for _ in range(count)]
        for met, count in zip(events.met, ak.num(found), strict=True)
    ]


def four_starts(visible: np.ndarray) -> list[np.ndarray]:
    """The two single-chain roots of each chain, or their real parts, in every pairing."""
    chains = []
    for sums in visible.reshape(2, 3, 4).cumsum(axis=1):
        rows, values = 2 * sums * METRIC, MASSES[1:] ** 2 - MASSES[0] ** 2 - sums**2 @ METRIC
        point, along = np.linalg.lstsq(rows, values)[0], np.linalg.svd(rows)[2][-1]
        shell = [
            along**2 @ METRIC,
            2 * (point * along) @ METRIC,
            point**2 @ METRIC - MASSES[0] ** 2,
        ]
        chains.append([point + step.real * along for step in np.roots(shell)])
    return [np.concatenate([first, second]) for first in chains[0] for second in chains[1]]

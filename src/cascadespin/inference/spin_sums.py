"""Sums over events that give the spin density matrix: as seen, in truth, and corrected."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from cascadespin import kinematics
from cascadespin.errors import CascadeSpinWarning, ConfigError, InputError
from cascadespin.events import COMPONENTS, Floats, Ints, flat, owners
from cascadespin.inference.spin_density import (
    LOW,
    SpinDensity,
    effective_events,
    events_by_bin,
    from_sums,
)
from cascadespin.observables import spin_cosines
from cascadespin.observables.defaults import analysers
from cascadespin.observables.recipes import pair_of
from cascadespin.topology import Topology

MAX_MASS_BINS = 10

#: Simulated events that each mass bin needs, before the cuts and after reconstruction.
MIN_SIMULATED = 400
MIN_RECONSTRUCTED = 100

# Products of one harmonic of each analyser's direction: the 16 up to degree 1, which are all that
# two spins of 1/2 can have, come before the 65 of degree 2.
_PRODUCTS = np.array(sorted(itertools.product(range(9), repeat=2), key=lambda ij: max(ij) > 3))


def spin_analysers(topology: Topology) -> tuple[str, ...]:
    """The first analyser, its parent, the second analyser and its parent."""
    pair = pair_of(topology)
    if not pair or not all(name in topology.daughters for name in pair):
        raise ConfigError(
            "a spin density matrix needs a pair of particles that both decay, and this tree has "
            "none. Describe both chains."
        )
    names = tuple(itertools.chain(*zip(analysers(topology), pair, strict=True)))
    if any(renaming[name] != name for renaming in topology.symmetries for name in names):
        raise ConfigError(
            "a spin density matrix needs two chains that can be told apart. "
            "Give the lepton of each its charge in [visible]."
        )
    return names


def checked_edges(masses: Sequence[float]) -> Floats:
    """The pair masses between the bins, if they can be used."""
    rising = all(low < high for low, high in itertools.pairwise([0, *masses, np.inf]))
    if len(masses) >= MAX_MASS_BINS or not rising:
        raise ConfigError(
            "the mass_edges of the spin density matrix cannot be used. "
            f"Give at most {MAX_MASS_BINS - 1} positive masses in rising order."
        )
    return np.array(masses, dtype=np.float64)


@np.errstate(all="ignore")
def _products(
    p4: ak.Array, names: Sequence[str], edges: Floats, count: int
) -> tuple[Floats, Ints, Ints]:
    """The first `count` products, the mass bin and the event of each pair that has rest frames."""
    vectors = [kinematics.P4(*(flat(p4[name][c]) for c in COMPONENTS)) for name in names]
    cosines = spin_cosines(*vectors)
    harmonics = []
    for number in "12":
        k, r, n = (cosines[axis + number] for axis in "krn")
        degree2 = (k * r, k * n, r * n, r * r - n * n, 3 * k * k - 1) if count > LOW else ()
        harmonics.append(np.array([np.ones_like(k), k, r, n, *degree2]))
    products = harmonics[0][_PRODUCTS[:count, 0]] * harmonics[1][_PRODUCTS[:count, 1]]
    mass = kinematics.mass(kinematics.total(vectors[1], vectors[3]))
    good = np.isfinite(products[:LOW].sum(axis=0))
    bins = np.searchsorted(edges, mass[good], side="right")
    return products[:, good], bins, np.flatnonzero(good)


@dataclass(frozen=True, eq=False)
class SpinSums:
    """What the spin density matrix needs of some events. Chunks add with ``+``.

    Attributes
    ----------
    mass_edges : array, shape (bins - 1,)
    gram : array, shape (2, bins + 1, size, size)
        Sums of ``w z z^T`` and of ``w^2 z z^T``, for each true mass bin and for events with no
        truth. An event's ``z`` holds its reconstructed products in every mass bin, summed over its
        weighted solutions, and then its 81 true products.
    """

    mass_edges: Floats
    gram: Floats

    @classmethod
    def fill(
        cls,
        topology: Topology,
        result: ak.Array,
        matched: ak.Array | None = None,
        *,
        mass_edges: Sequence[float] = (),
    ) -> SpinSums:
        """Sum up some events.

        Parameters
        ----------
        topology : Topology
            A pair of chains that can be told apart. The analyser of each is its only lepton, or
            else the daughter of its first decay.
        result : ak.Array, shape (events,)
            From `reconstruct`. A simulation must keep the rows of the events that fail a cut.
        matched : ak.Array, shape (events, 0 or 1), optional
            From `match_truth`, for the same events.
        mass_edges : sequence of float
            The pair masses between the bins, in GeV.
        """
        edges = checked_edges(mass_edges)
        if matched is not None and len(matched) != len(result):
            raise InputError("The truth and the solutions differ in length. Use the same events.")
        names, events, bins = spin_analysers(topology), len(result), len(edges) + 1

        solutions = result["solutions"]
        products, in_bin, rows = _products(solutions["p4"], names, edges, LOW)
        cell = owners(flat(ak.num(solutions)))[rows] * bins + in_bin
        weighted = products * flat(solutions["weight"])[rows]
        seen = np.array([np.bincount(cell, column, events * bins) for column in weighted])

        true, slot = np.zeros((events, len(_PRODUCTS))), np.full(events, bins)
        true[:, 0] = 1
        if matched is not None:
            products, in_bin, rows = _products(matched, names, edges, len(_PRODUCTS))
            event = owners(flat(ak.num(matched)))[rows]
            true[event], slot[event] = products.T, in_bin

        z = np.hstack([seen.T.reshape(events, bins * LOW), true])
        weight = flat(result["weight"])[:, None]
        gram = np.zeros((2, bins + 1, z.shape[1], z.shape[1]))
        for number in range(bins + 1):
            part = z[slot == number]
            scaled = part * weight[slot == number]
            gram[:, number] = scaled.T @ part, scaled.T @ scaled
        return cls(edges, gram)

    def _check_edges(self, other: SpinSums) -> None:
        if not np.array_equal(self.mass_edges, other.mass_edges):
            raise InputError("These sums have different mass edges. Fill both with the same.")

    def __add__(self, other: SpinSums) -> SpinSums:
        self._check_edges(other)
        return SpinSums(self.mass_edges, self.gram + other.gram)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Plain arrays, as `numpy.savez` stores them without pickle."""
        return {"mass_edges": self.mass_edges, "gram": self.gram}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> SpinSums:
        """The inverse of `to_arrays`."""
        return cls(arrays["mass_edges"], arrays["gram"])

    @property
    def _split(self) -> int:
        """Where the true products start in z. The first of them is 1."""
        return LOW * (len(self.mass_edges) + 1)

    def _reconstructed(self) -> tuple[Floats, Floats]:
        """The sums of the reconstructed products, and their covariance."""
        at, (linear, squared) = self._split, self.gram.sum(axis=1)
        return linear[:at, at], squared[:at, :at]

    def detector_level(self) -> SpinDensity:
        """The moments of the solutions as they are, which cuts and resolution distort."""
        return from_sums("detector", self.mass_edges, *self._reconstructed())

    def truth_level(self) -> SpinDensity:
        """The moments of all matched decay records, before any cut."""
        from scipy.linalg import block_diag

        low = slice(self._split, self._split + LOW)
        sums, covariance = self.gram[0, :-1, low, self._split], self.gram[1, :-1, low, low]
        return from_sums("truth", self.mass_edges, sums.ravel(), block_diag(*covariance))

    def corrected(self, simulation: SpinSums) -> SpinDensity:
        """The true coefficients, corrected for acceptance, resolution and migration in mass.

        In each true mass bin, the simulation's reconstructed products g are regressed on its true
        ones F, which gives K = <g F^T> <F F^T>^-1. For any spin state the sums then obey
        sum(g) = K sum(F), and only 16 sums of F a bin can differ from zero: solve for those.
        The simulation's own spin state drops out up to harmonics of degree 3.

        Parameters
        ----------
        simulation : SpinSums
            Of other events, with truth, without generator cuts, and treated like these. Those of
            its events that match no truth count as a background in proportion to the signal.

        Returns
        -------
        SpinDensity
            Its errors include those from the size of the simulation.

        Raises
        ------
        InputError
            If the simulation is too small.
        """
        self._check_edges(simulation)
        simulation._check_simulation()
        at, (linear, squared) = self._split, simulation.gram
        inverses = np.linalg.inv(linear[:-1, at:, at:])
        slopes = linear[:-1, :at, at:] @ inverses
        response = np.hstack(list(slopes[:, :, :LOW]))
        signal = linear[:-1, at, at].sum()
        response[:, ::LOW] += linear[-1, :at, at, None] / signal

        seen, covariance = self._reconstructed()
        unfold = np.linalg.inv(response)
        true = (unfold @ seen).reshape(-1, LOW)

        # The simulation's error: its residuals g - K F, weighted as it takes to look like the data.
        covariance = covariance + (true[:, 0].sum() / signal) ** 2 * squared[-1, :at, :at]
        for number, slope in enumerate(slopes):
            square, reweight = squared[number], inverses[number][:, :LOW] @ true[number]
            scale = reweight @ square[at:, at:] @ reweight / square[at, at]
            # Each fitted slope takes up some of the residuals' scatter.
            scale /= 1 - len(_PRODUCTS) * square[at, at] / linear[number, at, at] ** 2
            residual = np.hstack([np.eye(at), -slope])
            covariance += scale * residual @ square @ residual.T
        usable = events_by_bin(*self._reconstructed())
        return from_sums(
            "corrected", self.mass_edges, true.ravel(), unfold @ covariance @ unfold.T, usable
        )

    def _check_simulation(self) -> None:
        at, (linear, squared) = self._split, self.gram[:, :-1]
        simulated = effective_events(linear[:, at, at], squared[:, at, at]).min()
        seen, covariance = linear.sum(axis=0)[:at, at], squared.sum(axis=0)[:at, :at]
        reconstructed = effective_events(seen[::LOW], np.diag(covariance)[::LOW]).min()
        if simulated < MIN_SIMULATED or reconstructed < MIN_RECONSTRUCTED:
            raise InputError(
                f"The simulation is too small for a correction: a mass bin has {simulated:.0f} "
                f"effective events with a matching decay record and one has {reconstructed:.0f} "
                f"reconstructed, where {MIN_SIMULATED} and {MIN_RECONSTRUCTED} are needed. "
                "Simulate more events with their truth, or use fewer mass edges."
            )
        high = slice(at + LOW, None)
        sums = linear.sum(axis=0)[high, at]
        chi2 = sums @ np.linalg.solve(squared.sum(axis=0)[high, high], sums)
        if chdtrc(len(sums), chi2) < 1e-5:
            warnings.warn(
                "The simulation's true angles have moments that two spins of 1/2 cannot have "
                f"(chi2 = {chi2:.0f} for {len(sums)}), as after generator cuts or a skim. The "
                "correction extrapolates to the whole phase space, and may be biased.",
                CascadeSpinWarning,
                stacklevel=3,
            )

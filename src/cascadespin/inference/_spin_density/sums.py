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

from cascadespin.errors import CascadeSpinWarning, ConfigError, InputError
from cascadespin.events import Floats, Ints, flat, owners
from cascadespin.inference._spin_density.matrix import LOW, SpinDensity, events_in_groups, from_sums
from cascadespin.inference._spin_density.response import HIGH, Gram
from cascadespin.observables import Observable, ObservableSpec, evaluate
from cascadespin.observables._catalogue import analysers, build
from cascadespin.observables._kinds.base import pair_of
from cascadespin.topology import Topology

MAX_MASS_BINS = 8

# Both the correlations and the acceptance change with the production angle, so each mass bin has a
# central and a forward cell. This cosine about halves top pairs at the LHC.
_FORWARD = 0.65

# Pairs of harmonics, one of each analyser's direction: those up to degree 1 come first.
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


def _ingredients(topology: Topology) -> dict[str, Observable]:
    first, parent1, second, parent2 = spin_analysers(topology)
    specs = {
        "mass": ObservableSpec(kind="mass", particles=(parent1, parent2)),
        "production": ObservableSpec(kind="production", particles=(parent1, parent2)),
    }
    for number, name, parent in ((1, first, parent1), (2, second, parent2)):
        for axis in ("k", "r", "n"):
            specs[f"{axis}{number}"] = ObservableSpec(kind="spin", particles=(name,), axis=axis)
        if topology.mother(name) != parent:
            specs[f"decay{number}"] = ObservableSpec(
                kind="helicity", particles=(name,), frame="mother"
            )
    return {name: build(topology, name, spec)[0] for name, spec in specs.items()}


def _moments(
    ingredients: Mapping[str, Observable], p4: ak.Array, edges: Floats, *, high: bool
) -> tuple[Floats, Ints, Ints]:
    """The moments (moments, pairs), cells and flat positions of the pairs that have rest frames."""
    x = {name: flat(values) for name, values in evaluate(ingredients, p4).items()}
    harmonics = []
    for number in "12":
        k, r, n = (x[axis + number] for axis in "krn")
        degree2 = (k * r, k * n, r * n, r * r - n * n, 3 * k * k - 1) if high else ()
        harmonics.append([np.ones_like(k), k, r, n, *degree2])
    products = [harmonics[0][i] * harmonics[1][j] for i, j in _PRODUCTS[: LOW + high * HIGH]]
    # An analyser's own decay angle sets its energy, and so its acceptance. With these moments
    # free, the simulation need not have the data's W polarisation.
    cosines = [x[name] for name in x if name.startswith("decay")]
    decays = [*cosines, *(a * b for a, b in itertools.combinations_with_replacement(cosines, 2))]
    moments = np.array([*products[:LOW], *decays, *products[LOW:]])
    cells = 2 * np.searchsorted(edges, x["mass"], side="right") + (abs(x["production"]) > _FORWARD)
    rows = np.flatnonzero(np.isfinite(moments.sum(axis=0)))
    return moments[:, rows], cells[rows], rows


@dataclass(frozen=True, eq=False)
class SpinSums:
    """What the spin density matrix needs of some events. Chunks add with ``+``.

    Attributes
    ----------
    mass_edges : array, shape (bins - 1,)
    gram : array
        Sums of the products of every two reconstructed or true moments of an event.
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
        ingredients, events, cells = _ingredients(topology), len(result), 2 * (len(edges) + 1)

        solutions = result["solutions"]
        moments, cell, rows = _moments(ingredients, solutions["p4"], edges, high=False)
        width = len(moments)
        place = owners(flat(ak.num(solutions)))[rows] * cells + cell
        moments *= flat(solutions["weight"])[rows]
        seen = np.array([np.bincount(place, moment, events * cells) for moment in moments])

        true, slot = np.zeros((events, width + HIGH)), np.full(events, cells)
        true[:, 0] = 1
        if matched is not None:
            moments, cell, rows = _moments(ingredients, matched, edges, high=True)
            event = owners(flat(ak.num(matched)))[rows]
            true[event], slot[event] = moments.T, cell

        z = np.hstack([seen.T.reshape(events, cells * width), true])
        weight = flat(result["weight"])[:, None]
        gram = np.zeros((2, cells + 1, z.shape[1], z.shape[1]))
        for number in range(cells + 1):
            part = z[slot == number]
            scaled = part * weight[slot == number]
            gram[:, number] = scaled.T @ part, scaled.T @ scaled
        return cls(edges, gram)

    def _check_alike(self, other: SpinSums) -> None:
        if not np.array_equal(self.mass_edges, other.mass_edges) or (
            self.gram.shape != other.gram.shape
        ):
            raise InputError("These sums differ in mass edges or topology. Fill both alike.")

    def __add__(self, other: SpinSums) -> SpinSums:
        self._check_alike(other)
        return SpinSums(self.mass_edges, self.gram + other.gram)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Plain arrays, as `numpy.savez` stores them without pickle."""
        return {"mass_edges": self.mass_edges, "gram": self.gram}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> SpinSums:
        """The inverse of `to_arrays`."""
        return cls(arrays["mass_edges"], arrays["gram"])

    @property
    def _members(self) -> Floats:
        """The cells of the inclusive result, and those of each mass bin."""
        bins = len(self.mass_edges) + 1
        return np.repeat(np.vstack([np.ones(bins), np.eye(bins)]), 2, axis=1)

    def detector_level(self) -> SpinDensity:
        """The moments of the solutions as they are, which cuts and resolution distort."""
        sums = (self._members, *Gram(self.gram).reconstructed())
        return from_sums("detector", self.mass_edges, *sums, events_in_groups(*sums))

    def truth_level(self) -> SpinDensity:
        """The moments of all matched decay records, before any cut."""
        sums = (self._members, *Gram(self.gram).true())
        return from_sums("truth", self.mass_edges, *sums, events_in_groups(*sums))

    def corrected(self, simulation: SpinSums) -> SpinDensity:
        """The true coefficients, corrected for acceptance, resolution and migration in mass.

        The reconstructed moments are linear in the true ones. The simulation gives that response,
        whatever its own spin state, and it is inverted without regularisation.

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
            If the simulation is too small. If it only is for the mass bins, they are NaN and
            there is a `CascadeSpinWarning`.
        """
        self._check_alike(simulation)
        members, finest = self._members, Gram(simulation.gram)
        if shortfall := finest.merged(members[:1]).shortfall():
            raise InputError(f"The simulation is too small: {shortfall}. Simulate more events.")
        groups = members[1:]
        if not finest.shortfall():
            groups = np.eye(finest.cells)
        elif shortfall := finest.merged(groups).shortfall():
            groups = members[:1]
            warnings.warn(
                f"The simulation is too small for corrected mass bins: {shortfall}. "
                "Simulate more events, or use fewer mass edges.",
                CascadeSpinWarning,
                stacklevel=2,
            )
        response = finest.merged(groups)
        response.check_spins()
        members = (members @ groups.T == groups.sum(axis=1)).astype(np.float64)
        seen = Gram(self.gram).merged(groups).reconstructed()
        events = events_in_groups(members, *seen)
        return from_sums("corrected", self.mass_edges, members, *response.unfold(*seen), events)

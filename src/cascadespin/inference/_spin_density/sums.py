"""Sums over events that give the spin density matrix: as seen, in truth, and corrected."""

from __future__ import annotations

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from cascadespin._tables import validate
from cascadespin.errors import InputError
from cascadespin.events import Floats, flat
from cascadespin.inference._spin_density.basis import FORWARD_COSINE, SpinBasis, State
from cascadespin.inference._spin_density.correction import SpinResponse, higher_harmonics
from cascadespin.inference._spin_density.layout import Layout
from cascadespin.inference._spin_density.matrix import Level, SpinDensity, coefficients
from cascadespin.inference._sums.budget import Budget, Sides
from cascadespin.inference._sums.gram import Gram
from cascadespin.inference._sums.weightings import Key, Weightings
from cascadespin.topology import Topology


@dataclass(frozen=True, eq=False, repr=False)
class SpinSums:
    """What the spin density matrix needs of some events. Chunks add with ``+``.

    Attributes
    ----------
    mass_edges : array, shape (bins - 1,)
        The pair masses between the bins, in GeV.
    gram : array
        Sums of the products of every two reconstructed or true moments of an event.
    forward_cosine : float
        The cosine of the production angle at which each mass bin is split for the correction.
    layout : tuple, optional
        The particles' spins and the order of their moments.

    Examples
    --------
    >>> import cascadespin
    >>> from cascadespin.simulation import Generator
    >>> from cascadespin.truth import match_truth
    >>> topology = cascadespin.Config.load("ttbar").topology
    >>> events = Generator("ttbar").events(1000, seed=1)
    >>> result = cascadespin.reconstruct(events, "ttbar")
    >>> sums = SpinSums.fill(topology, result, match_truth(events, topology))
    >>> low, high = sums.truth_level()["D"].interval(0.999)
    >>> low < -0.215 < high
    True
    """

    mass_edges: Floats
    gram: Floats
    forward_cosine: float = FORWARD_COSINE
    layout: Layout | None = None

    @classmethod
    def fill(
        cls,
        topology: Topology,
        result: ak.Array,
        matched: ak.Array | None = None,
        *,
        mass_edges: Sequence[float] = (),
        forward_cosine: float = FORWARD_COSINE,
        **state: Any,
    ) -> SpinSums:
        """Sum up some events.

        Parameters
        ----------
        topology : Topology
        result : ak.Array, shape (events,)
            From `reconstruct`. A simulation must keep the rows of the events that fail a cut.
        matched : ak.Array, shape (events, 0 or 1), optional
            From `match_truth`, for the same events.
        mass_edges : sequence of float
            The pair masses between the bins, in GeV.
        forward_cosine : float
            The correction treats pairs above and below this cosine of the production angle apart.
        **state
            The keys ``particles``, ``spins``, ``analysers``, ``powers``, ``axes``, ``frame`` and
            ``bins`` of ``[spin_density]``. By default it is the state of the tree's pair.
        """
        return cls.fill_many(
            topology,
            result["solutions"],
            matched,
            {None: flat(result["weight"])},
            mass_edges=mass_edges,
            forward_cosine=forward_cosine,
            **state,
        )[None]

    @classmethod
    def fill_many(
        cls,
        topology: Topology,
        solutions: ak.Array,
        matched: ak.Array | None,
        weightings: Mapping[Key, Any],
        errors: Collection[Key] | None = None,
        *,
        mass_edges: Sequence[float] = (),
        forward_cosine: float = FORWARD_COSINE,
        **state: Any,
    ) -> dict[Key, SpinSums]:
        """Sum up the same events under several sets of event weights.

        `solutions` is that field of the result of `reconstruct`. The other arguments are as for
        `fill` and `Distribution.fill_many`.
        """
        basis = SpinBasis(topology, validate(State, state), mass_edges, forward_cosine)
        return filled(basis, solutions, matched, weightings, errors)

    @property
    def _layout(self) -> Layout:
        return self.layout or Layout.of(2 * len(self.mass_edges) + 2, self.gram.shape[-1])

    @property
    def _gram(self) -> Gram:
        return Gram(self.gram, self._layout.width)

    def _alike(self, other: SpinSums) -> Gram:
        """The other's sums, if they were filled as these were."""
        mine, theirs = ((*s.mass_edges, s.forward_cosine, s.gram.shape[-1]) for s in (self, other))
        if mine != theirs or (self.layout and other.layout and self.layout != other.layout):
            raise InputError("These sums differ in mass edges or topology. Fill both alike.")
        return other._gram

    def __repr__(self) -> str:
        gram, names = self._gram, " and ".join(spin.name for spin in self._layout.spins)
        seen, true = (sums.values[:: gram.width].sum() for sums in (gram.seen, gram.true))
        return f"<SpinSums of {names}: weights of {seen:.6g} reconstructed and {true:.6g} true>"

    def __add__(self, other: SpinSums) -> SpinSums:
        return replace(self, gram=(self._gram + self._alike(other)).sums)

    def scaled(self, factor: float) -> SpinSums:
        """The sums with every weight multiplied by an exact factor."""
        return replace(self, gram=self._gram.scaled(factor).sums)

    def without_errors(self) -> SpinSums:
        """The sums of the moments alone, which is all that a systematic variation needs."""
        return replace(self, gram=self._gram.firsts.copy())

    def without_truth(self) -> SpinSums:
        """The sums as a variation that changes what is seen, and leaves the truth as it was."""
        return replace(self, gram=self._gram.without_truth().sums)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """Plain arrays, as `numpy.savez` stores them without pickle."""
        binning = {"mass_edges": self.mass_edges, "forward_cosine": np.array(self.forward_cosine)}
        layout = {"layout": np.array(json.dumps(self.layout))} if self.layout else {}
        return binning | layout | self._gram.to_arrays()

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> SpinSums:
        """The inverse of `to_arrays`."""
        gram = arrays["gram"] if "gram" in arrays else Gram.from_arrays(arrays).sums
        layout = Layout.from_json(arrays["layout"].item()) if "layout" in arrays else None
        forward_cosine = float(arrays.get("forward_cosine", FORWARD_COSINE))
        return cls(arrays["mass_edges"], gram, forward_cosine, layout)

    def _density(
        self, level: Level, groups: Floats, seen: Budget, found: Budget, strengths: Any = 1.0
    ) -> SpinDensity:
        """The result from the sums `found` in these groups of cells, behind which are `seen`."""
        layout = self._layout
        bins = self._gram.cells // layout.parts
        finest = np.repeat(np.vstack([np.ones(bins), np.eye(bins)]), layout.parts, axis=1)
        members = (finest @ groups.T == groups.sum(axis=1)).astype(np.float64)
        events = seen.events(np.kron(members, np.eye(layout.width)[0]))
        budget, (inclusive, *binned) = coefficients(layout.spins, strengths, members, found, events)
        spins = layout.spins
        if level == "truth" and higher_harmonics(self._gram, layout):
            spins = tuple(spin._replace(is_known=False) for spin in spins)
        return SpinDensity(
            level,
            tuple(self.mass_edges.tolist()),
            inclusive,
            tuple(binned),
            budget.covariance.reshape(2 * (len(members), len(inclusive))),
            budget,
            spins,
            layout.bins,
            tuple(events.tolist()),
        )

    @property
    def _strengths(self) -> Any:
        """The analysing power of each spin product of taus, which their true decay modes set."""
        if not (size := self._layout.strengths):
            return 1.0
        totals = self._gram.firsts[:-1, -size:].sum(axis=0)
        is_odd = np.ix_(*(np.arange(spin.harmonics).clip(0, 1) for spin in self._layout.spins))
        return (totals / (totals[0] or np.nan)).reshape([2] * len(is_odd))[is_odd].ravel()

    def truth_level(self) -> SpinDensity:
        """The moments of all matched decay records, before any cut.

        If their angles contradict the particles' spins, no criterion of entanglement is applied.
        """
        true = self._gram.true
        return self._density("truth", np.eye(self._gram.cells), true, true, self._strengths)

    def detector_level(
        self,
        *,
        background: SpinSums | None = None,
        background_variations: Sides[SpinSums] | None = None,
    ) -> SpinDensity:
        """The moments of the solutions as they are, which cuts and resolution distort.

        A `background` is subtracted first. The arguments are as for `corrected`.
        """
        groups = np.eye(self._gram.cells)
        seen = self._signal(groups, background, background_variations)
        return self._density("detector", groups, seen, seen)

    def corrected(
        self,
        simulation: SpinSums,
        *,
        variations: Sides[SpinSums] | None = None,
        background: SpinSums | None = None,
        background_variations: Sides[SpinSums] | None = None,
    ) -> SpinDensity:
        """The true coefficients, corrected for acceptance, resolution and migration in mass.

        The reconstructed moments ``g`` are linear in the true ones ``F``: ``sum(g) = K sum(F)``.
        A regression on the simulation gives the response ``K``, which is inverted without
        regularisation. This amounts to reweighting the simulation until it looks like the data
        (Deville and Särndal, JASA 87 (1992) 376), so its own spin state drops out.

        Parameters
        ----------
        simulation : SpinSums
            Of other events, with truth, without generator cuts, and treated like these. Those of
            its events that match no truth count as a background in proportion to the signal.
        variations : mapping, optional
            The simulation under each systematic variation, as ``{NAME: {"up": sums, "down":
            sums}}``. One side is enough. Their normalisation does not matter.
        background : SpinSums, optional
            Normalised to these events, from which it is subtracted.
        background_variations : mapping, optional
            The background under each variation. A name in both mappings moves both together.

        Returns
        -------
        SpinDensity
            Its errors are total ones, and `SpinDensity.breakdown` gives them by source.

        Raises
        ------
        InputError
            If the simulation is too small. If it only is for the mass bins, they are NaN and
            there is a `CascadeSpinWarning`.
        """
        response = SpinResponse.finest(self._alike(simulation), self._layout)
        groups = response.groups
        seen = self._signal(groups, background, background_variations)
        true = response.corrected(seen, self._merged(groups, variations))
        strengths = np.where(response.blind(), 0, simulation._strengths)
        return self._density("corrected", groups, seen, true, strengths)

    def _merged(self, groups: Floats, variations: Sides[SpinSums] | None) -> Sides[Gram]:
        return {
            name: {side: self._alike(sums).merged(groups) for side, sums in sides.items()}
            for name, sides in (variations or {}).items()
        }

    def _signal(
        self, groups: Floats, background: SpinSums | None, variations: Sides[SpinSums] | None
    ) -> Budget:
        rest = self._alike(background).merged(groups) if background else None
        return self._gram.merged(groups).signal(rest, self._merged(groups, variations))


def filled(
    basis: SpinBasis,
    solutions: ak.Array,
    matched: ak.Array | None,
    weightings: Mapping[Key, Any],
    errors: Collection[Key] | None,
) -> dict[Key, SpinSums]:
    """`SpinSums.fill_many` for a basis that is already set up."""
    if matched is not None and len(matched) != len(solutions):
        raise InputError("The truth and the solutions differ in length. Use the same events.")
    seen = basis.entries(solutions["p4"], true=False)
    true = basis.entries(solutions["p4"][:, :0] if matched is None else matched, true=True)
    table, shares = Weightings(weightings, len(solutions)), flat(solutions["weight"])
    return {
        key: SpinSums(basis.mass_edges, gram.sums, basis.forward_cosine, basis.layout)
        for key, gram in Gram.fill_many(seen, shares, true, basis.cells, table, errors).items()
    }

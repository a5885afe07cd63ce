"""The angular moments of one or two particles, from which their spin density matrix follows."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

import awkward as ak
import numpy as np
import pydantic

from cascadespin._tables import Table
from cascadespin._taus import LEPTONIC, polarimeter
from cascadespin.errors import ConfigError, suggest
from cascadespin.events import COMPONENTS, Floats, flat, owners
from cascadespin.inference._spin_density import analysers
from cascadespin.inference._spin_density.analysers import Analyser, unit
from cascadespin.inference._spin_density.layout import Layout, Spin
from cascadespin.inference._sums.gram import Entries
from cascadespin.kinematics import P4, boost, cos_between, cos_polar, dot, legendre, mass
from cascadespin.observables import Observable, catalogue, evaluate
from cascadespin.observables._evaluation import Momenta
from cascadespin.observables._kinds.base import pair_of
from cascadespin.observables._terms import Seen, System, system
from cascadespin.topology import Topology

MAX_MASS_BINS = 8
_MAX_BYTES = 160e6
#: The cosine of the production angle that splits each mass bin. It about halves LHC top pairs.
FORWARD_COSINE = 0.65

_Power = Annotated[float, pydantic.Field(ge=-1, le=1)]
_Tensor = Annotated[float, pydantic.Field(ge=-2, le=1)]


class State(Table):
    """Whose spin state is measured, and how. The manual's page on spin states has each key."""

    particles: tuple[str, ...] = pydantic.Field(default=(), max_length=2)
    spins: dict[str, float] = pydantic.Field(default_factory=dict)
    analysers: dict[str, str] = pydantic.Field(default_factory=dict)
    powers: dict[str, _Power | tuple[_Power, _Tensor]] = pydantic.Field(default_factory=dict)
    axes: dict[str, str] = pydantic.Field(default_factory=dict)
    frame: Literal["pair", "mother", "lab"] | None = None
    bins: dict[str, tuple[pydantic.FiniteFloat, ...]] = pydantic.Field(default_factory=dict)

    @pydantic.model_validator(mode="after")
    def _usable(self) -> State:
        if set(self.spins.values()) - {0.5, 1}:
            raise ValueError("a spin state is measured for the spins 0.5 and 1. Give one of those")
        if any(isinstance(power, tuple) and not power[1] for power in self.powers.values()):
            raise ValueError("an analysing power of 0 shows no alignment. Give another analyser")
        for name, edges in self.bins.items():
            if not edges or any(low >= high for low, high in itertools.pairwise(edges)):
                raise ValueError(f"give the values between the bins of {name}, in rising order")
        return self


class SpinBasis:
    """The moments of the particles that a `State` names.

    Parameters
    ----------
    topology : Topology
    state : State
    mass_edges, forward_cosine
        As for `SpinSums.fill`.
    observables : mapping of Observable, optional
        Those that `State.bins` may name. The default is the tree's catalogue.
    """

    def __init__(
        self,
        topology: Topology,
        state: State,
        mass_edges: Sequence[float] = (),
        forward_cosine: float = FORWARD_COSINE,
        observables: Mapping[str, Observable] | None = None,
    ) -> None:
        self.topology, self.state, self.forward_cosine = topology, state, forward_cosine
        self.mass_edges = _checked_edges(mass_edges)
        self.analysers = self._analysers()
        for found in self.analysers:
            self.frames(found.parent, [a.parent for a in self.analysers])
        self._binned = self._binning(observables)
        self._labellings = self._distinct_labellings()
        self.layout = self._layout()
        bins = math.prod(len(edges) + 1 for edges in (mass_edges, *state.bins.values()))
        self.cells = bins * self.layout.parts
        size = self.cells * self.layout.width + self.layout.size
        if 16 * (self.cells + 1) * size**2 > _MAX_BYTES:
            raise ConfigError(
                f"the sums of this spin state are too large in {bins} bins. Use fewer."
            )

    def given(self, key: str, name: str) -> Any:
        """A particle's entry in a table of the state, by its own name or that of its mass."""
        table, masses = getattr(self.state, key), self.topology.masses
        keys = [name, *(k for k, entry in masses.items() if name in entry.particles)]
        return next((table[k] for k in keys if k in table), None)

    def _analysers(self) -> tuple[Analyser, ...]:
        topology, state = self.topology, self.state
        names, decaying = state.particles or pair_of(topology), topology.daughters
        if not state.particles and not (names and all(name in decaying for name in names)):
            raise ConfigError(
                "a spin density matrix needs a pair of particles that both decay, and this tree "
                f"has none. Name one or two of {', '.join(decaying)} in spin_density.particles."
            )
        for name in set(names) - set(decaying):
            raise ConfigError(
                f"spin_density.particles: {name!r} does not decay here. {suggest(name, decaying)}"
            )
        for one, other in itertools.permutations(names, 2):
            if one in topology.descendants(other):
                raise ConfigError(
                    f"spin_density.particles: {one!r} is part of {other!r}. Measure each alone."
                )
        known = [*names, *(k for k, m in topology.masses.items() if set(m.particles) & set(names))]
        for key in ("spins", "analysers", "powers", "axes"):
            for name in getattr(state, key).keys() - known:
                raise ConfigError(
                    f"spin_density.{key}: {name!r} is not measured. {suggest(name, known)}"
                )
        for axis in set(state.axes.values()) - {"beam", *topology.particles} | (
            set(state.axes.values()) & {p for name in names for p in topology.descendants(name)}
        ):
            raise ConfigError(
                f'spin_density.axes: {axis!r} cannot be an axis. Give "beam", or a particle that '
                "is no part of the measured ones."
            )
        found = tuple(
            analysers.analyser(
                topology,
                name,
                is_second=bool(number),
                spin=self.given("spins", name),
                product=state.analysers.get(name),
                power=self.given("powers", name),
            )
            for number, name in enumerate(names)
        )
        # The convention for tau pairs has the negative one first.
        is_reversed = not state.particles and all(a.kind == "tau" for a in found)
        return found[::-1] if is_reversed and self._is_fixed(found[0]) else found

    def _is_fixed(self, analyser: Analyser) -> bool:
        return bool(self.topology.visible[analyser.products[0]].charge)

    def _binning(self, observables: Mapping[str, Observable] | None) -> dict[str, Observable]:
        if not (bins := self.state.bins):
            return {}
        if len(bins) + bool(len(self.mass_edges)) > 2:
            raise ConfigError("spin_density.bins: bin in at most two observables, with the mass.")
        observables = observables or catalogue(self.topology)
        for name in bins:
            if name not in observables:
                hint = suggest(name, observables)
                raise ConfigError(f"spin_density.bins: there is no observable {name!r}. {hint}")
            terms = observables[name].terms
            if len(terms) > 1 or terms[0].needs_event:
                raise ConfigError(
                    f"spin_density.bins: {name!r} is not one number of the tree's own momenta. "
                    "Choose an observable that is the same for identical particles."
                )
        return {name: observables[name] for name in bins}

    @property
    def _is_ordered_by_charge(self) -> bool:
        is_pair = [a.kind for a in self.analysers] == ["tau", "tau"]
        return is_pair and not any(map(self._is_fixed, self.analysers))

    def _distinct_labellings(self) -> list[Mapping[str, str]]:
        """The renamings of identical particles that change the moments."""
        names = [name for a in self.analysers for name in (a.parent, *a.products)]
        is_moved = any(r[name] != name for r in self.topology.symmetries for name in names)
        if is_moved and any(a.source == "unknown" for a in self.analysers):
            raise ConfigError(
                "a spin density matrix needs two chains that can be told apart, or known spins. "
                "Give the lepton of each its charge in [visible], or give spin_density.spins."
            )
        # The two leptons of a Z and the two jets of a W give the same moments in either order.
        names = [a.parent for a in self.analysers] + [
            a.products[0] for a in self.analysers if a.kind != "jets" and not a.by_charge
        ]
        names += [axis for axis in self.state.axes.values() if axis != "beam"]
        return list({tuple(r[n] for n in names): r for r in self.topology.symmetries}.values())

    def _layout(self) -> Layout:
        spins = tuple(
            Spin(
                a.parent,
                a.spin,
                abs(a.power),
                a.tensor,
                is_known=a.source != "unknown",
                along=-1 if number and not self.given("axes", a.parent) else 1,
            )
            for number, a in enumerate(self.analysers)
        )
        counts = [self._decay_moments(a) for a in self.analysers]
        start = math.prod(spin.harmonics for spin in spins) + len(self._varying(spins))
        has_taus = any(a.kind == "tau" for a in self.analysers)
        return Layout(
            width=start + sum(counts) + (len(counts) == 2 and all(counts)),
            decays=tuple(range(start, start + sum(counts))),
            slopes=2 if _are_fermions(spins) and not self.state.bins else 0,
            harmonics=sum(5 if spin.spin < 1 else 4 for spin in spins),
            strengths=2 ** len(spins) if has_taus else 0,
            spins=spins,
            bins=tuple(self.state.bins.items()),
        )

    def _decay_moments(self, analyser: Analyser) -> int:
        """How many powers of the analyser's own decay cosine are unfolded."""
        is_direct = self.topology.mother(analyser.products[0]) == analyser.parent
        return 0 if is_direct or analyser.kind == "tau" else 1 if analyser.kind == "jets" else 2

    def _varying(self, spins: Sequence[Spin]) -> list[tuple[str, int]]:
        """Each variable of the production, and each product whose change with it is unfolded.

        Cuts keep mostly the central W and Z bosons, which have other helicities than the forward
        ones. For two fermions, the cells and their slopes are enough to allow for that.
        """
        variables = [] if self.topology.total_momentum else ["rapidity"]
        if _are_fermions(spins):
            return list(itertools.product(variables, (0, 5, 10, 15)))
        shape = [spin.harmonics for spin in spins]
        about_k = itertools.product(*([0, 1] if spin.spin < 1 else [0, 1, 8] for spin in spins))
        products = {int(np.ravel_multi_index(index, shape)) for index in about_k}
        frames = self.frames(spins[0].name, [spin.name for spin in spins])
        is_from_decay = frames and len(frames[0]) == 1 and self.topology.mass(frames[0][0])
        if frames and not is_from_decay:
            variables.append("angle")
            products |= {*range(shape[-1]), *range(0, math.prod(shape), shape[-1])}
        return list(itertools.product(variables, sorted(products)))

    def frames(self, name: str, names: Sequence[str]) -> tuple[System, ...]:
        """The frame in which a particle's line of flight is taken: one system, or the lab."""
        pair = tuple(names) if len(names) == 2 else pair_of(self.topology)
        mother = self.topology.mother(name)
        frame = self.state.frame or ("pair" if name in pair else "mother" if mother else "lab")
        if (frame == "pair" and name not in pair) or (frame == "mother" and mother is None):
            raise ConfigError(f"spin_density.frame: {name!r} has no {frame}. Choose another frame.")
        return {"pair": (system(*pair),), "mother": ((str(mother),),), "lab": ()}[frame]

    @np.errstate(all="ignore")
    def entries(self, p4: ak.Array, *, true: bool) -> Entries:
        """The moments and cells of the momenta `p4`, shape (events, entries).

        Both the spin state and the acceptance change with the production angle, so each mass bin
        has two cells. The second holds the entries whose cosine is above `forward_cosine`.
        """
        records, found = ak.flatten(p4), []
        for renaming in self._labellings:
            particles = _Particles(records, renaming)
            if not self._is_ordered_by_charge:
                found.append(self._moments(particles, self.analysers, true=true))
                continue
            orders = (self._moments(particles, self.analysers[::s], true=true) for s in (1, -1))
            is_first = particles.column(self.analysers[0].products[0], "charge") < 0
            found.append(np.where(is_first, *orders))
        means = found[0] if len(found) == 1 else np.mean(found, axis=0)
        table, (masses, production) = means[:-2], means[-2:]
        cells = np.searchsorted(self.mass_edges, masses, side="right")
        for name, values in evaluate(self._binned, p4).items() if self._binned else ():
            edges, x = self.state.bins[name], flat(values)
            cells = cells * (len(edges) + 1) + np.searchsorted(edges, x, side="right")
            table[0, np.isnan(x)] = np.nan
        if not self._binned:
            cells = 2 * cells + (production > self.forward_cosine)
        return Entries(table, owners(flat(ak.num(p4))), cells)

    def _moments(self, p: _Particles, order: Sequence[Analyser], *, true: bool) -> Floats:
        """The moments in the order of the layout, then the mass and the production cosine."""
        layout, names = self.layout, [a.parent for a in order]
        directions, cosines = [], []
        for number, analyser in enumerate(order):
            frames = self.frames(analyser.parent, names)
            vector, cosine = self._polarimeter(p, analyser, (*frames, (analyser.parent,)))
            axes = self._axes(p, analyser.parent, frames, -1 if number else 1)
            directions.append([dot(vector, axis) for axis in axes])
            cosines += (
                [] if cosine is None else [(cosine, cosine**2)[-self._decay_moments(analyser) :]]
            )
        spin = functools.reduce(_products, map(_harmonics, directions, layout.spins))

        frames = self.frames(names[0], names)
        made = p[Seen(system(*names) if len(names) == 2 or not frames else frames[0])]
        production = abs(cos_polar(p[Seen((names[0],), frames)]))
        # Quark pairs have larger rapidities than gluon pairs and another spin state, and are
        # accepted less often. This weight grows as y^2, and levels off where the acceptance ends.
        rapid = np.tanh(np.arctanh(made.pz / made.E) / 1.5) ** 2
        # An analyser's own decay angle sets its energy, and so its acceptance. With these moments
        # unfolded too, the simulation need not have the data's W polarisation.
        decays = list(itertools.chain(*cosines))
        x = {"rapidity": rapid, "angle": production**2, "mass": (100 / mass(made)) ** 2}
        moments = [*spin, *(x[name] * spin[k] for name, k in self._varying(layout.spins)), *decays]
        moments += [a[0] * b[0] for a, b in itertools.combinations(cosines, 2)]
        if true:
            moments += _products(decays, spin[1:])
            moments += _products([x["mass"], x["angle"]][: layout.slopes], spin)
            for (k, r, n), particle in zip(directions, layout.spins, strict=True):
                odd = [*(legendre(x, 3)[3] for x in (k, r, n)), k * r * n]
                moments += _quadrupoles(k, r, n) if particle.spin < 1 else odd
            lengths = (
                [spin[0], np.square(d).sum(axis=0) if a.kind == "tau" else spin[0]]
                for d, a in zip(directions, order, strict=True)
            )
            moments += functools.reduce(_products, lengths)[: layout.strengths]
        return np.array([*moments, mass(made), production])

    def _polarimeter(
        self, p: _Particles, analyser: Analyser, frames: tuple[System, ...]
    ) -> tuple[P4, Floats | None]:
        """The vector in the parent's frame that follows its spin, and any decay cosine."""
        name, cosine = analyser.products[0], None
        sign: Any = -1 if analyser.power < 0 else 1
        if analyser.kind == "jets":
            vector, cosine = analysers.of_jets(
                self.topology, analyser, lambda n: p[Seen((n,), frames)]
            )
        elif analyser.kind == "tau":
            vector = p.polarimeter(analyser.parent, name)
            for depth, frame in enumerate(frames):
                vector = boost(vector, p[Seen(frame, frames[:depth])])
            if len(self.analysers) == 1 and not self._is_fixed(analyser):
                sign = -sign * p.column(name, "charge")
        else:
            vector = unit(p[Seen((name,), frames)])
            if self._decay_moments(analyser):
                mother = str(self.topology.mother(name))
                above = ((str(self.topology.mother(mother)),),)
                own = p[Seen((name,), (*above, (mother,)))]
                cosine = cos_between(own, p[Seen((mother,), above)])
        if analyser.by_charge:
            sign = sign * p.column(name, "charge")
        return sign * vector, cosine

    def _axes(self, p: _Particles, name: str, frames: tuple[System, ...], sign: int) -> list[P4]:
        """The unit vectors k, r and n. By default k is the line of flight, times `sign`."""
        flight, axis = sign * unit(p[Seen((name,), frames)]), self.given("axes", name)
        if axis == "beam":
            moving = p[Seen(frames[0] if frames else (name,))].pz
            k = P4(pz=1.0 if self.topology.total_momentum else np.copysign(1.0, moving))
            towards = flight
        else:
            k = unit(p[Seen((axis,), (*frames, (name,)))]) if axis else flight
            towards = P4(pz=np.copysign(1.0, k.pz))  # the sign makes up for the beams being alike
        # The offset gives a plane to a particle that flies exactly along the beam.
        n = unit(_cross(towards + P4(px=1e-12), k))
        return [k, _cross(k, n), n]


class _Particles(Momenta):
    """The particles of flat records, under a renaming of identical ones."""

    def __init__(self, records: ak.Array, renaming: Mapping[str, str]) -> None:
        self._records, self._renaming = records.layout, renaming
        super().__init__(self.vector, functools.partial(self.column, path="charge"))

    def column(self, name: str, path: str) -> Floats:
        layout = self._records[self._renaming[name]]
        for field in path.split("."):
            layout = layout[field]
        return np.asarray(layout.to_backend_array(allow_missing=False), np.float64)

    def vector(self, name: str, prefix: str = "") -> P4:
        return P4(*(self.column(name, prefix + component) for component in COMPONENTS))

    def polarimeter(self, tau: str, seen: str) -> P4:
        visible, charge = self.vector(seen), self.column(seen, "charge")
        if "decay_mode" not in self._records[self._renaming[seen]].fields:
            mode = np.full(len(charge), LEPTONIC)
            return polarimeter(self.vector(tau), visible, visible, mode, charge)
        mode = self.column(seen, "decay_mode").astype(np.int64)
        return polarimeter(self.vector(tau), visible, self.vector(seen, "charged."), mode, charge)


def _are_fermions(spins: Sequence[Spin]) -> bool:
    return [spin.spin for spin in spins] == [0.5, 0.5]


def _checked_edges(masses: Sequence[float]) -> Floats:
    rising = all(low < high for low, high in itertools.pairwise([0, *masses, np.inf]))
    if len(masses) >= MAX_MASS_BINS or not rising:
        raise ConfigError(
            "the mass_edges of the spin density matrix cannot be used. "
            f"Give at most {MAX_MASS_BINS - 1} positive masses in rising order."
        )
    return np.array(masses, dtype=np.float64)


def _harmonics(direction: Sequence[Floats], particle: Spin) -> list[Floats]:
    """1, the direction, and for spin 1 its `_quadrupoles`. A direction without power is zero."""
    odd = [x if particle.power else 0 * x for x in direction]
    return [np.ones_like(odd[0]), *odd, *(_quadrupoles(*direction) if particle.spin == 1 else ())]


def _quadrupoles(k: Floats, r: Floats, n: Floats) -> list[Floats]:
    return [k * r, k * n, r * n, r * r - n * n, 2 * k * k - r * r - n * n]


def _products(first: Sequence[Floats], second: Sequence[Floats]) -> list[Floats]:
    return [a * b for a in first for b in second]


def _cross(a: P4, b: P4) -> P4:
    return P4(a.py * b.pz - a.pz * b.py, a.pz * b.px - a.px * b.pz, a.px * b.py - a.py * b.px)

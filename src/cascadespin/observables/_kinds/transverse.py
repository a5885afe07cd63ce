"""The transverse mass, MT2 and the collinear mass, from measured objects and the missing pT."""

from __future__ import annotations

from collections.abc import Hashable

from cascadespin.errors import ConfigError
from cascadespin.observables._kinds.scales import OfSum, rounded
from cascadespin.observables._terms import Seen, Term
from cascadespin.observables._transverse import collinear_mass, stransverse_mass, transverse_mass
from cascadespin.observables._views import MISSING, View


class _Measured(OfSum):
    """A particle that decays stands for the sum of its visible descendants."""

    def view(self) -> View:
        if self.request.momenta:
            raise ConfigError("this kind always takes the measured momenta. Drop 'momenta'.")
        return View(self.topology)

    def visible(self) -> list[str]:
        self.sum()  # refuses particles that overlap
        return [below for name in self.names for below in self.topology.visible_below(name)]

    def sides(self) -> tuple[Seen, ...]:
        return *(Seen((name,)) for name in self.names), Seen((MISSING,))

    def key(self) -> Hashable:
        return frozenset(frozenset(self.topology.visible_below(name)) for name in self.names)

    def range(self) -> tuple[float, float]:
        return rounded(0, max(1.5 * sum(map(self.topology.least_mass, self.topology.roots)), 200))


class TransverseMass(_Measured):
    """The transverse mass of some visible particles and the missing pT."""

    options = ("invisible_mass",)

    def term(self) -> Term:
        mass = self.request.invisible_mass or 0.0
        return Term(transverse_mass, (self.sum(), Seen((MISSING,))), settings=(mass,))

    def label(self) -> str:
        visible = self.symbols(*self.visible())
        return rf"$m_\mathrm{{T}}({visible}, p_\mathrm{{T}}^\mathrm{{miss}})$"


class MT2(_Measured):
    """MT2 of two sides. By default, the invisible particles have the masses that the tree gives."""

    particles = (2, 2)
    options = ("invisible_mass",)

    def _parent(self, name: str) -> str:
        """The first particle at or above `name` that has invisible descendants."""
        return name if self.topology.invisible_below(name) else self._parent(self.mother(name))

    def _escaping_mass(self, name: str) -> float:
        if self.request.invisible_mass is not None:
            return self.request.invisible_mass
        return sum(map(self.topology.least_mass, self.topology.invisible_below(self._parent(name))))

    def term(self) -> Term:
        masses = tuple(map(self._escaping_mass, self.names))
        return Term(stransverse_mass, self.sides(), settings=(masses,))

    def label(self) -> str:
        sides = (self.symbols(*self.topology.visible_below(name)) for name in self.names)
        return rf"$m_\mathrm{{T2}}({', '.join(sides)})$"

    def range(self) -> tuple[float, float]:
        low = max(map(self._escaping_mass, self.names))
        parents = [self._parent(n) for n in self.names if self.request.invisible_mass is None]
        end = max((self.topology.least_mass(name) for name in parents), default=0.0)
        return rounded(0.95 * low, 1.3 * end if end > low else low + 300)


class CollinearMass(_Measured):
    """The mass of a pair of taus, if each one's neutrinos fly along its visible daughters."""

    particles = (2, 2)

    def term(self) -> Term:
        return Term(collinear_mass, self.sides())

    def label(self) -> str:
        return rf"$m_\mathrm{{coll}}({self.symbols(*self.visible())})$"

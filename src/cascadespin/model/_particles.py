"""Kinds of particle, those of the Standard Model, and the flow of colour between them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from cascadespin.errors import ConfigError

W_MASS, W_WIDTH, Z_MASS, Z_WIDTH = 80.419, 2.0476, 91.1876, 2.4952  # GeV
TOP_MASS = 172.5
ALPHA, WEAK_COUPLING, SIN2_WEAK = 1 / 127.934, 0.6532, 0.2302
SIN2_EFFECTIVE = 0.23153  # in the Z's couplings to quarks and leptons, as LEP and SLD measured it
LEFT, RIGHT = -1.0, 1.0
LAST_FERMION, LAST_STANDARD, HADRONS = 16, 100, 211  # PDG ids

_SOURCES = {11: "leptons", 13: "leptons", 15: "taus", HADRONS: "taus", 22: "photons", 5: "bjets"}
_SOURCES |= dict.fromkeys((1, 2, 3, 4, 21), "jets")


@dataclass(frozen=True)
class Particle:
    """A kind of particle. ``-particle`` is its antiparticle.

    Attributes
    ----------
    name : str
        Its key in the settings. A particle with no entry in the process's masses is massless.
    pdg_id : int or (int, int)
        Two ids are the electron and muon flavours, of which each chain takes one at random.
    spin : {0, 0.5, 1, 2}
        Only a resonance can have spin 2.
    charge : float
        In units of the proton's. A neutral singlet or octet is its own antiparticle unless it is
        `dirac`.
    triplet, octet : bool
        Whether it has the colour of a quark, or that of a gluon.
    entry : str
        The key of its mass and width, if that is not its name. It lets one species decay in two
        ways in an event, under two names.
    """

    name: str
    pdg_id: int | tuple[int, int]
    spin: float
    charge: float = 0
    triplet: bool = False
    dirac: bool = False
    sign: int = field(default=1, repr=False)
    octet: bool = False
    entry: str = ""

    def __neg__(self) -> Particle:
        return replace(self, sign=-self.sign)

    @property
    def self_conjugate(self) -> bool:
        """Whether it is its own antiparticle."""
        return not (self.charge or self.triplet or self.dirac)

    @property
    def flavours(self) -> tuple[int, int]:
        """Its PDG id in an electron chain and in a muon chain."""
        return self.pdg_id if isinstance(self.pdg_id, tuple) else (self.pdg_id, self.pdg_id)

    @property
    def species(self) -> str:
        """The key of its mass and width."""
        return self.entry or self.name

    @property
    def states(self) -> int:
        """The number of its spin states, 2 s + 1."""
        return round(2 * self.spin + 1)

    @property
    def colour(self) -> int:
        """Its colour representation: 1, 3, -3 for an antitriplet, or 8."""
        return 3 * self.sign if self.triplet else 8 if self.octet else 1

    @property
    def source(self) -> str | None:
        """Where a detector would list it if it is stable, or None."""
        return _SOURCES.get(self.flavours[0])

    @property
    def is_standard(self) -> bool:
        """Whether it is an elementary particle of the Standard Model."""
        return self.flavours[0] < LAST_STANDARD

    @property
    def is_standard_fermion(self) -> bool:
        """Whether it is a quark or a lepton."""
        return self.spin == 0.5 and self.flavours[0] <= LAST_FERMION


class UnsupportedError(ConfigError):
    """A process that nature may allow, but that the generator cannot make."""


LEPTON = Particle("lepton", (11, 13), 0.5, charge=-1)
NEUTRINO = Particle("nu", (12, 14), 0.5, dirac=True)
TAU = Particle("tau", 15, 0.5, charge=-1)
TAU_NEUTRINO = Particle("nu_tau", 16, 0.5, dirac=True)
DOWN = Particle("d", 1, 0.5, charge=-1 / 3, triplet=True)
UP = Particle("u", 2, 0.5, charge=2 / 3, triplet=True)
BOTTOM = Particle("b", 5, 0.5, charge=-1 / 3, triplet=True)
GLUON = Particle("g", 21, 1, octet=True)
PHOTON = Particle("photon", 22, 1)
# The hadrons of a tau's decay are one row of a decay record, with a pion's id.
PION = Particle("pion", HADRONS, 0, charge=1)
RHO = Particle("hadrons", HADRONS, 1, charge=1)
TOP = Particle("top", 6, 0.5, charge=2 / 3, triplet=True)
Z_BOSON = Particle("Z", 23, 1)
W_BOSON = Particle("W", 24, 1, charge=1)
HIGGS = Particle("H", 25, 0)


def z_couplings(charge: float, isospin: float, sin2: float = SIN2_WEAK) -> tuple[float, float]:
    """A fermion's left- and right-handed coupling to the Z, in units of g / cos(theta_W)."""
    return isospin - charge * sin2, -charge * sin2


def z_hands(charge: float, sin2: float = SIN2_EFFECTIVE) -> tuple[float, float]:
    """The same for the quark or lepton of this charge."""
    return z_couplings(charge, 0.5 if charge >= 0 else -0.5, sin2)


def z_chirality(charge: float) -> float:
    """(R^2 - L^2) / (R^2 + L^2) of its couplings."""
    left, right = z_hands(charge)
    return (right**2 - left**2) / (right**2 + left**2)


def crossed(colour: int) -> int:
    """The colour representation of the antiparticle."""
    return -colour if abs(colour) == 3 else colour


def colour_lines(colours: Sequence[int]) -> list[tuple[int, int]] | None:
    """The colour and anticolour line of each outgoing particle, or None if they form no singlet.

    Lines count from 1, and 0 is none. A line joins each triplet to an antitriplet, and the first
    passes through all octets. Without triplets, the octets form a ring.
    """
    triplets, antitriplets, octets = (
        [place for place, colour in enumerate(colours) if colour == wanted] for wanted in (3, -3, 8)
    )
    if len(triplets) != len(antitriplets) or (len(octets) == 1 and not triplets):
        return None
    first = [*triplets[:1], *octets, *(antitriplets or octets)[:1]]
    links = [*itertools.pairwise(first), *zip(triplets[1:], antitriplets[1:], strict=True)]
    lines = [[0, 0] for _ in colours]
    for number, (start, end) in enumerate(links, start=1):
        lines[start][0] = lines[end][1] = number
    return [(colour, anticolour) for colour, anticolour in lines]

"""Which particle has which spin, and which of its decay products shows that spin how well."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from cascadespin.errors import ConfigError, suggest
from cascadespin.events import Floats
from cascadespin.kinematics import P4, boost, cos_between, dot
from cascadespin.observables._catalogue import analyser_of
from cascadespin.topology import Topology

#: The analysing power of the negative lepton of a Z: minus the asymmetry parameter A_l.
Z_POWER = -0.15
# The range of each particle's mass in GeV, and its names where the tree leaves that mass free.
_KNOWN = {
    "top": (165, 180, r"(anti_?)?t(op|bar)?(\b|[_\d].*)"),
    "W": (78, 83, r"W(p|m|star|plus|minus)?(\b|[_\d].*)"),
    "Z": (89, 93, r"Z(star)?(\b|[_\d].*)"),
    "tau": (1.7, 1.85, r"tau.*"),
}
_SPINS = {"top": 0.5, "tau": 0.5, "W": 1.0, "Z": 1.0}
_W_OVER_TOP = 80.4 / 172.5


class Analyser(NamedTuple):
    """How the spin of `parent` is seen.

    Attributes
    ----------
    kind : str
        The direction of the first of `products`, the two jets of a top's W, or a tau's polarimeter.
    power : float
        The analysing power, with its sign. It is 0 if the charges of the products are not known.
    by_charge : bool
        Whether `power` is that for a positive first product, whose measured charge gives its sign.
    tensor : float
        For spin 1, the power for the alignment, which is 1 for two massless fermions.
    source : str
        Whether the spin and the power are "known", only the spin is ("assumed"), or is "unknown".
    """

    parent: str
    spin: float
    kind: Literal["direction", "jets", "tau"]
    products: tuple[str, ...]
    power: float
    by_charge: bool = False
    tensor: float = 1.0
    source: Literal["known", "assumed", "unknown"] = "known"


def species(topology: Topology, name: str) -> str | None:
    """The Standard Model particle that has this mass, or else this name, and decays like it."""
    entry, daughters = topology.mass(name), topology.daughters[name]
    for kind, (low, high, pattern) in _KNOWN.items():
        if low < entry.value < high if entry else re.fullmatch(pattern, name):
            has_w = any(d in topology.daughters and species(topology, d) == "W" for d in daughters)
            fits = {"top": has_w or len(daughters) == 3, "tau": True}
            if fits.get(kind, _has_massless_pair(topology, name)):
                return kind
    return None


def _has_massless_pair(topology: Topology, name: str) -> bool:
    daughters = topology.daughters[name]
    is_light = (d not in topology.daughters and topology.least_mass(d) < 5 for d in daughters)
    return len(daughters) == 2 and all(is_light)


def _charge(topology: Topology, *names: str) -> int:
    """The sign of the charge that ``[visible]`` gives to what is seen of these particles."""
    below = (seen for name in names for seen in topology.visible_below(name))
    return int(np.sign(sum(topology.visible[seen].charge or 0 for seen in below)))


def analyser(
    topology: Topology,
    name: str,
    *,
    is_second: bool,
    spin: float | None,
    product: str | None,
    power: float | tuple[float, float] | None,
) -> Analyser:
    """The analyser of a particle, from its decay and from what the user has set.

    A given `power` is that for the top, the W+ or the negative lepton of a Z. The antiparticle gets
    the opposite one. A top of unknown charge stands for the top, or as the second of two for the
    antitop, and the charge-conjugate events are implied.
    """
    kind, below = species(topology, name), topology.descendants(name)[1:]
    if kind and spin not in {None, _SPINS[kind]}:
        kind = None
    if product is not None and product not in below:
        raise ConfigError(f"{product!r} is no decay product of {name!r}. {suggest(product, below)}")
    chosen = product or analyser_of(topology, name)
    seen = topology.visible.get(chosen)
    is_lepton = seen is not None and seen.collection in {"leptons", "taus"}
    others = [p for p in topology.visible if p not in below]
    sign = _charge(topology, name) or -_charge(topology, *others) or (-1 if is_second else 1)
    found = Analyser(name, _SPINS[kind] if kind else spin or 0.5, "direction", (chosen,), sign)

    if kind == "tau" and product is None and is_lepton:
        found, sign = found._replace(kind="tau", power=1.0), 1
    elif kind == "top":
        found = _of_top(topology, found, is_chosen=product is not None)
    elif found.spin == 1 and is_lepton and seen is not None:
        # The W of a top of either charge follows that top's convention.
        mother = topology.mother(name)
        is_implied = kind == "W" and mother is not None and species(topology, mother) == "top"
        by_charge = not (seen.charge or is_implied)
        sign = seen.charge or (sign if is_implied else 1)
        sign *= -1 if len(topology.visible_below(name)) == 2 else 1
        strength = Z_POWER if kind == "Z" else 1.0
        found = found._replace(power=sign * strength, by_charge=by_charge)
    elif kind in {"W", "Z"}:
        found = found._replace(power=0.0)

    is_known = kind is not None and (kind != "tau" or found.kind == "tau")
    source: Any = "known" if is_known else "assumed" if kind or spin else "unknown"
    if found.spin == 1 and not _has_massless_pair(topology, name) and not isinstance(power, tuple):
        raise ConfigError(
            f"the analysing powers of {name!r} do not follow from its decay. Give those for its "
            f"polarisation and its alignment, as powers = {{ {name} = [1, 1] }}."
        )
    if power is not None:
        vector, tensor = power if isinstance(power, tuple) else (power, 1.0)
        found = found._replace(power=sign * vector, tensor=tensor)
        source = "known" if kind or spin else source
    return found._replace(source=source)


def _of_top(topology: Topology, found: Analyser, *, is_chosen: bool) -> Analyser:
    """With the powers at leading order, for a massless b quark."""
    (product,), top = found.products, found.parent
    w = next((d for d in topology.daughters[top] if d in topology.daughters), None)
    x = _mass_ratio(topology, top, w) ** 2
    quarks = [
        name
        for name in topology.daughters.get(str(w), ())
        if name in topology.visible and topology.visible[name].collection == "jets"
    ]
    seen = topology.visible.get(product)
    if len(quarks) == 2 and (not is_chosen or product in quarks):
        return found._replace(
            kind="jets", products=tuple(quarks), power=found.power * _power_of_jets(x)
        )
    if product in topology.invisible:
        power = (1 - x) * (1 - 11 * x - 2 * x * x) - 12 * x * x * math.log(x)
        power /= (1 - x) ** 2 * (1 + 2 * x)
    elif seen is None or seen.collection == "jets":
        power = (1 - 2 * x) / (1 + 2 * x) * (1 if product == w else -1)
    else:
        power = 1.0
    return found._replace(power=found.power * power)


def _mass_ratio(topology: Topology, top: str, w: str | None) -> float:
    heavy, light = topology.mass(top), topology.mass(str(w))
    return light.value / heavy.value if heavy and light else _W_OVER_TOP


def _down_type_share(cosine: Any, x: float) -> tuple[Any, Any]:
    """The chance that a W's jet at this helicity cosine is the down-type quark, and its density."""
    own, other = (2 * x * (1 - c) ** 2 + 2 * (1 - c * c) for c in (cosine, -cosine))
    return own / (own + other), own


def _power_of_jets(x: float) -> float:
    """The mean squared length of `of_jets`, which is its analysing power."""
    c, weights = np.polynomial.legendre.leggauss(24)
    share, density = _down_type_share(c, x)
    beta = (1 - x) / (1 + x)
    opening = 1 - 2 * (1 - beta**2) / (1 - (beta * c) ** 2)
    squared = 1 - 2 * share * (1 - share) * (1 - opening)
    return float(np.average(squared, weights=weights * density))


def unit(p: P4) -> P4:
    """The direction of a momentum."""
    direction: P4 = (1 / np.sqrt(dot(p, p))) * p
    return direction


def of_jets(topology: Topology, found: Analyser, in_top: Callable[[str], P4]) -> tuple[P4, Floats]:
    """The optimal hadronic polarimeter in a top's frame, and the helicity cosine of a W jet.

    It is the mean direction of the W's two jets, each weighted by the chance that it is the
    down-type quark (Tweedie, arXiv:1401.3021). No quark's flavour is used, in the truth either.
    """
    first, second = map(in_top, found.products)
    w = first + second
    cosine = cos_between(boost(first, w), w)
    x = _mass_ratio(topology, found.parent, topology.mother(found.products[0])) ** 2
    share = _down_type_share(cosine, x)[0]
    return share * unit(first) + (1 - share) * unit(second), cosine

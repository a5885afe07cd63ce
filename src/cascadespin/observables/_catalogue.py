"""The catalogue of a tree: default observables chosen from its shape, and the user's own."""

from __future__ import annotations

import dataclasses
import itertools
import re
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

from cascadespin._tables import validate
from cascadespin.errors import ConfigError, suggest
from cascadespin.observables._evaluation import Observable
from cascadespin.observables._formulas import formula, in_order_of_use
from cascadespin.observables._kinds import KINDS
from cascadespin.observables._kinds.base import Kind, Request, pair_of
from cascadespin.observables._spec import ObservableSpec
from cascadespin.topology import Topology

_Requests = Iterator[tuple[str, dict[str, Any]]]

_FROM = {None: "", "measured": ", visible part", "maos": ", MAOS"}


def _marker(topology: Topology, parent: str) -> str:
    """The daughter that stands for a decay: the first visible one, or else the first."""
    daughters = topology.daughters[parent]
    return next((name for name in daughters if name in topology.visible), daughters[0])


def _found_in(topology: Topology, parent: str, *collections: str) -> list[str]:
    """The visible particles below `parent` that come from these collections, earliest first."""

    def depth(name: str) -> int:
        mother = topology.mother(name)
        return 0 if mother is None else 1 + depth(mother)

    below = sorted(topology.visible_below(parent), key=depth)
    return [name for name in below if topology.visible[name].collection in collections]


def analyser_of(topology: Topology, parent: str) -> str:
    """The particle that best shows a spin: the only lepton below it, or else its daughter."""
    leptons = _found_in(topology, parent, "leptons", "taus")
    return leptons[0] if len(leptons) == 1 else _marker(topology, parent)


def _word(topology: Topology, *names: str) -> str:
    """Particle names as part of a name that suits a file, a histogram and a branch."""
    word = "_".join(topology.stem(name)[:30] for name in names)
    return re.sub(r"\W", "_", word.replace("+", "p").replace("-", "m"))


def _pair_requests(topology: Topology) -> _Requests:
    pair = pair_of(topology)
    if not pair or not all(name in topology.daughters for name in pair):
        return
    best = tuple(analyser_of(topology, name) for name in pair)
    yield "cos_production", {"kind": "production", "particles": pair}
    yield "cos_opening", {"kind": "opening", "particles": best}
    for kind in ("jets", "leptons"):
        found = [_found_in(topology, name, kind) for name in pair]
        if all(found):
            yield f"cos_opening_{kind}", {"kind": "opening", "particles": [f[0] for f in found]}
    yield "pair_mass", {"kind": "mass", "particles": pair}
    if not topology.total_momentum:
        yield "pair_rapidity", {"kind": "rapidity", "particles": pair}
    yield "phi_planes", {"kind": "azimuth", "particles": (pair[0], *best)}
    yield "triple_product", {"kind": "triple_product", "particles": (pair[0], *best)}
    if all(name in topology.visible and topology.visible[name].charge for name in best):
        for name, axis in itertools.product(best, "krn"):
            request = {"kind": "spin", "particles": [name], "axis": axis}
            yield f"cos_{axis}_{_word(topology, name)}", request


def _head_requests(topology: Topology, head: str) -> _Requests:
    daughter = _marker(topology, head)
    helicity = {"kind": "helicity", "particles": [daughter]}
    visible = topology.visible.get(daughter)
    either_charge = visible and visible.collection in {"leptons", "taus"} and not visible.charge
    if either_charge and not (topology.count.missing and pair_of(topology)):
        yield "cos_helicity_plus", helicity | {"charge": 1}
        yield "cos_helicity_minus", helicity | {"charge": -1}
        yield "cos_helicity_signed", helicity | {"signed": True}
    yield f"cos_helicity_{_word(topology, daughter)}", helicity
    yield f"pt_{_word(topology, head)}", {"kind": "pt", "particles": [head]}
    if not pair_of(topology):
        yield f"cos_lab_{_word(topology, head)}", {"kind": "production", "particles": [head]}


def _chain_requests(topology: Topology, head: str) -> _Requests:
    decaying = [name for name in topology.descendants(head) if name in topology.daughters]
    for parent in decaying[1:]:
        daughter = _marker(topology, parent)
        request = {"kind": "helicity", "particles": [daughter], "frame": "mother"}
        yield f"cos_decay_{_word(topology, daughter)}", request
    visible = [d for name in decaying for d in topology.daughters[name] if d in topology.visible]
    few = len(visible) <= 4
    for two in itertools.combinations(visible, 2) if few else itertools.pairwise(visible):
        yield f"mass_{_word(topology, *two)}", {"kind": "mass", "particles": two}
    for before, middle, after in itertools.product(decaying, repeat=3):
        if topology.mother(after) == middle and topology.mother(middle) == before:
            first = next(name for name in topology.daughters[before] if name != middle)
            three = (after, first, _marker(topology, after))
            word = _word(topology, *three[1:])
            yield f"phi_{word}", {"kind": "azimuth", "particles": three}
            yield f"triple_{word}", {"kind": "triple_product", "particles": three}


def _free_requests(topology: Topology) -> _Requests:
    """For an under-constrained tree: the masses that it leaves free, and the transverse mass."""
    pair = set(pair_of(topology))
    for name, daughters in topology.daughters.items():
        if topology.invisible_below(name) and not topology.mass(name) and set(daughters) != pair:
            yield f"mass_{_word(topology, name)}", {"kind": "mass", "particles": [name]}
    if topology.missing_pt and topology.visible:
        yield "transverse_mass", {"kind": "transverse_mass", "particles": list(topology.visible)}


def _requests(topology: Topology) -> _Requests:
    yield from _pair_requests(topology)
    for head in pair_of(topology) or topology.chains:
        if head in topology.daughters:
            yield from _head_requests(topology, head)
            yield from _chain_requests(topology, head)
    if not (topology.invisible or pair_of(topology) or topology.total_momentum):
        for head in filter(topology.daughters.get, topology.chains):
            daughter = _marker(topology, head)
            request = {"kind": "collins_soper", "particles": [daughter]}
            yield "cos_collins_soper", request
            yield f"rapidity_{_word(topology, head)}", {"kind": "rapidity", "particles": [head]}
    if topology.count.missing:
        yield from _free_requests(topology)
    if not (topology.missing_pt or topology.total_momentum):
        # A chain that the tree leaves out likely ends in the same decay as the one it describes.
        for mother in filter(None, map(topology.mother, topology.invisible)):
            if last := topology.visible.get(_marker(topology, mother)):
                request = {"kind": "other_pt", "collection": last.collection}
                yield f"pt_other_{last.collection[:-1]}", request


def build(topology: Topology, name: str, spec: ObservableSpec) -> tuple[Observable, set[Hashable]]:
    """The observable that `spec` asks for, and keys that equivalent requests have in common."""
    for particle in spec.particles:
        if particle not in topology.particles:
            hint = suggest(particle, topology.particles)
            raise ConfigError(f"unknown particle {particle!r}. {hint}")
    named = (*spec.particles, *pair_of(topology))
    images = [tuple(r[particle] for particle in named) for r in topology.symmetries]
    renamings = dict(zip(images, topology.symmetries, strict=True))
    kinds = {image: KINDS[str(spec.kind)](topology, spec, r) for image, r in renamings.items()}
    distinct: dict[Hashable, Kind] = {}
    for kind in kinds.values():
        distinct.setdefault(kind.key(), kind)
    first = next(iter(distinct.values()))
    if (view := first.view()) and not view.maos:
        for particle in spec.particles:
            if not topology.visible_below(particle):
                raise ConfigError(f"nothing of {particle!r} is measured. Choose another particle.")
    observable = Observable(
        name=name,
        kind=str(spec.kind),
        terms=tuple(dataclasses.replace(kind.term(), view=view) for kind in distinct.values()),
        label=first.label() + _FROM[spec.momenta],
        unit=first.unit,
        bins=20,
        range=first.range(),
        is_angle=first.is_angle,
        labellings=tuple(list(distinct).index(kinds[image].key()) for image in images),
    )
    options = tuple(getattr(spec, key) for key in Request.model_fields if key != "particles")
    return _with_axis(observable, spec), {(spec.kind, options, key) for key in distinct}


def _with_axis(observable: Observable, spec: ObservableSpec) -> Observable:
    changes = spec.model_dump(
        include={"bins", "range", "edges", "label", "calibration"}, exclude_none=True
    )
    if spec.edges:
        changes |= {"bins": len(spec.edges) - 1, "range": (spec.edges[0], spec.edges[-1])}
    return dataclasses.replace(observable, **changes)


def _defaults(topology: Topology) -> dict[str, Observable]:
    found: dict[str, Observable] = {}
    seen: set[Hashable] = set()
    for wish, request in _requests(topology):
        names = itertools.chain([wish], (f"{wish}_no{number}" for number in itertools.count(2)))
        name = next(name for name in names if name not in found)
        observable, keys = build(topology, name, ObservableSpec(**request))
        if not keys & seen:
            found[name] = observable
            seen |= keys
    return found


def catalogue(
    topology: Topology, specs: Mapping[str, ObservableSpec | Mapping[str, Any]] | None = None
) -> dict[str, Observable]:
    """The default observables of a tree, with the user's additions and changes.

    Parameters
    ----------
    topology : Topology
    specs : mapping, optional
        The ``[observables]`` table: an `ObservableSpec`, or its keys, for each name.

    Returns
    -------
    dict
        Each `Observable` by its name, ready for `evaluate`.

    Examples
    --------
    >>> from cascadespin import Config
    >>> dilepton = {"m_ll": {"kind": "mass", "particles": ["lp", "lm"]}}
    >>> found = catalogue(Config.load("ttbar").topology, dilepton)
    >>> found["m_ll"].unit, found["cos_opening"].is_angle
    ('GeV', True)
    """
    found = _defaults(topology)
    checked = {
        name: validate(ObservableSpec, entry, f"observables.{name[:80]}")
        for name, entry in (specs or {}).items()
    }
    for name in in_order_of_use({name: spec.expression for name, spec in checked.items()}):
        try:
            found[name] = _customised(topology, found, name, checked[name])
        except ConfigError as error:
            raise ConfigError(f"observables.{name[:80]}: {error}") from None
    columns = Counter(column for observable in found.values() for column in observable.columns)
    if twice := [column for column, count in columns.items() if count > 1]:
        raise ConfigError(f"two observables give the column {twice[0]!r}. Rename one of them.")
    return found


def _customised(
    topology: Topology, found: Mapping[str, Observable], name: str, spec: ObservableSpec
) -> Observable:
    if not re.fullmatch(r"\w{1,80}", name):
        raise ConfigError("a name has at most 80 letters, digits and underscores. Rename it.")
    if spec.kind:
        return build(topology, name, spec)[0]
    if spec.expression is not None:
        return _with_axis(formula(name, spec.expression, found), spec)
    if name not in found:
        raise ConfigError(
            "not a default observable, so it needs a 'kind' or an 'expression'. "
            + suggest(name, found)
        )
    return _with_axis(found[name], spec)

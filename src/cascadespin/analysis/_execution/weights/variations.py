"""The systematic variations that change what the detector saw."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

import awkward as ak
import numpy as np

from cascadespin._expressions import Expression
from cascadespin._random import event_keys, mix, normal
from cascadespin.analysis._config.config import Config
from cascadespin.combinatorics import belongs
from cascadespin.detector import Detector
from cascadespin.detector._response import Varied, with_factors, with_missing
from cascadespin.errors import InputError
from cascadespin.events import Collection, Floats, flat, owners
from cascadespin.topology import SOURCES

_RESOLUTION_SALT = 1001  # apart from the numbers that a detector draws from the same keys


def variations(
    config: Config,
    sample: str,
    source: ak.Array,
    events: ak.Array,
    detector: Detector,
    measure: Callable[[ak.Array], ak.Array],
) -> Iterator[tuple[str, Varied]]:
    """Each ``"NAME/SIDE"`` of a sample's `events`, which `measure` has made of `source`."""
    for name, variation in config.variations_of(sample).items():
        for kind, error in variation.scales.items():
            objects = events[SOURCES[kind]]
            chosen = belongs(objects, kind)
            if variation.decay_modes:
                chosen = chosen & np.isin(flat(objects["decay_mode"]), variation.decay_modes)
            for side, shift in (("up", error), ("down", -error)):
                yield (
                    f"{name}/{side}",
                    Varied(with_factors(events, SOURCES[kind], 1 + shift * chosen)),
                )
        for side, branches in variation.branches.sides.items() if variation.branches else ():
            unit = 1e-3 if config.input.units == "MeV" else 1.0
            shifted = _shifted(source, branches, unit, f"The variation {name} of {sample!r}")
            yield f"{name}/{side}", Varied(measure(shifted))
        if width := variation.jet_resolution:
            keys = mix(event_keys(events, config.run.seed), _RESOLUTION_SALT)
            keys = mix(keys[owners(ak.num(events["jets"]))], flat(ak.local_index(events["jets"])))
            yield f"{name}/up", Varied(with_factors(events, "jets", np.exp(width * normal(keys))))
    # These are small and linear, so one side is enough. It is mirrored.
    errors = detector.response.uncertainties if config.varies_detector(sample) else {}
    for name, error in errors.items():
        sigmas = config._jet_response_error(sample, error) / error if name == "jet_response" else 1
        varied = detector.response.vary(name, sigmas, source, events, config.run.seed)
        yield f"detector_{name}/up", varied


def _shifted(events: ak.Array, branches: Mapping[str, str], unit: float, origin: str) -> ak.Array:
    """The events with the momenta that are stored in `branches`, in units of so many GeV."""
    if not len(events):
        return events
    met = {}
    for key, name in branches.items():
        if key.startswith("met_"):
            met[key] = Expression(name).evaluate(events["extra"], len(events), origin)
        else:
            events = with_factors(events, SOURCES[key], _ratios(events, key, name, unit, origin))
    if "met_pt" in met:
        met["met_px"], met["met_py"] = met["met_pt"] * [f(met["met_phi"]) for f in (np.cos, np.sin)]
    return with_missing(events, unit * np.array([met["met_px"], met["met_py"]])) if met else events


def _ratios(events: ak.Array, kind: str, branch: str, unit: float, origin: str) -> Floats:
    """Each object's pT in `branch` over its own, or 1 if it was read from another collection."""
    objects, stored = events[SOURCES[kind]], events["extra"][branch]
    counts = flat(ak.num(stored)) if stored.ndim > 1 else np.ones(len(events), int)
    collection = flat(objects["collection"])
    (own,) = np.nonzero(collection == Collection[kind.upper()])
    event, place = owners(ak.num(objects))[own], flat(objects["source"])[own]
    if (place >= counts[event]).any():
        raise InputError(
            f"{origin}: {branch} lacks a pT for some {kind}. Name a branch that has one."
        )
    if not len(own) and (offered := collection[belongs(objects, kind)]).size and kind != "jets":
        key = Collection(offered[0]).name.lower()
        raise InputError(f"{origin}: its {kind} are read as {key}. Give {branch} under that key.")
    ratios = np.ones(len(collection))
    shifted = unit * flat(stored)[(np.cumsum(counts) - counts)[event] + place]
    ratios[own] = shifted / np.hypot(flat(objects["px"]), flat(objects["py"]))[own]
    if len(own) >= 10 and not 0.5 < (median := np.nanmedian(ratios[own])) < 2:
        raise InputError(
            f"{origin}: {branch} is typically {median:.3g} times the pT of the {kind}. Name the "
            "branch of the shifted pT itself, and not of a factor or an error."
        )
    return ratios.clip(1e-6)

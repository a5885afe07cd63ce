"""A detector: its acceptance, its resolutions, and the response that turns truth into objects."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
import pydantic

from cascadespin._tables import Table, merged, read_toml, validate
from cascadespin.detector._gaussian import Gaussian, Subdetector
from cascadespin.detector._response import Response
from cascadespin.errors import ConfigError, suggest
from cascadespin.events import COLLECTIONS, Level, flat

_BUILT_IN = {path.stem: path for path in sorted(Path(__file__).with_name("built_in").iterdir())}


class Detector(Table):
    """Acceptance, response and resolutions. Get one from `Detector.load`.

    Attributes
    ----------
    leptons, taus, photons, jets : Subdetector
        One description for each collection of the events.
    soft_term : float
        The error on each component of the missing pT, in GeV, beyond that of the event's objects.
    massless_fit : bool
        Whether the fit takes visible particles as massless, keeping their three-momenta.

    Examples
    --------
    >>> detector = Detector.load("paper").with_cuts({"jets": {"pt_min": 30}})
    >>> detector.jets.pt_min, detector.leptons.eta_max
    (30.0, 2.4)
    """

    name: str = "custom"
    leptons: Subdetector
    taus: Subdetector
    photons: Subdetector
    jets: Subdetector
    soft_term: float = pydantic.Field(default=0.0, ge=0, le=1e3)
    massless_fit: bool = False

    @classmethod
    def load(cls, source: str | os.PathLike[str] | Detector) -> Detector:
        """The detector ``paper`` or ``delphes-cms``, or that of a TOML file.

        A file that sets ``base = "paper"`` needs only the keys that differ from that detector's.
        """
        if isinstance(source, Detector):
            return source
        path = _BUILT_IN.get(str(source).strip().lower(), Path(source))
        if not os.path.exists(path):  # noqa: PTH110, which would raise on an overlong name
            raise ConfigError(
                f"{source}: no such detector or file. {suggest(str(source), _BUILT_IN)}"
            )
        tables = {"name": path.stem} | read_toml(path)
        if (base := tables.pop("base", None)) is not None:
            if str(base).lower() not in _BUILT_IN:
                raise ConfigError(f"{path}: unknown base {base!r}. {suggest(str(base), _BUILT_IN)}")
            tables = merged(cls.load(base).model_dump(), tables)
        return validate(cls, tables, str(path))

    @classmethod
    def default(cls, level: int) -> Detector:
        """``paper`` for parton-level events, and ``delphes-cms`` for the rest."""
        return cls.load("paper" if level == Level.PARTON else "delphes-cms")

    @property
    def response(self) -> Response:
        """How it turns true particles into measured objects."""
        return Gaussian({name: self[name] for name in COLLECTIONS}, self.soft_term)

    def __getitem__(self, collection: str) -> Subdetector:
        if collection not in COLLECTIONS:
            raise ConfigError(f"no collection {collection!r}. {suggest(collection, COLLECTIONS)}")
        subdetector: Subdetector = getattr(self, collection)
        return subdetector

    def with_cuts(self, cuts: Mapping[str, Mapping[str, Any]]) -> Detector:
        """A copy with another acceptance, such as ``{"jets": {"pt_min": 20}}``."""
        return validate(type(self), merged(self.model_dump(), cuts), "detector")

    def without_cuts(self) -> Detector:
        """A copy that accepts every object."""
        return self.with_cuts({name: {"pt_min": 0, "eta_max": math.inf} for name in COLLECTIONS})

    def accepts(self, events: ak.Array, collection: str) -> ak.Array:
        """Whether each object of a collection is within the acceptance: a jagged mask."""
        cuts, objects = self[collection], events[collection]
        pt = np.hypot(flat(objects["px"]), flat(objects["py"]))
        with np.errstate(all="ignore"):
            eta = np.arcsinh(flat(objects["pz"]) / pt)
        return ak.unflatten((pt > cuts.pt_min) & (abs(eta) < cuts.eta_max), ak.num(objects))

    def smear(self, events: ak.Array, seed: int = 0) -> ak.Array:
        """The events as this detector would measure them. No object is dropped.

        The missing pT takes up every object's shift, and the soft term. An event's random numbers
        follow from `seed`, its content and its position in its file, and not from the chunk.
        """
        return self.response.smear(events, seed)

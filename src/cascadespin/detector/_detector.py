"""A detector: its acceptance, its resolutions, and the response that turns truth into objects."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
import pydantic

from cascadespin._files import read_text
from cascadespin._tables import Table, merged, read_toml, validate
from cascadespin.detector import _file
from cascadespin.detector._file import BUILT_IN
from cascadespin.detector._gaussian import Gaussian, ParticleFlow, Resolution, Subdetector
from cascadespin.detector._learnt import EVENTS
from cascadespin.detector._particles import KINDS_IN, activity
from cascadespin.detector._record import KINDS
from cascadespin.detector._response import Response
from cascadespin.errors import CascadeSpinWarning, ConfigError, suggest
from cascadespin.events import COLLECTIONS, Floats, Level, flat, stacked

_DEFAULT_JET_PT = 20.0  # GeV


class Uncertainties(Table):
    """How well a detector model is known, each as a relative standard deviation.

    They are of the jets' mean response, the hard system's mean pT and the missing pT's error.
    """

    jet_response: float = pydantic.Field(default=0.0, ge=0, le=0.5)
    recoil: float = pydantic.Field(default=0.0, ge=0, le=0.5)
    missing_pt: float = pydantic.Field(default=0.0, ge=0, le=0.5)


def is_card(name: object) -> bool:
    """Whether this names a Delphes card. MadGraph's end with ``.dat``, as any other file may."""
    text = os.fspath(name) if isinstance(name, str | os.PathLike) else ""
    if text.lower().endswith(".dat"):
        with suppress(ConfigError):
            return "ExecutionPath" in read_text(text)
    return text.lower().endswith(".tcl")


class Detector(Table):
    """Acceptance, response and resolutions. Get one from `Detector.load`.

    Attributes
    ----------
    leptons, taus, photons, jets : Subdetector
        One description for each collection of the events.
    tracks : tuple of Resolution
        That of a tau's charged hadrons, by default the leptons'. A tau of known decay is measured
        as those plus its photons. The resolution of `taus` serves for the others.
    tau_decays : bool
        Whether measured taus have their decay mode and charged part.
    soft_term, soft_stochastic : float
        The error on each component of the missing pT beyond that of the event's objects is
        ``sqrt(soft_term^2 + soft_stochastic^2 HT)``, with all in GeV.
    massless_fit : bool
        Whether the fit takes visible particles as massless, keeping their three-momenta.
    learnt : str
        The name or file of a response that `calibrate` learnt, or "" for a Gaussian one. With it,
        the resolutions above are its Gaussian approximation, and serve only the reconstruction.
    kind : str
        The kind of response. By default it is "learnt" if `learnt` is given, or else "gaussian".
    uncertainties : Uncertainties
        Its own errors, which generated samples and the mass fit allow for.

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
    tracks: tuple[Resolution, ...] = ()
    tau_decays: bool = True
    soft_term: float = pydantic.Field(default=0.0, ge=0, le=1e3)
    soft_stochastic: float = pydantic.Field(default=0.0, ge=0, le=1e3)
    massless_fit: bool = False
    learnt: str = ""
    kind: str = ""
    uncertainties: Uncertainties = Uncertainties()

    @pydantic.field_validator("kind")
    @classmethod
    def _known_kind(cls, kind: str) -> str:
        if kind and kind not in RESPONSES:
            raise ValueError(f"no such kind of response. {suggest(kind, RESPONSES)}")
        return kind

    @classmethod
    def load(cls, source: str | os.PathLike[str] | Detector) -> Detector:
        """A built-in detector, or that of a file.

        The names are ``paper``, ``delphes-cms``, ``delphes-cms-learnt``, ``delphes-atlas-learnt``
        and ``lepton-collider``. The file is one that `calibrate` wrote, or TOML. One that sets
        ``base = "paper"`` needs only the keys that differ from that detector's.
        """
        if isinstance(source, Detector):
            return source
        path = BUILT_IN.get(str(source).strip().lower(), Path(source))
        if not os.path.exists(path):  # noqa: PTH110, which would raise on an overlong name
            raise ConfigError(
                f"{source}: no such detector or file. {suggest(str(source), BUILT_IN)}"
            )
        if is_card(path):
            raise ConfigError(
                f"{source}: is a Delphes card, which needs a tree. Give it as the detector of a "
                "config, or load the detector.npz of a run with it."
            )
        if _file.is_archive(path):
            is_shipped = path in BUILT_IN.values()
            learnt = path.stem if is_shipped else str(path.absolute())
            response, tables = _file.read(path.absolute())
            for name in () if is_shipped else (EVENTS, *KINDS):
                response.libraries[name]  # so that a damaged file is refused at once
            if response.taus_are_jets:  # as only Delphes's are, whose stock cards have these tracks
                tables = {"tracks": read_toml(BUILT_IN["delphes-cms"])["tracks"]} | tables
            return validate(cls, tables | {"name": path.stem, "learnt": learnt}, str(path))
        tables = {"name": path.stem} | read_toml(path)
        if (base := tables.pop("base", None)) is not None:
            beside = path.parent / str(base)
            if str(base).lower() not in BUILT_IN and not _file.is_archive(beside):
                raise ConfigError(f"{path}: unknown base {base!r}. {suggest(str(base), BUILT_IN)}")
            tables = merged(cls.load(BUILT_IN.get(str(base).lower(), beside)).model_dump(), tables)
        return validate(cls, tables, str(path))

    @classmethod
    def default(cls, level: int, *, lepton_collider: bool = False) -> Detector:
        """The detector for events of a `Level`. It accepts jets above 20 GeV.

        It is ``paper`` at parton level, ``delphes-cms`` at hadron level, and ``delphes-cms-learnt``
        at detector level. The first two, if loaded by name, cut jets at 100 GeV as the paper does.
        For a `lepton_collider`, whose trees have a total momentum, it is ``lepton-collider``.
        """
        if lepton_collider:
            return cls.load("lepton-collider")
        detector = cls.load(_file.SHIPPED) if level == Level.DETECTOR else cls.released(level)
        return detector.with_cuts({"jets": {"pt_min": _DEFAULT_JET_PT}})

    @classmethod
    def released(cls, level: int) -> Detector:
        """``paper`` for parton-level events, and ``delphes-cms`` for the rest."""
        return cls.load("paper" if level == Level.PARTON else "delphes-cms")

    @property
    def file(self) -> Path | None:
        """The user's own file that holds its learnt response, if there is one."""
        return None if self.learnt in {"", *BUILT_IN} else Path(self.learnt)

    @property
    def response(self) -> Response:
        """How it turns true particles into measured objects."""
        return RESPONSES[self.kind or ("learnt" if self.learnt else "gaussian")](self)

    @property
    def _particle_flow(self) -> ParticleFlow | None:
        tracks = Subdetector(resolution=self.tracks or self.leptons.resolution)
        return ParticleFlow(tracks, self.photons) if self.tau_decays else None

    @cached_property
    def _contents(self) -> _file.Contents:
        return _file.read(self.file or BUILT_IN.get(self.learnt, _file.SHIPPED))

    def soft_variance(self, events: ak.Array) -> Floats:
        """Each event's variance of a component of the missing pT beyond the objects', in GeV^2.

        HT is the scalar sum of the pT of all an event's objects.
        """
        total = activity(events) if self.soft_stochastic else np.zeros(len(events))
        return self.soft_term**2 + self.soft_stochastic**2 * total

    def smeared_level(self, level: int) -> Level:
        """The `Level` of what `smear` makes of events of this one."""
        return Level.DETECTOR if self.response.showers and level == Level.PARTON else Level(level)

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
        px, py, pz, _ = stacked(objects)
        with np.errstate(all="ignore"):
            pt = np.sqrt(px * px + py * py)
            accepted = (pt > cuts.pt_min) & (abs(pz) < np.sinh(cuts.eta_max) * pt)
        offsets = ak.index.Index64(np.append(0, np.cumsum(flat(ak.num(objects)))))
        return ak.Array(ak.contents.ListOffsetArray(offsets, ak.contents.NumpyArray(accepted)))

    def smear(self, events: ak.Array, seed: int = 0) -> ak.Array:
        """The events as this detector would measure them.

        A Gaussian detector moves every object, and the missing pT with them. A learnt one turns
        parton-level events into detector-level ones: it adds radiation and loses objects, and
        needs the decay record (``truth=True``). An event's random numbers follow from `seed`, its
        content and its position in its file, and not from the chunk.

        Warns
        -----
        CascadeSpinWarning
            If over 5% of the events lie outside the range that the detector learnt.
        """
        response = self.response
        if message := response.warning(response.outside(events)):
            warnings.warn(message, CascadeSpinWarning, stacklevel=2)
        return response.smear(events, seed)


def _gaussian(detector: Detector) -> Response:
    errors = {name: size for name, size in detector.uncertainties if size}
    subdetectors = {name: detector[name] for name in COLLECTIONS}
    return Gaussian(subdetectors, detector.soft_variance, detector._particle_flow, errors)


def _learnt(detector: Detector) -> Response:
    (learnt, tables), plain = detector._contents, _gaussian(detector)
    # A resolution that the user has set takes the place of the learnt transfer functions.
    transfers = dict(learnt.transfers)
    for name, kinds in KINDS_IN.items():
        fitted, given = Subdetector(**tables[name]), detector[name]
        if (fitted.resolution, fitted.response) != (given.resolution, given.response):
            transfers = {k: v for k, v in transfers.items() if KINDS.index(k) not in kinds}
    return replace(
        learnt,
        transfers=transfers,
        particle_flow=detector._particle_flow,
        gaussian=plain,
        uncertainties=plain.uncertainties,
    )


#: Each kind of response, made from a detector's fields.
RESPONSES: dict[str, Callable[[Detector], Response]] = {"gaussian": _gaussian, "learnt": _learnt}

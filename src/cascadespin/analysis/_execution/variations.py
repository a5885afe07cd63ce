"""The systematic variations that change what the detector saw."""

from __future__ import annotations

from collections.abc import Iterator

import awkward as ak
import numpy as np

from cascadespin._random import event_keys, mix, normal
from cascadespin.analysis._config.config import Config
from cascadespin.detector import Detector
from cascadespin.detector._response import Varied, with_jet_factors
from cascadespin.events import flat, owners

_RESOLUTION_SALT = 1001  # apart from the numbers that a detector draws from the same keys


def variations(
    config: Config, sample: str, source: ak.Array, events: ak.Array, detector: Detector
) -> Iterator[tuple[str, Varied]]:
    """Each ``"NAME/SIDE"`` of a sample's `events`, which the detector has made of `source`."""
    for name, variation in config.variations_of(sample).items():
        if error := variation.jet_scale:
            yield f"{name}/up", Varied(with_jet_factors(events, 1 + error))
            yield f"{name}/down", Varied(with_jet_factors(events, 1 - error))
        if width := variation.jet_resolution:
            keys = mix(event_keys(events, config.run.seed), _RESOLUTION_SALT)
            keys = mix(keys[owners(ak.num(events["jets"]))], flat(ak.local_index(events["jets"])))
            yield f"{name}/up", Varied(with_jet_factors(events, np.exp(width * normal(keys))))
    # These are small and linear, so one side is enough. It is mirrored.
    errors = detector.response.uncertainties if config.varies_detector(sample) else {}
    for name, error in errors.items():
        sigmas = config._jet_response_error(sample, error) / error if name == "jet_response" else 1
        varied = detector.response.vary(name, sigmas, source, events, config.run.seed)
        yield f"detector_{name}/up", varied

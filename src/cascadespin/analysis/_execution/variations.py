"""Changes of the jet energy scale and resolution, which the missing pT takes up."""

from __future__ import annotations

from collections.abc import Iterator

import awkward as ak
import numpy as np

from cascadespin._random import event_keys, mix, normal
from cascadespin.analysis._config.config import Config
from cascadespin.detector._response import with_jet_factors
from cascadespin.events import flat, owners

_RESOLUTION_SALT = 1001  # apart from the numbers that a detector draws from the same keys


def jet_variations(config: Config, sample: str, events: ak.Array) -> Iterator[tuple[str, ak.Array]]:
    """The measured events under each side of each jet variation of their sample."""
    for name, variation in config.variations_of(sample).items():
        if error := variation.jet_scale:
            yield f"{name}/up", with_jet_factors(events, 1 + error)
            yield f"{name}/down", with_jet_factors(events, 1 - error)
        if width := variation.jet_resolution:
            keys = mix(event_keys(events, config.run.seed), _RESOLUTION_SALT)
            keys = mix(keys[owners(ak.num(events["jets"]))], flat(ak.local_index(events["jets"])))
            yield f"{name}/up", with_jet_factors(events, np.exp(width * normal(keys)))

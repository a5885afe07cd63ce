"""Statistics: arrays and histograms in, immutable results out."""

from cascadespin.inference.asymmetries import events_needed_by_asymmetries, pair_quantities
from cascadespin.inference.distribution import Distribution
from cascadespin.inference.moments import Measurement, Moments
from cascadespin.inference.sample import EventSample

__all__ = [
    "Distribution",
    "EventSample",
    "Measurement",
    "Moments",
    "events_needed_by_asymmetries",
    "pair_quantities",
]

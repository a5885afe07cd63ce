"""The decay record in the terms of a topology, to draw true distributions and judge solutions."""

from cascadespin.truth._diagnosis import why_unmatched
from cascadespin.truth._judging import is_right
from cascadespin.truth._matching import match_truth

__all__ = ["is_right", "match_truth", "why_unmatched"]

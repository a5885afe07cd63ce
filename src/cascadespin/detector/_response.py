"""What every detector response provides: draws of what is measured, and densities of the truth."""

from __future__ import annotations

from abc import ABC, abstractmethod

import awkward as ak


class Response(ABC):
    """How true particles become measured objects."""

    @abstractmethod
    def smear(self, events: ak.Array, seed: int) -> ak.Array:
        """One draw of what is measured, with random numbers that do not depend on the chunk."""

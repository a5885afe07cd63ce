"""The ``[spin_density]`` table, and the keys that it shares with ``[unfolding]``."""

from __future__ import annotations

from typing import ClassVar

import pydantic

from cascadespin._tables import Table
from cascadespin.inference._spin_density.basis import FORWARD_COSINE, State


class Correction(Table):
    """How a simulation corrects a measurement to all events before cuts.

    Attributes
    ----------
    simulation : str, optional
        The sample that corrects the others.
    scale_factors : bool
        Set this if the nominal weight includes scale factors. They then weigh the reconstructed
        events, and the true ones keep the generator's weight.
    truth_variations : tuple of str
        The weight variations that change what is produced, such as the scales. Any other one is
        taken to change the efficiency.
    """

    key: ClassVar[str]

    simulation: str | None = None
    scale_factors: bool = False
    truth_variations: tuple[str, ...] = ()


class SpinDensityTable(Correction, State):
    """The ``[spin_density]`` table.

    Attributes
    ----------
    mass_edges : tuple of float
        The pair masses between the bins, in GeV.
    forward_cosine : float
        The correction treats pairs above and below this cosine of the production angle apart.
    """

    key: ClassVar[str] = "spin_density"

    mass_edges: tuple[float, ...] = ()
    forward_cosine: float = pydantic.Field(default=FORWARD_COSINE, gt=0, lt=1)

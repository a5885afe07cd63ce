"""The ``[spin_density]`` table."""

from __future__ import annotations

from typing import ClassVar

import pydantic

from cascadespin._tables import Table
from cascadespin.inference._spin_density.sums import FORWARD_COSINE


class SpinDensityTable(Table):
    """The ``[spin_density]`` table.

    Attributes
    ----------
    mass_edges : tuple of float
        The pair masses between the bins, in GeV.
    simulation : str, optional
        The sample that corrects the others.
    forward_cosine : float
        The correction treats pairs above and below this cosine of the production angle apart.
    scale_factors : bool
        Whether all of the nominal weight but the file's generator weight corrects the efficiency.
        It then weighs only what is reconstructed. By default it weighs the truth as well.
    truth_variations : tuple of str
        The weight variations that change what is produced, such as the scales. Any other one is
        taken to change the efficiency.
    """

    key: ClassVar[str] = "spin_density"

    mass_edges: tuple[float, ...] = ()
    simulation: str | None = None
    forward_cosine: float = pydantic.Field(default=FORWARD_COSINE, gt=0, lt=1)
    scale_factors: bool = False
    truth_variations: tuple[str, ...] = ()

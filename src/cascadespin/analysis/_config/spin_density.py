"""The ``[spin_density]`` table."""

from __future__ import annotations

from cascadespin._tables import Table


class SpinDensityTable(Table):
    """The ``[spin_density]`` table: the pair masses between its bins, and the correcting sample."""

    mass_edges: tuple[float, ...] = ()
    simulation: str | None = None

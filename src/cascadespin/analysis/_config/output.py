"""The ``[output]`` table: what the file of ``cascadespin reconstruct`` holds."""

from __future__ import annotations

from typing import Literal

import pydantic

from cascadespin._tables import Table


class Output(Table):
    """Which columns are written. Those that identify an event, and ``input.keep``, always are.

    Attributes
    ----------
    rows : {"solutions", "means"}
        With ``"means"``, an event has only its ``mean_`` and ``std_`` columns, and no lists.
    columns : tuple of str
        Names, or patterns with ``*``, of the ``sol_``, ``mean_`` and ``std_`` columns to write.
    """

    rows: Literal["solutions", "means"] = "solutions"
    columns: tuple[str, ...] | None = pydantic.Field(default=None, min_length=1)

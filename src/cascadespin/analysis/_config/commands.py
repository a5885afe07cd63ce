"""The tables that belong to one command: ``[run]``, ``[output]`` and ``[mass_fit]``."""

from __future__ import annotations

from typing import Literal

import pydantic

from cascadespin._tables import Table
from cascadespin.inference._mass_fit.inputs import MAX_EVENTS, MIN_EVENTS


class Running(Table):
    """The ``[run]`` table: the options of the command line that are kept with a result."""

    seed: int = pydantic.Field(default=0, ge=0, lt=2**63)
    smear: bool = False
    cuts: bool = True
    truth: bool = True
    max_events: int | None = pydantic.Field(default=None, ge=0, lt=2**63)
    chunk_size: int = pydantic.Field(default=10_000, ge=1, le=10_000_000)
    skip_bad_files: bool = False
    level: Literal["parton", "detector"] | None = None
    default_detectors: Literal["learnt", "gaussian"] = "learnt"
    means: tuple[str, ...] | None = None
    energy: float | None = pydantic.Field(default=None, gt=0, le=1e7)  # of the collisions, in GeV


class Output(Table):
    """The ``[output]`` table: the columns that ``cascadespin reconstruct`` writes.

    Those that identify an event, and ``input.keep``, always are.

    Attributes
    ----------
    rows : {"solutions", "means"}
        With ``"means"``, an event has only its ``mean_`` and ``std_`` columns, and no lists.
    columns : tuple of str
        Names, or patterns with ``*``, of the ``sol_``, ``mean_`` and ``std_`` columns to write.
    """

    rows: Literal["solutions", "means"] = "solutions"
    columns: tuple[str, ...] | None = pydantic.Field(default=None, min_length=1)


class MassFitTable(Table):
    """The ``[mass_fit]`` table: the mass entries to hold, and the most accepted events to fit."""

    fixed: tuple[str, ...] = ()
    max_events: int = pydantic.Field(default=MAX_EVENTS, ge=MIN_EVENTS, le=100_000)

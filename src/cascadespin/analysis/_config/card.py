"""The keys of ``[detector]`` that go with a Delphes card."""

from __future__ import annotations

import pydantic

from cascadespin._tables import Table


class CardTable(Table):
    """The card `base`, the `events` to learn its detector from, and settings for `pythia`."""

    base: str
    events: int = pydantic.Field(default=40_000, ge=1000, le=10**6)
    pythia: tuple[str, ...] = ()

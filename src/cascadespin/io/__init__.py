"""Readers for every supported format, which all give the layout of `cascadespin.events`."""

from cascadespin.io.memory import as_events
from cascadespin.io.options import InputOptions
from cascadespin.io.paths import expand
from cascadespin.io.reading import open_source, read

__all__ = ["InputOptions", "as_events", "expand", "open_source", "read"]

"""Readers for every supported format, which all give the layout of `cascadespin.events`."""

from cascadespin.io._formats.memory import as_events
from cascadespin.io._listing import expand
from cascadespin.io._options import InputOptions
from cascadespin.io._reading import open_source, read

__all__ = ["InputOptions", "as_events", "expand", "open_source", "read"]

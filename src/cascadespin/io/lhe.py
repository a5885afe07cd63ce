"""Les Houches event files, with their particle records as the generator wrote them."""

from cascadespin.io._formats.lhe import LheFile

__all__ = ["LheFile"]

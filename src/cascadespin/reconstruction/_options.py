"""The ``[reconstruction]`` table, checked against the table of methods."""

from __future__ import annotations

import pydantic

from cascadespin.errors import suggest
from cascadespin.reconstruction._methods import METHODS
from cascadespin.reconstruction._methods.base import Method
from cascadespin.reconstruction._settings import Settings
from cascadespin.topology import Topology


class Options(Settings):
    """The ``[reconstruction]`` table of a config; `reconstruct` describes each key."""

    @pydantic.field_validator("method")
    @classmethod
    def _known_method(cls, name: str | None) -> str | None:
        if name is not None and name not in METHODS:
            raise ValueError(f"no such method. {suggest(name, METHODS)}")
        return name

    def resolved(self, topology: Topology) -> Options:
        """A copy with the defaults for this tree filled in; refuses what cannot work."""
        name = self.method or topology.method or "solve"
        METHODS[name].check(topology)
        return self.model_copy(update={"method": name, **METHODS[name].defaults(self)})

    def method_for(self, topology: Topology) -> Method:
        """The chosen method, or the tree's default one, set up with these options."""
        options = self.resolved(topology)
        return METHODS[str(options.method)](topology, options)

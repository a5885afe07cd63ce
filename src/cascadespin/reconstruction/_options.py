"""The ``[reconstruction]`` table, checked against the table of methods."""

from __future__ import annotations

import pydantic

from cascadespin.errors import ConfigError, suggest
from cascadespin.reconstruction._methods import METHODS
from cascadespin.reconstruction._methods.base import Method
from cascadespin.reconstruction._sampling.free.plan import check_priors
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
        jets = [name for name, visible in topology.visible.items() if visible.collection == "jets"]
        if unknown := [name for name in self.b_quarks if name not in jets]:
            raise ConfigError(
                f"b_quarks: {unknown[0]!r} is no particle from jets. {suggest(unknown[0], jets)}"
            )
        flavours = {name: topology.visible[name].flavour for name in jets}
        if light := [name for name in self.b_quarks if flavours[name] == "light"]:
            raise ConfigError(
                f"b_quarks: [visible] says that {light[0]} is light. Drop one of them."
            )
        b_quarks = tuple(name for name in jets if name in self.b_quarks or flavours[name] == "b")
        name = self.method or topology.method or "sample"
        METHODS[name].check(topology)
        check_priors(topology, self.priors)
        defaults = METHODS[name].defaults(self)
        if not (topology.invisible or self.weights or name == "fit"):
            defaults["weights"] = "posterior"  # so that an event counts once
        return self.model_copy(update={"method": name, "b_quarks": b_quarks, **defaults})

    def method_for(self, topology: Topology) -> Method:
        """The chosen method, or the tree's default one, set up with these options."""
        options = self.resolved(topology)
        return METHODS[str(options.method)](topology, options)

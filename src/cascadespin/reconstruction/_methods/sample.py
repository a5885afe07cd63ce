"""The method ``sample``: roots of many draws within the resolutions and widths."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from cascadespin.reconstruction._methods.base import Batch, Found, Method
from cascadespin.reconstruction._sampling import free as _free
from cascadespin.reconstruction._sampling.resampling import resampled
from cascadespin.reconstruction._sampling.stream import weighted_draws
from cascadespin.reconstruction._settings import Settings
from cascadespin.reconstruction._solutions import Solutions
from cascadespin.topology import Topology


class Sample(Method):
    """Importance sampling of the posterior over the true momenta.

    Each draw moves the measurements within their resolutions and the masses within their errors
    and widths, and is solved exactly. A root gets the weight ``odds * prior / |det J|`` of `Solve`.
    Systematic resampling then keeps at most ``max_solutions`` an event, without biasing any mean.
    An under-constrained tree has no isolated roots, and `_free` draws its free directions too.
    """

    summary = "weighted roots of measurements drawn within their resolutions"
    resamples = True

    @classmethod
    def check(cls, topology: Topology) -> None:
        """It takes an exactly solvable tree, or an under-constrained one."""
        if topology.count.missing:
            _free.plan_for(topology)
        else:
            super().check(topology)

    @classmethod
    def defaults(cls, options: Settings) -> dict[str, Any]:
        """All solutions, with their posterior weights."""
        return {"weights": options.weights or "posterior", "keep": options.keep or "all"}

    def solutions(self, batch: Batch) -> Found:
        """At most ``max_solutions`` solutions an event."""
        final = np.zeros((0, 4 * (len(self.topology.invisible) + len(self.topology.visible))))
        parts = [Solutions(np.zeros(0, np.int64), np.zeros(0), np.zeros(0), final)]
        stratified = batch.tails is not None or self.topology.count.missing > 0
        for draws in self._draws(batch):
            batch.observe(draws)
            event, most = batch.tables.event[draws.row], self.options.max_solutions
            parts.append(resampled(draws, event, batch.keys, most, stratified=stratified))
        return Found(Solutions.joined(parts))

    def facts(self) -> dict[str, str]:
        """For an under-constrained tree, also its free directions and their priors."""
        if not self.topology.count.missing:
            return super().facts()
        method = {"Method": "sample: weighted draws of the momenta that the event allows"}
        return method | _free.facts(self.topology, self.options.priors)

    def _draws(self, batch: Batch) -> Iterator[Solutions]:
        given = self.topology, batch.with_tails, batch.odds, batch.keys
        if self.topology.count.missing:
            return _free.draws(*given, self.options, batch.seed, batch.tails is not None)
        return weighted_draws(*given, self.options.draws, batch.seed, batch.tails is not None)

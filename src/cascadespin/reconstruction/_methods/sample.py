"""The method ``sample``: roots of many draws within the resolutions and widths."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from cascadespin.errors import ConfigError
from cascadespin.events import Floats
from cascadespin.reconstruction._kernels import WIDTH, compile_kernel
from cascadespin.reconstruction._methods.base import Batch, Found, Method
from cascadespin.reconstruction._sampling import exact
from cascadespin.reconstruction._sampling.fluctuations import variates
from cascadespin.reconstruction._sampling.free import plan, point, prior
from cascadespin.reconstruction._sampling.resampling import resampled
from cascadespin.reconstruction._sampling.stream import Effort, weighted_draws
from cascadespin.reconstruction._settings import Settings
from cascadespin.reconstruction._solutions import Solutions
from cascadespin.reconstruction._weights.roots import root_count
from cascadespin.topology import Topology


class Sample(Method):
    """Importance sampling of the posterior over the true momenta.

    Each draw moves the measurements within their resolutions and the masses within their errors
    and widths, and is solved exactly. A root gets the weight ``odds * prior / |det J|`` of `Solve`.
    Priority sampling then keeps at most ``max_solutions`` an event. An under-constrained tree has
    no isolated roots, and its free directions are drawn too.
    """

    summary = "weighted roots of measurements drawn within their resolutions"
    resamples = True

    @classmethod
    def check(cls, topology: Topology) -> None:
        """It takes an exactly solvable tree, or an under-constrained one."""
        if not topology.invisible:
            raise ConfigError(
                "the method 'sample' draws invisible momenta, and the tree has none. Use 'solve', "
                "or 'fit' to impose its masses."
            )
        if topology.count.missing:
            plan.plan_for(topology)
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
        most = 1 if self.options.keep == "best" else self.options.max_solutions
        for draws, chances in self._draws(batch):
            batch.observe(draws)
            parts.append(resampled(draws, batch.tables.event[draws.row], chances, most))
        return Found(Solutions.joined(parts))

    def facts(self) -> dict[str, str]:
        """For an under-constrained tree, also its free directions and their priors."""
        if not self.topology.count.missing:
            return super().facts()
        method = {"Method": "sample: weighted draws of the momenta that the event allows"}
        return method | prior.facts(self.topology, self.options.priors)

    def _draws(self, batch: Batch) -> Iterator[tuple[Solutions, Floats]]:
        topology, draws, tails = self.topology, self.options.draws, batch.tails is not None
        if topology.count.missing:
            kernel = compile_kernel(point.draw, topology, self.options.priors, tails, lanes=WIDTH)
            roots, effort = 1, Effort(0.5 * draws, min(32.0 * draws, 2e5), 1.0 * draws)
        else:
            kernel = compile_kernel(exact.draw, topology, tails, lanes=WIDTH)
            roots = root_count(topology)
            # With tails the weights vary more, and further draws gain little.
            effort = Effort(*(draws * x for x in ((0.25, 1.0, 0.5) if tails else (0.5, 3.0, 4.0))))
        given = (
            batch.with_tails,
            batch.odds,
            exact.hopes(topology, batch.tables),
            effort,
            batch.seed,
        )
        return weighted_draws(kernel, *given, roots, variates(topology))

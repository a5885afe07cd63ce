"""The ``[couplings]`` table, and the hypotheses that it stands for."""

from __future__ import annotations

from typing import ClassVar

import pydantic

from cascadespin._tables import Table
from cascadespin.errors import ConfigError, suggest
from cascadespin.inference._couplings.grid import Axis, Grid
from cascadespin.model import Hypothesis
from cascadespin.model._declaration.species import species_of
from cascadespin.model._process.process import walk

#: A lighter fermion, as a share of its parent's mass, has no interference of its two hands.
_MASSLESS = 0.005
#: The most angles whose moments are fitted beside the optimal observables.
MOST_ANGLES = 10
#: The most sums whose covariance is kept. They take 130 MB.
_MOST_SUMS = 4000
_NOT_WEIGHTS = ("masses.", "widths.", "energy", "pdf")


class CouplingsTable(Table):
    """The ``[couplings]`` table.

    Attributes
    ----------
    hypothesis : str
        An entry of ``[hypotheses]``, or a built-in process. What is not measured stays as it is.
    measure : tuple of str
        ``chirality.X``, ``cp_phase.X``, ``correlation`` or ``settings.NAME``.
    simulation : str, optional
        The sample that is reweighted. Without one, it is a generated sample of the hypothesis with
        isotropic decays and at least `simulation_events`, which is added if the run has none.
    ranges : mapping
        The two ends of the range of a setting.
    expected_events : float, optional
        Without data, the solved events for which the error is given. The default is the prediction
        of the signal samples, or else 1,000.
    """

    key: ClassVar[str] = "couplings"

    hypothesis: str
    measure: tuple[str, ...] = pydantic.Field(min_length=1)
    simulation: str | None = None
    simulation_events: int = pydantic.Field(default=30_000, ge=1, le=10**12)
    ranges: dict[str, tuple[pydantic.FiniteFloat, pydantic.FiniteFloat]] = pydantic.Field(
        default_factory=dict
    )
    expected_events: pydantic.FiniteFloat | None = pydantic.Field(default=None, gt=0)

    def grid(self, hypothesis: Hypothesis) -> Grid:
        """The measured couplings of the table's hypothesis."""
        settings = [name.removeprefix("settings.") for name in self.measure if "settings." in name]
        for name in self.ranges.keys() - settings:
            raise ConfigError(
                f"couplings.ranges: {name!r} is not a measured setting. {suggest(name, settings)}"
            )
        grid = Grid([self._axis(hypothesis, name) for name in dict.fromkeys(self.measure)])
        if len(grid.nodes) * (1 + len(grid.terms) + 2 * MOST_ANGLES) > _MOST_SUMS:
            raise ConfigError(
                f"couplings.measure: these couplings need {len(grid.nodes)} weights for each "
                "event, which are too many. Measure fewer at a time."
            )
        return grid

    def _axis(self, hypothesis: Hypothesis, name: str) -> Axis:
        group, _, rest = name.partition(".")
        if group == "settings" and rest.startswith((*_NOT_WEIGHTS, "chirality", "cp_", "corr")):
            raise ConfigError(
                f"couplings.measure: {name} is no coupling of the production. Write chirality.X, "
                "cp_phase.X or correlation as they are, and measure masses with fit-masses."
            )
        value, low, _ = hypothesis.parameter(name)
        if group == "chirality":
            return Axis.chirality(name, value, massive=_has_massive_fermions(hypothesis, rest))
        if rest.endswith("_chirality"):  # that of the partons, which have no mass
            return Axis.chirality(name, value, massive=False)
        if group == "cp_phase":
            return Axis.phase(name, value)
        if group == "correlation":
            return Axis.strength(name, value)
        # A setting that cannot be negative is a scale. Any other is a coupling of order one.
        default = (value / 1.5, value * 1.5) if low == 0 else (value - 1, value + 1)
        low, high = self.ranges.get(rest, default)
        if not low <= value <= high or low == high:
            raise ConfigError(
                f"couplings.ranges.{rest}: give two ends, one on each side of {value:g}."
            )
        return Axis.setting(name, value, low, high)


def _has_massive_fermions(hypothesis: Hypothesis, parent: str) -> bool:
    model, species = hypothesis.dynamics, species_of(hypothesis.topology)
    return any(
        model.least_mass(node.decay.first) > _MASSLESS * model.least_mass(node.kind)
        for node in walk(model.roots)
        if node.decay and parent in {node.name, species.get(node.name)}
    )

"""The ``[plots]`` table: which figures are drawn, and how they look."""

from __future__ import annotations

import fnmatch
from collections.abc import Collection
from typing import Any, Literal

import pydantic

from cascadespin._tables import merged, validate
from cascadespin.errors import ConfigError, suggest
from cascadespin.plotting._options import Style


class FigureTable(Style):
    """The settings of a figure: its `Style`, and what changes the numbers that it shows."""

    samples: tuple[str, ...] | None = pydantic.Field(default=None, min_length=1)
    rebin: pydantic.PositiveInt | tuple[pydantic.FiniteFloat, ...] = 1
    flow: Literal["state", "sum"] = "state"


class Plots(FigureTable):
    """The settings of all figures, and in ``figures`` those of some, by name or pattern.

    Every observable is histogrammed and every figure is stored, whether it is drawn or not.
    """

    observables: tuple[str, ...] | None = None
    draw: tuple[str, ...] | None = None
    formats: tuple[Literal["pdf", "png", "svg"], ...] = pydantic.Field(
        default=("pdf", "png"), min_length=1
    )
    figures: dict[str, FigureTable] = pydantic.Field(default_factory=dict)

    @pydantic.field_validator("draw", "formats", mode="before")
    @classmethod
    def _one_is_a_list(cls, value: Any) -> Any:
        return (value,) if isinstance(value, str) else value

    def of(self, figure: str) -> FigureTable:
        """The settings of one figure. A later entry of ``figures`` wins over an earlier one."""
        table = self.model_dump(include=set(FigureTable.model_fields), exclude_unset=True)
        for pattern, changes in self.figures.items():
            if matches(figure, pattern):
                table = merged(table, changes.model_dump(exclude_unset=True))
        return validate(FigureTable, table, f"the figure {figure}")

    def under(self, changes: Plots) -> Plots:
        """These settings with `changes` laid over them, which win over ``figures`` too."""
        mine, theirs = (table.model_dump(exclude_unset=True) for table in (self, changes))
        for_all = changes.model_dump(include=set(FigureTable.model_fields), exclude_unset=True)
        figures = {key: merged(table, for_all) for key, table in mine.get("figures", {}).items()}
        for pattern, table in theirs.pop("figures", {}).items():
            figures[pattern] = merged(figures.pop(pattern, {}), table)
        return validate(Plots, merged(mine, theirs) | {"figures": figures}, "plots")

    def check(self, observables: Collection[str]) -> None:
        """Refuse the name of an observable that the tree does not have."""
        for name in self.observables or ():
            if name not in observables and name.removeprefix("mean_") not in observables:
                raise ConfigError(f"no observable {name!r} to plot. {suggest(name, observables)}")


def matches(name: str, pattern: str) -> bool:
    """Whether `pattern` is this name, or a pattern with ``*`` or ``?`` that fits it."""
    return name == pattern or fnmatch.fnmatchcase(name, pattern)

"""What can be set about a figure's look: the keywords of `style`, and keys of ``[plots]``."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

import pydantic

from cascadespin._tables import Table
from cascadespin.errors import suggest

EXPERIMENTS = ("CMS", "ATLAS", "ALICE", "LHCb", "DUNE")
STYLES = ("default", *EXPERIMENTS, "ROOT")
COLOURS = ("#1845fb", "#c91f16", "#f89c20", "#1a9e77", "#964a8b", "#656364", "#578dff")

Text = Annotated[str, pydantic.Field(max_length=200)]
Range = tuple[pydantic.FiniteFloat, pydantic.FiniteFloat]


class Style(Table):
    """The look of a figure. What is None is left to the figure; see `style` for the meanings."""

    style: str = "default"
    width: float = pydantic.Field(default=3.4, ge=2, le=30)  # inches: a column of a journal
    height: float | None = pydantic.Field(default=None, ge=1.5, le=30)
    font_size: float = pydantic.Field(default=9, ge=4, le=40)

    experiment: Text | None = None
    status: Text = ""
    simulation: bool | None = None
    luminosity: float | None = pydantic.Field(default=None, gt=0, le=1e9)  # 1/fb
    energy: float | None = pydantic.Field(default=None, gt=0, le=1e4)  # TeV
    year: int | Text | None = None

    title: Text | None = None
    xlabel: Text | None = None
    ylabel: Text | None = None
    xlim: Range | None = None
    ylim: Range | None = None
    ratio_ylim: Range = (0.5, 1.5)
    log_x: bool | None = None
    log_y: bool | None = None
    legend: Literal[
        "upper left", "upper center", "upper right",
        "center left", "center", "center right",
        "lower left", "lower center", "lower right", "best", "none",
    ] = "upper left"  # fmt: skip
    labels: dict[str, Text] = pydantic.Field(default_factory=dict)
    colours: dict[str, str] = pydantic.Field(default_factory=dict)

    @pydantic.field_validator("style")
    @classmethod
    def _known_style(cls, name: str) -> str:
        by_lower = {known.lower(): known for known in STYLES}
        if name.lower() not in by_lower:
            raise ValueError(f"no such style. {suggest(name, STYLES)}")
        return by_lower[name.lower()]

    @pydantic.field_validator("legend", mode="before")
    @classmethod
    def _legend_on_or_off(cls, place: Any) -> Any:
        return ("upper left" if place else "none") if isinstance(place, bool) else place

    @pydantic.field_validator("colours")
    @classmethod
    def _known_colours(cls, colours: dict[str, str]) -> dict[str, str]:
        for colour in colours.values():
            from matplotlib.colors import is_color_like

            if not is_color_like(colour):
                raise ValueError(f'{colour!r} is no colour. Write as in "red" or "#1845fb"')
        return colours

    @pydantic.model_validator(mode="after")
    def _drawable_ranges(self) -> Self:
        for key, log in (("xlim", self.log_x), ("ylim", self.log_y), ("ratio_ylim", False)):
            if (limits := getattr(self, key)) and limits[0] >= limits[1]:
                raise ValueError(f"{key} is empty. Give the lower end first")
            if limits and log and limits[0] <= 0:
                raise ValueError(f"{key} must start above 0 on a logarithmic axis")
        return self

    @property
    def experiment_name(self) -> str:
        """The name in the experiment's label: by default, that of an experiment's style."""
        implied = self.style if self.style in EXPERIMENTS else ""
        return implied if self.experiment is None else self.experiment

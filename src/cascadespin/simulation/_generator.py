"""Seeded streams of unweighted events."""

from __future__ import annotations

import copy
import zlib
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from cascadespin.errors import ConfigError, suggest
from cascadespin.io._particles.records import PARTICLE_FIELDS, make_records, to_events
from cascadespin.model._density.cross_section import cross_section_of, production_of
from cascadespin.model._hypothesis import Hypothesis
from cascadespin.model._particles import ALPHA
from cascadespin.model._process.dynamics import Dynamics, flattened
from cascadespin.model._process.process import Process
from cascadespin.model.processes import PROCESSES
from cascadespin.simulation._cascade import Cascade

BLOCK = 2500  # events that share one random stream; changing it changes every sample


class CrossSection(NamedTuple):
    """The production's cross-section in pb, without branching ratios, and its integration error."""

    value: float
    error: float


class Generator:
    """Spin-correlated events of one process, at leading order.

    Parameters
    ----------
    process : str, Hypothesis or Process
        A name in `PROCESSES`, spins on a tree of your own, or a process built by hand.
    settings : mapping, optional
        Changes to the defaults, nested or dotted: ``{"masses": {"Z": 186}, "energy": 13600}``.
        Masses, widths and the energy are in GeV.
    phase_space : bool
        Keep the production, but make every decay isotropic.

    Examples
    --------
    >>> generator = Generator("sbottom-pair", {"masses.Z": 700})
    >>> events = generator.events(100, seed=1)
    >>> len(events), len(events.leptons[0]), len(events.jets[0])
    (100, 4, 2)
    """

    def __init__(
        self,
        process: str | Process | Hypothesis,
        settings: Mapping[str, Any] | None = None,
        *,
        phase_space: bool = False,
    ) -> None:
        if isinstance(process, str):
            if process not in PROCESSES:
                raise ConfigError(
                    f"Unknown process {process!r}. {suggest(process, PROCESSES)} "
                    "For a config, add --hypothesis."
                )
            process = PROCESSES[process]
        if isinstance(process, Hypothesis):
            model = process.dynamics.changed(settings or {})
        else:
            model = Dynamics(process, process.roots, flattened(settings or {})).checked()
        self._dynamics = replace(model, is_isotropic=True) if phase_space else model
        if model.correlation != 1 and not self._dynamics.is_isotropic:
            raise ConfigError(
                f"{model.process.name}: events cannot be generated with a changed correlation. "
                "Generate them with isotropic decays, and reweight them to this hypothesis."
            )

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting with its value, as plain data that can be given back to `Generator`."""
        return copy.deepcopy(self._dynamics.settings)

    @property
    def cross_section(self) -> CrossSection:
        """The value and error in pb, without branching ratios. NaN if it has no coupling."""
        return CrossSection(*cross_section_of(self._dynamics))

    def events(self, n: int, seed: int = 0, truth: bool = True) -> ak.Array:
        """The first `n` events of the stream `seed`, as `read` would give them from a file."""
        check_whole(n, "The number of events")
        return to_events(self.records(0, n, seed), truth=truth)

    def records(self, start: int, stop: int, seed: int = 0) -> ak.Array:
        """Particle records `start` to `stop` of the stream `seed`, however the stream is cut.

        Streams of different seeds or processes are independent, as is a phase-space stream.
        """
        check_whole(seed, "The seed")
        check_whole(start, "start")
        check_whole(stop, "stop", start)
        size, first = stop - start, start // BLOCK
        indices = range(first, max(stop - 1, start) // BLOCK + 1)
        blocks = [self._block(index, seed) for index in indices]
        wanted = slice(start - first * BLOCK, stop - first * BLOCK)
        columns: dict[str, Any] = {}
        for name, dtype in PARTICLE_FIELDS.items():
            column: Any = np.empty((len(blocks[0]), len(blocks), BLOCK), dtype)
            for place, rows in enumerate(blocks):
                for number, row in enumerate(rows):
                    column[number, place] = row[name]
            columns[name] = column.reshape(len(column), -1)[:, wanted].T
        production = production_of(self._dynamics)
        shared = {"process_id": 1, "weight": 1.0, "scale": production.scale}
        shared |= {"alpha_qed": ALPHA, "alpha_qcd": production.alpha_s}
        events = {name: np.full(size, value) for name, value in shared.items()}
        return make_records(*_present(columns), events)

    def _block(self, index: int, seed: int) -> list[dict[str, Any]]:
        """The rows of one block."""
        model = self._dynamics
        stream = (zlib.crc32(model.process.name.encode()), int(model.is_isotropic), index)
        rng = np.random.default_rng(np.random.SeedSequence(int(seed), spawn_key=stream))
        return Cascade(model, BLOCK, rng).run()


def _present(columns: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The counts and flat columns of the particles that exist, from the shape (events, rows)."""
    exists = columns["pdg_id"] != 0
    if exists.all():
        return exists.sum(axis=1), {name: column.ravel() for name, column in columns.items()}
    place = exists.cumsum(axis=1) - 1
    mothers = {
        name: np.where(columns[name] < 0, -1, np.take_along_axis(place, columns[name], axis=1))
        for name in ("mother1", "mother2")
    }
    return exists.sum(axis=1), {k: column[exists] for k, column in {**columns, **mothers}.items()}


def check_whole(value: object, what: str, least: int = 0) -> None:
    """Refuse a `value` that is not an integer of at least `least`."""
    if not isinstance(value, Integral) or int(value) < least:
        raise ConfigError(f"{what} is {value!r}. Give a whole number, {least} or more.")

"""The columns of the file of ``cascadespin reconstruct``, for one chunk."""

from __future__ import annotations

import fnmatch
import re
from collections import Counter
from functools import cached_property
from typing import Any

import awkward as ak
import numpy as np

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._execution.processor import Processor
from cascadespin.analysis._execution.weights.weightings import varied_weights
from cascadespin.analysis._measurements.base.tally import Tally
from cascadespin.errors import ConfigError, suggest
from cascadespin.events import COMPONENTS, TAU_COLUMNS, flat
from cascadespin.observables import evaluate
from cascadespin.reconstruction import Status
from cascadespin.reconstruction._fitting.fitted import PULLS
from cascadespin.reconstruction._moments import MOMENTS

#: Columns by name. Each has a number for each event, or is a list (``sol`` is one of records).
Rows = dict[str, Any]

_POINTERS = ("index", "source", "collection")
_OURS = re.compile(
    f"weight|status|entry|file|n?sol|(sol|{'|'.join(MOMENTS)})_.*|weight_.*_(up|down)"
)


class Columns:
    """The step for each chunk: its counts, and its rows."""

    def __init__(self, config: Config, kept: list[str]) -> None:
        self.config, self.processor = config, Processor(config)
        #: The name in the output of each branch that is carried over.
        self.kept = {
            name: f"input_{_plain(name)}" if _OURS.fullmatch(name) else _plain(name)
            for name in kept
        }
        known = [*self._possible, "nsol"]
        names = [*map(_plain, known), *self.kept.values()]
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise ConfigError(
                f"{config.origin}: two branches would be called {twice[0]}. Rename one of them."
            )
        for pattern in config.output.columns or ():
            if not any(_matches(name, pattern) for name in known):
                raise ConfigError(
                    f"{config.origin}: output.columns: no column is called {pattern!r}. "
                    + suggest(pattern, known)
                )

    @cached_property
    def _possible(self) -> list[str]:
        config = self.config
        observables = [column for o in config.catalogue.values() for column in o.columns]
        kinds = MOMENTS if config.topology.count.missing else MOMENTS[:2]
        means = [f"{kind}_{name}" for name in observables for kind in kinds]
        if config.output.rows == "means":
            return means
        momenta = [f"{p}_{c}" for p in config.topology.particles for c in COMPONENTS]
        pointers = [
            f"{name}_{kind}"
            for kind in _POINTERS
            for name, visible in config.visible.items()
            if kind != "collection" or visible.source in {"leptons", "tau_decays"}
        ]
        taus = [name for name, visible in config.visible.items() if visible.collection == "taus"]
        decays = [f"{name}_{column}" for name in taus for column in TAU_COLUMNS]
        names = ["chi2", "weight", *momenta, *pointers, *decays, *observables]
        if config.output.columns and config.options.method == "fit":  # only on request
            names += [f"fitted_{name}" for name in momenta]
            names += [f"pull_{name}_{axis}" for name in config.visible for axis in PULLS]
        return [f"sol_{name}" for name in names] + means

    @cached_property
    def _wanted(self) -> list[str]:
        patterns = self.config.output.columns or ("*",)
        return [name for name in self._possible if any(_matches(name, p) for p in patterns)]

    def _observables(self, *prefixes: str) -> dict[str, Any]:
        """The observables that have a wanted column with one of these prefixes."""
        return {
            name: observable
            for name, observable in self.config.catalogue.items()
            if any(
                f"{p}_{column}" in self._wanted for p in prefixes for column in observable.columns
            )
        }

    def __call__(self, events: ak.Array, sample: str) -> tuple[Tally, Rows]:
        """Reconstruct a chunk. The column ``file`` is left for the caller, who knows it."""
        fitted = any(name.startswith(("sol_fitted_", "sol_pull_")) for name in self._wanted)
        means_of = self._observables(*MOMENTS)
        solved = self.processor.solve(events, sample, means=means_of, fitted=fitted)
        selected, size = solved.selected, len(events)

        rows: Rows = {
            "weight": selected.weights,
            "status": selected.status.astype(np.int32),
            "entry": flat(events["entry"]),
        }
        good = selected.status != Status.BAD_MOMENTA
        for (_, key), weights in varied_weights(self.config, sample, events, good).items():
            rows |= {f"weight_{_plain(key)}": weights} if key else {}
        for name, column in self.kept.items():
            values = events["extra"][name] if size else ak.Array(np.zeros(0))
            rows[column] = flat(values) if values.ndim == 1 else ak.to_packed(values)
        means = solved.means
        rows |= {_plain(n): selected.spread(means[n], np.nan) for n in self._wanted if n in means}

        counts = selected.spread(flat(ak.num(solved.solutions)).astype(np.int32), 0)
        names = [name.removeprefix("sol_") for name in self._wanted if name.startswith("sol_")]
        if not names:
            return solved.counted(), rows | {"nsol": counts}
        # Plain layouts, since going through vector's behaviours costs more than the copying.
        solutions = ak.flatten(solved.solutions, highlevel=False)
        layouts = {name: solutions[name] for name in ("chi2", "weight")}
        for name in self.config.topology.particles:
            layouts |= {f"{name}_{c}": solutions["p4"][name][c] for c in COMPONENTS}
        if "fitted" in solutions.fields:
            for name in self.config.topology.particles:
                layouts |= {f"fitted_{name}_{c}": solutions["fitted"][name][c] for c in COMPONENTS}
            for name in self.config.visible:
                layouts |= {f"pull_{name}_{x}": solutions["pulls"][name][x] for x in PULLS}
        pointers = {
            f"{n}_{kind}": solutions[kind][n] for n in self.config.visible for kind in _POINTERS
        }
        for name in (n for n in self.config.visible if "charged" in solutions["p4"][n].fields):
            tau = solutions["p4"][name]
            layouts |= {f"{name}_charged_{c}": tau["charged"][c] for c in COMPONENTS}
            pointers[f"{name}_decay_mode"] = tau["decay_mode"]
        columns = {name: layout.to_backend_array() for name, layout in layouts.items()}
        columns |= {name: p.to_backend_array().astype(np.int32) for name, p in pointers.items()}
        values = evaluate(
            self._observables("sol"),
            solved.solutions["p4"],
            selected.events,
            detector=selected.detector,
        )
        columns |= {name: flat(column) for name, column in values.items()}
        fields = [ak.contents.NumpyArray(np.ascontiguousarray(columns[name])) for name in names]
        lists = ak.contents.ListOffsetArray(
            ak.index.Index64(np.append(0, np.cumsum(counts))),
            ak.contents.RecordArray(fields, list(map(_plain, names))),
        )
        return solved.counted(), rows | {"sol": ak.Array(lists)}


def _matches(name: str, pattern: str) -> bool:
    return pattern in {name, _plain(name)} or fnmatch.fnmatchcase(name, pattern)


def _plain(name: str) -> str:
    """`name` without the signs that give a ROOT branch its shape, type or leaves."""
    return re.sub(r"[][/:]", "_", name)

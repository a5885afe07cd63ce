"""`cascadespin.reconstruct`: what the command of that name does, for arrays in memory."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import awkward as ak
import numpy as np

from cascadespin import reconstruction
from cascadespin.analysis._calibration.card import with_card_learnt
from cascadespin.analysis._config import plugs
from cascadespin.analysis._config.config import Config
from cascadespin.analysis._execution.cautions import input_finding
from cascadespin.analysis._execution.processor import Processor, Solved
from cascadespin.analysis._execution.stream import Stream
from cascadespin.detector import Detector
from cascadespin.errors import CascadeSpinWarning
from cascadespin.events import COLLECTIONS, flat
from cascadespin.io._lazy import is_lazy, mapped
from cascadespin.reconstruction._core import with_observables
from cascadespin.reconstruction._inputs.roles import is_by_role
from cascadespin.reconstruction._interface import is_selected, user_events
from cascadespin.topology import Topology

_NO_CUT = {"pt_min": 0, "eta_max": np.inf}


def reconstruct(
    events: Any,
    topology: Topology | Config | str | os.PathLike[str] | Mapping[str, Any],
    *,
    detector: Detector | str | os.PathLike[str] | None = None,
    seed: int = 0,
    hesse: bool = False,
    observables: Any = None,
    **options: Any,
) -> ak.Array:
    """Recover the invisible momenta of each event, as ``cascadespin reconstruct`` does.

    Parameters
    ----------
    events : ak.Array or mapping, shape (events,)
        Events from `read`, or coffea's NanoEvents. You can also pass collections that you have
        selected, as ``{"muons": ..., "jets": ..., "met": ...}``: they get the config's
        ``[selection]``, but no other cut. Objects that you have assigned, as
        ``{"lepton": ..., "b": ..., "met": ...}`` with None where one is missing, get no cut at all.
        Arrays of dask-awkward give a lazy result, for which only the needed columns are read.
    topology : Config, what `Config.load` takes, or Topology
        A config or a built-in name brings its selection, detector, weights and method. A bare
        `Topology` brings none of these; see `cascadespin.reconstruction.reconstruct`.
    detector : Detector, name or path, optional
        It replaces the config's.
    seed : int
        A value other than 0 replaces the config's ``run.seed``.
    hesse : bool
        After a fit, also give each solution the ``covariance`` of its invisible momenta, in GeV^2.
    observables : sequence of str, optional
        The observables to compute. By default, all of a config's.
    **options
        Keys of ``[reconstruction]``, such as ``method="fit"``. They replace the config's.

    Returns
    -------
    ak.Array, shape (events,)
        For every event its ``weight``, its `Status`, ``failed_fits``, and its ``solutions``, of
        which the first is its best single estimate. ``mean_NAME`` and ``std_NAME`` are an
        observable's weighted mean and spread over all draws, and NaN without a solution. A solution
        has ``chi2``, ``weight``, the value of each observable, and ``p4``, a Momentum4D in GeV for
        each particle. For each visible particle, ``source`` is its place in the collection that you
        gave, and ``index`` its place in the list that `read` gives. After a fit, ``fitted`` has the
        momenta that meet the constraints, and ``pulls`` how far each measurement has moved.

    Examples
    --------
    >>> from cascadespin.simulation import Generator
    >>> result = reconstruct(Generator("ttbar").events(50), "ttbar")
    >>> solved = result[result.status == reconstruction.Status.OK]
    >>> bool(ak.all(solved.mean_pair_mass > 300))
    True
    >>> neutrino_pt = solved.solutions.p4.nu.pt
    """
    if isinstance(topology, Topology):
        return reconstruction.reconstruct(
            events,
            topology,
            detector=detector,
            seed=seed,
            hesse=hesse,
            observables=observables,
            **options,
        )
    config = Config.load(topology)
    if is_lazy(events):
        options |= {"detector": detector and Detector.load(detector), "observables": observables}
        return mapped(
            partial(reconstruct, topology=config, seed=seed, hesse=hesse, **options), events
        )
    changes = {f"reconstruction.{key}": value for key, value in options.items()}
    changes |= {"run.seed": seed} if seed else {}
    if detector is not None:
        changes["detector"] = Detector.load(detector)
    else:
        config = with_card_learnt(config, Stream())
    by_role = is_by_role(events, config.topology)
    if by_role:
        changes |= dict.fromkeys(("selection", "weights", "samples", *plugs.tables()))
    if is_selected(events, config.topology) and detector is None:
        for name in COLLECTIONS:
            given = config.detector.get(name, {})
            changes |= {f"detector.{name}.{k}": v for k, v in _NO_CUT.items() if k not in given}
    processor = Processor(config.updated(changes))
    if by_role:
        events = user_events(events, config.topology)
    else:
        processor, events = processor.adopt(events, "data", truth=False)
    names = config.catalogue if observables is None else config.observables_called(observables)
    solved = processor.solve(events, means=names, hesse=hesse, fitted=True)
    for text in input_finding(processor.config, {"data": solved.counted()}, {}).warnings:
        warnings.warn(text.removeprefix("data: "), CascadeSpinWarning, stacklevel=2)
    wanted, chosen = {name: config.catalogue[name] for name in names}, solved.selected
    result = with_observables(solved.result, wanted, chosen.events, chosen.detector)
    return _for_every_event(solved._replace(result=result))


def _for_every_event(solved: Solved) -> ak.Array:
    """The result of the selected events, with a row for each of the others too."""
    selected = solved.selected
    counts = selected.spread(flat(ak.num(solved.solutions)), 0)
    fields = {
        "weight": selected.weights,
        "status": selected.status,
        "failed_fits": selected.spread(flat(solved.result["failed_fits"]), 0),
        "solutions": ak.unflatten(ak.flatten(solved.solutions), counts),
        **{name: selected.spread(values, np.nan) for name, values in solved.means.items()},
    }
    return ak.zip(fields, depth_limit=1, behavior=solved.result.behavior)

"""The public way in to reconstruction."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import awkward as ak

from cascadespin._tables import validate
from cascadespin.detector import Detector
from cascadespin.errors import CascadeSpinWarning
from cascadespin.events import COLLECTIONS, Level, flat
from cascadespin.io import as_events
from cascadespin.io._lazy import is_lazy, mapped
from cascadespin.observables import Observable
from cascadespin.reconstruction._core import reconstruct_events, with_observables
from cascadespin.reconstruction._inputs.acceptance import acceptance_warning, losses
from cascadespin.reconstruction._inputs.roles import events_by_role, is_by_role
from cascadespin.reconstruction._options import Options
from cascadespin.topology import SOURCES, Topology


def reconstruct(
    events: Any,
    topology: Topology,
    *,
    detector: Detector | str | os.PathLike[str] | None = None,
    seed: int = 0,
    hesse: bool = False,
    observables: Mapping[str, Observable] | None = None,
    **options: Any,
) -> ak.Array:
    """Recover the invisible momenta of each event.

    Parameters
    ----------
    events : ak.Array or mapping
        Events from `read`, coffea's NanoEvents, or collections by name, such as
        ``{"muons": events.Muon, "jets": events.Jet, "met": events.MET}``. If you have assigned
        the objects yourself, give one an event for each visible particle, as
        ``{"lepton": ..., "b": ..., "met": ...}``, with None where an event lacks it.
    topology : Topology
        The decay tree and its masses.
    detector : Detector or str, optional
        The acceptance and resolutions. Collections and objects that you pass by name get
        ``Detector.default`` without any cut. Whole events get ``paper`` at parton level and
        ``delphes-cms`` otherwise, both of which take only jets above 100 GeV. A warning names any
        cut that removes most events.
    seed : int
        Seeds the method ``sample``, together with the directions of each event's objects.
    hesse : bool
        After a fit, also run HESSE at each solution.
    observables : mapping, optional
        From `catalogue`. Each becomes a field of the solutions, and gets a weighted mean and spread
        an event, from all draws or roots, those that ``keep`` and ``max_solutions`` drop included.
    method : {"solve", "fit", "sample"}, optional
        All real roots; the minimum of the chi2; or weighted roots of draws within the resolutions
        and widths. By default, what the constraint count calls for.
    engine : {"compiled", "minuit"}
        The batched minimiser, which hands what it cannot converge to MIGRAD; or MIGRAD for all.
    keep : {"all", "best"}, optional
        By default the best solution of a fit with equal weights, and otherwise all.
    weights : {"equal", "posterior"}, optional
        1 for each solution, or its probability, which sums to 1 in an event. By default the latter
        for ``sample`` only.
    chi2_max : float
        The fit's cut, 10 by default.
    epsilon : float
        The regulator: masses of one entry have the correlation ``1 - epsilon``. 0.01 by default;
        0 is the pseudoinverse limit.
    draws, max_solutions : int
        For ``sample``: the scale of an event's number of draws (128), and the most solutions kept
        of them (20).
    priors : mapping, optional
        For an under-constrained tree: ``mass_power``, ``mass_ranges``, ``rapidity_width`` and
        ``pt_scale``. Each observable then also gets a ``prior_share_NAME`` of its variance.
    limits : mapping, optional
        The most candidates to take from a source, tagged first and then by pT: ``{"jets": 2}``.
    spare_jets : int
        How many jets beyond that limit to try with a learnt detector, which knows the odds that
        they are radiation.
    max_assignments : int
        An event with more (20,000) gets the status ``TOO_MANY_ASSIGNMENTS``.
    sqrt_s : float
        The proton collider's energy in GeV (14,000), for the parton densities of the weights.
    tag_odds : float
        How much a b tag raises the odds that a jet is from the decay. The default, 50, is the odds
        ratio of a tagger that takes 60% of b jets and 3% of the others.
    b_quarks : sequence of str
        The visible particles from ``jets`` that are b quarks; a tag then speaks only for these. A
        learnt detector has its own tagging rates in place of `tag_odds`.

    Returns
    -------
    ak.Array, shape (events,)
        For every event its ``weight``, its `Status`, the number of assignments whose fit failed
        (``failed_fits``), ``mean_NAME`` and ``std_NAME`` for any `observables`, and its
        ``solutions``. The first is the event's best single estimate. A solution has:

        - ``chi2``, ``weight``, and ``p4``, a Momentum4D in GeV for each particle.
        - The value of each of the `observables`, under its name.
        - ``index``: for each visible particle, its place in ``events.leptons``, ``jets`` and so on.
        - ``source`` and ``collection``: its place in the list that you gave, or in the file's, and
          which list that is, as a `cascadespin.events.Collection`.
        - After a fit, ``fitted``: the momenta that meet the constraints, where ``p4`` has the
          measured ones. ``pulls`` has each visible particle's shift in ``pt``, ``eta`` and ``phi``.
        - With `hesse`, the ``covariance`` in GeV^2 of px, py, pz, E of each invisible particle.

    Examples
    --------
    The neutrino of a W boson, from a muon and the missing pT:

    >>> w = Topology(["W -> nu l"], ["nu"], {"l": {"from": "muons"}}, {"W": 80.4, "nu": 0},
    ...              missing_pt=True)
    >>> muons = ak.Array([[{"pt": 30.0, "eta": 0.0, "phi": 0.0, "mass": 0.0, "charge": 1}]])
    >>> met = ak.Array([{"pt": 30.0, "phi": 3.1416}])
    >>> result = reconstruct({"muons": muons, "met": met}, w)
    >>> sorted(round(pz, 1) for pz in result.solutions.p4.nu.pz[0].tolist())
    [-71.7, 71.7]
    """
    method = validate(Options, options, "reconstruct").method_for(topology)
    if is_lazy(events):
        options |= {"detector": detector and Detector.load(detector), "observables": observables}
        return mapped(
            partial(reconstruct, topology=topology, seed=seed, hesse=hesse, **options), events
        )
    selected = is_selected(events, topology)
    events = user_events(events, topology)
    if detector is None:
        level = flat(events["level"]).max(initial=Level.PARTON)
        detector = Detector.default(level, lepton_collider=topology.total_momentum is not None)
        if selected:
            detector = detector.without_cuts()
        elif not topology.total_momentum:
            detector = Detector.released(level)
    detector = Detector.load(detector)
    if message := acceptance_warning(losses(events, topology, detector)):
        warnings.warn(message, CascadeSpinWarning, stacklevel=2)
    result = reconstruct_events(
        events, method, detector, seed=seed, hesse=hesse, observables=observables, fitted=True
    )
    return with_observables(result, observables or {}, events, detector)


def is_selected(given: Any, topology: Topology) -> bool:
    """Whether the user has picked the objects: as collections by kind, or by role."""
    names = given if isinstance(given, Mapping) else getattr(given, "fields", ())
    by_kind = any(source in names for source in SOURCES)
    ours = isinstance(given, ak.Array) and {*COLLECTIONS, "entry", "level"} <= set(names)
    return is_by_role(given, topology) or (by_kind and not ours)


def user_events(given: Any, topology: Topology) -> ak.Array:
    """Events in our layout from anything that `reconstruct` takes."""
    return events_by_role(given, topology) if is_by_role(given, topology) else as_events(given)

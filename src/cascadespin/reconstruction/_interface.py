"""The public way in to reconstruction."""

from __future__ import annotations

import os
from typing import Any

import awkward as ak

from cascadespin._tables import validate
from cascadespin.detector import Detector
from cascadespin.events import Level, flat
from cascadespin.reconstruction._core import reconstruct_events
from cascadespin.reconstruction._options import Options
from cascadespin.topology import Topology


def reconstruct(
    events: Any,
    topology: Topology,
    *,
    detector: Detector | str | os.PathLike[str] | None = None,
    seed: int = 0,
    hesse: bool = False,
    **options: Any,
) -> ak.Array:
    """Recover the invisible momenta of each event.

    Parameters
    ----------
    events : ak.Array or mapping
        Events from `read`, coffea's NanoEvents, or collections by name, such as
        ``{"muons": events.Muon, "jets": events.Jet, "met": events.MET}``.
    topology : Topology
        The decay tree and its masses.
    detector : Detector or str, optional
        The acceptance and resolutions. By default ``paper`` for parton-level events, and
        ``delphes-cms`` for the rest. ``detector.without_cuts()`` uses every object.
    seed : int
        Seeds the method ``sample``, together with each event's own momenta.
    hesse : bool
        After a fit, also run HESSE at each solution.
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
        For ``sample``: draws of the best assignments (128), and solutions kept an event (20).
    limits : mapping, optional
        The most candidates to take from a source, tagged first and then by pT: ``{"jets": 2}``.
    max_assignments : int
        An event with more (20,000) gets the status ``TOO_MANY_ASSIGNMENTS``.
    sqrt_s : float
        The proton collider's energy in GeV (14,000), for the parton densities of the weights.
    tag_odds : float
        How much a b tag raises the odds that a jet is from the decay. The default, 50, is the odds
        ratio of a tagger that takes 60% of b jets and 3% of the others.

    Returns
    -------
    ak.Array, shape (events,)
        For every event its ``weight``, its `Status`, the number of assignments whose fit failed
        (``failed_fits``), and its ``solutions``, best first. A solution has ``chi2``, ``weight``,
        the ``index`` of each visible particle in its collection, and ``p4``, a Momentum4D in GeV
        for each particle. With `hesse` it also has the ``covariance`` in GeV^2 of px, py, pz, E of
        each invisible particle in turn.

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
    if not (isinstance(events, ak.Array) and {"level", "met"} <= set(events.fields)):
        from cascadespin.io import as_events

        events = as_events(events)
    if detector is None:
        detector = Detector.default(flat(events["level"]).max(initial=Level.PARTON))
    return reconstruct_events(events, method, Detector.load(detector), seed=seed, hesse=hesse)

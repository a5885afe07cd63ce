"""The closure test: held-out simulation against what the detector makes of its hard processes."""

from __future__ import annotations

from typing import NamedTuple

import awkward as ak
import numpy as np

from cascadespin._random import event_keys
from cascadespin.analysis._calibration.matching import Matched
from cascadespin.detector._learnt import Learnt
from cascadespin.detector._particles import Particles, activity
from cascadespin.detector._record import BOTTOM, LIGHT, MUON, PHOTON, TAU, Record
from cascadespin.detector._response import missing
from cascadespin.events import Bools, Floats

_COPIES = 4  # of each hard process, so that the detector's own draws add little noise
_BINS = 12


class Comparison(NamedTuple):
    """One quantity in held-out events, as simulated and as the learnt detector gives it.

    Attributes
    ----------
    edges : shape (bins + 1,)
    simulated, learnt : shape (bins,)
        The events in each bin. The outer bins hold all that is beyond them.
    simulated_mean, learnt_mean : float
    error : float
        That of the difference of the means, which allows for their sharing hard processes.
    """

    edges: Floats
    simulated: Floats
    learnt: Floats
    simulated_mean: float
    learnt_mean: float
    error: float

    @property
    def pull(self) -> float:
        """The learnt mean less the simulated one, over the error."""
        return (self.learnt_mean - self.simulated_mean) / self.error if self.error else 0.0


def born(matched: Matched) -> Record:
    """The hard processes as a generator gave them: with the shower's recoils undone."""
    record = matched.record.with_virtualities(matched.rows, np.zeros(len(matched.rows)))
    return record.with_recoil(np.zeros((2, record.size)))


def closure(matched: Matched, response: Learnt, seed: int) -> dict[str, Comparison]:
    """Compare every quantity that at least 20 of the events have."""
    record, copies = born(matched), []
    for copy in range(_COPIES):
        keys = event_keys(matched.events, seed + copy)
        copies.append(_quantities(*response.apply(record, response.draw(record, keys))))
    found = {}
    for name, values in _quantities(matched.events, matched.record).items():
        if (np.nan_to_num(values) != 0).sum() >= 20:
            drawn = np.array([copy[name] for copy in copies])
            found[name] = _compared(values, drawn, is_count=name.startswith("Number"))
    return found


def _quantities(events: ak.Array, record: Record) -> dict[str, Floats]:
    """One number an event, or NaN where it lacks the object."""
    seen, size, met = Particles.measured(events), len(events), missing(events)
    leptons, jets = seen.kind <= MUON, seen.kind >= LIGHT

    def number(among: Bools) -> Floats:
        return np.bincount(seen.event, among, size).astype(np.float64)

    def ranked(among: Bools, rank: int, values: Floats = seen.pt) -> Floats:
        event, column = seen.event[among], np.full(size, np.nan)
        chosen = np.arange(len(event)) - np.searchsorted(event, event) == rank
        column[event[chosen]] = values[among][chosen]
        return column

    return {
        "Number of leptons": number(leptons),
        "Number of jets": number(jets),
        "Number of b tags": number(seen.kind == BOTTOM),
        "Number of photons": number(seen.kind == PHOTON),
        "Number of taus": number(seen.kind == TAU),
        "Leading lepton pT [GeV]": ranked(leptons, 0),
        "Leading lepton |eta|": ranked(leptons, 0, abs(seen.eta)),
        "Leading photon pT [GeV]": ranked(seen.kind == PHOTON, 0),
        "Leading jet pT [GeV]": ranked(jets, 0),
        "Second jet pT [GeV]": ranked(jets, 1),
        "Third jet pT [GeV]": ranked(jets, 2),
        "HT [GeV]": activity(events),
        "Missing pT [GeV]": np.hypot(*met),
        "Error of the missing pT [GeV]": np.hypot(*(met - record.invisible)),
        "pT of the hard system [GeV]": np.hypot(*record.system[:2]),
    }


def _compared(simulated: Floats, drawn: Floats, *, is_count: bool) -> Comparison:
    """From values of shape (events,) and (copies, events)."""
    top = np.nanpercentile(simulated, 99)
    edges = (
        np.arange(top + 3) - 0.5 if is_count else np.linspace(np.nanmin(simulated), top, _BINS + 1)
    )
    counts, means, influences = [], [], []
    for values in (simulated[None], drawn):
        present = np.isfinite(values)
        counts.append(np.histogram(values[present].clip(*edges[[0, -1]]), edges)[0] / len(values))
        means.append(float(values[present].sum() / max(present.sum(), 1)))
        influences.append(np.nansum(values - means[-1], axis=0) / max(present.sum(), 1))
    error = float(np.linalg.norm(influences[0] - influences[1]))
    return Comparison(edges, counts[0], counts[1], means[0], means[1], error)

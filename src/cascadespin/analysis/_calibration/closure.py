"""The closure test: held-out simulation against what the detector makes of its hard processes."""

from __future__ import annotations

from typing import NamedTuple

import awkward as ak
import numpy as np

from cascadespin._random import event_keys
from cascadespin.analysis._calibration.matching import Matched
from cascadespin.detector._learnt import Learnt
from cascadespin.detector._particles import Particles, activity
from cascadespin.detector._record import BOTTOM, LIGHT, MUON, PHOTON, TAU, Record, sums
from cascadespin.detector._response import missing
from cascadespin.events import Bools, Floats, Ints

_COPIES = 4  # of each hard process, so that the detector's own draws add little noise
_BINS = 12
_GROUP = 50  # the fewest events in which a mean is compared
#: The quantity whose mean each of a detector's uncertainties is the error of.
JUDGED = {
    "jet_response": "Jet pT over its quark's",
    "recoil": "pT of the hard system [GeV]",
    "missing_pt": "Error of the missing pT [GeV]",
}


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


@np.errstate(all="ignore")
def closure(
    matched: Matched, response: Learnt, seed: int
) -> tuple[dict[str, Comparison], dict[str, float]]:
    """Compare every quantity that at least 20 of the events have, and find the uncertainties."""
    record, copies = born(matched), []
    for copy in range(_COPIES):
        keys = event_keys(matched.events, seed + copy)
        events, moved = response.apply(record, response.draw(record, keys))
        copies.append(_quantities(Matched.of(ak.with_field(events, moved.truth(), "truth"))))
    pairs = {
        name: (values, np.array([copy[name] for copy in copies]))
        for name, values in _quantities(matched).items()
        if (np.nan_to_num(values) != 0).sum() >= 20
    }
    found = {k: _compared(*pair, is_count=k.startswith("Number")) for k, pair in pairs.items()}
    _, scale, _, quarks, coloured = record.features()
    group = np.unique([np.floor(scale / np.log(2)), quarks, coloured], axis=1, return_inverse=True)[
        1
    ]
    sizes = {
        k: _scatter(*pairs[name], group.ravel()) for k, name in JUDGED.items() if name in pairs
    }
    return found, {name: size for name, size in sizes.items() if size}


def _scatter(simulated: Floats, drawn: Floats, group: Ints) -> float:
    """How far off a mean is in a group of like events, as a relative standard deviation.

    G groups differ by d, with statistical weights w. The variance beyond chance is
    ``(sum w d^2 - G) / sum w`` (DerSimonian and Laird, Control. Clin. Trials 7 (1986) 177). Its own
    error ``sqrt(2 G) / sum w`` is added, so that a small test cannot claim a small uncertainty.
    """
    large = np.flatnonzero(np.bincount(group, np.isfinite(simulated)) >= _GROUP)
    parts = [_compared(simulated[group == g], drawn[:, group == g], is_count=False) for g in large]
    if not (parts := [part for part in parts if part.error]):
        return 0.0
    excess = max(sum(part.pull**2 - 1 for part in parts), 0) + np.sqrt(2 * len(parts))
    weight = sum((part.simulated_mean / part.error) ** 2 for part in parts)
    return min(float(f"{np.sqrt(excess / weight):.2g}"), 0.5) if weight else 0.0


def _quantities(matched: Matched) -> dict[str, Floats]:
    """One number an event, or NaN where it lacks the object."""
    events, record, true = matched.events, matched.record, matched.true
    seen, size, met = Particles.measured(events), len(events), missing(events)
    quarks = np.flatnonzero(np.isin(true.kind, (LIGHT, BOTTOM)) & (matched.main >= 0))
    ratio = (matched.seen.pt[matched.main[quarks]] / true.pt[quarks]).clip(max=2)
    summed, count = sums(true.event[quarks], np.array([ratio, np.ones(len(ratio))]), size)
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
        JUDGED["jet_response"]: summed / count,
        "HT [GeV]": activity(events),
        "Missing pT [GeV]": np.hypot(*met),
        JUDGED["missing_pt"]: np.hypot(*(met - record.invisible)),
        JUDGED["recoil"]: np.hypot(*record.system[:2]),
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

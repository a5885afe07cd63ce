"""Which cut of the detector's acceptance, if any, takes most of the events."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping

import awkward as ak
import numpy as np

from cascadespin.combinatorics import belongs
from cascadespin.detector import Detector
from cascadespin.events import owners, stacked
from cascadespin.topology import Topology

_COMPLETE = "complete"


@np.errstate(all="ignore")
def losses(events: ak.Array, topology: Topology, detector: Detector) -> dict[str, int]:
    """Counts that add over chunks, for `acceptance_warning`.

    They are the events that have enough objects for the tree, and those of them that each cut by
    itself leaves with too few.
    """
    complete, passed = np.ones(len(events), bool), {}
    plain = [
        visible for name, visible in topology.visible.items() if name not in topology.tau_decays
    ]
    for name in dict.fromkeys(visible.collection for visible in plain):
        objects, cuts = events[name], detector[name]
        needs = Counter(v.source for v in plain if v.collection == name)
        needs[name] = needs.total()
        px, py, pz, _ = stacked(objects)
        pt, event = np.sqrt(px * px + py * py), owners(ak.num(objects))
        offers = [(belongs(objects, source), number) for source, number in needs.items()]
        everything, hard, central = (
            np.all([np.bincount(event, kept & own, len(events)) >= n for own, n in offers], axis=0)
            for kept in (True, pt > cuts.pt_min, abs(pz) < np.sinh(cuts.eta_max) * pt)
        )
        complete &= everything
        passed[f"{name} with pT > {cuts.pt_min:g} GeV"] = hard
        passed[f"{name} with |eta| < {cuts.eta_max:g}"] = central
    lost = {cut: int((complete & ~kept).sum()) for cut, kept in passed.items()}
    return {_COMPLETE: int(complete.sum())} | lost


def acceptance_warning(counts: Mapping[str, int]) -> str | None:
    """A sentence that names each cut which removes more than half of the events, if one does."""
    complete = counts.get(_COMPLETE, 0)
    cuts = [
        f"{cut}, which removes {lost} of {complete} events"
        for cut, lost in counts.items()
        if cut != _COMPLETE and 2 * lost > complete
    ]
    if not cuts:
        return None
    return (
        f"The acceptance takes only {', and '.join(cuts)} that have enough objects. If that is not "
        "meant, set pt_min or eta_max under [selection.objects], or use Detector.with_cuts."
    )

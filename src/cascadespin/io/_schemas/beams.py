"""The beams that a table states: in its particle record, or through the partons' x."""

from __future__ import annotations

import numpy as np

from cascadespin.events import Beams
from cascadespin.io._branches import Branches
from cascadespin.io._decoding.decoder import RecordBranches
from cascadespin.io._particles.collision import BEAM_STATUS, beams_among

_EVENTS = 5
_PROTONS = (2212, 2212)


def stated_beams(branches: Branches, record: RecordBranches | None) -> Beams | None:
    """The beams of the first events, or None if nothing tells them."""
    if record and record.status and (table := record.momenta).px:
        if not np.isin(branches.peek(record.status, _EVENTS), BEAM_STATUS).any():
            return None
        names = (table.pdg_id, record.status, table.px, table.py, table.pz)
        pdg_id, status, *momentum = (branches.peek(name or "", _EVENTS) for name in names)
        return beams_among(pdg_id, status, np.array(momentum, np.float64))
    if all(name in branches for name in ("LHEPart_incomingpz", "Generator_x1", "Generator_x2")):
        pz = branches.peek("LHEPart_incomingpz", _EVENTS).astype(np.float64)
        x = np.array([branches.peek(f"Generator_x{n}", _EVENTS) for n in (1, 2)])
        if np.count_nonzero(pz) == x.size > 0 and (x > 0).all():
            energies = np.abs(pz[pz != 0]).reshape(-1, 2).T / x
            if np.ptp(energies) < 0.01 * energies.max():  # NanoAOD keeps three digits
                found = float(np.median(energies))
                is_round = abs(round(found, -2) / found - 1) < 0.002
                return Beams(_PROTONS, (round(found, -2 if is_round else -1),) * 2)
    return None

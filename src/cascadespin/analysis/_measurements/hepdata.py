"""What the other measurements offer to HEPData, as one submission."""

from __future__ import annotations

from functools import reduce
from typing import Any

from cascadespin._tables import merged
from cascadespin.analysis._measurements.base.findings import Finding
from cascadespin.analysis._measurements.base.protocol import Run
from cascadespin.inference import hepdata_files


def conclude(run: Run) -> Finding:
    """The files of the submission."""
    offers = [finding.hepdata for finding in run.findings if finding.hepdata]

    def files() -> dict[str, str]:
        arguments: dict[str, Any] = reduce(merged, (offer() for offer in offers), {"tables": {}})
        written = hepdata_files(**arguments) if any(arguments.values()) else {}
        return {f"hepdata/{name}": text for name, text in written.items()}

    return Finding("HEPData", files=files)

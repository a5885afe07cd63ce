"""Finding the collections of a format that names its branches ``Collection_leaf``."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from cascadespin.errors import InputError
from cascadespin.io._branches import Branches
from cascadespin.io._options import BranchMap, InputOptions
from cascadespin.io._schemas.layout import Layout

# Collections that share a word with a detector's main objects, but never stand in for them.
_SIDE_COLLECTIONS = re.compile(
    r"Gen|Fat|Sub|EFlow|Fsr|LowPt|Soft|Corr|boosted|Calo|Raw|Tk|Chs|AK8|Scouting|L1|Trig"
)


def covariance(
    branches: Branches, met: str, assumptions: list[str] | None = None
) -> dict[str, str]:
    """The branches of the covariance of the missing pT `met`, in any usual spelling.

    Others that look like it are refused, or else named in `assumptions`.
    """
    stem = re.escape(re.sub("[_./]", "", met)) + "(?:cov(?:ariance)?|signif?(?:icance)?matrix)"
    axes = {"cov_xx": "xx|00", "cov_xy": "xy|yx|01|10", "cov_yy": "yy|11"}
    found = {
        key: name
        for key, each in axes.items()
        if (name := branches.spelt_like(f"{stem}(?:{each})"))
    }
    if len(found) < len(axes) and (odd := branches.spelt_like(f"{stem}.*")):
        text = f"{odd} is not part of a whole covariance, with cov_xx, cov_xy and cov_yy"
        if assumptions is None:
            raise InputError(f"{branches.origin}: {text}. Give all three, or none.")
        assumptions.append(f"{text}, and is not used.")
    return found if len(found) == len(axes) else {}


class Finder:
    """Looks for collections, and notes in `faults` those that are misnamed or incomplete."""

    def __init__(self, branches: Branches, options: InputOptions, markers: Sequence[str]) -> None:
        self.branches = branches
        self.options = options
        found = dict.fromkeys(name for leaf in markers for name in branches.prefixes(leaf))
        # uproot gives a flat branch Jet.PT the counter nJet.PT.
        self.present = [name for name in found if not (name[:1] == "n" and name[1:] in found)]
        self.faults: dict[str, str] = {}
        self.lacks: dict[str, str] = {}

    def remedy(self, kind: str = "KIND") -> str:
        """What to do about a collection that was not found."""
        return (
            f"Its collections are: {', '.join(self.present)}. "
            f"Name one with input.collections.{kind}, or give a branch map in input.branches."
        )

    def layout(self, name: str, tables: dict[str, Any], *settings: str, **more: Any) -> Layout:
        """The layout of the `tables` that were found, to which these further `settings` apply."""
        more |= {
            "faults": self.faults,
            "lacks": self.lacks,
            "remedy": self.remedy(),
            "also_jets": True,
        }
        settings += ("collections", "tagger", "overlap_radius")
        return Layout(self.branches.origin, name, BranchMap(**tables), settings=settings, **more)

    def find(self, kind: str, usual: Sequence[str], leaves: Sequence[str]) -> str | None:
        """The name of the collection for `kind`, if it has all `leaves`."""
        chosen: str | None = getattr(self.options.collections, kind)
        if chosen == "":
            return None
        for name in [chosen] if chosen else usual:
            missing = [leaf for leaf in leaves if f"{name}_{leaf}" not in self.branches]
            if not missing:
                return name
            if len(missing) < len(leaves) and (chosen or kind != "truth"):
                self.faults[kind] = (
                    f"the collection {name} has no branch {name}.{missing[0]} or "
                    f"{name}_{missing[0]}. Write the file with it, or leave {kind} out with "
                    f'input.collections.{kind} = "".'
                )
                return None
        # Reading on without the muons of a file that calls them MuonTight would be a misreading.
        renamed = kind != "truth" and any(
            usual[0].lower() in name.lower() and not _SIDE_COLLECTIONS.search(name)
            for name in self.present
        )
        if chosen or renamed:
            self.faults[kind] = f"has no collection {chosen or usual[0]}. {self.remedy(kind)}"
        return None

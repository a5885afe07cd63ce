"""Flat ntuples: reading one through a branch map, and proposing a map for an unknown one."""

from __future__ import annotations

import json
import re
from typing import Any

from cascadespin.errors import InputError
from cascadespin.events import Level
from cascadespin.io._branches import Branches, plain
from cascadespin.io._options import BranchMap, InputOptions
from cascadespin.io._schemas.layout import Layout

_MAX_LISTED = 60
_KINDS = {
    "electrons": r"el(e|ec|ectron)?s?",
    "muons": r"mu(on)?s?",
    "leptons": r"l(ep|epton)?s?",
    "taus": r"taus?",
    "photons": r"(ph|pho|photon|gamma)s?",
    "bjets": r"b(jet)?s?",
    "jets": r"j(et)?s?",
    "met": r"met|missinget|etmiss|ptmiss",
}
_LEAVES = {
    **{leaf: leaf for leaf in ("eta", "phi", "px", "py", "pz")},
    "pt": "pt|et|met",
    "energy": "e|energy",
    "mass": "m|mass",
    "charge": "q|ch|charge",
    "pdg_id": "pdg_?id|pid|type",
}


def user_layout(
    origin: str,
    name: str,
    branch_map: BranchMap,
    options: InputOptions,
    settings: list[str],
    **more: Any,
) -> Layout:
    """A layout whose unit and level only the user knows."""
    return Layout(
        origin,
        name,
        branch_map,
        level=Level[options.level.upper()],
        scale=1e-3 if options.units == "MeV" else 1.0,
        overlap_radius=options.overlap_radius or 0.0,
        padded=True,
        settings={"level", "units", "overlap_radius", *settings},
        **more,
    )


def ntuple_layout(origin: str, branches: Branches, options: InputOptions) -> Layout | None:
    """The layout that ``input.branches`` gives, if the table has any of its momenta.

    Other tables are left to the other schemas, so that one run can read an ntuple as data and
    Delphes files as templates.
    """
    given = options.branches
    if given and any((table.pt or table.px or "") in branches for _, table in given.objects()):
        require_branches(branches, given)
        return user_layout(origin, "flat ntuple", given, options, settings=["branches"])
    return None


def require_branches(branches: Branches, given: BranchMap, weight: str | None = None) -> None:
    """Refuse a branch map that names an absent branch, or such an ``input.weight``."""
    for name in given.names():
        branches.find(name, "input.weight" if name == weight else "input.branches")


def unknown_layout(origin: str, tables: dict[str, Branches]) -> InputError:
    """The refusal of a file whose `tables` fit no layout, with a branch map to start from."""
    lines = [f"{origin}: not Delphes, NanoAOD or another known layout. It holds:"]
    for name, branches in tables.items():
        names = list(branches.names)
        more = f" and {len(names) - _MAX_LISTED} more" if len(names) > _MAX_LISTED else ""
        lines.append(f"  {name}: {', '.join(names[:_MAX_LISTED])}{more}")
    guess = max(map(_guess, tables.values()), key=len) or [
        'muons = [{ pt = "BRANCH", eta = "BRANCH", phi = "BRANCH", charge = "BRANCH" }]',
        'jets = [{ pt = "BRANCH", eta = "BRANCH", phi = "BRANCH", mass = "BRANCH" }]',
        'met = { pt = "BRANCH", phi = "BRANCH" }',
    ]
    lines += ["Add a branch map to the config. Check this one, and start from it:", ""]
    return InputError("\n".join([*lines, "[input.branches]", *guess]))


def _guess(branches: Branches) -> list[str]:
    """The TOML lines of a branch map, from the words that ntuples commonly use."""
    lines = []
    for kind, prefix in _KINDS.items():
        found: dict[str, dict[str, str]] = {}
        for key, leaf in _LEAVES.items():
            before = rf"(?P<stem>(?:{prefix})_?\d?)_?(?:{leaf})"  # lep1_pt
            after = rf"(?P<stem>{prefix})_?(?:{leaf})_?(?P<number>\d)"  # jpt_1
            for pattern in (before, after, rf"(?:{leaf})_(?P<stem>{prefix})"):  # pt_met
                for name in branches.names:
                    if match := re.fullmatch(pattern, plain(name), re.IGNORECASE):
                        stem = match["stem"].rstrip("_") + match.groupdict().get("number", "")
                        found.setdefault(stem, {})[key] = name
        tables = [text for table in found.values() if (text := _inline(kind, table))]
        if tables:
            lines.append(
                f"met = {tables[0]}" if kind == "met" else f"{kind} = [{', '.join(tables)}]"
            )
    weight = re.compile(r"(event|evt|mc|gen)?_?weight(_mc)?", re.IGNORECASE)
    weights = [name for name in branches.names if weight.fullmatch(name)]
    return lines + [f"weight = {json.dumps(name)}" for name in weights[:1] if lines]


def _inline(kind: str, table: dict[str, str]) -> str:
    """One complete set of coordinates of `table`, with its labels, as an inline table."""
    if kind == "met":
        choices, labels = [["pt", "phi"], ["px", "py"]], []
    else:
        choices = [["pt", "eta", "phi"], ["px", "py", "pz"]]
        labels = ["mass" if "mass" in table else "energy"]
        labels += [] if kind in ("jets", "bjets", "photons") else ["charge", "pdg_id"]
    for keys in choices:
        if all(key in table for key in keys):
            pairs = [f"{key} = {json.dumps(table[key])}" for key in keys + labels if key in table]
            return f"{{ {', '.join(pairs)} }}"
    return ""

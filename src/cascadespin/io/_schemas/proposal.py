"""A branch map for a table of no known layout: guessed from its names, and tried on its events."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import awkward as ak

from cascadespin._tables import validate
from cascadespin.errors import CascadeSpinError, InputError
from cascadespin.io._branches import Branches, plain
from cascadespin.io._options import BranchMap
from cascadespin.io._schemas.layout import Layout
from cascadespin.io._source import Request, refuse_mev

_MAX_LISTED = 60
_EVENTS_TRIED = 1000
_KINDS = {
    "electrons": r"el(e|ec|ectron)?s?",
    "muons": r"mu(on)?s?",
    "leptons": r"l(ep|epton)?s?",
    "taus": r"taus?",
    "photons": r"(ph|pho|photon|gamma)s?",
    "bjets": r"b(jet)?s?",
    "jets": r"j(et)?s?",
    "met": r"(pf|puppi)?met|missinget|etmiss|ptmiss",
    "": "",  # as in pt1, eta1
}
_LEAVES = {
    **{leaf: leaf for leaf in ("eta", "phi", "px", "py", "pz")},
    "pt": "pt|et|met",
    "energy": "e|energy",
    "mass": "m|mass",
    "charge": "q|ch|charge",
    "pdg_id": "pdg_?id|pid|type",
    "decay_mode": "dm|decay_?mode",
}
_WEIGHT = re.compile(r"(event|evt|mc|gen)?_?weight(_mc)?", re.IGNORECASE)
_TEMPLATE = (
    "[input.branches]",
    'muons = [{ pt = "BRANCH", eta = "BRANCH", phi = "BRANCH", charge = "BRANCH" }]',
    'jets = [{ pt = "BRANCH", eta = "BRANCH", phi = "BRANCH", mass = "BRANCH" }]',
    'met = { pt = "BRANCH", phi = "BRANCH" }',
)

Table = dict[str, str]


def unknown_layout(origin: str, tables: dict[str, Branches]) -> InputError:
    """The refusal of a file whose `tables` fit no layout, with a branch map that reads it."""
    lines = [f"{origin}: not Delphes, NanoAOD or another known layout. It holds:"]
    for name, branches in tables.items():
        names = list(branches.names)
        more = f" and {len(names) - _MAX_LISTED} more" if len(names) > _MAX_LISTED else ""
        lines.append(f"  {name}: {', '.join(names[:_MAX_LISTED])}{more}")
    # ATLAS's files have a tree for each systematic variation beside the nominal one.
    maps = {name: _proposal(branches) for name, branches in tables.items()}
    best = max(maps, key=lambda name: (len(maps[name]), "nominal" in name.lower()))
    toml = list(_toml(maps[best], tables[best], best if len(tables) > 1 else None))
    lines += ["Add a branch map to the config. Check this one, and start from it:", ""]
    return InputError("\n".join([*lines, *(toml if maps[best] else _TEMPLATE)]))


def _toml(found: dict[str, Any], branches: Branches, tree: str | None) -> Iterator[str]:
    def text(value: Any) -> str:
        if isinstance(value, dict):
            return f"{{ {', '.join(f'{key} = {text(inner)}' for key, inner in value.items())} }}"
        return f"[{', '.join(map(text, value))}]" if isinstance(value, list) else json.dumps(value)

    yield "[input.branches]"
    yield from (f"{key} = {text(value)}" for key, value in found.items())
    settings = {"tree": tree.removeprefix("tree ")} if tree else {}
    try:
        if (events := _tried(found, branches)) is not None:
            refuse_mev(events, "")
    except InputError:
        settings["units"] = "MeV"
    if settings:
        yield from ("", "[input]", *(f"{key} = {text(value)}" for key, value in settings.items()))


def _proposal(branches: Branches) -> dict[str, Any]:
    """The tables of a branch map that reads the first events. Empty if no object is found."""
    found: dict[str, Any] = {}
    for prefix_of in _KINDS:
        for guessed in _guesses(branches, prefix_of):
            kind = prefix_of or _unnamed_kind(branches.origin, guessed)
            if kind == "leptons" and {"electrons", "muons"} <= found.keys():
                continue  # they are the same objects
            for table in _simpler(kind, guessed, branches):
                wider = found | {kind: table if kind == "met" else [*found.get(kind, ()), table]}
                if not (kind == "met" and kind in found) and _tried(wider, branches) is not None:
                    found = wider
                    break
    if not found.keys() - {"met"}:
        return {}
    weighted = (found | {"weight": name} for name in branches.names if _WEIGHT.fullmatch(name))
    return next((each for each in weighted if _tried(each, branches) is not None), found)


def _guesses(branches: Branches, kind: str) -> list[Table]:
    """The branches of each object or list of this kind, by the words that ntuples commonly use."""
    prefix, found = _KINDS[kind], dict[str, Table]()
    for key, leaf in _LEAVES.items():
        patterns = [
            rf"(?P<stem>{prefix})_?(?P<number>\d*)_?(?:{leaf})",  # lep1_pt
            rf"(?P<stem>{prefix})_?(?:{leaf})_?(?P<number>\d+)",  # jpt_1
            rf"(?:{leaf})_?(?P<stem>{prefix})_?(?P<number>\d*)",  # pt_met
        ]
        patterns += [rf"(?P<stem>{prefix})(?P<number>)"] if (kind, key) == ("met", "pt") else []
        for pattern in (re.compile(each, re.IGNORECASE) for each in patterns):
            for name in branches.names:
                if (match := pattern.fullmatch(plain(name))) and (kind or name.lower() != "met"):
                    found.setdefault(match["stem"].lower() + match["number"], {}).setdefault(
                        key, name
                    )
    return list(found.values())


def _unnamed_kind(origin: str, table: Table) -> str:
    """What objects without a name are: by their decay mode, or by a file's name such as Zmumu."""
    name = re.split(r"[/\\]", origin)[-1].lower()
    if "decay_mode" in table:
        return "taus"
    is_muon, is_electron = re.search("mumu|munu|muon", name), re.search("zee|enu|electron", name)
    return "leptons" if bool(is_muon) == bool(is_electron) else "muons" if is_muon else "electrons"


def _simpler(kind: str, table: Table, branches: Branches) -> Iterator[Table]:
    """A whole set of coordinates with all its labels, and then with fewer and fewer of them."""
    systems, labels = [["pt", "phi"], ["px", "py"]], []
    if kind != "met":
        systems = [["pt", "eta", "phi"], ["px", "py", "pz"]]
        labels = ["charge"] if kind not in ("jets", "bjets", "photons") else []
        labels += ["mass" if "mass" in table else "energy"]
        labels += {"taus": ["decay_mode"]}.get(kind, [])
        # An id without a sign would pass for a negative charge.
        if "charge" in labels and (name := table.get("pdg_id")) and branches.holds_numbers(name):
            is_signed = (branches.peek(name, _EVENTS_TRIED) < 0).any()
            labels += ["pdg_id"] if is_signed or "charge" in table else []
    labels = [key for key in labels if key in table]
    for keys in (keys for keys in systems if all(key in table for key in keys)):
        for count in range(len(labels), -1, -1):
            yield {key: table[key] for key in keys + labels[:count]}


def _tried(tables: dict[str, Any], branches: Branches) -> ak.Array | None:
    """The first events through this map, or None if it cannot read them."""
    with suppress(CascadeSpinError):
        layout = Layout(branches.origin, "", validate(BranchMap, tables), padded=True)
        if names := layout.names(request := Request(_EVENTS_TRIED)):
            return layout.events({k: branches.column(k, _EVENTS_TRIED) for k in names}, 0, request)
    return None

"""The default identification of NanoAOD objects, for every version of the format."""

from __future__ import annotations

import re

import numpy as np

from cascadespin._expressions import Expression
from cascadespin.io._branches import Branches
from cascadespin.io._options import Cut

# The tight identification of Run 3 jets. Version 15 leaves it to the user.
_TIGHT_JET = (
    "where(abs(@eta) <= 2.6, @neHEF < 0.99 and @neEmEF < 0.9 and @chHEF > 0.01 "
    "and @chMultiplicity > 0 and @chMultiplicity + @neMultiplicity > 1, "
    "where(abs(@eta) <= 2.7, @neHEF < 0.9 and @neEmEF < 0.99, "
    "where(abs(@eta) <= 3, @neHEF < 0.99, @neMultiplicity >= 2 and @neEmEF < 0.4)))"
)
# What the flag of version 12 omits for forward PUPPI jets.
_FORWARD_JET = "abs(@eta) <= 2.7 or where(abs(@eta) <= 3, @neHEF < 0.99, @neEmEF < 0.4)"
# The Open Data of 2015 never sets the muons' IDs. That shows in each global particle-flow muon,
# which is loose by definition, so that no other event need be looked at.
_UNSET = "(not @looseId and @isPFcand and @isGlobal)"

#: Each list is one requirement, made by the first formula whose leaves (@) the file has.
_REQUIREMENTS = {
    "electrons": [["@cutBased >= 3"]],
    "muons": [
        [f"@mediumId or {_UNSET}", "@mediumId", f"@tightId or {_UNSET}", "@tightId"],
        ["@pfRelIso04_all <= 0.25"],
    ],
    "photons": [["@cutBased >= 2", "@cutBasedBitmap >= 2"], ["@electronVeto"]],
    "jets": [["(@jetId & 2) > 0", _TIGHT_JET]],
}
# DeepTau's working points count from 1: medium against jets, very very loose against electrons,
# and tight against muons. After each comes the older discriminant that it replaced.
_TAU_LEVELS = {
    "VSjet": (5, "@idMVAoldDM >= 4"),
    "VSe": (2, "@idAntiEle >= 1"),
    "VSmu": (4, "@idAntiMu >= 2"),
}
_DEEP_TAUS = ("idDeepTau2018v2p5", "idDeepTau2017v2p1")
_EVENTS_JUDGED = 10_000


def identification(
    branches: Branches, kind: str, name: str, assumptions: list[str], *, puppi: bool
) -> list[Cut]:
    """The cuts on the collection `name`. What had to be assumed is added to `assumptions`."""
    requirements = _tau_requirements(branches, name, assumptions) if kind == "taus" else None
    requirements = requirements or _REQUIREMENTS[kind]
    if kind == "jets" and puppi and f"{name}_jetId" in branches:
        requirements = [*requirements, [_FORWARD_JET]]
    quote = "" if name.isidentifier() else "`"
    cuts = []
    for choices in requirements:
        texts = (re.sub(r"@(\w+)", lambda m: f"{quote}{name}_{m[1]}{quote}", t) for t in choices)
        usable = (t for t in texts if all(leaf in branches for leaf in Expression(t).names))
        if text := next(usable, None):
            cuts.append(Cut(expression=text))
    return cuts


def _tau_requirements(branches: Branches, name: str, assumptions: list[str]) -> list[list[str]]:
    deep = [leaf for leaf in _DEEP_TAUS if f"{name}_{leaf}VSjet" in branches]
    if not deep:
        return [[older] for _, older in _TAU_LEVELS.values()]
    masks = deep[0] != _DEEP_TAUS[0] and _holds_bit_masks(
        branches, f"{name}_{deep[0]}", assumptions
    )
    return [
        *(
            [f"@{deep[0]}{against} >= {2 ** (level - 1) if masks else level}", older]
            for against, (level, older) in _TAU_LEVELS.items()
        ),
        ["@decayMode != 5 and @decayMode != 6"],  # two prongs: a track was lost
    ]


def _holds_bit_masks(branches: Branches, stem: str, assumptions: list[str]) -> bool:
    """Whether working points are stored as 1, 3, 7, 15..., as up to version 9, or as 1, 2, 3..."""
    leaves = [stem + against for against in _TAU_LEVELS if stem + against in branches]
    values = np.concatenate([branches.peek(leaf, _EVENTS_JUDGED) for leaf in leaves])
    if (values > 8).any() or np.isin(values, (2, 4, 5, 6, 8)).any():
        return bool((values > 8).any())
    if np.isin(values, (3, 7)).any():
        assumptions.append(
            f"{stem} is taken to hold bit masks, though its first values could also be numbers. "
            "If they are, select the taus yourself, or give their cuts in input.branches."
        )
    return True

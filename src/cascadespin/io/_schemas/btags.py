"""The b-tag thresholds of CMS, by tagger and campaign."""

from __future__ import annotations

import re

from cascadespin.errors import InputError, suggest
from cascadespin.io._branches import Branches
from cascadespin.io._options import Cut, InputOptions

#: The loose, medium and tight working points, newest tagger first. A tagger's first campaign is
#: assumed where none is known. "2016" is the legacy processing; the rest of Run 2 is Ultra Legacy.
THRESHOLDS = {
    "btagUParTAK4B": {"2024": (0.0246, 0.1272, 0.4648)},
    "btagPNetB": {
        "2022": (0.047, 0.245, 0.6734),
        "2022EE": (0.0499, 0.2605, 0.6915),
        "2023": (0.0358, 0.1917, 0.6172),
        "2023BPix": (0.0359, 0.1919, 0.6133),
    },
    "btagDeepFlavB": {
        "2018": (0.049, 0.2783, 0.71),
        "2016": (0.0614, 0.3093, 0.7221),
        "2016preVFP": (0.0508, 0.2598, 0.6502),
        "2016postVFP": (0.048, 0.2489, 0.6377),
        "2017": (0.0532, 0.304, 0.7476),
        "2022": (0.0583, 0.3086, 0.7183),
        "2022EE": (0.0614, 0.3196, 0.73),
        "2023": (0.0479, 0.2431, 0.6553),
        "2023BPix": (0.048, 0.2435, 0.6563),
    },
    "btagDeepB": {
        "2018": (0.1208, 0.4168, 0.7665),
        "2016": (0.2217, 0.6321, 0.8953),
        "2016preVFP": (0.2027, 0.6001, 0.8819),
        "2016postVFP": (0.1918, 0.5847, 0.8767),
        "2017": (0.1355, 0.4506, 0.7738),
    },
    "btagCSVV2": {"2016": (0.5426, 0.8484, 0.9535)},
}
_OLDEST = "btagCSVV2"

# How CMS names the simulation and the data of each campaign. The first that fits counts.
_OFFICIAL_NAMES = {
    "2016preVFP": r"UL16NanoAODAPV|HIPM_UL2016",
    "2016postVFP": r"UL16Nano|UL2016",
    "2016": r"RunIISummer16Nano",
    "2017": r"UL17Nano|UL2017",
    "2018": r"UL18Nano|UL2018",
    "2022EE": r"Run3Summer22EE|Run2022[E-G]",
    "2022": r"Run3Summer22|Run2022[B-D]",
    "2023BPix": r"Run3Summer23BPix|Run2023D",
    "2023": r"Run3Summer23|Run2023[BC]",
    "2024": r"RunIII2024Summer24|Run2024[A-I]",
}


def campaign_of(origin: str, options: InputOptions) -> str | None:
    """The campaign that the user has stated, or else the one in a file's official name."""
    named = (name for name, pattern in _OFFICIAL_NAMES.items() if re.search(pattern, origin))
    return options.campaign or next(named, None)


def btag_cut(
    branches: Branches, jets: str, options: InputOptions, assumptions: list[str]
) -> Cut | None:
    """The b tag of the collection `jets`. What had to be assumed is added to `assumptions`.

    The tagger is the chosen one, or else the newest that has thresholds for the campaign.
    """
    origin, point = branches.origin, options.working_point
    campaign = campaign_of(origin, options)
    present = [tagger for tagger in THRESHOLDS if f"{jets}_{tagger}" in branches]
    calibrated = [tagger for tagger in present if campaign in THRESHOLDS[tagger]]
    tagger = options.tagger or next(iter(calibrated + present), None)
    if tagger is None:
        return None
    tagger = tagger.removeprefix(f"{jets}_").removeprefix("Jet_")
    if (branch := f"{jets}_{tagger}") not in branches:
        known = [n.removeprefix(f"{jets}_") for n in branches if n.startswith(f"{jets}_btag")]
        raise InputError(f"{origin}: the jets have no tagger {tagger}. {suggest(tagger, known)}")
    threshold = _threshold(origin, tagger, options)
    # The Open Data of 2015 has the later taggers, with a negative number in place of each score.
    falls_back = not options.tagger and tagger != _OLDEST and _OLDEST in present
    if isinstance(point, str) and not options.campaign:
        used = campaign if tagger in calibrated else next(iter(THRESHOLDS[tagger]))
        assumptions.append(
            f"Jets are b-tagged by {tagger} >= {threshold:g}"
            f"{f' (by {_OLDEST} where that score is unset)' if falls_back else ''}, the {point} "
            f"working point of the campaign {used}, "
            f"{'as the name of the file says' if used == campaign else 'which is assumed'}. "
            "State yours with input.campaign or input.working_point."
        )
    if not falls_back:
        return Cut(branch=branch, min=threshold)
    oldest = _threshold(origin, _OLDEST, options.model_copy(update={"campaign": None}))
    unset = f"{branch} <= -1 and {jets}_{_OLDEST} >= {oldest}"
    return Cut(expression=f"{branch} >= {threshold} or ({unset})")


def _threshold(origin: str, tagger: str, options: InputOptions) -> float:
    point, table = options.working_point, THRESHOLDS.get(tagger, {})
    if not isinstance(point, str):
        return point
    if not table or (options.campaign and options.campaign not in table):
        raise InputError(
            f"{origin}: no {point} working point is known for {tagger}"
            f"{f' in {options.campaign}' if table else ''}. "
            "Give the threshold as a number in input.working_point."
        )
    thresholds = table.get(campaign_of(origin, options) or "") or next(iter(table.values()))
    return thresholds[("loose", "medium", "tight").index(point)]

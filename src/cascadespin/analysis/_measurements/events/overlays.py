"""The figures of each observable, and which of them a run draws unasked."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from cascadespin.analysis._config.config import Config
from cascadespin.analysis._measurements.base.charts import Histograms, Stack
from cascadespin.analysis._measurements.base.findings import Picture
from cascadespin.inference import Distribution

BySample = Mapping[str, Distribution]
ByPair = Mapping[tuple[str, str], Distribution]

#: What the names of an observable's figures add to its own.
ENDINGS = ("", "_subtracted", "_shapes", "_truth")
_NORMALISED = "Normalised entries / {bin}"
# So many of the observables in ``plots.observables`` are also drawn in truth.
_WITH_TRUTH = 4
_DECAY_ANGLES = {
    "helicity": "helicity angle",
    "opening": "opening angle",
    "spin": "direction cosine",
    "azimuth": "azimuth",
    "triple_product": "triple product",
}
_NOUNS = _DECAY_ANGLES | {"production": "production angle"}


def observable_pictures(
    config: Config,
    filled: Mapping[str, BySample],
    truth: Mapping[str, BySample],
    differences: Mapping[str, ByPair],
    stacks: Mapping[str, Stack] | None = None,
) -> list[Picture]:
    """The figures of all observables, with those that tell the most first.

    All arguments are by observable. `differences` holds the pairs (sample, phase-space sample).
    """
    asked = config.plots.observables
    own = [name for name, spec in config.observables.items() if spec.kind]
    main = list(dict.fromkeys([*telling(config, filled), *own] if asked is None else asked))
    in_truth = main[: 0 if asked is None else _WITH_TRUTH]
    pictures = []
    for name in (name for name in dict.fromkeys([*main, *filled]) if name in filled):
        parts = filled[name], truth.get(name, {}), differences.get(name, {})
        for rank, picture in enumerate(_pictures(config, name, *parts, (stacks or {}).get(name))):
            if picture.name == f"{name}_truth":
                is_main = name in in_truth
            else:
                is_main = name in main and (asked is not None or rank == 0 or picture.name == name)
            pictures.append(picture._replace(main=is_main))
    return pictures


def telling(config: Config, filled: Collection[str]) -> list[str]:
    """The one observable that is usually looked at first for such a tree."""
    known, tree = config.catalogue, config.topology
    is_resonance = len(tree.roots) == 1 and tree.mass(tree.roots[0]) is None
    has_analysers = any(observable.kind == "spin" for observable in known.values())
    order = ["mean_pair_mass", "pair_mass"] * is_resonance + ["cos_opening"] * has_analysers
    order += ["cos_production", "cos_helicity_signed", *known]
    return [name for name in order if name in filled][:1]


def _pictures(
    config: Config,
    name: str,
    filled: BySample,
    truth: BySample,
    differences: ByPair,
    stack: Stack | None,
) -> list[Picture]:
    """The figures of one observable, with the one that tells the most first."""
    filled, truth = ({k: d for k, d in part.items() if d.total > 0} for part in (filled, truth))
    kind = config.catalogue[name].kind if name in config.catalogue else ""
    subject = f"The {_NOUNS.get(kind, 'distribution of')} {name}"
    pictures = []
    if stack is not None:
        caption = f"{subject}: the predicted events, with their uncertainty as a hatched band."
        if stack.data is not None:
            caption += " Where the prediction holds, the ratio below agrees with 1."
        pictures.append(Picture(name, caption, stack))
    if filled:
        caption = f"{subject} as reconstructed, with the effects of cuts and wrong solutions."
        if len(filled) > 1:
            caption += " Each sample is normalised to 10,000, so compare their shapes."
        chart = Histograms(filled, _NORMALISED, "Reconstructed", total=10_000)
        pictures.append(Picture(name if stack is None else f"{name}_shapes", caption, chart))
    if differences:
        caption = (
            f"{subject}, less phase space, after normalising each sample to 10,000. This removes "
            "most of what cuts and wrong solutions do, so that spin shows as a departure from zero."
        )
        # Up to spin 1, a helicity angle's distribution is a parabola.
        degree = 2 if kind == "helicity" else None
        if degree:
            caption += (
                " A slope of the fitted parabola points to spin 1/2, and curvature to spin 1."
            )
        ylabel, title = "Difference of entries / {bin}", "Phase space subtracted"
        chart = Histograms(differences, ylabel, title, degree=degree)
        # Phase space keeps the production, so only an angle of the decays gains by subtracting it.
        place = int(stack is not None) if kind in _DECAY_ANGLES else len(pictures)
        pictures.insert(place, Picture(f"{name}_subtracted", caption, chart))
    if truth:
        caption = f"{subject} in the decay record, before any cut, as a perfect detector sees it."
        chart = Histograms(truth, _NORMALISED, "Truth, before cuts", total=10_000)
        pictures.append(Picture(f"{name}_truth", caption, chart))
    return pictures

"""The conditions under which a spin test or a scan may state a verdict."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from cascadespin.events import Floats
from cascadespin.inference._checks import Check
from cascadespin.inference._spin_test.comparison import Comparison, Scored
from cascadespin.inference._spin_test.goodness import MIN_EVENTS_FOR_FIT
from cascadespin.inference._sums.effective import effective_events

#: The heaviest events of a template, and the share of its weights that they may hold together.
#: The smallest unweighted template just passes.
_HEAVIEST, _LARGEST_SHARE = 5, 0.101


def weights_check(templates: Mapping[str, Floats]) -> Check:
    """Whether a few weights carry a template. The error of its mean is then unknown."""
    shares = {
        name: np.sort(abs(weights))[-_HEAVIEST:].sum() / (abs(weights).sum() or 1)
        for name, weights in templates.items()
    }
    worst = max(shares, key=shares.__getitem__)
    text = f"The {_HEAVIEST} heaviest events hold {shares[worst]:.1%} of the template {worst}."
    if shares[worst] <= _LARGEST_SHARE:
        return Check("template weights", True, f"{text} No template has more.")
    remedy = "Simulate more events, with isotropic decays if they are to be reweighted."
    return Check("template weights", False, f"{text} {remedy}")


def fit_check(comparison: Comparison, data: Scored, best: str, *, fits: bool) -> Check:
    """The check that the `best` hypothesis `fits` the data. A failed one says where they differ."""
    if fits:
        text = "The best hypothesis passes both its p-value and its goodness of fit at 1%."
        if effective_events(data.scores.weights) < MIN_EVENTS_FOR_FIT:
            text = "The best hypothesis passes its p-value. A goodness of fit needs more events."
        return Check("fit", True, text)
    observable, sigmas = comparison.largest_pull(data, best)
    where = f": the closest is {sigmas:.0f} standard deviations off in {observable}"
    return Check(
        "fit",
        False,
        f"The data matches none of the hypotheses{where if sigmas > 3 else ''}. Check the masses, "
        "the detector, the jets' flavours and the backgrounds. The couplings may also be others.",
    )

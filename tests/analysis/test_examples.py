"""Every config that is shipped finds the truth in exact events of its own tree."""

import awkward as ak
import numpy as np
import pytest
from toys import as_events, decay, distances

from cascadespin import Config, Processor
from cascadespin.analysis._config.loading import built_in

METHODS = {
    "single-chain": "solve",
    "double-chain": "fit",
    "ttbar": "sample",
    "four-step-chain": "fit",
    "unlike-chains": "solve",
    "ttbar-lepton-jets": "fit",
    "single-w": "solve",
    "resonance-ttbar": "sample",
    "single-top": "sample",
    "ee-slepton-pair": "solve",
}
FREE_MASSES = {"resonance-ttbar": {"Zprime": 2000}, "single-top": {"X": 400, "top": 172.5}}
# These have no isolated roots. tests/reconstruction/test_free.py checks their coverage.
UNDER_CONSTRAINED = {"ditau", "higgs-ww", "slepton-pair"}
# test_channels.py runs these on events with real tau decays, or with nothing invisible.
CHANNELS = {"ditau-any", "higgs-tautau", "ee-tautau", "higgs-zz", "z-ll"}


@pytest.mark.parametrize("name", sorted(built_in().keys() - UNDER_CONSTRAINED - CHANNELS))
def test_truth_is_among_the_solutions(name):
    config = Config.load(name)
    assert config.options.method == METHODS[name]
    exact = {"reconstruction.method": config.topology.method, "reconstruction.keep": "all"}
    processor = Processor(config.updated({"run.cuts": False, **exact}))
    beams = config.topology.total_momentum
    whole = beams and np.outer(beams.value.parts, np.ones(60))
    momenta = decay(config.topology, 60, masses=FREE_MASSES.get(name), whole=whole)
    events = as_events(config.topology, momenta)
    solved = processor.solve(events)
    invisible = config.topology.invisible
    found = [
        ak.any(distances(solved, {n: momenta[like[n]] for n in invisible}, invisible) < 0.5, axis=1)
        for like in config.topology.symmetries
    ]
    assert np.any(found, axis=0).mean() > 0.9

    tally = Processor(config).tally(ak.with_field(events, True, ("jets", "btag")))
    assert 0 < tally.statuses["OK"] == list(tally.cutflow.values())[-1]
    assert set(config.selection.cuts) < set(tally.cutflow)
    assert tally.distributions.keys() >= config.catalogue.keys()

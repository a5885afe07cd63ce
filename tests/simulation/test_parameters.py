"""A hypothesis as a function of its chiralities, CP phases, correlation and settings."""

import awkward as ak
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from simulation.trees import CASES, builtin

from cascadespin.errors import ConfigError
from cascadespin.model import Hypothesis, reweight
from cascadespin.simulation import Generator
from cascadespin.truth import match_truth

TOPS = Hypothesis.named("ttbar", builtin("ttbar"))
SCALAR = {"spins": {"Zprime": 0}, "masses": {"Zprime": 600}}


def opening_and_helicity(events, tree):
    truth = ak.firsts(match_truth(events, tree))
    pair = truth.top + truth.antitop
    first, second = (
        lepton.boostCM_of_p4(pair).boostCM_of_p4(top.boostCM_of_p4(pair))
        for lepton, top in ((truth.lp, truth.top), (truth.lm, truth.antitop))
    )
    w = truth.Wp.boostCM_of_p4(truth.top)
    helicity = truth.lp.boostCM_of_p4(truth.top).boostCM_of_p4(w).deltaangle(w)
    return ak.to_numpy(np.cos(first.deltaangle(second))), ak.to_numpy(np.cos(helicity))


def test_correlation_scales_d_and_leaves_each_chain_alone():
    events = Generator(TOPS.isotropic()).events(10_000)
    opening, helicity = opening_and_helicity(events, TOPS.topology)
    targets = [TOPS.with_parameters({"correlation": c}) for c in (0, 0.4, 1)]
    none, some, full = reweight(events, "phase_space", targets).factors
    assert some == pytest.approx(0.6 * none + 0.4 * full)
    assert -3 * np.mean(none * opening) == pytest.approx(0, abs=0.06)
    assert -3 * np.mean((full - none) * opening) == pytest.approx(-0.215, abs=0.03)  # MadGraph's
    assert np.mean(none * helicity) == pytest.approx(-0.15, abs=0.02)
    with pytest.raises(ConfigError, match="reweight them"):
        Generator(targets[0])


@pytest.fixture(scope="module")
def resonance():
    hypothesis = Hypothesis(builtin("resonance-ttbar"), SCALAR)
    return hypothesis, Generator(hypothesis.isotropic()).events(10)


@settings(derandomize=True, max_examples=5, deadline=None)
@given(phase=st.floats(-90, 90), hand=st.floats(-1, 1), correlation=st.floats(0, 1))
def test_a_varied_hypothesis_is_the_one_declared_so(resonance, phase, hand, correlation):
    plain, events = resonance
    values = {"cp_phase.Zprime": phase, "chirality.top": hand, "correlation": correlation}
    table = {"cp_phase": {"Zprime": phase + 180}, "chirality": {"top": hand}}
    declared = Hypothesis(plain.topology, SCALAR | table | {"correlation": correlation})
    varied = plain.with_parameters(values)
    assert varied.weight(events) == pytest.approx(declared.weight(events))
    assert {name: varied.parameter(name)[0] for name in values} == values


def test_a_phase_of_90_degrees_is_the_pseudoscalar_vertex(resonance):
    plain, events = resonance
    odd = Hypothesis(plain.topology, SCALAR | {"vertices": {"Zprime": "pseudoscalar"}})
    turned = plain.with_parameters({"cp_phase.Zprime": 90})
    assert turned.weight(events) == pytest.approx(odd.weight(events))
    assert plain.weight(events) != pytest.approx(odd.weight(events))


def test_parameters_have_ranges_and_unknown_ones_are_refused():
    assert TOPS.parameter("chirality.W") == (-1, -1, 1)
    assert TOPS.parameter("settings.chromo_edm") == (0, -np.inf, np.inf)
    with pytest.raises(ConfigError, match="That is for a scalar"):
        TOPS.parameter("cp_phase.top")
    with pytest.raises(ConfigError, match="That is for two chains"):
        Hypothesis(*CASES["w"]).with_parameters({"correlation": 0})

import appendix
import awkward as ak
import numpy as np
import pytest
import toys
from scipy import stats

from cascadespin import Config, Detector, Status, Topology, reconstruct
from cascadespin.analysis._results.columns import Columns
from cascadespin.events import flat, momenta, stacked
from cascadespin.reconstruction._fitting import minuit, newton

IDEAL = Detector.load("paper").without_cuts()
DOUBLE = toys.double_chain()


def below_resonance(**changes):
    """Top pairs from a resonance of known mass."""
    tables = toys.top_pair().to_dict()
    tables["topology"]["decays"].append("R -> top antitop")
    tables["masses"] |= {"R": {"value": 900, "error": 10}} | changes
    return Topology.from_dict(tables)


def four_steps():
    decays, invisible, visible, masses = toys.chain([700, 500, 300, 200, 80])
    return Topology(decays, [invisible], visible, masses)


def smeared(topology, n, **keywords):
    events, truth = toys.exact_events(topology, n, **keywords)
    return IDEAL.smear(events), truth


def fit(events, topology=DOUBLE, **options):
    return reconstruct(events, topology, detector=IDEAL, **{"chi2_max": np.inf} | options)


def solutions(topology, events, result, epsilon=0.01):
    for event, found in zip(events.tolist(), result.solutions.tolist(), strict=True):
        for solution in found:
            yield solution, *appendix.of_solution(topology, event, solution, epsilon)


@pytest.mark.parametrize(
    ("topology", "epsilon"),
    [(DOUBLE, 0.01), (DOUBLE, 0), (below_resonance(), 0.01), (four_steps(), 0.01)],
)
def test_chi2_is_the_appendixs(topology, epsilon):
    events, _ = smeared(topology, 20)
    result = fit(events, topology, epsilon=epsilon)
    assert ak.all(result.status == Status.OK)
    for solution, reference, invisible in solutions(topology, events, result, epsilon):
        assert solution["chi2"] == pytest.approx(reference.chi2(invisible), abs=1e-5)


def test_no_assignment_goes_lower_from_other_starts():
    events, truth = smeared(DOUBLE, 3)
    best = ak.min(fit(events).solutions.chi2, axis=1)
    for i in range(len(events)):
        one = events[i : i + 1]
        start = np.concatenate([truth["N1"][:, i], truth["N2"][:, i]])
        found = list(solutions(DOUBLE, one, fit(one, keep="all")))
        assert len(found) == 8
        lowest = min(r.minimum(p) for _, r, end in found for p in (start, end))
        assert best[i] == pytest.approx(lowest, abs=0.01)


def test_the_regulator_tends_to_the_pseudoinverse():
    events, _ = smeared(DOUBLE, 200)
    limit, near = (flat(fit(events, epsilon=epsilon).solutions.chi2) for epsilon in (0, 1e-7))
    assert np.mean(abs(limit - near) < 1e-3) > 0.98


def test_right_assignments_follow_a_chi2_of_two_degrees():
    rng, n = np.random.default_rng(1), 4000
    # Masses far enough apart that no draw within their errors forbids a decay.
    topology = toys.double_chain((700, 300, 200, 100))
    drawn = {}
    for mass in topology.masses.values():
        values = rng.multivariate_normal([0, 0], [[1, 0.99], [0.99, 1]], n).T * mass.error
        drawn |= dict(zip(mass.particles, mass.value + values, strict=True))
    events, truth = smeared(topology, n, masses=drawn)
    found = fit(events, topology, keep="all").solutions
    right = False
    for image in topology.symmetries:
        close = True
        for name in topology.visible:
            close = close & (found.p4[name].deltaR(toys.vectors(truth[image[name]])) < 0.15)
        right = right | close
    chi2 = flat(found.chi2[right][ak.sum(right, axis=1) == 1])
    assert len(chi2) > 0.95 * n
    assert stats.kstest(chi2, stats.chi2(2).cdf).statistic < 0.04


def test_engines_agree():
    events, _ = smeared(DOUBLE, 12)
    compiled, migrad = (fit(events, engine=e).solutions.chi2 for e in ("compiled", "minuit"))
    np.testing.assert_allclose(flat(compiled), flat(migrad), atol=0.01)


def test_migrad_finishes_what_the_compiled_engine_cannot(monkeypatch):
    events, _ = smeared(DOUBLE, 4)
    expected = flat(fit(events).solutions.chi2)
    monkeypatch.setattr(newton, "STAGES", (newton.STAGES[0]._replace(iterations=2, tolerance=0.0),))
    np.testing.assert_allclose(flat(fit(events).solutions.chi2), expected, atol=0.01)


def test_failed_fits_are_reported(monkeypatch):
    monkeypatch.setattr(minuit, "_RESTARTS", 0)
    result = fit(smeared(DOUBLE, 1)[0], engine="minuit")
    assert result.status.tolist() == [Status.FIT_FAILED]
    assert result.failed_fits.tolist() == [8]


def test_cut():
    events, _ = smeared(DOUBLE, 300)
    passes = flat(fit(events).solutions.chi2) < 1
    result = fit(events, chi2_max=1)
    np.testing.assert_array_equal(result.status, np.where(passes, Status.OK, Status.CHI2_CUT))


def test_hesse_errors_match_the_scatter():
    topology = four_steps()
    one = {name: np.repeat(p, 300, axis=1) for name, p in toys.decay(topology, 1, seed=2).items()}
    found = fit(IDEAL.smear(toys.as_events(topology, one)), topology, hesse=True).solutions[:, 0]
    errors = np.sqrt(np.diag(np.median(ak.to_numpy(found.covariance), axis=0)))
    np.testing.assert_allclose(errors, stacked(found.p4.P4).std(axis=1), rtol=0.15)


def test_a_mass_above_both_chains_stands_in_for_a_lower_one():
    topology = below_resonance(W={"value": 80.4, "particles": ["Wp"]})
    events, truth = toys.exact_events(topology, 300, masses={"Wm": 80.4})
    assert (topology.method, topology.count.degrees_of_freedom) == ("fit", 0)
    result = fit(events, topology, weights="posterior")
    assert toys.share_found(result, truth, topology, within=1) > 0.9
    assert ak.mean(ak.min(result.solutions.chi2, axis=1) < 0.01) > 0.99


@pytest.mark.parametrize("free", [False, True])
def test_fitted_momenta_meet_the_constraints_and_are_nearer_the_truth(free):
    tables = Config.load("ttbar-lepton-jets").topology.to_dict()
    tables["masses"] = {"top": {"value": 172.5, "particles": ["top_lep", "top_had"]}, "nu": 0}
    tables["masses"]["W"] = {"value": 80.4, "particles": ["W_lep", "W_had"]}
    topology = Topology.from_dict(tables)
    events, truth = smeared(topology, 400)
    if free:
        tables["masses"]["top"]["particles"] = ["top_lep"]
        topology = Topology.from_dict(tables)
    jets = {name: momenta(*truth[name]) for name in ("b_lep", "b_had", "q1", "q2")}
    given = {
        n: ak.firsts(events.jets[events.jets.deltaR(p) == ak.min(events.jets.deltaR(p), axis=1)])
        for n, p in jets.items()
    }
    given |= {"lepton": events.leptons[:, 0], "met": events.met}
    best = ak.firsts(fit(given, topology, chi2_max=20).solutions)
    solved = ~ak.to_numpy(ak.is_none(best))
    measured, fitted, pulls = (ak.drop_none(best)[name] for name in ("p4", "fitted", "pulls"))

    assert solved.mean() > 0.9
    for name in topology.shells[1:]:
        assert np.nanpercentile(abs(flat(fitted[name].mass) - topology.mass(name).value), 98) < 0.1
    before, after = (flat(p4.top_had.mass) - 172.5 for p4 in (measured, fitted))
    assert np.nanstd(after) < 0.9 * np.std(before)
    if not free:
        true = np.hypot(*truth["top_had"][:2])[solved]
        before, after = (flat(p4.top_had.pt) - true for p4 in (measured, fitted))
        assert np.nanstd(after) < 0.9 * np.std(before)
    assert np.nanstd(flat(pulls.q1.pt)) == pytest.approx(1, abs=0.15)


def test_the_file_has_the_fitted_momenta_on_request():
    changes = {"output.columns": ["sol_fitted_Z1_*", "sol_pull_b1_pt"], "run.cuts": False}
    config = Config.load("double-chain", changes)
    events, _ = smeared(config.topology, 20)
    rows = Columns(config, [])(events, "data")[1]["sol"]
    expected = reconstruct(events, config).solutions
    assert len(flat(rows.fitted_Z1_E)) > 10
    assert rows.fitted_Z1_E.tolist() == expected.fitted.Z1.E.tolist()
    assert rows.pull_b1_pt.tolist() == expected.pulls.b1.pt.tolist()

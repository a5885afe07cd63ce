"""Every script of analyses/ prints the right answer, within the errors of a small run.

These scripts measure the figures of the README and the manual.
"""

import ast
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import cascadespin
from cascadespin.inference._mass_fit import calibration

# Whole analyses are slow under the tracer, and the other tests give the coverage.
pytestmark = pytest.mark.no_cover

TESTS = Path(__file__).parents[1]
SCRIPTS = sorted((TESTS.parent / "analyses").glob("*.py"))
ARGUMENTS = {
    "coupling_coverage.py": ["3"],
    "mass_coverage.py": ["1", "40"],
    "top_spin_coverage.py": ["2"],
    "spin_state_coverage.py": ["1"],
    "reach.py": ["515,800", "97"],
    "resolution.py": ["ttbar", str(TESTS / "data/delphes/ttbar.root")],
    "under_constrained.py": ["ditau", str(TESTS / "data/delphes/htautau.root")],
}
EVENTS = 2500
#: Scripts that repeat their samples many times, or spend long on each event.
FEWER = {
    "fit_masses.py": 400,
    "reach.py": 5000,
    "systematics.py": 1800,
    "cp_violation.py": 300,
    "spin_moments.py": 1500,
    "validate.py": 1000,
}


def numbers(printed, label):
    """The numbers after `label`, with a row for each line that has it."""
    rests = [line.partition(label)[2] for line in printed.splitlines() if label in line]
    assert rests, f"{label!r} was not printed"
    return np.array([re.findall(r"(?<![\w.])[-+]?\d+\.?\d*", rest) for rest in rests], float)


def agrees(value, error, true):
    return np.all(abs(value - true) < 3.5 * error)


class Checks:
    """What each script must print. True values are MadGraph's, or those that it generates with."""

    def coupling_coverage(printed):
        value, error, true = numbers(printed, "and error:")[0]
        assert agrees(value, error, true)
        assert error < 0.45
        assert numbers(printed, "interval_95 covers in") > 60

    def cp_violation(printed):
        for label in ("asymmetry", "planes", "C_nr-C_rn", "C_nk-C_kn"):
            _, without_dipole, _ = numbers(printed, label)
            assert agrees(*without_dipole, 0)
        # An asymmetry of N events has an error of at most 1 / sqrt(N), and over a third are solved.
        assert all(numbers(printed, "asymmetry")[:, 1] < 100**-0.5)
        assert Path("cp_violation.png").exists()

    def fit_masses(printed):
        for name in "ZYXN":
            value, error, true = numbers(printed, f"{name}:")[0]
            assert agrees(value, error, true)
            assert error < 25

    def mass_coverage(printed):
        values, errors = numbers(printed, "events:").reshape(4, 2).T
        assert agrees(values, errors, [515, 180, 144, 97])
        assert numbers(printed, "Failed fits:") == 0

    def reach(printed):
        light, heavy = numbers(printed, "lightest 97:")
        # 110 events give 3.3 standard deviations, and 2.8 sbottom pairs are accepted in 1/fb.
        assert light[0] == pytest.approx(110 * (3 / 3.29) ** 2 / 2.8, rel=0.6)
        assert light[1] == pytest.approx(light[0] * 25 / 9, rel=0.02)
        assert heavy[0] > 4 * light[0]
        assert Path("reach.png").exists()

    def resolution(printed):
        assert numbers(printed, "solved:") > 94
        median, half_width = numbers(printed, "its true value:")[0]
        assert abs(median) < 5
        assert half_width < 15

    def spin_moments(printed):
        for process, chirality, order, sign in (
            ("neutralino-chargino", "chirality flipped", 0, -1),
            ("kk-zw", "default", 1, -1),
        ):
            value, error = numbers(printed, f"{process}, {chirality}:")[0, -4:].reshape(2, 2)[order]
            assert sign * value > 1.5 * error
        for row in numbers(printed, "isotropic:"):
            assert agrees(*row[-4:].reshape(2, 2).T, 0)

    def spin_state_coverage(printed):
        pulls = numbers(printed, "mean pull")[:, 0]
        assert len(pulls) == 7
        assert all(abs(pulls) < 3.5)
        assert not numbers(printed, "passed in")[:, 2].any()

    def spin_test(printed):
        assert printed.startswith("Preferred: ued")
        assert agrees(*numbers(printed, "Events needed:")[0], 110)
        assert numbers(printed, "right in")[0, 0] > 75

    def systematics(printed):
        plain, diluted = (numbers(printed, case)[0, 0] for case in ("no systematics", "background"))
        assert 50 < plain < diluted

    def top_spin(printed):
        for level in ("corrected ", "truth "):
            correlated, isotropic = numbers(printed, level).reshape(2, 4, 2)
            assert agrees(*correlated.T, [-0.215, 0.314, -0.012, 0.344])
            assert agrees(*isotropic.T, 0)

    def top_spin_bias(printed):
        assert agrees(*numbers(printed, "  all ").reshape(4, 2).T, 0)

    def top_spin_coverage(printed):
        assert numbers(printed, "True D:")[0, 0] == pytest.approx(-0.215, abs=0.12)
        assert abs(numbers(printed, "Pulls: mean")[0, 0]) < 2.5
        assert numbers(printed, "jet scale") > 0

    def under_constrained(printed):
        _, median, resolution = numbers(printed, "pair_mass")[0]
        assert median == pytest.approx(1, abs=0.07)
        assert resolution < min(19, numbers(printed, "visible_mass")[0, 2])

    def validate(printed):
        assert all(float(share) > 99.9 for share in re.findall(r"([\d.]+)%; weight", printed))
        assert all(numbers(printed, "a ratio of") > 1.2)
        assert agrees(*numbers(printed, "x 0.1: mean")[0, :2], 2)


def has_its_own_test(script):
    others = (path for path in TESTS.rglob("*.py") if path != Path(__file__))
    return any(f'"{script.name}"' in path.read_text("utf-8") for path in others)


class Smaller(ast.NodeTransformer):
    """In these scripts, a whole number of 20,000 or more is a number of events."""

    def __init__(self, events):
        self.events = events

    def visit_Constant(self, node):
        if type(node.value) is int and 20_000 <= node.value <= 500_000:
            node.value = self.events
        return node


@pytest.mark.filterwarnings("ignore:The simulation is too small for corrected mass bins")
@pytest.mark.filterwarnings("ignore:.* of its taus have no charged part")
@pytest.mark.parametrize(
    "script", [s for s in SCRIPTS if not has_its_own_test(s)], ids=lambda script: script.name
)
def test_script(script, tmp_path, monkeypatch, capsys):
    load = cascadespin.Config.load
    events = FEWER.get(script.name, EVENTS)
    quick = {"run.max_events": events, "spin_test.pseudo_experiments": 200}
    quick |= {"mass_fit.max_events": 40}
    monkeypatch.setattr(calibration, "_LEAST_TOYS", 1000)
    monkeypatch.setattr(calibration, "_RESPONSE_TOYS", 700)

    def small(source, overrides=None):
        config = load(source, (quick if isinstance(source, str) else {}) | dict(overrides or {}))
        if not isinstance(source, str) or "samples" in (overrides or {}):
            return config
        generated = [name for name, sample in config.samples.items() if not sample.files]
        return load(config, {f"samples.{name}.events": events for name in generated})

    monkeypatch.setattr(cascadespin.Config, "load", staticmethod(small))
    monkeypatch.setattr(sys, "argv", [str(script), *ARGUMENTS.get(script.name, [])])
    monkeypatch.chdir(tmp_path)
    tree = Smaller(events).visit(ast.parse(script.read_text("utf-8")))
    exec(compile(tree, script, "exec"), {"__name__": "__main__", "__file__": str(script)})  # noqa: S102
    getattr(Checks, script.stem)(capsys.readouterr().out)

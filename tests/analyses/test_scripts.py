"""Every script of analyses/ runs, at a small size."""

import ast
import sys
from pathlib import Path

import pytest

import cascadespin
from cascadespin.inference._mass_fit import calibration

TESTS = Path(__file__).parents[1]
SCRIPTS = sorted((TESTS.parent / "analyses").glob("*.py"))
ARGUMENTS = {
    "mass_coverage.py": ["1", "40"],
    "top_spin_coverage.py": ["2"],
    "resolution.py": ["ttbar", str(TESTS / "data/delphes/ttbar.root")],
}
EVENTS = 2500
#: Scripts that repeat their samples many times, or spend long on each event.
FEWER = {
    "fit_masses.py": 400,
    "systematics.py": 300,
    "cp_violation.py": 300,
    "spin_moments.py": 1000,
}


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
    assert any(sign.isdigit() for sign in capsys.readouterr().out)

"""Every script of analyses/ runs, at a small size."""

import ast
import sys
from pathlib import Path

import pytest

import cascadespin

TESTS = Path(__file__).parents[1]
SCRIPTS = sorted((TESTS.parent / "analyses").glob("*.py"))
ARGUMENTS = {
    "mass_coverage.py": ["1"],
    "resolution.py": ["ttbar", str(TESTS / "data/delphes/ttbar.root")],
}
EVENTS = 2500


def has_its_own_test(script):
    others = (path for path in TESTS.rglob("*.py") if path != Path(__file__))
    return any(f'"{script.name}"' in path.read_text("utf-8") for path in others)


class Smaller(ast.NodeTransformer):
    """In these scripts, a whole number of 20,000 or more is a number of events."""

    def visit_Constant(self, node):
        if type(node.value) is int and 20_000 <= node.value <= 500_000:
            node.value = EVENTS
        return node


@pytest.mark.filterwarnings("ignore:The simulation is too small for corrected mass bins")
@pytest.mark.parametrize(
    "script", [s for s in SCRIPTS if not has_its_own_test(s)], ids=lambda script: script.name
)
def test_script(script, tmp_path, monkeypatch, capsys):
    load = cascadespin.Config.load
    quick = {"run.max_events": EVENTS, "spin_test.pseudo_experiments": 200}

    def small(source, overrides=None):
        config = load(source, (quick if isinstance(source, str) else {}) | dict(overrides or {}))
        if not isinstance(source, str) or "samples" in (overrides or {}):
            return config
        generated = [name for name, sample in config.samples.items() if not sample.files]
        return load(config, {f"samples.{name}.events": EVENTS for name in generated})

    monkeypatch.setattr(cascadespin.Config, "load", staticmethod(small))
    monkeypatch.setattr(sys, "argv", [str(script), *ARGUMENTS.get(script.name, [])])
    monkeypatch.chdir(tmp_path)
    tree = Smaller().visit(ast.parse(script.read_text("utf-8")))
    exec(compile(tree, script, "exec"), {"__name__": "__main__", "__file__": str(script)})  # noqa: S102
    assert any(sign.isdigit() for sign in capsys.readouterr().out)

"""The examples of the README and the manual run as they stand."""

import json
import re
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest

import cascadespin
from cascadespin import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- not run -->\n)?^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def examples(page):
    return [(kind, code) for skip, kind, code in BLOCK.findall(page.read_text("utf-8")) if not skip]


@pytest.fixture(autouse=True)
def clone(tmp_path, monkeypatch):
    """A scratch folder with the sample files, in which configs generate few events and no plots."""
    shutil.copytree(ROOT / "tests" / "data", tmp_path / "tests" / "data")
    monkeypatch.chdir(tmp_path)
    load = cascadespin.Config.load

    def small(source, overrides=None):
        quick = {"run.max_events": 3000, "plots.observables": []} if isinstance(source, str) else {}
        return load(source, quick | dict(overrides or {}))

    monkeypatch.setattr(cascadespin.Config, "load", staticmethod(small))


def run_commands(text):
    for line in text.replace("\\\n", " ").splitlines():
        program, *arguments = shlex.split(line, comments=True)
        assert Path(program).name == "cascadespin", "mark other commands <!-- not run -->"
        assert not cli.app(arguments, standalone_mode=False)
        if "-o" in arguments:
            assert Path(arguments[arguments.index("-o") + 1]).exists()


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_page(page):
    namespace = {}
    for kind, code in examples(page):
        if kind == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif kind in {"sh", "console"}:
            run_commands(code)
        elif kind == "toml" and "topology" in (tables := tomllib.loads(code)):
            assert cascadespin.Config.load(tables).options.method


def test_tutorial():
    notebook = json.loads((ROOT / "docs" / "tutorial.ipynb").read_text("utf-8"))
    namespace = {}
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), namespace)
    slopes = {
        name: cascadespin.inference.fit_polynomial(difference, 1).values[1]
        for name, difference in namespace["subtracted"].items()
    }
    assert slopes["SUSY"] > 0 > slopes["UED"]


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "python.md").read_text("utf-8")
    assert [n for n in cascadespin.__all__ if f"::: cascadespin.{n}\n" not in reference] == []

"""The examples of the README and the manual run as they stand."""

import importlib
import json
import re
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest

import cascadespin
from cascadespin import cli
from cascadespin._tables import merged
from cascadespin.analysis._config.loading import built_in
from cascadespin.errors import ConfigError

# Whole analyses are slow under the tracer, and the other tests give the coverage.
pytestmark = pytest.mark.no_cover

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
        quick = {"run.max_events": 3000, "plots.observables": [], "weights.detector_errors": False}
        return load(source, (quick if isinstance(source, str) else {}) | dict(overrides or {}))

    monkeypatch.setattr(cascadespin.Config, "load", staticmethod(small))


def run_commands(text):
    for line in text.replace("\\\n", " ").splitlines():
        program, *arguments = shlex.split(line, comments=True)
        assert Path(program).name == "cascadespin", "mark other commands <!-- not run -->"
        assert not cli.app(arguments, standalone_mode=False)
        if "-o" in arguments:
            assert Path(arguments[arguments.index("-o") + 1]).exists()


# coffea warns of branches that the small NanoAOD file lacks.
@pytest.mark.filterwarnings("ignore::RuntimeWarning:coffea", "ignore::UserWarning:coffea")
@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_page(page):
    namespace = {}
    for kind, code in examples(page):
        if kind == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif kind in {"sh", "console"}:
            run_commands(code)
        elif kind == "toml" and (named := re.match(r"# ([\w.-]+\.toml)\b", code)):
            Path(named[1]).write_text(code, "utf-8")  # for the commands that follow


TOML = {
    f"{page.name}-{number}": code
    for page in PAGES
    for number, (_, kind, code) in enumerate(BLOCK.findall(page.read_text("utf-8")))
    if kind == "toml"
}


@pytest.mark.parametrize("code", TOML.values(), ids=TOML)
def test_toml_block(code):
    """A block is a whole config, a detector, or tables to be added to a built-in config."""
    tables = tomllib.loads(code)
    if "slha" in tables:
        ids = [entry["pdg_id"] for entry in tables["masses"].values() if "pdg_id" in entry]
        lines = (f" {n} {mass}\n" for n, mass in zip(ids, (181, 143, 97), strict=False))
        Path(tables["slha"]).write_text("BLOCK MASS\n" + "".join(lines), "utf-8")
    if "decays" in tables.get("topology", {}):
        assert cascadespin.Config.load(tables).options.method
    elif tables.keys() & {"base", "jets", "leptons"}:
        Path("detector.toml").write_text(code, "utf-8")
        assert cascadespin.Detector.load("detector.toml")
    else:
        refusals = {}
        for name, path in built_in().items():
            try:
                base = tomllib.loads(path.read_text("utf-8"))
                for key in ("masses", "samples"):  # an entry of these is replaced whole
                    base[key] = base.get(key, {}) | tables.get(key, {})
                assert cascadespin.Config.load(merged(base, tables)).options.method
            except ConfigError as error:
                refusals[name] = str(error)
            else:
                return
        pytest.fail(f"No built-in config takes this block: {refusals}")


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


MODULES = "analysis detector inference io model observables plotting reconstruction simulation"


@pytest.mark.parametrize("module", ["", *f"{MODULES} topology truth".split()])
def test_every_public_name_is_in_the_manual(module):
    path = f"cascadespin.{module}".rstrip(".")
    guide, reference = (
        (ROOT / "docs" / f).read_text("utf-8") for f in ("python.md", "reference.md")
    )
    names = importlib.import_module(path).__all__
    assert [name for name in names if not re.search(rf"`{name}[`(.]", guide)] == []
    assert f"::: {path}\n" in reference

"""One more format, or one more schema, is one definition and one line in its table."""

import numpy as np

from cascadespin.events import Level, make_events
from cascadespin.io import _formats, _schemas, read
from cascadespin.io._options import BranchMap
from cascadespin.io._schemas.layout import Layout
from cascadespin.io._source import Source


class MissingMomenta(Source):
    name, signature, is_text = "toy", rb"\A# px py", True
    format, level = "toy", Level.DETECTOR

    def describe(self):
        return {"met": "the two columns"}

    def _pieces(self, request):
        px, py = np.loadtxt(self.path)[: request.max_events].T
        yield len(px), lambda: make_events({}, {"px": px, "py": py}, level=self.level)


def test_a_new_format(tmp_path, monkeypatch):
    monkeypatch.setattr(_formats, "FORMATS", [*_formats.FORMATS, MissingMomenta])
    (tmp_path / "toy").write_text("# px py\n3 4\n5 12\n")
    assert read(tmp_path / "toy").met.pt.tolist() == [5, 13]


def test_a_new_schema(write_root, monkeypatch):
    def toy_layout(origin, branches, _options):
        jets = {"px": "x", "py": "y", "pz": "z"}
        return Layout(origin, "toy", BranchMap(jets=jets)) if "x" in branches else None

    monkeypatch.setattr(_schemas, "SCHEMAS", [*_schemas.SCHEMAS, toy_layout])
    path = write_root({"x": np.array([3.0]), "y": np.array([4.0]), "z": np.array([0.0])})
    assert read(path).jets.pt.tolist() == [[5]]

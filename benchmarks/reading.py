"""CPU time of reading, against uproot alone on the same leaves and against pylhe."""

import gzip
import tempfile
from pathlib import Path

import awkward as ak
import numpy as np
import pylhe
import uproot
from timing import Row, cpu_seconds

from cascadespin.io import read

SAMPLES = Path(__file__).parents[1] / "tests" / "data"
ROOT_EVENTS = 200_000
BASKET_EVENTS = 10_000
LHE_EVENTS = 20_000
PYLHE_EVENTS = 2_000


def write_delphes(path, sample="sbottom", events=ROOT_EVENTS):
    """Events of a sample, drawn again and again. Returns the leaves that are read without truth."""
    with uproot.open(SAMPLES / f"delphes/{sample}.root") as file:
        leaves = file["Delphes"].arrays(filter_name="*.*", how=dict)
    leaves = {k: v for k, v in leaves.items() if not k.startswith(("Particle", "MissingET.Eta"))}
    random = np.random.default_rng(0)

    def basket():
        rows = random.integers(len(leaves["Jet.PT"]), size=BASKET_EVENTS)
        drawn = {name: values[rows] for name, values in leaves.items()}
        for name, values in drawn.items():
            # Repeated numbers would compress far better than real ones.
            if name.endswith(("PT", "Eta", "Phi", "Mass", "MET")):
                noise = random.normal(1, 1e-3, ak.count(values)).astype(np.float32)
                drawn[name] = values * ak.unflatten(noise, ak.num(values))
        return drawn

    with uproot.recreate(path) as file:
        tree = file.mktree("Delphes", basket())
        for _ in range(events // BASKET_EVENTS - 1):
            tree.extend(basket())
    return list(leaves)


def write_lhe(path, events):
    text = gzip.decompress((SAMPLES / "lhe/sbottom.lhe.gz").read_bytes())
    start, stop = text.index(b"<event>"), text.index(b"</LesHouchesEvents>")
    text = text[:start] + text[start:stop] * (events // text.count(b"<event>")) + text[stop:]
    path.write_bytes(gzip.compress(text, 1) if path.suffix == ".gz" else text)
    return path


def read_with_uproot(path, leaves):
    with uproot.open(path, array_cache=None) as file:
        file["Delphes"].arrays(filter_name=leaves)


def read_with_pylhe(path):
    pylhe.to_awkward(pylhe.LHEFile.fromfile(path).events)


def measure() -> list[Row]:
    with tempfile.TemporaryDirectory() as name:
        path = Path(name) / "delphes.root"
        baseline = cpu_seconds(read_with_uproot, path, write_delphes(path), repeat=3)
        ours = cpu_seconds(read, path, repeat=3)
        note = f"{1e6 * ours / ROOT_EVENTS:.1f} us an event"
        rows = [("read Delphes / uproot on the same leaves", ours / baseline, note)]
        for ending in ("lhe", "lhe.gz"):
            small = write_lhe(Path(name) / f"small.{ending}", PYLHE_EVENTS)
            large = write_lhe(Path(name) / f"large.{ending}", LHE_EVENTS)
            baseline = cpu_seconds(read_with_pylhe, small, repeat=3) / PYLHE_EVENTS
            ours = cpu_seconds(read, large, repeat=3) / LHE_EVENTS
            note = f"{1 / ours:,.0f} events/s; pylhe {1 / baseline:,.0f}"
            rows.append((f"read .{ending} / pylhe", ours / baseline, note))
    return rows

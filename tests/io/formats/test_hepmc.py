import gzip
import pickle
import re
import sys

import awkward as ak
import numpy as np
import pytest
import vector

from cascadespin.errors import InputError, MissingExtraError
from cascadespin.events import Level
from cascadespin.io import open_source, read
from cascadespin.io._formats.lhe import LheFile

pyhepmc = pytest.importorskip("pyhepmc")


def write(path, events, version=3, unit="GEV", names=("nominal",)):
    """Events of (weight, rows), a row being (id, status, mother, px, py, pz, E)."""
    with pyhepmc.open(path, "w", format=f"hepmc{version}") as file:
        run = pyhepmc.GenRunInfo()
        run.weight_names = list(names)
        for weight, rows in events:
            event = pyhepmc.GenEvent(pyhepmc.Units.GEV, pyhepmc.Units.MM)
            particles = [pyhepmc.GenParticle(row[3:], row[0], row[1]) for row in rows]
            for mother in sorted({row[2] for row in rows} - {-1}):
                vertex = pyhepmc.GenVertex()
                for parent in (0, 1) if mother == 0 else (mother,):
                    vertex.add_particle_in(particles[parent])
                for row, particle in zip(rows, particles, strict=True):
                    if row[2] == mother:
                        vertex.add_particle_out(particle)
                event.add_vertex(vertex)
            event.run_info = run
            event.weights = np.atleast_1d(weight)
            event.set_units(getattr(pyhepmc.Units, unit), pyhepmc.Units.MM)
            file.write(event)
    return path


@pytest.fixture(scope="module")
def top_pairs(samples):
    records = next(LheFile(samples / "lhe/ttbar.lhe.gz").records(5)).tolist()
    return [
        (r["weight"], [(p["pdg_id"], 4 if p["status"] < 0 else p["status"], p["mother1"],
                        p["px"], p["py"], p["pz"], p["E"]) for p in r["particles"]])
        for r in records
    ]  # fmt: skip


def links(truth):
    return [
        sorted((p.pdg_id, rows[p.mother].pdg_id * (p.mother >= 0)) for p in rows) for rows in truth
    ]


@pytest.mark.parametrize(("version", "unit"), [(2, "GEV"), (2, "MEV"), (3, "GEV"), (3, "MEV")])
def test_partons_equal_les_houches(tmp_path, top_pairs, partons, assert_same, version, unit):
    source = open_source(write(tmp_path / "events", top_pairs, version, unit))
    assert (source.format, source.level) == (f"HepMC {version}", Level.PARTON)
    chunks = pickle.loads(pickle.dumps(list(source.chunks(2, truth=True))))
    events = ak.concatenate([chunk.load() for chunk in chunks])
    assert_same(events, partons[:5])
    assert events.entry.tolist() == list(range(5))
    assert links(events.truth) == links(partons.truth[:5])


def test_joined_compressed_files_with_crlf(tmp_path, top_pairs, partons, assert_same):
    path = write(tmp_path / "events", top_pairs)
    path.write_bytes(gzip.compress(path.read_bytes().replace(b"\n", b"\r\n") * 2))
    assert_same(read(path), ak.concatenate([partons[:5]] * 2))


def test_hadron_level(tmp_path, capfd):
    pytest.importorskip("fastjet")

    def row(pdg_id, pt, eta, phi, status=1, mother=0):
        p = vector.obj(pt=pt, eta=eta, phi=phi, mass=0)
        return (pdg_id, status, mother, p.px, p.py, p.pz, p.E)

    beams = [(2212, 4, -1, 0, 0, z, 7000) for z in (7000, -7000)]
    rows = [
        *beams,
        row(521, 70, 0, 0, status=2),
        row(211, 40, 0, 0.1, mother=2), row(-13, 20, 0, -0.1, mother=2),  # a muon in a b jet
        row(211, 30, 1, 2), row(22, 20, 1.1, 2),  # a photon in a light jet
        row(11, 45, -1, -2), row(22, 6, -1.05, -2),  # an electron that radiated
        row(22, 25, 2, -1), row(22, 10, 2.01, -1),  # a photon in two parts
        row(211, 3, 3, 3), row(1000022, 80, 0, 1), (2212, 1, 0, 0, 0, 900, 900),
    ]  # fmt: skip
    spoilt = [*beams, (211, 1, 0, np.nan, 0, 0, 1)]
    path = write(tmp_path / "hadrons", [(1, rows), (1, spoilt), (1, [*beams, rows[-1]])])
    events = read(path)
    event = events[0]
    assert event.level == Level.HADRON
    assert event.jets.pt.tolist() == pytest.approx([60, 50], rel=0.01)
    assert event.jets.btag.tolist() == [True, False]
    assert event.leptons.pt.tolist() == pytest.approx([51])
    assert event.leptons.charge.tolist() == [-1]
    assert event.photons.pt.tolist() == pytest.approx([35])
    visible = -sum(r[3] for r in rows if r[1] == 1 and r[0] != 1000022)
    np.testing.assert_allclose(events.met.px.tolist(), [visible, np.nan, 0])
    assert ak.num(read(path, options={"jet_pt_min": 55}).jets).tolist() == [1, 0, 0]
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("version", [2, 3])
def test_cuts_and_damage_are_refused(tmp_path, top_pairs, version):
    path = write(tmp_path / "bad", top_pairs, version)
    text = path.read_text()
    for size in (*range(60, len(text) - 40, 613), text.rindex("\nE ") + 1, text.rindex("HepMC")):
        path.write_text(text[:size])
        with pytest.raises(InputError, match="bad: truncated"):
            read(path)
    for old, new in [(r"\nP 5 .*", ""), (r"(\nP .*?)e\+", r"\1x+"), (r"\nE 0", r"\nE x")]:
        path.write_text(re.sub(old.replace("P 5", "P (5|10005)"), new, text, count=1))
        with pytest.raises(InputError, match="bad: event 1 is damaged"):
            read(path)


def test_without_pyhepmc(tmp_path, top_pairs, monkeypatch):
    path = write(tmp_path / "events", top_pairs)
    monkeypatch.setitem(sys.modules, "pyhepmc", None)
    with pytest.raises(MissingExtraError, match="pip install pyhepmc"):
        read(path)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("nominal", ["Weight", "Default", "MUR=1.0_MUF=1.0", "unmarked"])
def test_the_nominal_weight_is_found_by_name(tmp_path, top_pairs, version, nominal):
    events = [([1e-5, 7.0, 2.0], rows) for _, rows in top_pairs]
    path = write(tmp_path / "events", events, version, names=["AUX", "MUR=1.5_MUF=1", nominal])
    found = read(path, extra=["weights.AUX", "event"])
    assert found.weight.tolist() == [1e-5 if nominal == "unmarked" else 2] * 5
    assert bool(open_source(path).assumptions) == (nominal == "unmarked")
    assert found.extra[4].tolist() == {"weights.AUX": 1e-5, "event": 0}
    assert read(path, options={"weight": "MUR=1.5_MUF=1"}).weight[4] == 7


def test_events_without_stable_particles_are_refused(tmp_path, top_pairs):
    events = [
        (w, [(i, 11 if s == 1 else s, *rest) for i, s, *rest in rows]) for w, rows in top_pairs
    ]
    with pytest.raises(InputError, match=r"event 1 has no stable particle \(status 1\)"):
        read(write(tmp_path / "events", events, 2))


def test_zstandard(tmp_path, top_pairs, partons, assert_same):
    pytest.importorskip("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")
    path = write(tmp_path / "events.zst", top_pairs)
    assert_same(read(path), partons[:5])
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="truncated"):
        read(path)


def test_hepevt(tmp_path, top_pairs, partons, assert_same):
    with pyhepmc.open(write(tmp_path / "events", top_pairs)) as file:
        events = list(file)
    with pyhepmc.open(path := tmp_path / "hepevt", "w", format="hepevt") as file:
        for event in events:
            file.write(event)
    found = read(path, truth=True)
    assert_same(found, ak.with_field(partons[:5], np.ones(5), "weight"), atol=1e-4)
    assert links(found.truth) == links(partons.truth[:5])
    text = path.read_text()
    for size in (len(text) - 3, text.rindex("\n", 0, -200) + 1):
        path.write_text(text[:size])
        with pytest.raises(InputError, match=r"truncated|lacks particles"):
            read(path)


def test_hadronic_taus_at_hadron_level(tmp_path):
    pytest.importorskip("fastjet")
    beams = [(2212, 4, -1, 0, 0, z, 7000) for z in (7000, -7000)]
    rows = [*beams, (24, 22, 0, 0, 0, 0, 120), (-15, 2, 2, 60, 0, 0, 60), (16, 1, 2, -60, 0, 0, 60)]
    rows += [(211, 1, 3, 40, 0, 0, 40), (-16, 1, 3, 20, 0, 0, 20)]
    path = write(tmp_path / "tau", [(1, rows)])
    event = read(path, collections=["taus"])[0]
    assert (event.taus.px.tolist(), event.taus.charge.tolist(), len(event.jets)) == ([40], [1], 0)
    assert len(read(path).jets[0]) == 1

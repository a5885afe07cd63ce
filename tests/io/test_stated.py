"""What a file states of its collisions is used."""

import awkward as ak
import numpy as np
import pytest
import uproot

from cascadespin.errors import CascadeSpinWarning, InputError
from cascadespin.events import Beams, beams_of
from cascadespin.io import open_source, read
from cascadespin.simulation import redecay

END = "</LesHouchesEvents>\n"


def event(*rows, weight=1, beam_px=0, trailer=""):
    """Rows are an id, status, mother, px, mass and lifetime. All but the beams have a pz of 0."""
    lines = [f"{11 * s} -1 0 0 0 0 {beam_px} 0 {120 * s} 120 0 0 9" for s in (1, -1)]
    lines += [
        f"{code} {status} {mother} {mother} 0 0 {px} 0 0 {np.hypot(px, mass)} {mass} {life} 9"
        for code, status, mother, px, mass, life in rows
    ]
    return "\n".join(["<event>", f"{len(lines)} 1 {weight} 91 0 0", *lines, trailer + "</event>\n"])


W_DECAY = (-13, 1, 1, 40, 0, 0), (14, 1, 1, -40, 0, 0)


def lhe(tmp_path, body, init="", end=END):
    head = '<LesHouchesEvents version="3.0">\n<init>\n'
    head += f"11 -11 1.2D2 120 0 0 0 0 3 1\n1 0 1 1\n{init}</init>\n"
    (path := tmp_path / "events.lhe").write_text(head + body + end)
    return path


def hepmc(tmp_path, *events, beam_px=0, end="HepMC::Asciiv3-END_EVENT_LISTING\n"):
    """Each event is its number, and lines that follow two protons and their vertex."""
    pytest.importorskip("pyhepmc")
    lines = ["HepMC::Version 3.02.05", "HepMC::Asciiv3-START_EVENT_LISTING"]
    for number, *rows in events:
        vertices, particles = (sum(row[0] == letter for row in rows) for letter in "VP")
        lines += [f"E {number} {1 + vertices} {2 + particles}", "U GEV CM"]
        lines += [f"P {n} 0 2212 {beam_px} 0 {z} 3500 1 4" for n, z in ((1, 3500), (2, -3500))]
        lines += ["V -1 0 [1,2]", *rows]
    (path := tmp_path / "events.hepmc").write_text("\n".join([*lines, end]))
    return path


def test_beams(tmp_path, samples):
    path = lhe(tmp_path, event((23, 2, 1, 0, 80, 0), (13, 1, 3, 40, 0, 0), (-13, 1, 3, -40, 0, 0)))
    assert beams_of(read(path)[::-1]) == Beams((11, -11), (120, 120))
    redecay(path, tmp_path / "events.root")
    assert open_source(tmp_path / "events.root").beams.sqrt_s == pytest.approx(240)
    assert open_source(samples / "delphes/ttbar_full_record.root").beams == Beams(
        (2212, 2212), (7000, 7000)
    )
    assert open_source(samples / "delphes/ttbar.root").beams is None
    assert beams_of(read([path, samples / "lhe/ttbar.lhe.gz"], max_events=3)) is None
    assert open_source(hepmc(tmp_path, (0, "P 3 -1 13 9 0 0 9 0 1"))).beams.sqrt_s == 7000


def test_the_beams_and_scan_points_of_nanoaod(tmp_path):
    muons = {f"Muon_{leaf}": ak.Array([[1.0]] * 2) for leaf in ("pt", "eta", "phi", "charge")}
    x = {"Generator_x1": np.array([0.1, 0.02]), "Generator_x2": np.array([0.01, 0.3])}
    pz = {"LHEPart_incomingpz": ak.Array([[680.2, -68.0, 0], [136.0, -2039.0, 0, 0]])}
    with uproot.recreate(tmp_path / "scan.root") as file:
        file.mktree("Events", muons | x | pz)
        file.mktree("Runs", {"genEventSumw_T2_300": np.array([1.0, 2.0])})
    source = open_source(tmp_path / "scan.root")
    assert beams_of(read(muons | x | pz)) == source.beams
    assert (source.beams.sqrt_s, source.point_sums, source.sum_of_weights) == (
        13600,
        {"T2_300": 3},
        None,
    )


def test_a_crossing_angle(tmp_path):
    for path in (
        lhe(tmp_path, event((-13, 1, 1, 40, 0, 0), (14, 1, 1, -36.4, 0, 0), beam_px=1.8)),
        hepmc(
            tmp_path, (0, "P 3 -1 211 40 0 0 40 0 1", "P 4 -1 14 -36.4 0 0 36.4 0 1"), beam_px=1.8
        ),
    ):
        assert read(path).met.px[0] == pytest.approx(-36.4)
        assert open_source(path).beams.transverse == pytest.approx((3.6, 0))
        assert "cross at an angle, with px = 3.6" in open_source(path).assumptions[0]


@pytest.mark.parametrize(
    ("pdg_id", "is_seen"),
    [
        (1009213, 1),
        (-1000612, 1),
        (1093114, 1),
        (4110010, 1),
        (1000993, 0),
        (1000622, 0),
        (4900211, 0),
        (52, 0),
    ],
)
def test_the_charge_in_an_id(tmp_path, pdg_id, is_seen):
    assert read(lhe(tmp_path, event((pdg_id, 1, 1, 400, 1000, 0)))).met.px[0] == -400 * is_seen


@pytest.mark.parametrize(
    ("parent", "metres", "met"), [(1000022, 1, -50), (1000022, 50, 0), (1000015, 50, -100)]
)
def test_a_decay_far_outside_the_detector(tmp_path, parent, metres, met):
    rows = (parent, 2, 1, 100, 100, 1000 * metres), (22, 1, 3, 50, 0, 0), (1000039, 1, 3, 50, 0, 0)
    lines = f"P 3 -1 {parent} 100 0 0 141 100 2", f"V -2 0 [3] @ {100 * metres} 0 0 0"
    lines += "P 4 -2 22 50 0 0 50 0 1", "P 5 -2 1000039 50 0 0 50 0 1"
    for path in (lhe(tmp_path, event(*rows)), hepmc(tmp_path, (0, *lines))):
        events = read(path, truth=True)
        assert (events.met.px[0], len(events.photons[0])) == (met, metres == 1)
        assert len(events.truth[0]) == 3
        assert any("beyond any detector" in a for a in open_source(path).assumptions) == (
            metres > 1
        )


def test_counter_events_stay_with_their_event(tmp_path):
    top = (6, 2, 1, 0, 80, 0), (5, 1, 3, 40, 0, 0), (-13, 1, 3, -40, 0, 0)
    group = f'<eventgroup nreal="1">\n{event(*top) * 3}</eventgroup>\n'
    path = lhe(tmp_path, group + event(*top) + group)
    redecay(path, tmp_path / "copy.lhe")
    muon = "P 3 -1 13 9 0 0 9 0 1"
    numbered = hepmc(tmp_path, *((number, muon) for number in (5, 5, 5, 6, 7, 7, 7)))
    for source in map(open_source, (path, tmp_path / "copy.lhe", numbered)):
        chunks = source.chunks(2, max_events=5, extra="event_group")
        assert [c.load().extra.event_group.tolist() for c in chunks] == [[0, 0, 0], [3, 4, 4, 4]]
    assert not open_source(hepmc(tmp_path, (0, muon), (0, muon))).has_groups


def test_weights_named_by_weightinfo(tmp_path):
    names = '<weightinfo name="muR=2" mur="2"/>\n<weightinfo name="down" mur="0.5"/>\n'
    trailer = '<rwgt><wgt id="pdf">3</wgt></rwgt>\n<weights>1.1 0.9</weights>\n'
    events = read(
        lhe(tmp_path, event(*W_DECAY, trailer=trailer), names), extra=["muR=2", "down", "pdf"]
    )
    assert events.extra.tolist() == [{"muR=2": 1.1, "down": 0.9, "pdf": 3}]


@pytest.mark.parametrize(
    "end",
    [
        "</LesHouchesEvent>\n",
        "</LesHouchesEvents",
        "<\\LesHouchesEvents>",
        "</leshouchesevents>\n# end",
    ],
)
def test_a_slip_in_the_trailer(tmp_path, end):
    with pytest.warns(CascadeSpinWarning, match="in place of </LesHouchesEvents>"):
        assert len(read(lhe(tmp_path, event(*W_DECAY) * 2, end=end))) == 2
    assert "in place of" in open_source(tmp_path / "events.lhe").assumptions[0]
    with pytest.raises(InputError, match=r"truncated|damaged"):
        read(lhe(tmp_path, event(*W_DECAY) + event(*W_DECAY)[:70], end=end))


def test_a_slip_in_the_trailer_of_hepmc(tmp_path):
    path = hepmc(tmp_path, (0, "P 3 -1 13 9 0 0 9 0 1"), end="HepMC::Asciiv3-END_EVENT_LIST\n")
    with pytest.warns(CascadeSpinWarning, match="in place of END_EVENT_LISTING"):
        assert len(read(path)) == 1


def test_a_negative_root_version(tmp_path, samples):
    data = (samples / "nanoaod/ttbar.root").read_bytes()
    (path := tmp_path / "odd.root").write_bytes(
        b"root" + (-62400).to_bytes(4, signed=True) + data[8:]
    )
    assert len(read(path)) == 400

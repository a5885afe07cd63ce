import bz2
import codecs
import gzip
import lzma
import math
import pickle
import re
from functools import partial

import awkward as ak
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cascadespin.errors import InputError
from cascadespin.events import Level, flat
from cascadespin.io import _streams as streams
from cascadespin.io import open_source, read
from cascadespin.io._formats import lhe
from cascadespin.io._formats.lhe import LheFile, parse_events
from cascadespin.io._particles.records import to_events

quick = settings(derandomize=True, deadline=None, max_examples=60, database=None)


def event(*particles):
    """An event from (id, status, mother, colour, px) of each particle."""
    lines = [f"{i} {s} {m} {m} {c} 0 {px} 0 0 100 0 0 9" for i, s, m, c, px in particles]
    return "\n".join([f"<event>\n{len(lines)} 1 1 1 1 1", *lines, "</event>"]).encode()


@pytest.mark.parametrize("name", ["susy_single", "sbottom", "ttbar"])
def test_records_equal_those_of_pylhe(samples, name):
    pylhe = pytest.importorskip("pylhe")
    path = samples / f"lhe/{name}.lhe.gz"
    ours = ak.concatenate(list(LheFile(path).records(33))).tolist()
    theirs = list(pylhe.LHEFile.fromfile(path).events)
    assert len(ours) == 100
    for mine, other in zip(ours, theirs, strict=True):
        info = other.eventinfo
        assert [mine[k] for k in ("process_id", "weight", "scale", "alpha_qed", "alpha_qcd")] == [
            info.pid, info.weight, info.scale, info.aqed, info.aqcd
        ]  # fmt: skip
        assert [list(p.values()) for p in mine["particles"]] == [
            [p.id, p.status, p.mother1 - 1, p.mother2 - 1, p.color1, p.color2,
             p.px, p.py, p.pz, p.e, p.m, p.lifetime, p.spin]
            for p in other.particles
        ]  # fmt: skip


@quick
@given(
    st.lists(st.floats(-1e250, 1e250).filter(lambda x: not 0 < abs(x) < 1e-250), min_size=1),
    st.sampled_from(["{!r}", "{:+.16e}", "{:.10E}", "{:.6f}", "{:.17g}"]),
    st.sampled_from("eEdD"),
)
def test_numbers_are_rounded_as_python_rounds_them(values, style, letter):
    words = [style.format(value) for value in values if "f" not in style or abs(value) < 1e11]
    text = event(*((11, 1, 0, 0, re.sub("[eE]", letter, word)) for word in words))
    assert parse_events([text], "x", 0).particles.px[0].tolist() == list(map(float, words))


@pytest.mark.parametrize(
    ("word", "value"),
    [("0.15-102", 0.15e-102), ("-Infinity", -math.inf), ("1e999", math.inf), ("0e999", 0),
     (".5", 0.5), ("5.", 5), ("NaN", math.nan), ("0." + "0" * 30 + "25", 2.5e-31)],
)  # fmt: skip
def test_fortran_numbers(word, value):
    found = parse_events([event((11, 1, 0, 0, word))], "x", 0).particles.px[0, 0]
    np.testing.assert_equal(found, value)


@pytest.mark.parametrize("word", ["****", "1,5", "1.0-2", "1e", "-", ".", "1.2.3", "nano", "0x10"])
def test_words_that_are_no_numbers(word):
    with pytest.raises(InputError, match=r"x: event 8 is damaged: a particle line"):
        parse_events([event((11, 1, 0, 0, word))], "x", 7)


@quick
@given(st.lists(st.tuples(st.integers(8, 120), st.sampled_from(b" \n<>#!-.e19\0\xff")), max_size=4))
def test_a_damaged_event_is_refused_or_has_the_particles_it_declares(changes):
    text = bytearray(event(*[(11, 1, 0, 0, 12.5)] * 4))
    for at, byte in changes:
        text[at] = byte
    try:
        records = parse_events([bytes(text)], "x", 0)
    except InputError:
        assert text != event(*[(11, 1, 0, 0, 12.5)] * 4)
    else:
        assert len(records.particles[0]) == int(float(text.split()[1]))


def test_top_pairs_at_parton_level(partons):
    assert set(partons.level.tolist()) == {Level.PARTON}
    assert partons.entry.tolist() == list(range(100))
    assert ak.all(ak.sort(partons.leptons.charge) == [[-1, 1]])
    assert ak.all(partons.jets.btag & (partons.jets.charge == 0))
    truth = partons.truth
    neutrinos = truth[(abs(truth.pdg_id) == 12) | (abs(truth.pdg_id) == 14)]
    np.testing.assert_allclose(flat(partons.met.px), flat(ak.sum(neutrinos.px, axis=1)), atol=1e-6)
    assert ak.all(abs(truth.pdg_id[neutrinos.mother]) == 24)
    assert ak.all(ak.sort(truth.pdg_id[truth.mother < 0]) == [[-6, 6]])


@pytest.mark.parametrize(
    ("pdg_id", "colour", "kind"),
    [*((i, 0, None) for i in (16, 39, 52, 1000022, 1000039, -1000012, 5100022, 5100039)),
     *((i, 0, None) for i in (5000521, 9000006, 9900012)),
     *((i, 0, "jets") for i in (6, 21, 23, -24, 25, 443, 1000015, 1000021, 1000024)),
     (9000006, 501, "jets"), (-15, 0, "taus"), (13, 0, "leptons"), (22, 0, "photons")],
)  # fmt: skip
def test_how_a_particle_is_seen(pdg_id, colour, kind):
    records = parse_events([event((pdg_id, 1, 0, colour, 30))], "x", 0)
    events = to_events(records)
    seen = [name for name in ("leptons", "taus", "photons", "jets") if len(events[name][0])]
    assert (seen, events.met.px[0]) == (([kind], -30) if kind else ([], 0))


def test_more_invisible_ids():
    records = parse_events([event((-25, 1, 0, 0, 30))], "x", 0)
    assert to_events(records, options={"invisible": [25]}).met.px[0] == 0


def test_unlisted_resonances_and_loops_give_flat_records():
    unlisted = event((21, -1, 0, 0, 0), (11, 1, 1, 0, 5), (-11, 1, 1, 0, -5))
    loop = event((23, 2, 2, 0, 0), (25, 2, 1, 0, 0), (11, 1, 3, 0, 1))
    truth = to_events(parse_events([unlisted, loop], "x", 0), truth=True).truth
    assert truth.mother.tolist() == [[-1, -1], [-1, -1, -1]]


def test_bad_momenta_stay_in_their_event():
    texts = [event((11, 1, 0, 0, px), (13, 1, 0, 0, "-inf")) for px in ("nan", "inf")]
    events = to_events(parse_events([*texts, event((11, 1, 0, 0, 7))], "x", 0))
    np.testing.assert_equal(events.met.px.tolist(), [np.nan, np.nan, -7])


def in_events(pattern, replacement):
    def change(text):
        header, tag, events = text.partition("<event>")
        return header + re.sub(pattern, replacement, tag + events)

    return change


ODDITIES = {
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "tabs": in_events(" +", "\t"),
    "version 1": lambda text: text.replace('"3.0"', '"1.0"'),
    "xml declaration": lambda text: '<?xml version="1.0"?>\n' + text,
    "invalid header": lambda text: text.replace("<init>", "<header>< & <event></header><init>"),
    "d exponents": in_events(r"(\d)e([-+])", r"\1D\2"),
    "attributes": in_events("<event>", "<event id='1' npLO=\" -1 \">"),
    "comments": in_events("\n", " # one\n\n# another\n"),
    "xml comments": in_events("<event>", "<!-- <event>\n1 2\n</event> --><event><!-- a\n1 2 -->"),
    "tags": in_events("</event>", "<weights>\n" + "1 " * 13 + "\n</weights><a/></event >"),
    "groups": in_events("(?s)(<event>.*?</event>)", r"<eventgroup>\1</eventgroup>"),
    "text after the end": lambda text: text + "# seeds: 1 2 3\n",
    "no last line end": str.rstrip,
    "bom": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "latin-1": lambda text: text.replace("<init>", "<!-- Müller -->\n<init>").encode("latin-1"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
}  # fmt: skip


@pytest.mark.parametrize("oddity", ODDITIES)
def test_oddities_read_as_the_clean_file(tmp_path, monkeypatch, lhe_text, partons, oddity):
    # Small blocks end inside every kind of tag.
    monkeypatch.setattr(lhe, "text_blocks", partial(streams.text_blocks, size=14))
    content = ODDITIES[oddity](lhe_text)
    path = tmp_path / "événements: a=b [1].ROOT"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    assert ak.array_equal(read(path, truth=True), partons[:3], equal_nan=True)


def test_negative_weights_and_joined_files(tmp_path, lhe_text, partons):
    path = tmp_path / "joined.lhe"
    path.write_text(lhe_text + re.sub(r"(<event>\n\s*\d+ +\d+ )\+", r"\1-", lhe_text))
    assert read(path).weight.tolist() == [partons.weight[0]] * 3 + [-partons.weight[0]] * 3


def test_header_and_extras(tmp_path, lhe_text):
    path = tmp_path / "extras.lhe"
    extra = "#pdf 1 2\n<rwgt>\n</rwgt>"
    path.write_text(
        lhe_text.replace("<event>", "<event a='1'>", 1).replace("</event>", extra + "\n</event>", 1)
    )
    file = LheFile(path)
    (records,) = file.records(10, extras=True)
    assert file.header == lhe_text[: lhe_text.index("</init>") + 7]
    assert records.attributes.tolist() == ["a='1'", "", ""]
    assert records.trailer.tolist() == [extra, "", ""]


def test_every_cut_is_refused(tmp_path, lhe_text):
    path = tmp_path / "cut.lhe"
    whole_events = [match.end() for match in re.finditer("</event>\n", lhe_text)]
    packed = gzip.compress(lhe_text.encode())
    cuts = [lhe_text[:n].encode() for n in (*whole_events, *range(30, len(lhe_text) - 20, 97))]
    for content in [*cuts, packed[:500], packed[:-4]]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=r"cut\.lhe: .*truncated"):
            read(path)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("</event>\n", "", "event 1 is damaged: its </event> tag is missing"),
        ("</event>\n<event>", "</event>", "event 2 is damaged: its <event> tag is missing"),
        (r"<event>\n\s*12", "<event>\n13", "fewer particles"),
        (r"<event>\n\s*12", "<event>\n11", "more particles"),
        (r"<event>\n\s*12", "<event>\n2000000000", "fewer particles"),
        (r"<event>\n\s*12", "<event>\n-1", "first line"),
        (" -1    0    0", " -1 13 0", "a mother is not one of its particles"),
        (" -1    0    0", " -1.5 0 0", "not an integer"),
    ],
)
def test_damage_is_named(tmp_path, lhe_text, old, new, cause):
    path = tmp_path / "bad.lhe"
    path.write_text(re.sub(old, new, lhe_text, count=1))
    with pytest.raises(InputError, match=cause):
        read(path)


def test_an_endless_event_is_refused_early(tmp_path, lhe_text):
    path = tmp_path / "endless.lhe.gz"
    start = lhe_text[: lhe_text.index("</event>")].encode()
    path.write_bytes(gzip.compress(start) + gzip.compress(b" " * 2**20) * 4000)
    with pytest.raises(InputError, match="event 1 is over the size limit of 16 MiB"):
        read(path)


def test_a_whole_file_without_events(tmp_path, lhe_text):
    path = tmp_path / "none.lhe"
    path.write_text(lhe_text[: lhe_text.index("<event>")] + "</LesHouchesEvents>")
    assert len(read(path).leptons.pt) == 0


def test_chunks_travel_and_add_up(samples, partons):
    chunks = list(open_source(samples / "lhe/ttbar.lhe.gz").chunks(30, max_events=70, truth=True))
    assert [(chunk.start, chunk.stop) for chunk in chunks] == [(0, 30), (30, 60), (60, 70)]
    loaded = ak.concatenate([pickle.loads(pickle.dumps(chunk)).load() for chunk in chunks])
    assert ak.array_equal(loaded, partons[:70], equal_nan=True)


def test_declared_quantum_numbers_count_before_the_id(tmp_path, lhe_text):
    blocks = {999999: (0, 1), 5000001: (0, 1), 9000006: (3, 1)}
    header = "".join(
        f"Block QNUMBERS {n} # x\n 1 {q} # 3Q\n 2 2\n 3 {c}\n" for n, (q, c) in blocks.items()
    )
    start = lhe_text[: lhe_text.index("<event>")].replace(
        "<init>", f"<slha>\n{header}</slha><init>"
    )
    rows = event(*((number, 1, 0, 0, 10 * n) for n, number in enumerate(blocks, 1))).decode()
    (tmp_path / "free.lhe").write_text(f"{start}{rows}</LesHouchesEvents>")
    events = read(tmp_path / "free.lhe")
    assert (events.jets.px.tolist(), events.met.px.tolist()) == ([[30]], [-30])


def test_lepton_beams_and_collinear_photons_are_no_objects():
    beams = [(11, -9, 0, 0, 0), (-11, -9, 0, 0, 0), (11, -1, 1, 0, 0), (-11, -1, 2, 0, 0)]
    rows = event(*beams, (22, 1, 1, 0, 0), (13, 1, 3, 0, 5), (14, 1, 3, 0, -5))
    events = to_events(parse_events([rows], "x", 0), truth=True)
    assert (events.leptons.source.tolist(), events.photons.tolist()) == ([[5]], [[]])
    assert events.truth.pdg_id.tolist() == [[22, 13, 14]]


@pytest.mark.parametrize(
    "weights",
    [
        "<rwgt><wgt id='1'> 2.0 </wgt>\n<wgt id=\"MUR=2 up\">+3.0D+00</wgt></rwgt>",
        '<weight name="1">2</weight><weight name="MUR=2 up">3</weight>',
        "<weights>\n2.0\n3.0\n</weights>",
    ],
)
def test_named_weights(tmp_path, lhe_text, partons, weights):
    header = "<initrwgt><weight id='1'>a</weight><weight id='MUR=2 up'>b</weight></initrwgt><init>"
    text = lhe_text.replace("<init>", header)
    path = tmp_path / "weights.lhe"
    path.write_text(text.replace("</event>", f"{weights}\n</event>"))
    events = read(path, extra=["weights", "weights.1", "scale"])
    assert events.weight.tolist() == partons.weight[:3].tolist()
    assert (events.extra.weights[2].tolist(), events.extra["weights.1"][2]) == ([2, 3], 2)
    assert read(path, options={"weight": "MUR=2 up"}).weight.tolist() == [3] * 3
    with pytest.raises(InputError, match="Did you mean 'MUR=2 up'"):
        read(path, options={"weight": "MUR=2 upp"})
    path.write_text(text.replace("</event>", f"{weights}\n</event>", 1))
    with pytest.raises(InputError, match=r"event 2 is damaged: it lacks weights\.1"):
        read(path, options={"weight": "1"})

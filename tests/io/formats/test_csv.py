import gzip

import numpy as np
import pytest

from cascadespin.errors import InputError
from cascadespin.io import open_source, read

CLEAN = """Run,Event,type,pt,eta,phi,Q,MET,phiMET
1,9007199254740993,EB,29.0286,-0.5149,-2.1383,1,31.297,0.5842
1,2,EE,1031.25,-1.6361,-0.3412,-1,33.5011,2.1072
1,3,EB,32,0.4773,1.7177,-1,31.5077,-1.931
"""
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
MUONS = {"pt": "pt", "eta": "eta", "phi": "phi", "charge": "Q"}
OPTIONS = {"branches": {"muons": MUONS, "met": {"pt": "MET", "phi": "phiMET"}}}


def saved(tmp_path, content):
    (path := tmp_path / "w.csv").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return path


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip().replace("\n", "\r"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        "# " + CLEAN.replace(",", "  "),
        gzip.compress(CLEAN.replace(",", ", ").encode("utf-8-sig")),
        "sep=;\n" + GERMAN.replace("1031,25", "1.031,25"),
        "".join(f'"{line}"\n'.replace(";", '","') for line in GERMAN.splitlines()),
        "W candidates, 2011,,,,,,,\n\n" + CLEAN.replace("\n", ",\r\n,,,,,,,,\r\n"),
        HEADER + ",,,GeV,,rad,e,GeV,rad\n" + "".join(ROWS),
        HEADER + ROWS[0] + HEADER + "".join(ROWS[1:]).replace("-", "\u2212"),
    ],
    ids=range(10),
)
def test_a_table_as_people_save_it(tmp_path, content):
    events = read(saved(tmp_path, content), options=OPTIONS, extra="event")
    np.testing.assert_allclose(events.leptons.pt[:, 0], [29.0286, 1031.25, 32])
    np.testing.assert_allclose(events.met.phi, [0.5842, 2.1072, -1.931])
    assert events.leptons.charge.tolist() == [[1], [-1], [-1]]
    assert events.extra.event.tolist() == [2**53 + 1, 2, 3]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN[:-20], "line 4 has 6 cells for 9 names"),
        (CLEAN.replace(".", ","), "line 2 has 14 cells.*decimal commas"),
        (CLEAN.replace("1031.25", '"1,031"'), "line 3 has '1,031' for pt"),
        (GERMAN.replace("1031,25", "1.031"), "line 3 has '1.031' for pt"),
        (CLEAN.replace(",32,", ",32 GeV,"), "line 4 has '32 GeV' for pt"),
        (CLEAN + "Total,,,1092,0,0,-1,96,0\n", "line 5 starts with 'Total'"),
        (CLEAN.replace("type", "pt"), "several columns are called pt"),
        ("".join(ROWS), "needs a row of names"),
    ],
    ids=range(8),
)
def test_what_is_doubtful_is_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"w.csv: .*{cause}"):
        read(saved(tmp_path, content), options=OPTIONS)


def test_chunks_empty_cells_and_no_rows(tmp_path):
    source = open_source(saved(tmp_path, CLEAN + "1,4,,,,NA,,20,1\n"), OPTIONS)
    chunks = [chunk.load() for chunk in source.chunks(3)]
    assert [chunk.entry.tolist() for chunk in chunks] == [[0, 1, 2], [3]]
    assert chunks[1].leptons.tolist() == [[]]
    assert len(read(saved(tmp_path, HEADER), options=OPTIONS)) == 0


def test_a_list_of_files_is_no_table_of_events(tmp_path, samples):
    text = f"file,events,sigma,k\n{samples / 'lhe/ttbar.lhe.gz'},100,27.6,1.5\n"
    assert len(read(saved(tmp_path, text))) == 100
    with pytest.raises(InputError, match="save it as CSV"):
        read(saved(tmp_path, b"PK\x03\x04" + bytes(99)))

import gzip
import http.server
import re
import subprocess
import sys
import threading

import awkward as ak
import pytest

from cascadespin.errors import InputError
from cascadespin.io import expand, read


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "the file is empty"),
        (gzip.compress(b""), "the file is empty"),
        (
            b"pt,eta\n1,2\n",
            "not a ROOT, Parquet, Arrow, LHCO, Les Houches, HepMC, HEPEVT or CSV file",
        ),
        (
            bytes(range(256)),
            "not a ROOT, Parquet, Arrow, LHCO, Les Houches, HepMC, HEPEVT or CSV file",
        ),
        (b"\x1f\x8bnot gzip", "cannot be read"),
        (gzip.compress(b"root\0\0"), "a ROOT file compressed as a whole"),
    ],
    ids=range(6),
)
def test_wrong_files(tmp_path, content, cause):
    (tmp_path / "wrong.root").write_bytes(content)
    with pytest.raises(InputError, match=rf"wrong\.root: {cause}"):
        read(tmp_path / "wrong.root")


def test_wrong_paths(tmp_path, samples):
    for source, cause in [
        (tmp_path / "none.root", r"none\.root: no such file"),
        (f"{tmp_path}/none.root:Events", r"none\.root: no such file"),
        (tmp_path / "*.root", "no file matches"),
        (tmp_path, "is a folder"),
        (f"{samples}/lhe/ttbar.lhe.gz:Events", "not a ROOT file"),
        ([], "No input"),
    ]:
        with pytest.raises(InputError, match=cause):
            read(source)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_globs_and_lists(tmp_path, encoding):
    for name in ("b.root", "a.root", "c d.lhe"):
        (tmp_path / name).touch()
    listing = "# signal\r\n c d.lhe \r\n\r\n*.root:Events\r\ngone.root\r\nroot://host//x.root:T\r\n"
    (tmp_path / "files.txt").write_bytes(listing.encode(encoding))
    names = ["c d.lhe", "a.root:Events", "b.root:Events", "gone.root"]
    assert expand(tmp_path / "files.txt") == [f"{tmp_path}/{n}" for n in names] + [
        "root://host//x.root:T"
    ]
    assert expand([tmp_path / "?.root"]) == [f"{tmp_path}/a.root", f"{tmp_path}/b.root"]


def test_formats_join_and_stop_at_max_events(samples, write_root, delphes_branches):
    skim = write_root({k: v for k, v in delphes_branches.items() if k.startswith("Muon")})
    files = [skim, samples / "lhe/ttbar.lhe.gz", "never opened.root"]
    events = read(files, max_events=50, truth=True)
    assert ak.num(events.truth.pt).tolist() == [0] * 40 + [10] * 10


def test_heavy_libraries_wait_for_their_format():
    code = "import sys, cascadespin.io; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"uproot", "numba", "pyhepmc", "fastjet", "coffea"} & set(loaded.stdout.split())


@pytest.fixture
def server(samples):
    """The samples on a loopback web server that serves ranges of bytes, except under /whole."""
    pytest.importorskip("aiohttp")

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            file = samples / self.path.removeprefix("/whole").lstrip("/")
            if not file.is_file():
                self.send_error(404)
                return
            content = file.read_bytes()
            ranges = "" if self.path.startswith("/whole") else self.headers.get("Range", "")
            if wanted := re.fullmatch(r"bytes=(\d+)-(\d+)", ranges):
                content = content[int(wanted[1]) : int(wanted[2]) + 1]
            self.send_response(206 if wanted else 200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            if self.command == "GET":
                self.wfile.write(content)

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        threading.Thread(target=running.serve_forever, args=[0.01]).start()
        yield f"http://127.0.0.1:{running.server_port}"
        running.shutdown()


def test_urls(server, partons, delphes_events, assert_same):
    assert_same(read(f"{server}/lhe/ttbar.lhe.gz"), partons)
    assert_same(read(f"{server}/delphes/ttbar.root:Delphes", max_events=40), delphes_events)
    with pytest.raises(InputError, match=r"none\.root: cannot be reached or does not exist"):
        read(f"{server}/none.root")


@pytest.mark.parametrize(
    "listing",
    [
        '"a.root"\n"é b.root"\n',
        "a.root,\né b.root,  # signal\n",
        '[\n  "a.root",\n  "é b.root"\n]\n',
        "files = ['a.root', 'é b.root']",
        'path,events\na.root,10\n"é b.root",20\n',
        ".\\a.root\r.\\é b.root\r",
    ],
)
def test_lists_as_people_save_them(tmp_path, listing):
    names = ["a.root", "é b.root"]
    for name in names:
        (tmp_path / name).touch()
    (tmp_path / "list").write_text(listing, encoding="utf-8-sig", newline="")
    assert expand(tmp_path / "list") == [str(tmp_path / name) for name in names]


def test_a_list_on_one_line_or_with_a_comment_in_a_code_page(tmp_path):
    (tmp_path / "list").write_bytes("# Müller\na.root b.root\n".encode("cp1252"))
    assert expand(tmp_path / "list") == [str(tmp_path / name) for name in ("a.root", "b.root")]


def test_a_server_without_range_requests_is_named(server):
    assert len(read(f"{server}/whole/lhe/ttbar.lhe.gz")) == 100
    with pytest.raises(InputError, match="does not answer range requests"):
        read(f"{server}/whole/delphes/ttbar.root")

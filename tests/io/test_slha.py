import gzip

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cascadespin.errors import InputError
from cascadespin.io.slha import read_masses, read_widths

SPECTRUM = """\
BLOCK MINPAR
   3  1.0E+01  # tan beta
Block mass  # by Müller
   1000022   9.7E+01  # ~chi_10
   1000025  -3.6D+02
\t6\t172
DECAY  -1000024  1.7e-02
   1.0  2  -1000015  16
DECAY  6  Auto
XSECTION 1.4E+04 2212 2212 2 1000022 1000022
   0 0 0 1.0 1.0 0 0.5 code
"""
MASSES = {1000022: 97, 1000025: 360, 6: 172}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_spectrum(tmp_path, encoding, newline):
    path = tmp_path / "spectrum.slha"
    path.write_text(SPECTRUM, encoding=encoding, newline=newline)
    assert (read_masses(path), read_widths(path)) == (MASSES, {1000024: 0.017})


def test_spectrum_in_an_event_file(tmp_path, lhe_text):
    header = f"<header>\ndecay t > w+ b\n<slha>\n{SPECTRUM}</slha>\n</header>\n<init>"
    path = tmp_path / "events.lhe.gz"
    path.write_bytes(gzip.compress(lhe_text.replace("<init>", header).encode()))
    assert (read_masses(path), read_widths(path)) == (MASSES, {1000024: 0.017})


@settings(derandomize=True, deadline=None, max_examples=30, database=None)
@given(st.dictionaries(st.integers(1, 10**9), st.floats(-1e9, 1e9), min_size=1))
def test_any_masses(tmp_path_factory, masses):
    path = tmp_path_factory.getbasetemp() / "any.slha"
    path.write_text("BLOCK MASS\n" + "\n".join(f" {k} {v!r}" for k, v in masses.items()))
    assert read_masses(path) == {k: abs(v) for k, v in masses.items()}


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ("1000022 9,7E+01", "line 4: expected a PDG id and a number"),
        ("1000022 nan", "line 4: expected"),
        ("1000022 1e999", "line 4: expected"),
        ("1000022", "line 4: expected"),
        ("6 173", "line 6: a second, different value for 6"),
        ("BLOCK OTHER", "has no BLOCK MASS"),
    ],
)
def test_mistakes(tmp_path, new, message):
    path = tmp_path / "bad.slha"
    path.write_text(SPECTRUM.replace("1000022   9.7E+01", new))
    with pytest.raises(InputError, match=message):
        read_masses(path)


def test_a_huge_file_is_refused(tmp_path):
    path = tmp_path / "huge.slha"
    path.write_text(SPECTRUM + "#" * 5 * 2**20)
    with pytest.raises(InputError, match="larger than the limit of 4 MiB"):
        read_masses(path)


def test_only_entries_in_use_can_fail(tmp_path):
    path = tmp_path / "spectrum.slha"
    path.write_text(SPECTRUM + "DECAY 9000037 NaN\nBLOCK MASS\n 35 ****\n 6 173\n")
    assert read_masses(path, used=[-1000022]) == {1000022: 97, 1000025: 360}
    assert read_widths(path, used=[1000024]) == {1000024: 0.017}
    for read, used in ((read_masses, 35), (read_masses, -6), (read_widths, 9000037)):
        with pytest.raises(InputError, match=r"line 1[245]"):
            read(path, used=[used])


def test_a_spectrum_in_a_comment_of_an_event_file(tmp_path, lhe_text):
    path = tmp_path / "events.lhe"
    path.write_text(lhe_text.replace("<init>", f"<!--\n{SPECTRUM}-->\n<init>"))
    assert read_masses(path) == MASSES

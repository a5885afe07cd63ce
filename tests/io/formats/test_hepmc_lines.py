import pytest

from cascadespin.io._formats.hepmc_lines import sound_lines

EVENT = b"""E 0 0 1.0 0.1 0.1 0 0 1 1 2 0 1 1.0
V %(vertex)d 0 0 0 0 0 1 1 0
P 1 2212 0 0 70 70 0 2 0 0 %(vertex)d 0
P 2 11 30 0 0 30 0 1 0 0 0 0
"""


@pytest.mark.parametrize("barcode", [0, 1, -(2**32)])
def test_vertex_barcodes_that_crash_the_parser_are_refused(barcode):
    assert sound_lines(EVENT % {b"vertex": -1}, 2)
    with pytest.raises(ValueError, match="vertices"):
        sound_lines(EVENT % {b"vertex": barcode}, 2)


def test_nothing_refers_to_a_vertex_that_the_parser_may_drop():
    text = EVENT.replace(b"0.1 0 0 1", b"0.1 0 -1 1").replace(b"1 1 0\n", b"1 1 2 0.5 3\n")
    assert sound_lines(text % {b"vertex": -1}, 2) == EVENT % {b"vertex": -1}

import numpy as np
import pytest

from cascadespin.errors import InputError
from cascadespin.io import read

TEXT = """#<LesHouchesEvents version="1.0">
#  typ  eta  phi  pt  jmas  ntrk  btag  had/em  dum1  dum2
  0 17 3587
  1 0  0.5 1.0 21.0 0.0  0.0 0.0 0.0 0.0 0.0
  2 1  0.1 4.1 29.0 0.0 -1.0 0.0 0.0 0.0 0.0
  3 2 -0.5 2.0 39.0 0.1  1.0 5.0 2.1 0.0 0.0
  4 3  1.0 3.0 45.0 1.2 -3.0 0.0 1.0 0.0 0.0
  5 4  2.0 0.0 60.0 8.0  7.0 2.0 1.0 0.0 0.0
  6 4 -2.0 0.0 70.0 9.0  9.0 0.0 1.0 0.0 0.0
  7 6  0.0 0.5 31.0 0.0  0.0 0.0 0.0 0.0 0.0
  0 18 0
  1 6  0.0 1.5 12.0 0.0  0.0 0.0 0.0 0.0 0.0
"""


def test_every_kind_of_object(tmp_path):
    (path := tmp_path / "events.lhco").write_text(TEXT)
    events = read(path, extra=["event", "trigger"])
    assert events.leptons.flavour.tolist() == [[13, 11], []]
    assert events.leptons.charge.tolist() == [[1, -1], []]
    assert events.taus.charge.tolist() == [[-1], []]
    assert events.jets.btag.tolist() == [[False, True], []]
    np.testing.assert_allclose([*events.jets.mass[0], *events.photons.pt[0]], [9, 8, 21])
    np.testing.assert_allclose(events.met.pt, [31, 12])
    assert events.extra.tolist() == [{"event": 17, "trigger": 3587}, {"event": 18, "trigger": 0}]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TEXT[: TEXT.index("  7 6")], "event 1 is damaged.*truncated"),
        (TEXT[:-12], "event 2 is damaged"),
        (TEXT.replace("  0 18 0\n", ""), "not its next object"),
    ],
    ids=range(3),
)
def test_damage(tmp_path, text, cause):
    (path := tmp_path / "events.lhco").write_text(text)
    with pytest.raises(InputError, match=cause):
        read(path)

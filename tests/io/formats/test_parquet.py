import pickle

import awkward as ak
import pytest

from cascadespin.errors import InputError
from cascadespin.events import Level
from cascadespin.io import open_source, read

pa = pytest.importorskip("pyarrow")
pq = pytest.importorskip("pyarrow.parquet")


@pytest.mark.parametrize("extensionarray", [True, False])
def test_saved_events_come_back(tmp_path, partons, extensionarray):
    path = tmp_path / "events.data"
    ak.to_parquet(partons[10:], path, row_group_size=40, extensionarray=extensionarray)
    source = open_source(path)
    assert (source.level, source.entries, source.has_truth) == (Level.PARTON, 90, True)
    chunks = pickle.loads(pickle.dumps(list(source.chunks(25, max_events=80, truth=True))))
    assert [chunk.stop for chunk in chunks] == [25, 50, 75, 80]
    assert ak.array_equal(
        ak.concatenate([c.load() for c in chunks]), partons[10:90], equal_nan=True
    )
    assert "truth" not in read(path).fields


@pytest.mark.parametrize("separator", [".", "_"])
def test_delphes_columns(tmp_path, delphes_branches, delphes_events, assert_same, separator):
    columns = {name.replace(".", separator): values for name, values in delphes_branches.items()}
    ak.to_parquet(ak.Array(columns), tmp_path / "skim.parquet")
    assert_same(read(tmp_path / "skim.parquet"), delphes_events)


@pytest.mark.parametrize("lists", [pa.list_, pa.large_list])
@pytest.mark.parametrize("nested", [False, True])
def test_tables_of_pyarrow_with_nulls(tmp_path, lists, nested):
    pts = [[30, 40], None, [], [None, 50]]
    leaves = {"pt": 1, "eta": 0, "phi": 0}
    if nested:
        jets = [row and [x and {k: x * f for k, f in leaves.items()} for x in row] for row in pts]
        table = {"Jet": pa.array(jets, lists(pa.struct(dict.fromkeys(leaves, pa.float32()))))}
    else:
        table = {
            f"Jet_{k}": pa.array([r and [x and x * f for x in r] for r in pts], lists(pa.float32()))
            for k, f in leaves.items()
        }
    pq.write_table(pa.table(table), tmp_path / "a.parquet")
    chunks = open_source(tmp_path / "a.parquet").chunks(2)
    assert [chunk.load().jets.px.tolist() for chunk in chunks] == [[[40, 30], []], [[], [50]]]


def test_empty_cut_off_and_unknown_files(tmp_path, partons):
    path = tmp_path / "events.parquet"
    ak.to_parquet(partons[:0], path)
    assert len(read(path)) == 0
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match=r"events\.parquet: .*truncated"):
        read(path)
    ak.to_parquet(ak.Array({"x": [1]}), path)
    with pytest.raises(InputError, match="columns: x"):
        read(path)


@pytest.mark.parametrize("kind", ["extension", "feather", "masked", "other columns"])
def test_whatever_pyarrow_opens(tmp_path, delphes_branches, delphes_events, assert_same, kind):
    array, path = ak.Array(delphes_branches), tmp_path / "events"
    if kind == "extension":
        pq.write_table(ak.to_arrow_table(array, extensionarray=True), path)
    elif kind == "feather":
        ak.to_feather(array, path, chunksize=15)
    elif kind == "masked":
        ak.to_parquet(ak.mask(array, [True] * 40), path)
    else:
        table = ak.to_arrow_table(array, extensionarray=False)
        odd = {pa.timestamp("s", "UTC"): 0, pa.map_(pa.string(), pa.int8()): [], pa.null(): None}
        for number, (type_, value) in enumerate(odd.items()):
            table = table.append_column(f"odd{number}", pa.array([value] * 40, type_))
        pq.write_table(table, path)
    assert_same(read(path), delphes_events)

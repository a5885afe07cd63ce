"""The sum of weights belongs to the weights and the events that were used, and each counts once.

Every event passes, and a sample has 1 pb at 1/fb, so it stands for 1,000 events.
"""

import shutil
import tempfile
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from hypothesis import given, settings
from hypothesis import strategies as st

import cascadespin
from cascadespin import Config, Processor
from cascadespin.analysis._execution import duplicates
from cascadespin.errors import InputError


def nanoaod(path, size=40, runs=None, first=0, **branches):
    """W events. They are simulated if they have a ``genWeight``."""
    number = first + np.arange(size)
    muon = {"pt": 26.0 + number % 10, "eta": np.sin(number), "phi": np.cos(number)}
    muon |= {"mass": 0.0 * number, "charge": 1 - 2 * (number % 2)}
    muons = ak.unflatten(ak.zip(muon), np.ones(size, int))
    columns = {
        "run": np.full(size, 1 if "genWeight" in branches else 315_000, np.uint32),
        "luminosityBlock": (number // 10).astype(np.uint32),
        "event": number.astype(np.uint64) + 2**63,
        "Muon": muons,
        "Electron": muons[:, :0],
        "MET_pt": np.full(size, 30.0),
        "MET_phi": np.full(size, 3.0),
        **{name: np.resize(values, size) for name, values in branches.items()},
    }
    with uproot.recreate(path) as file:
        types = {k: v.dtype if v.ndim == 1 else v.type.content for k, v in columns.items()}
        file.mktree("Events", types).extend(columns)
        if runs:
            stored = {name: np.array([value], float) for name, value in runs.items()}
            file.mktree("Runs", dict.fromkeys(stored, float)).extend(stored)
    return str(path)


def config_of(files, changes=(), **entry):
    sample = {"files": files, "role": "signal", "cross_section": 1} | entry
    base = {"samples": {"w": sample}, "weights.luminosity": 1, "input.identification": False}
    return Config.load("single-w", base | dict(changes))


def outcome(result, sample="w"):
    """The yield, and the warnings that stand beside the answer."""
    found = result.summary["samples"][sample]["selected_yield"]["value"]
    return pytest.approx(found), " ".join(result.summary["conclusions"][0]["warnings"])


def in_chunks(config, chunks):
    """What coffea's Runner gives for these (file, start, stop)."""
    from coffea.nanoevents import NanoAODSchema, NanoEventsFactory

    tallies = []
    for path, start, stop in chunks:
        metadata = {"dataset": "w", "filename": path, "entrystart": start, "entrystop": stop}
        events = NanoEventsFactory.from_root(
            {path: "Events"},
            entry_start=start,
            entry_stop=stop,
            schemaclass=NanoAODSchema,
            metadata=metadata,
        ).events()
        tallies.append(Processor(config).process(events)["w"])
    return cascadespin.summarise(config, {"w": sum(tallies[1:], tallies[0])})


coffea = pytest.mark.filterwarnings("ignore:::coffea")


@coffea
@settings(max_examples=4, deadline=None, derandomize=True)
@given(
    st.floats(1e-9, 1e9), st.floats(0.1, 1), st.integers(1, 4), st.booleans(), st.floats(0.5, 1.5)
)
def test_the_yield_depends_on_no_unit_and_on_no_share_read(unit, kept, quarters, stored, factor):
    pytest.importorskip("coffea")
    with tempfile.TemporaryDirectory() as folder:
        runs = {"genEventSumw": 40 * 3 / 5 * unit / kept} if stored else None
        weights = unit * np.array([1, 1, -1, 1, 1])
        path = nanoaod(Path(folder, "w.root"), runs=runs, genWeight=weights, sf=factor)
        config = config_of([path], {"weights.nominal": "genWeight * sf"})
        part = cascadespin.run(config.updated({"run.max_events": 10 * quarters}))
        chunks = in_chunks(config, [(path, 0, 5), (path, 5, 10 * quarters)])
    for result in (part, chunks):
        found, warnings = outcome(result)
        assert found == 1000 * factor * (kept if stored else 1)
        assert ("probably a skim" in warnings) != stored


@coffea
def test_coffea_refuses_or_warns_where_the_sum_is_not_known(tmp_path):
    pytest.importorskip("coffea")
    a = nanoaod(tmp_path / "a.root", runs={"genEventSumw": 80}, genWeight=2.0)
    b = nanoaod(tmp_path / "b.root", genWeight=2.0)
    with pytest.raises(InputError, match=r"b\.root: has no sum"):
        cascadespin.run(config_of([a, b]))
    with pytest.raises(InputError, match=r"b\.root: has no sum"):
        in_chunks(config_of([a, b]), [(a, 0, 40), (b, 0, 40)])
    given = Processor(config := config_of([a]).updated({"input": None})).tally(
        cascadespin.read(a), "w"
    )
    assert "name no file" in outcome(cascadespin.summarise(config, {"w": given}))[1]
    assert "Only part" in outcome(in_chunks(config_of([a], sum_of_weights=80), [(a, 0, 10)]))[1]


def test_a_weight_that_is_not_the_generators_needs_its_own_sum(tmp_path):
    path = nanoaod(tmp_path / "w.root", runs={"genEventSumw": 40 * 72}, genWeight=72.0, near=80.0)
    sign = {"weights.nominal": "genWeight / abs(genWeight)"}
    with pytest.raises(InputError, match=r"no multiple .* 0\.0139 times"):
        cascadespin.run(config_of([path], sign))
    assert outcome(cascadespin.run(config_of([path], sign, sum_of_weights=40))) == (1000, "")
    assert (
        "1.11 times" in outcome(cascadespin.run(config_of([path], {"weights.nominal": "near"})))[1]
    )


def test_a_mass_point_is_normalised_by_its_own_sum(tmp_path):
    flags = {f"GenModel_{point}": np.arange(4) == n for n, point in enumerate("abcd")}
    runs = {f"genEventSumw_{point}": 10 * n for n, point in enumerate("abcd", 1)}
    path = nanoaod(tmp_path / "scan.root", runs=runs, genWeight=1.0, **flags)

    def run(expression):
        return outcome(
            cascadespin.run(config_of([path], cuts={"point": {"expression": expression}}))
        )

    assert run("GenModel_b") == (500, "")
    assert run("GenModel_a || GenModel_d") == (400, "")
    assert "mixes the mass points" in run("true")[1]
    with pytest.raises(InputError, match="a cut of its own"):
        run("GenModel_b && MET_pt > 10")


def test_a_variation_far_from_its_nominal_or_without_effect_is_named(tmp_path):
    path = nanoaod(tmp_path / "w.root", runs={"genEventSumw": 40e-5}, genWeight=1e-5, muR=0.11)
    variations = {"scale": {"up": "muR"}, "pdf": {"scale_factor": 2}, "rate": {"rate": 0.9}}
    _, warnings = outcome(cascadespin.run(config_of([path], {"weights.variations": variations})))
    assert "scale/up sum to 11,000 times" in warnings
    assert "pdf changes no sample" in warnings
    assert "rate" not in warnings.replace("generate", "")


@pytest.mark.parametrize("size", [1e200, 1e-200])
def test_weights_whose_squares_do_not_fit_are_refused(tmp_path, size):
    with pytest.raises(InputError, match=r"largest weight .* outside the limits"):
        cascadespin.run(config_of([nanoaod(tmp_path / "a.root", genWeight=size)]))
    with pytest.raises(InputError, match=r"factor on the weights .* outside the limits"):
        cascadespin.run(config_of([nanoaod(tmp_path / "b.root", genWeight=1.0)], scale=size))


def test_a_file_is_known_again_by_any_name(tmp_path):
    path = nanoaod(tmp_path / "w.root", genWeight=1.0)
    (tmp_path / "link.root").symlink_to(path)
    copy = shutil.copy(path, tmp_path / "copy.root")
    others = [f"{tmp_path}/../{tmp_path.name}/w.root", str(tmp_path / "link.root"), str(copy)]
    unlike = nanoaod(tmp_path / "x.root", genWeight=2.0)
    assert duplicates.files_given_twice([path, unlike, *others]) == others
    assert (
        "link.root is given, and counted, more"
        in outcome(cascadespin.run(config_of([path, others[1]])))[1]
    )


def test_collisions_that_files_share_count_once(tmp_path, monkeypatch):
    monkeypatch.setattr(duplicates, "_BUCKET", 25)
    files = [nanoaod(tmp_path / f"{first}.root", first=first) for first in (0, 27, 11)]
    config = Config.load(
        "single-w", {"samples": {}, "input.identification": False, "run.chunk_size": 21}
    )
    result, whole = (
        cascadespin.run(config, f) for f in (files, nanoaod(tmp_path / "all.root", 67))
    )
    assert outcome(result, "data") == (67, "")
    assert "53 events are in more than one" in result.summary["warnings"][0]
    for name, histogram in whole.histograms.items():
        np.testing.assert_allclose(result.histograms[name].values(), histogram.values())

    parts = {
        name: {"files": [file], "group": "all"} for name, file in zip("ab", files, strict=False)
    }
    assert (
        "all: 16% of the selected"
        in outcome(cascadespin.run(config.updated({"samples": parts})), "a")[1]
    )


def test_an_event_and_its_counter_event_are_one(tmp_path):
    def event(weight, angle):
        px, py = 30 * np.cos(angle), 30 * np.sin(angle)
        rows = (f"{n} 1 0 0 0 0 {s * px} {s * py} 0 30 0 0 9\n" for n, s in ((-13, 1), (14, -1)))
        return f"<event>\n2 1 {weight} 100 0.0078 0.118\n{''.join(rows)}</event>\n"

    def run(name, body):
        head = (
            '<LesHouchesEvents version="3.0">\n<init>\n2212 2212 7000 7000 0 0 0 0 -4 1\n1 0 1 1\n'
        )
        (tmp_path / name).write_text(f"{head}</init>\n{body}</LesHouchesEvents>\n")
        config = Config.load("single-w", {"samples": {}, "run.chunk_size": 33})
        return cascadespin.run(config, tmp_path / name)

    pairs = (f"<eventgroup>\n{event(101, n)}{event(-100, n)}</eventgroup>\n" for n in range(25))
    grouped = run("nlo.lhe", "".join(pairs))
    plain = run("lo.lhe", "".join(event(1, n) for n in range(25)))
    assert grouped.summary["samples"]["data"]["yield"] == pytest.approx({"value": 25, "error": 5})
    for name, histogram in plain.histograms.items():
        np.testing.assert_allclose(
            grouped.histograms[name].variances(), histogram.variances(), atol=1e-9
        )

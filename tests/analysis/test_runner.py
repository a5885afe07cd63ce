import gzip
import json
import os
import shutil

import awkward as ak
import numpy as np
import pytest
import uproot

import cascadespin
from cascadespin import Config, Processor, read, reconstruct, run
from cascadespin.analysis._execution import generated
from cascadespin.analysis._execution.stream import Stream
from cascadespin.analysis._runner import Analysis
from cascadespin.errors import ConfigError, InputError
from cascadespin.observables import helicity_angle
from cascadespin.simulation import Generator


def config_of(name="single-chain", **run_table):
    overrides = {f"run.{key}": value for key, value in run_table.items()}
    return Config.load(name, {"plots.observables": []} | overrides)


def tally_of(config, files, **where):
    analysis = Analysis.open(config.updated({"samples": {}}), files, None, Stream(**where))
    tally = analysis.process()["data"]
    analysis.stream.forget()
    return tally


@pytest.fixture(scope="module")
def result(samples, tmp_path_factory):
    names = {"susy": "susy_single", "ued": "ued_single", "susy_ps": "gmsb"}
    files = {name: samples / f"delphes/{file}.root" for name, file in names.items()}
    config = Config.load("single-chain", {"plots.observables": ["cos_helicity_signed"]})
    config = config.updated({"samples.ued.label": "<b>$x_"})
    return run(config, files, tmp_path_factory.mktemp("run") / "résultat: a=b")


def test_counts_histograms_and_moments_are_those_of_the_solutions(result, samples):
    events = read(samples / "delphes/susy_single.root")
    solutions = reconstruct(events, result.config.topology).solutions
    cosine = np.cos(helicity_angle(solutions.p4.near, solutions.p4.Z))
    charge, weight = solutions.p4.near.charge, solutions.weight * events.weight

    summary = result.summary["samples"]["susy"]
    assert summary["events"] == summary["cutflow"]["all events"] == 1250
    assert summary["cutflow"]["with a solution"] == ak.sum(ak.num(solutions) > 0)
    assert summary["solutions"] == ak.sum(ak.num(solutions))
    assert summary["measurements"]["mean_charge_cos_helicity"]["value"] == pytest.approx(
        ak.sum(weight * charge * cosine) / ak.sum(weight)
    )
    plus = [ak.ravel(x[charge > 0]).to_numpy() for x in (cosine, weight)]
    assert summary["measurements"]["P2_cos_helicity_plus"]["value"] == pytest.approx(
        np.average(1.5 * plus[0] ** 2 - 0.5, weights=plus[1])
    )
    expected, _ = np.histogram(plus[0], 20, (-1, 1), weights=plus[1])
    assert result.histograms["susy/cos_helicity_plus"].values() == pytest.approx(expected)
    assert 0.2 < summary["right_assignments"]["share_of_solutions"] < 0.6


def test_folder_holds_the_result(result):
    loaded = cascadespin.load(result.folder)
    assert loaded.summary == result.summary
    assert loaded.histograms.keys() == result.histograms.keys()
    files = [p.relative_to(result.folder).as_posix() for p in result.folder.rglob("*.*")]
    assert sorted(files) == result.summary["provenance"]["files"]
    assert {"plots/cos_helicity_signed.pdf", "plots/cos_helicity_signed_truth.png"} < set(files)
    with (result.folder / "histograms.root").open("rb") as raw, uproot.open(raw) as file:
        ued, ps = (file[f"{name}/cos_helicity_minus"].values() for name in ("ued", "susy_ps"))
        difference = file["ued/cos_helicity_minus_minus_susy_ps"].values()
        assert file["ued/cos_helicity_minus_truth"].values().sum() > 0
    assert difference == pytest.approx(10_000 * (ued / ued.sum() - ps / ps.sum()))
    report = (result.folder / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;$x_" in report
    assert "<b>$x_" not in report
    assert "told apart" in loaded._repr_html_()


def test_resolved_config_repeats_the_run(result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    again = run(result.folder / "config.toml")
    assert again.summary["samples"] == result.summary["samples"]
    assert again.config.to_toml() == result.config.to_toml()


def test_a_stored_result_of_format_1_still_loads(samples):
    stored = cascadespin.load(samples.parent / "analysis/format-1")
    assert stored.summary["samples"]["data"]["events"] == 100
    assert stored.config.masses["W"].width == 2.085
    data = stored.summary["samples"]["data"]
    filled = stored.histograms["data/pt_W"].sum(flow=True).value
    assert filled == pytest.approx(data["solutions"] * data["sum_of_weights"] / 100)


def test_load_refuses_other_folders(tmp_path):
    with pytest.raises(InputError, match="has no readable summary"):
        cascadespin.load(tmp_path)
    (tmp_path / "summary.json").write_text(json.dumps({"format": 4}))
    with pytest.raises(InputError, match="format 4"):
        cascadespin.load(tmp_path)


@pytest.mark.parametrize(
    ("name", "file"), [("double-chain", "lhe/sbottom.lhe.gz"), ("ttbar", "delphes/ttbar.root")]
)
def test_chunks_and_workers_change_nothing(samples, assert_same, name, file):
    config = config_of(name, smear=True, seed=5, max_events=100)
    whole = tally_of(config, samples / file)
    assert_same(whole, tally_of(config.updated({"run.chunk_size": 33}), samples / file, workers=2))
    other = tally_of(config.updated({"run.seed": 6}), samples / file)
    assert (other.moments["reconstructed"].sums != whole.moments["reconstructed"].sums).any()


def test_asymmetries_of_a_pair(samples):
    events = read(samples / "lhe/ttbar.lhe.gz")
    processor = Processor(Config.load("ttbar", {"reconstruction.method": "solve"}))
    columns = cascadespin.observables.evaluate(
        processor.config.catalogue,
        (solved := processor.solve(events)).solutions.p4,
        solved.selected.events,
    )
    values = {k: ak.ravel(v).to_numpy() for k, v in columns.items()}
    mean = processor.process(events)["data"].moments["reconstructed"].mean
    forward = np.mean(abs(values["cos_production"]) > 0.5)
    assert mean("A_prod").value == pytest.approx(2 * forward - 1)
    assert mean("A_jj").value == pytest.approx(2 * np.mean(values["cos_opening_jets"] > 0) - 1)
    assert mean("D").value == pytest.approx(-3 * values["cos_opening"].mean())
    assert mean("sin2_phi_planes").value == pytest.approx(np.sin(2 * values["phi_planes"]).mean())


def test_a_broken_event_has_its_own_status_and_leaves_the_others(samples):
    events = read(samples / "lhe/susy_single.lhe.gz", truth=True)
    factor = np.where(np.arange(100) == 7, np.nan, 1)
    processor = Processor("single-chain")
    clean = processor.tally(events[factor == 1])
    for key in [("leptons", "px"), "weight"]:
        tally = processor.tally(ak.with_field(events, events[key] * factor, key))
        assert tally.statuses == clean.statuses | {"BAD_MOMENTA": 1}
        assert (tally.distributions["pt_Z"].values == clean.distributions["pt_Z"].values).all()


def test_generated_samples_have_the_configs_masses_and_are_reused(monkeypatch, assert_same):
    monkeypatch.setattr(generated, "_BLOCK", 200)
    changes = {"masses.Z": 250, "run.cuts": False, "samples.susy.smear": False}
    analysis = Analysis.open(config_of(max_events=300).updated(changes), None, None, Stream())

    def process(changes):
        return Analysis.open(analysis.config.updated(changes), None, None, Stream()).process()[
            "susy"
        ]

    first = process({})
    assert first.counts["truth_any_right"] == first.events == 300
    assert len({source.sources[0].seed for source in analysis.inputs.values()}) == 4

    monkeypatch.delattr(Generator, "records")
    assert_same(first, process({"run.chunk_size": 170}))
    for change in ({"masses.Y": 150}, {"run.seed": 1}, {"samples.susy.settings.energy": 13_000}):
        with pytest.raises(AttributeError, match="records"):
            process(change)


def test_a_damaged_or_unwritable_cache_costs_time_only(cache, monkeypatch, assert_same):
    monkeypatch.setattr(generated, "_BLOCK", 100)
    config = config_of(max_events=100).updated({"samples": {"data": {"process": "kk-zw"}}})

    def tally():
        return Analysis.open(config, None, None, Stream()).process()["data"]

    first = tally()
    entries = list(cache.glob("[sc]*/*.npz"))
    assert len(entries) == 2
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:1000])
    assert_same(first, tally())
    monkeypatch.setenv("CASCADESPIN_CACHE", str(entries[0] / "below a file"))
    assert_same(first, tally())


def test_a_sample_is_not_generated_at_masses_other_than_the_configs():
    with pytest.raises(ConfigError, match=r"samples\.susy: ttbar does not fit the tree"):
        run(Config.load("single-chain", {"samples.susy.process": "ttbar"}))


def test_bad_files_stop_a_run_or_are_left_out_whole(samples, tmp_path, assert_same):
    good = samples / "lhe/susy_single.lhe.gz"
    text = gzip.decompress(good.read_bytes())
    (tmp_path / "cut.lhe").write_bytes(text[: len(text) * 3 // 4])
    head, _, tail = text.rpartition(b"E+0" if b"E+0" in text[-2000:] else b"e+0")
    (tmp_path / "garbled.lhe").write_bytes(head + b"x" + tail)
    (tmp_path / "empty.root").touch()
    bad = [str(tmp_path / n) for n in ("cut.lhe", "garbled.lhe", "empty.root", "none", "none*")]

    config = config_of(chunk_size=50).updated({"samples": {}})
    for file in bad:
        with pytest.raises(InputError, match=file.rstrip("*")):
            run(config, [good, file])
    config = config.updated({"run.skip_bad_files": True})
    result = run(config, [bad[0], good, *bad[1:]])
    assert sorted(entry["file"] for entry in result.summary["skipped_files"]) == sorted(bad)
    assert_same(result.tallies["data"], tally_of(config, good))
    with pytest.raises(InputError, match="No file of the sample 'data'"):
        run(config, bad)


def test_an_interrupted_run_resumes_unless_its_input_changed(
    samples, tmp_path, monkeypatch, cache, assert_same
):
    file = shutil.copy(samples / "lhe/susy_single.lhe.gz", tmp_path)
    config = config_of(chunk_size=50, smear=True)
    whole = tally_of(config, [file, file])
    calls, usual = [], Processor.tally

    def interrupted(self, events, sample):
        calls.append(events)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return usual(self, events, sample)

    monkeypatch.setattr(Processor, "tally", interrupted)
    for change, chunks_left in ((lambda: None, 1), (lambda: os.utime(file, (1, 1)), 4)):
        calls.clear()
        with pytest.raises(KeyboardInterrupt):
            tally_of(config, [file, file])
        change()
        assert_same(whole, tally_of(config, [file, file]))
        assert len(calls) == 4 + chunks_left
    assert len(list(cache.glob("checkpoints/*"))) == 1


def test_no_events_give_an_empty_result(samples):
    small = {"samples.ttbar.events": 50, "samples.ttbar_ps.events": 50}
    result = run(config_of("ttbar", max_events=0).updated(small), samples / "delphes/ttbar.root")
    assert result.summary["samples"]["ttbar"]["events"] == 50  # the limit spares the templates
    data = result.summary["samples"]["data"]
    assert data["events"] == 0
    assert set(data["cutflow"].values()) == {0}
    assert data["measurements"]["D"] == {"value": None, "error": None}
    assert result.histograms["data/pair_mass"].sum().value == 0

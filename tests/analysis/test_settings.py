"""No setting or name is dropped or overwritten in silence, and no mistake ends in a traceback."""

import gzip
import json
import shutil
from pathlib import Path
from unittest.mock import MagicMock

import pytest
import tomli_w
import uproot
from hypothesis import given, settings
from hypothesis import strategies as st

import cascadespin
from cascadespin import Config, cli
from cascadespin.analysis._config.overrides import parse_settings, split_key
from cascadespin.analysis._config.samples import check_names, folder_of
from cascadespin.analysis._execution.samples import open_samples, with_files
from cascadespin.errors import CascadeSpinWarning, ConfigError, InputError

STORED = Path(__file__).parents[1] / "release/9ab5a6d/systematics"
SAMPLE_SETTINGS = {
    "smear": st.booleans(),
    "jet_scale": st.floats(0.5, 2),
    "label": st.text(max_size=8),
    "cross_section": st.floats(0.1, 10),
    "scale": st.floats(0.1, 10),
}


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.fixed_dictionaries({}, optional=SAMPLE_SETTINGS), st.sampled_from(["susy", "a.b"]))
def test_a_samples_settings_hold_when_it_is_given_files(values, name):
    lines = [f'samples."{name}".{tomli_w.dumps({key: value})}' for key, value in values.items()]
    config = with_files(Config.load("single-chain", parse_settings(lines)), {name: ["x.lhe"]})
    assert {key: getattr(config.samples[name], key) for key in values} == values


@pytest.mark.parametrize("key", ["samples.susy.events", "samples.ued.jet_scale"])
def test_a_setting_that_files_make_void_is_named(key):
    with pytest.warns(CascadeSpinWarning, match=f"{key} has no effect"):
        with_files(Config.load("single-chain", {key: 2}), {"susy": ["x.lhe"]})


@settings(deadline=None, derandomize=True)
@given(st.text(st.sampled_from("aγ*/\\:;. \n"), min_size=1, max_size=20))  # noqa: RUF001
def test_any_label_gives_one_folder(label):
    check_names([folder_of(label)])


def test_a_groups_label_stays_text(samples, tmp_path):
    label = "QCD: Z/a*"
    templates = {"susy": "susy_single", "ued": "ued_single", "data": "susy_single"}
    tables = {k: {"files": [str(samples / f"delphes/{v}.root")]} for k, v in templates.items()}
    tables["data"]["group"] = label
    test = {"hypotheses": ["susy", "ued"], "observables": ["pt_Z"], "pseudo_experiments": 100}
    config = Config.load("single-chain", {"samples": tables, "spin_test": test, "plots.draw": []})
    result = cascadespin.run(config, output=tmp_path)
    assert result.summary["samples"]["data"]["spin_test"]["group"] == label
    with uproot.open(tmp_path / "histograms.root") as file:
        assert f"{folder_of(label)}/spin_discriminant" in file.keys(cycle=False)
    assert [len(list(p.glob("*.json"))) for p in (tmp_path / "histfactory").iterdir()] == [2]


@pytest.mark.parametrize(
    "changes",
    [
        {"weights.variations.statistical.rate": 0.1},
        {"weights.variations.total.rate": 0.1},
        {"weights.variations.detector_recoil.rate": 0.1},
        {"samples.prediction": {"process": "kk-zw", "role": "signal"}},
        {"samples.x": {"process": "kk-zw", "role": "background", "group": "prediction"}},
        {"samples": {r: {"process": "kk-zw", "role": r, "group": "x"} for r in ("data", "signal")}},
        {"observables.pt_Z_truth": {"kind": "pt", "particles": ["Y"]}},
        {"observables.mean_pt_Z": {"kind": "pt", "particles": ["Y"]}},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_a_name_that_would_overwrite_a_result_is_refused(changes):
    config = Config.load("single-chain", changes)  # a stored result with it must still open
    with pytest.raises(ConfigError, match=r"Choose another|Rename"):
        cascadespin.run(config)


def test_the_energy_of_a_file_is_used_or_contradicted(samples, tmp_path):
    head, init, rest = gzip.decompress((samples / "lhe/ttbar.lhe.gz").read_bytes()).partition(
        b"<init>"
    )
    numbers = rest.split(None, 4)
    path = tmp_path / "7TeV.lhe"
    path.write_bytes(head + init + b"\n2212 2212 3500 3500 " + numbers[4])
    config, inputs = open_samples(with_files(Config.load("ttbar"), {"data": [path]}))
    assert config.options.sqrt_s == 7000
    generated = [s.sources[0].generator for name, s in inputs.items() if name != "data"]
    assert {generator.settings["energy"] for generator in generated} == {7000}

    changes = {"samples": {}, "run.max_events": 5, "run.energy": 13_000}
    answer = cascadespin.run(Config.load("single-w", changes), path).summary["conclusions"][0]
    assert "energy of 7000 GeV, but the run has 13000" in " ".join(answer["warnings"])


@pytest.mark.parametrize(
    "key", ["a." * 20_000 + "b", '"a,b" . ' * 20_000 + "b"], ids=["bare", "quoted"]
)
def test_a_key_of_very_many_parts_is_refused_unparsed(tmp_path, key):
    (tmp_path / "c.toml").write_text(f"{key} = 1")
    with pytest.raises(ConfigError, match="more than 64 parts"):
        Config.load(tmp_path / "c.toml")
    with pytest.raises(ConfigError, match="more than 64 parts"):
        split_key(key)


@pytest.mark.parametrize("samples", [None, 3, {"data": {}}])
def test_a_summary_without_its_samples_is_refused(tmp_path, samples):
    folder = shutil.copytree(STORED, tmp_path / "result")
    summary = {"format": 2} | ({} if samples is None else {"samples": samples})
    (folder / "summary.json").write_text(json.dumps(summary))
    with pytest.raises(InputError, match=r"no readable summary\.json"):
        cascadespin.load(folder)


@pytest.mark.parametrize("ending", ["pdf", "png"])
def test_a_full_disk_is_named_when_drawing(tmp_path, ending):
    resource, result = pytest.importorskip("resource"), cascadespin.load(STORED)
    result.figure("decay")  # so that no cache of fonts is cut short
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with pytest.raises(cascadespin.errors.OutputError, match="cannot be written"):
            result.plot(tmp_path, draw="decay", formats=ending)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())


def test_a_fault_of_our_own_ends_without_a_traceback(monkeypatch):
    monkeypatch.setattr(cli, "app", lambda **_: {}["key"])
    for name in ("_tune_process", "signal", "gc", "warnings"):  # leave this process as it is
        monkeypatch.setattr(cli, name, MagicMock())
    with pytest.raises(SystemExit, match=r"itself has failed \(KeyError: 'key'\)"):
        cli.main()


@pytest.mark.parametrize(
    ("model", "is_assumed"),
    [({}, True), ({"production": "unpolarised"}, False), ({"self_conjugate": {"Z": False}}, False)],
)
def test_a_production_that_is_only_assumed_is_named(model, is_assumed):
    decays = [step for n in "12" for step in (f"Z{n} -> Y{n} near{n}", f"Y{n} -> N{n} far{n}")]
    tables = {
        "topology": {"decays": decays, "invisible": ["N1", "N2"], "missing_pt": True},
        "visible": {f"{name}{n}": {"from": "leptons"} for name in ("near", "far") for n in "12"},
        "masses": {
            name: {"value": mass, "particles": [f"{name}1", f"{name}2"]}
            for name, mass in (("Z", 600), ("Y", 380), ("N", 150))
        },
        "hypotheses": {"a": {"spins": {"Z": 0, "Y": 0.5, "N": 0}} | model},
        "samples": {"a": {"hypothesis": "a", "events": 20}},
    }
    warnings = cascadespin.run(tables).summary["warnings"]
    assert any("constant matrix element" in text for text in warnings) == is_assumed

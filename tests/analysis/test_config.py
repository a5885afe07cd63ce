import codecs
import math
import tomllib

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cascadespin import CascadeSpinError, Config
from cascadespin.analysis._config.loading import built_in
from cascadespin.analysis._config.overrides import nested, parse_samples, parse_settings
from cascadespin.analysis._execution.generated import GeneratedSource, regenerated
from cascadespin.analysis._execution.samples import with_files
from cascadespin.errors import ConfigError
from cascadespin.events import Level
from cascadespin.simulation import Generator

MINIMAL = """
[topology]
decays = ["W -> nu l"]
invisible = ["nu"]
missing_pt = true
[visible]
l = { from = "leptons" }
[masses]
W = { value = 80.0 }
nu = { value = 0.0 }
"""
SLHA = """BLOCK MASS
   1000005  5.13E+02  # sbottom
   1000023 -1.811E+02
DECAY 1000005 3.7
"""


@pytest.fixture
def write(tmp_path):
    def write(text, name="config.toml"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return write


@pytest.mark.parametrize(
    "variant",
    [
        codecs.BOM_UTF8 + MINIMAL.encode(),
        MINIMAL.encode("utf-16"),
        MINIMAL.replace("\n", "\r\n"),
        MINIMAL.replace("W -> nu l", " W→nu   l "),
        MINIMAL.replace("leptons", "Leptons"),
        MINIMAL.replace("80.0", "80"),
    ],
)
def test_oddities_give_the_same_tree(write, variant):
    topology = Config.load(write(variant)).topology
    assert topology.daughters == {"W": ("nu", "l")}
    assert topology.visible["l"].source == "leptons"
    assert topology.masses["W"].value == 80


def test_built_in_names_ignore_case_and_folders_of_that_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ttbar").mkdir()
    assert Config.load("TTbar").to_dict() == Config.load("ttbar").to_dict()
    with pytest.raises(ConfigError, match="Did you mean 'double-chain'"):
        Config.load("doublechain")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"selektion.objects": {}}, "unknown key 'selektion'. Did you mean 'selection'"),
        ({"masses.Z.valeu": 1}, "unknown key 'masses.Z.valeu'. Did you mean 'value'"),
        ({"masses.Q.value": 1}, "unknown particle"),
        ({"masses.Z": 100}, "forbid the decay Z -> Y near"),
        ({"masses.Z.value.x": 1}, "value is not a table"),
        ({"reconstruction.method": "guess"}, "solve, fit, sample"),
        ({"detector.jets.ptmin": 1}, "Did you mean 'pt_min'"),
        ({"detector": "delphes"}, "Did you mean 'delphes-cms'"),
        ({"observables.pt_Z.bins": 10**9}, "less than or equal to 1000"),
        ({"plots.observables": ["pt_z1"]}, "Did you mean 'pt_Z'"),
        ({"samples": {"../x": {}}}, "cannot name a sample"),
        ({"samples.x": {"files": ["a"], "process": "ttbar"}}, "not both"),
        ({"selection.objects.lepton": {}}, "Did you mean 'leptons'"),
        ({"selection.cuts.x": {"count": "jets"}}, "either equals, or min"),
        ({"selection.cuts.x": {"count": "jets", "pt": "met", "min": 1}}, "exactly one of"),
        ({"selection.cuts.x": {"charge": "jets", "equals": 0}}, "'jets' is not known here"),
        ({"selection.cuts.all events": {"count": "jets", "min": 1}}, "Rename that cut"),
        ({"masses.Z.pdg_id": 23}, "no spectrum is named"),
        ({"format": 4}, "format = 4"),
        ({"a." * 50 + "b": 1}, "nested deeper"),
    ],
)
def test_a_mistake_names_the_config_and_the_cause(overrides, message):
    with pytest.raises(ConfigError, match=f"^single-chain: .*{message}"):
        Config.load("single-chain", overrides)


def test_masses_and_widths_from_a_spectrum(write):
    write(SLHA, "my spectrum.slha")
    text = built_in()["double-chain"].read_text(encoding="utf-8")
    text = text.replace("value = 515", "pdg_id = -1000005").replace(
        "value = 180", "pdg_id = 1000023"
    )
    path = write(f'slha = "my spectrum.slha"\n{text}')
    masses = Config.load(path).topology.masses
    assert (masses["Z"].value, masses["Z"].width, masses["Z"].error) == (513, 3.7, 6)
    assert masses["Y"].value == 181.1
    assert Config.load(path, {"masses.Z.value": 600}).masses["Z"].value == 600
    with pytest.raises(ConfigError, match="no mass for PDG id 6"):
        Config.load(path, {"masses.X.pdg_id": 6})


def test_resolved_config_needs_no_other_file_or_directory(write, tmp_path, monkeypatch):
    files = [
        write(SLHA, "a [b]/s.slha"),
        write('base = "paper"\nsoft_term = 7\n', "a [b]/mine.toml"),
        write(
            'slha = "s.slha"\ndetector = "mine.toml"\n'
            + MINIMAL.replace("value = 80.0", "pdg_id = 1000023")
            + '[samples]\ndata = { files = "x.root:tree" }\n',
            "a [b]/config.toml",
        ),
    ]
    monkeypatch.chdir(tmp_path)
    config = Config.load("a [b]/config.toml", {"samples.more.files": ["y.root"]})
    for file in files:
        file.unlink()
    again = Config.load(write(config.to_toml(), "elsewhere/config.toml"))
    assert again.to_toml() == config.to_toml()
    assert again.masses["W"].value == 181.1
    assert again.detector_for(Level.DETECTOR).soft_term == 7
    assert again.samples["data"].files == (str(tmp_path / "a [b]/x.root:tree"),)
    assert again.samples["more"].files == (str(tmp_path / "y.root"),)


def test_object_cuts_replace_the_detectors_and_no_cuts_drops_all():
    config = Config.load("ttbar", {"reconstruction.method": "fit"})
    detector = config.detector_for(Level.PARTON)
    assert (detector.name, detector.jets.pt_min, detector.photons.pt_min) == ("paper", 30, 10)
    assert config.detector_for(Level.DETECTOR).name == "delphes-cms-learnt"
    assert config.updated({"format": 1}).detector_for(Level.DETECTOR).name == "delphes-cms"
    free = config.updated({"run.cuts": False})
    assert free.detector_for(Level.PARTON).jets.pt_min == 0
    assert free.options.chi2_max == math.inf
    assert not free.active_selection.cuts


@pytest.mark.parametrize(
    ("given", "roles"),
    [
        (["data", "x"], "susy:hypothesis ued:hypothesis susy_ps:phase_space ued_ps:phase_space "),
        (["ued", "susy_ps", "data", "x"], "ued:hypothesis susy_ps:phase_space "),
    ],
)
def test_named_files_replace_templates(given, roles):
    config = with_files(Config.load("single-chain"), {name: ["f.root"] for name in given})
    assert (
        " ".join(f"{k}:{v.role}" for k, v in config.samples.items()) == roles + "data:data x:data"
    )
    assert [name for name in config.samples if config.smears(name)] == [
        name for name in config.samples if name not in given
    ]


def test_settings_on_the_command_line():
    given = ["a.b=186", "c = True", "d=[1, 2]", "e=some text", "f=.5", "g=a=b", "a.c=inf"]
    assert nested(parse_settings(given)) == {
        "a": {"b": 186, "c": math.inf},
        "c": True,
        "d": [1, 2],
        "e": "some text",
        "f": 0.5,
        "g": "a=b",
    }
    for bad in ("a", "=1", "a..b=1", "a="):
        with pytest.raises(ConfigError, match="not KEY=VALUE"):
            parse_settings([bad])


def test_an_equals_sign_in_a_path_names_no_sample(write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("", "m=5.root")
    bare = ["m=5.root", "m=5.root:tree", "m=*.root", "m=*.root:t", "root://h//f?a=b", "./no=such"]
    found = parse_samples([*bare, "susy=m=5.root", "susy=b.root", "m=6.root"])
    assert found == {"data": bare, "susy": ["m=5.root", "b.root"], "m": ["6.root"]}


def _keys(tables, prefix=""):
    for key, value in tables.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{key}.")


_KEYS = [*_keys(tomllib.loads(Config.load("ttbar").to_toml())), "slha", "detector", "detector.base"]
_VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=3,
)


@settings(derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.sampled_from(_KEYS), _VALUES)
def test_any_value_is_refused_or_survives_being_written(key, value):
    try:
        text = Config.load("ttbar", {key: value}).to_toml()
    except CascadeSpinError:
        return
    assert Config.load(tomllib.loads(text)).to_toml() == text


def test_the_keys_of_format_2_are_converted_on_loading():
    old = {"luminosity": 30, "systematics": {"jet_scale": 0.03, "masses": {"m": {"Z": 5}}}}
    config = Config.load("double-chain", {"spin_test": old, "samples.data.files": ["a.root"]})
    assert "systematics" not in config.to_toml()
    assert (config.spin_test.projection, config.weights.luminosity) == (30, None)
    assert list(config.variations_of("susy")) == ["jet_scale", "m"]
    assert not config.variations_of("data")
    assert list(config.updated({"spin_test.systematics.jet_scale": 0}).variations) == ["m"]
    changed = config.updated({"spin_test.systematics.jet_scale": 0.05})
    assert changed.variations["jet_scale"].jet_scale == 0.05
    assert not config.updated({"spin_test.systematics": None}).variations


def test_a_reweighted_sample_follows_the_variations_of_its_source():
    samples = {
        "mc": {"process": "neutralino-chargino"},
        "kk": {"reweight": "mc", "hypothesis": "kk-zw"},
    }
    variations = {"m": {"masses": {"Z": 30}}, "scale": {"scale_factor": 2}}
    config = Config.load("single-chain", {"samples": samples, "weights.variations": variations})
    found = {
        key: Generator(varied.simulated_as("kk")).settings
        for key, varied, _ in regenerated(config, samples)
    }
    assert (found["m/up"]["masses"]["Z"], found["scale/down"]["scale_factor"]) == (211, 0.5)


def test_one_key_sets_the_energy_everywhere():
    config = Config.load("ttbar", {"run.energy": 8000})
    config = Config.load(tomllib.loads(config.to_toml())).updated({"run.energy": 7000})
    assert config.options.sqrt_s == 7000
    assert Generator(config.hypothesis("ttbar")).settings["energy"] == 7000
    generated = next(name for name, sample in config.samples.items() if sample.generated)
    assert GeneratedSource.of(config, generated).generator.settings["energy"] == 7000

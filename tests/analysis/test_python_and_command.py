"""Python does what the command does, and samples are treated as their config says."""

import gzip

import awkward as ak
import numpy as np
import pytest

import cascadespin
from cascadespin import Config, Status, read, reconstruct
from cascadespin.errors import ConfigError
from cascadespin.model import reweight


def test_a_name_brings_its_selection_and_method(samples):
    path = samples / "delphes/ttbar.root"
    result = reconstruct(read(path), "ttbar")
    summary = cascadespin.run(Config.load("ttbar", {"samples": {}}), path).summary
    statuses = {status.name: int(ak.sum(result.status == status)) for status in Status}
    assert statuses == summary["samples"]["data"]["statuses"]
    assert statuses["OK"] > 50
    assert np.isfinite(result.mean_pair_mass).tolist() == (result.status == Status.OK).tolist()
    assert ak.max(ak.num(reconstruct(read(path), "ttbar", keep="best").solutions)) == 1


def test_selected_collections_get_only_the_configs_cuts(samples):
    events = read(samples / "delphes/ttbar.root")
    events = events[ak.num(events.leptons) > 0]
    soft = ak.zip(
        {k: 0.05 * events.leptons[k] for k in ("px", "py", "pz", "E")}
        | {"charge": events.leptons.charge}
    )
    config = Config.load("single-w", {"selection": None})
    result = reconstruct({"muons": soft, "met": events.met}, config)
    assert not ak.any(result.status == Status.NO_ASSIGNMENT)


def test_masked_events_get_a_status(samples):
    events = read(samples / "delphes/ttbar.root")
    kept = np.arange(len(events)) % 3 > 0
    whole, masked = reconstruct(events, "ttbar"), reconstruct(ak.mask(events, kept), "ttbar")
    assert masked.status.tolist() == np.where(kept, whole.status, Status.NOT_SELECTED).tolist()
    assert masked[kept].solutions.p4.nu.pz.tolist() == whole[kept].solutions.p4.nu.pz.tolist()


@pytest.mark.parametrize("chunk_size", [10_000, 30])
def test_a_bad_file_uses_up_none_of_max_events(samples, tmp_path, chunk_size):
    good = samples / "lhe/susy_single.lhe.gz"
    (tmp_path / "cut.lhe").write_bytes(gzip.decompress(good.read_bytes())[:-5000])
    run = {"skip_bad_files": True, "max_events": 150, "chunk_size": chunk_size}
    config = Config.load("single-chain", {"samples": {}, "run": run})
    summary = cascadespin.run(config, [tmp_path / "cut.lhe", good, good]).summary
    assert summary["samples"]["data"]["events"] == 150
    assert len(summary["skipped_files"]) == 1


def test_generated_samples_follow_the_level_of_the_data(samples):
    template = {"susy": {"process": "neutralino-chargino", "events": 500}}
    config = Config.load("single-chain", {"samples": template})

    def level(config, file):
        return cascadespin.run(config, samples / file).summary["samples"]["susy"]["levels"]

    assert level(config, "delphes/susy_single.root") == ["detector"]
    assert level(config, "lhe/susy_single.lhe.gz") == ["parton"]
    assert level(config.updated({"format": 1}), "delphes/susy_single.root") == ["parton"]


def test_a_dataset_that_replaces_a_generated_sample_is_not_smeared(samples):
    events = read(samples / "delphes/susy_single.root", max_events=200)
    processor = cascadespin.Processor("single-chain")
    adopted, events = processor.adopt(events, "susy", truth=False)
    assert adopted.tally(events, "susy").cutflow == processor.process(events)["data"].cutflow
    assert adopted.config.samples["susy"].role == "hypothesis"


def test_a_reweighted_sample_is_its_source_with_other_weights(samples):
    path = samples / "lhe/sbottom.lhe.gz"
    tables = {
        "mc": {"files": [str(path)], "hypothesis": "sbottom-pair", "smear": True},
        "ued": {"reweight": "mc", "hypothesis": "kk-bottom-pair", "role": "simulation"},
        "flat": {"reweight": "mc", "role": "phase_space"},
    }
    variations = {"twice": {"up": "2 * weight"}, "jes": {"jet_scale": 0.1}}
    config = Config.load("double-chain", {"samples": tables, "weights.variations": variations})
    result = cascadespin.run(config.updated({"run.chunk_size": 60}))

    events = read(path, truth=True)
    source, target = map(config.hypothesis, ("sbottom-pair", "kk-bottom-pair"))
    factors = reweight(events, source, [target, "phase_space"]).factors * events.weight.to_numpy()
    for name, weights in zip(("ued", "flat"), factors, strict=True):
        tally = result.tallies[name]
        for side, scale, changes in (
            (tally, 1, {}),
            (tally.varied("twice/up"), 2, {}),
            (tally.varied("jes/up"), 1, {"jet_scale": 1.1}),
        ):
            alone = config.updated(
                {"samples": {"data": {"smear": True} | changes}, "weights": None}
            )
            solved = reconstruct(events, alone).status.to_numpy() == Status.OK
            expected = scale * weights[solved].sum()
            if not changes:  # the events of a jet variation are kept only for a spin test
                assert side.event_samples["reconstructed"].sum_of_weights == pytest.approx(expected)
            assert side.distributions["cos_production"].total == pytest.approx(expected)
        quality = result.summary["samples"][name]["reweighting"]
        assert quality["effective_events"] == pytest.approx(
            weights.sum() ** 2 / (weights @ weights)
        )
    assert config.phase_space_of("mc") == "flat"


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"a": {"reweight": "b", "role": "phase_space"}}, "not a sample with events"),
        ({"a": {"reweight": "b", "role": "phase_space"}, "b": {"files": "b"}}, "simulated as"),
        ({"a": {"hypothesis": "sbotom-pair"}}, "sbottom-pair"),
        ({"a": {"files": "a", "cuts": {"none": False}}}, "no cut 'none' to drop"),
        ({"a": {"files": "a", "cuts": {"x": {"expresion": "1"}}}}, "Did you mean 'expression'"),
    ],
)
def test_a_faulty_sample_is_refused(tables, message):
    with pytest.raises(ConfigError, match=message):
        Config.load("double-chain", {"samples": tables})

import pytest

from cascadespin import Config, run


@pytest.mark.parametrize(
    ("smear", "events", "check"), [(False, 500, "levels"), (True, 15, "events"), (True, 500, None)]
)
def test_no_bound_is_stated_where_a_check_fails(samples, smear, events, check):
    flat = {"process": "neutralino-chargino", "role": "phase_space", "events": events}
    config = Config.load("single-chain", {"samples": {"flat": flat}, "run.smear": smear})
    conclusions = run(config, samples / "lhe/susy_single.lhe.gz").summary["conclusions"]
    (answer,) = (c for c in conclusions if "bound" in c["text"] or "a model" in c["text"])
    assert [c["name"] for c in answer["checks"] if not c["passed"]] == ([check] if check else [])
    assert answer["text"].startswith("No bound on the spin" if check else "Without assuming")

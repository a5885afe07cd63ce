"""Fuzz configs and ``--set``: python tests/fuzz/fuzz_config.py -max_total_time=600 CORPUS configs.

A config must be refused with one of our errors, or else survive being resolved and read again.
"""

import sys
import tempfile
import tomllib
from pathlib import Path

import atheris

with atheris.instrument_imports(
    include=["cascadespin"], exclude=["cascadespin.reconstruction", "cascadespin.io"]
):
    from cascadespin import CascadeSpinError, Config
    from cascadespin.analysis._config.overrides import parse_settings


def test_one_input(data):
    """The bytes are a config. What follows a zero byte is ``--set`` arguments, one a line."""
    if b"://" in data:  # a spectrum behind a URL would be fetched
        return
    text, _, settings = data.partition(b"\0")
    try:
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch) / "config.toml"
            path.write_bytes(text)
            overrides = parse_settings(settings.decode(errors="replace").splitlines())
            resolved = Config.load(path, overrides).to_toml()
    except CascadeSpinError:
        return
    assert Config.load(tomllib.loads(resolved)).to_toml() == resolved


if __name__ == "__main__":
    atheris.Setup(sys.argv, test_one_input)
    atheris.Fuzz()

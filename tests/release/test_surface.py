"""Every name, argument, command and flag of a release is still there, and means the same."""

import json
from pathlib import Path

import pytest
from release import surface

RELEASES = [json.loads(p.read_text()) for p in Path(__file__).parent.glob("*/surface.json")]
NAMES = [item for release in RELEASES for item in release["names"].items()]
COMMANDS = [item for release in RELEASES for item in release["commands"].items()]


def breaks(old, new):
    """Why a call that fitted the parameters `old` may not fit `new`, or mean something else."""
    old, new = ([text.split(" ", 2) for text in listed] for listed in (old, new))
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
        elif kind != "KEYWORD_ONLY" and "VAR" not in kind and now[name][:2] != (place, kind):
            yield f"{name} has moved"
        elif default not in {"required", now[name][2]}:
            yield f"{name} has another default"
    for name, kind, default in new:
        if default == "required" and "VAR" not in kind and name not in [p[0] for p in old]:
            yield f"{name} is new and required"


@pytest.mark.parametrize(("path", "released"), NAMES, ids=[path for path, _ in NAMES])
def test_name(path, released):
    present = surface.describe(path)
    assert released.keys() <= present.keys()
    for member, old in released.items():
        if isinstance(old, list):
            assert not list(breaks(old, present[member])), member
        else:
            assert present[member] == old, member


@pytest.mark.parametrize(("name", "released"), COMMANDS, ids=[name for name, _ in COMMANDS])
def test_command(name, released):
    present = surface.commands()[name]
    assert set(released["flags"]) <= set(present["flags"])
    assert len(present["arguments"]) >= len(released["arguments"])
    assert len(present["required"]) <= len(released["required"])


def test_the_comparison_sees_a_break():
    def old(a, b=1, *, c=2): ...
    def wider(a, b=1, d=0, *, c=2, e=3): ...
    def broken(b, a, d, *, c=5): ...

    assert not list(breaks(surface.parameters(old), surface.parameters(wider)))
    assert list(breaks(surface.parameters(old), surface.parameters(broken))) == [
        "a has moved",
        "b has moved",
        "c has another default",
        "d is new and required",
    ]

"""The public surface of the installed package, as plain data.

`python surface.py > COMMIT/surface.json` records a release. The record is never made again.
"""

import dataclasses
import enum
import importlib
import inspect
import json

import pydantic
import typer

PACKAGES = [
    "analysis",
    "detector",
    "inference",
    "io",
    "io.lhe",
    "model",
    "observables",
    "plotting",
    "reconstruction",
    "simulation",
    "simulation.processes",
    "simulation.vertices",
    "topology",
    "truth",
]
# What the manual, the tutorial and analyses/ import beside the names in an __all__.
PATHS = [
    "cascadespin.cli:main",
    "cascadespin.combinatorics:assignments",
    "cascadespin.errors:CascadeSpinError",
    "cascadespin.errors:CascadeSpinWarning",
    "cascadespin.errors:ConfigError",
    "cascadespin.errors:InputError",
    "cascadespin.errors:MissingExtraError",
    "cascadespin.errors:OutputError",
    "cascadespin.events:Collection",
    "cascadespin.events:Level",
    "cascadespin.events:stacked",
    "cascadespin.io.slha:read_masses",
    "cascadespin.io.slha:read_widths",
]


def find(path):
    module, name = path.split(":")
    return getattr(importlib.import_module(module), name)


def public_paths():
    modules = ["cascadespin", *(f"cascadespin.{name}" for name in PACKAGES)]
    return [f"{m}:{name}" for m in modules for name in importlib.import_module(m).__all__] + PATHS


def parameters(function):
    """One text for each parameter: its name, its kind and its default."""

    def default(value):
        is_plain = value is None or isinstance(value, bool | int | float | str | tuple)
        return (
            "required" if value is inspect.Parameter.empty else repr(value) if is_plain else "..."
        )

    listed = inspect.signature(function).parameters.values()
    return [f"{p.name} {p.kind.name} {default(p.default)}" for p in listed]


def members(cls):
    """A class's own public members: the parameters of methods, and None for attributes."""
    found = {}
    if issubclass(cls, enum.Enum):
        return {member.name: int(member) for member in cls}
    if issubclass(cls, pydantic.BaseModel):
        found |= dict.fromkeys(cls.model_fields)
    elif not issubclass(cls, BaseException):
        found["__init__"] = parameters(cls)
    if dataclasses.is_dataclass(cls):
        found |= dict.fromkeys(field.name for field in dataclasses.fields(cls))
    for base in reversed(cls.__mro__):
        for name in vars(base) if base.__module__.startswith("cascadespin") else ():
            if not name.startswith(("_", "model_")):
                value = getattr(cls, name, None)
                is_method = inspect.isfunction(value) or inspect.ismethod(value)
                found[name] = parameters(value) if is_method else None
    return {name: value for name, value in found.items() if name[0] != "_" or name == "__init__"}


def describe(path):
    thing = find(path)
    if inspect.isclass(thing):
        return members(thing)
    if inspect.isroutine(thing):
        return {"__call__": parameters(thing)}
    return dict.fromkeys(thing) if path.endswith("PROCESSES") else {}


def commands():
    """For each command, its arguments in order, and its flags."""
    from cascadespin import cli

    top = typer.main.get_command(cli.app)
    return {
        name: {
            "arguments": [p.name for p in command.params if p.param_type_name == "argument"],
            "flags": [f for p in command.params if p.param_type_name == "option" for f in p.opts],
            "required": [p.name for p in command.params if p.required],
        }
        for name, command in {"": top, **top.commands}.items()
    }


if __name__ == "__main__":
    names = {path: describe(path) for path in public_paths()}
    print(json.dumps({"names": names, "commands": commands()}, indent=1))  # noqa: T201

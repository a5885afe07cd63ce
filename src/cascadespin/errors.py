"""The errors and warnings that a user can cause, and the hints that go with them."""

from __future__ import annotations

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class CascadeSpinError(Exception):
    """A fault that the user can mend. Its message gives the file, the cause and the remedy."""


class ConfigError(CascadeSpinError, ValueError):
    """A config, topology, detector or setting is invalid."""


class InputError(CascadeSpinError, ValueError):
    """An input file or array is missing, broken or of an unknown layout."""


class OutputError(CascadeSpinError, OSError):
    """A result cannot be written where it was asked for."""


class MissingExtraError(CascadeSpinError, ImportError):
    """An optional dependency is not installed."""


class ProgramError(CascadeSpinError, RuntimeError):
    """Pythia or Delphes is not installed, or has failed."""


class CascadeSpinWarning(UserWarning):
    """A result was made, but needs care in its reading."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence offering the known name nearest to `name`, or all of them if none is near."""
    by_lower = {option.lower(): option for option in known}
    if near := difflib.get_close_matches(name.lower(), by_lower, n=1):
        return f"Did you mean {by_lower[near[0]]!r}?"
    return f"Choose from: {', '.join(by_lower.values()) or '(none)'}."


def require(module: str, purpose: str, package: str | None = None) -> ModuleType:
    """Import an optional dependency, or say which `package` to install for this `purpose`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = package or module.partition(".")[0]
        raise MissingExtraError(
            f"{purpose} needs {package}, which cannot be imported ({error}). "
            f"Install it with: pip install {package}"
        ) from error

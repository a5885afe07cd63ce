"""A Delphes card, and the changes with which it is run."""

from __future__ import annotations

import os
import re
from collections.abc import Collection
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

from cascadespin._files import read_text
from cascadespin.errors import ConfigError

_SOURCE = re.compile(r"""(?m)^[ \t]*source[ \t]+["{]?([^\n;#]*?)["}]?[ \t]*(?:;[^\n]*)?$""")
_COMMENT = re.compile(r"(?m)^[ \t]*#.*$")


@dataclass(frozen=True)
class Card:
    """A card's `path`, and its `text` with that of the files that it sources."""

    path: Path
    text: str

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Card:
        """Read a card, or raise a `ConfigError`."""
        if not os.path.isfile(path):  # noqa: PTH113, which would raise on an overlong name
            raise ConfigError(
                f"{path}: no such Delphes card. Give its path. The stock ones are in the folder "
                "cards of Delphes's installation."
            )
        text = _whole(Path(path), Path(path).parent, ())
        if "ExecutionPath" not in text:
            raise ConfigError(
                f"{path}: is no Delphes card, since it sets no ExecutionPath. "
                "Give the card that you would give to Delphes."
            )
        return cls(Path(path).absolute(), text)

    def amended(
        self, invisible: Collection[int], jets: Collection[str], more: Collection[str], seed: int
    ) -> str:
        """With these PDG ids `invisible`, and no output but objects and the branches `more`."""
        names = [name for name in jets if re.fullmatch(r"\w+", name)]
        return "\n".join(
            [
                self.text,
                f"set RandomSeed {seed:d}",
                f"set cs_invisible {{{' '.join(f'{code:d}' for code in sorted(invisible))}}}",
                f"set cs_jets {{{' '.join(sorted(names))}}}",
                f"set cs_more {{{' '.join(more)}}}",
                resources.files(__package__).joinpath("amendments.tcl").read_text("utf-8"),
            ]
        )


def _whole(path: Path, folder: Path, within: tuple[Path, ...]) -> str:
    """A file's text with what it sources. Delphes looks for all of that in the card's `folder`."""
    if path.resolve() in within:
        raise ConfigError(f"{path}: sources itself. Remove that line.")

    def sourced(match: re.Match[str]) -> str:
        file = folder / match[1]
        if not file.is_file():
            raise ConfigError(
                f"{path}: sources {match[1]}, which is not in {folder}. "
                "Put it there, and name it without Tcl variables."
            )
        # Inside a module's braces, a brace in a comment would count.
        return _COMMENT.sub("", _whole(file, folder, (*within, path.resolve())))

    return _SOURCE.sub(sourced, read_text(path))

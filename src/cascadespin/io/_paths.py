"""The name of one input: a file or URL, and perhaps a tree in it."""

# Unlike pathlib's, these functions answer for any text, however long or odd.
# ruff: noqa: PTH110, PTH113

from __future__ import annotations

import os
import re
from os.path import exists, isfile

from cascadespin.io._streams import is_url

PathLike = str | os.PathLike[str]


def split_tree(source: str) -> tuple[str, str | None]:
    """The file and the tree of ``file.root:tree``. A file that exists is never split."""
    if not is_url(source):
        if exists(source):
            return source, None
        for colon in reversed([match.start() for match in re.finditer(":", source)]):
            if isfile(source[:colon]):
                return source[:colon], source[colon + 1 :] or None
    if match := re.fullmatch(r"(.*\.root(?:\?[^:]*)?):([^:]+)", source, re.IGNORECASE):
        return match[1], match[2]
    return source, None

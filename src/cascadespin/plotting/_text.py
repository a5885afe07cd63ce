"""Text that is safe to draw."""

from __future__ import annotations

import functools
import re
import unicodedata

from matplotlib.mathtext import MathTextParser


def escape(text: str) -> str:
    """Protect `text` for use in a label, where ``$`` would otherwise start mathematics."""
    return text.replace("$", r"\$")


@functools.lru_cache(maxsize=1024)
def drawable(label: str) -> str:
    """Return `label`, escaped if its mathematics is invalid, so that a typo cannot stop a run."""
    parts = re.split(r"(?<!\\)\$", label)
    if len(parts) == 1:
        return label
    # Beside mathematics there is no fallback font, and ours lacks the scripts of a name like χ₂⁰.
    parts[::2] = ["".join(map(_script, text)) for text in parts[::2]]
    try:
        MathTextParser("path").parse("$".join(parts))
    except (ValueError, RecursionError):
        return escape(label.replace(r"\$", "$"))
    return "$".join(parts)


def _script(character: str) -> str:
    kind = unicodedata.decomposition(character).partition(" ")[0]
    sign = {"<sub>": "_", "<super>": "^"}.get(kind)
    return f"${sign}{{{unicodedata.normalize('NFKC', character)}}}$" if sign else character


def shown(name: str) -> dict[str, str | bool]:
    """The properties of a matplotlib text that shows `name`, literally unless it is mathematics."""
    text = drawable(name)
    is_maths = bool(re.search(r"(?<!\\)\$", text))
    return {"text": text if is_maths else name, "parse_math": is_maths}

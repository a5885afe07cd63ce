"""Axis labels in ROOT's own notation, TLatex, which has ``#`` for a backslash and no ``$``."""

from __future__ import annotations

import re
import unicodedata
from typing import Any

import hist

# The commands that TLatex spells differently, or does not need.
_COMMANDS = {
    **dict.fromkeys(("mathrm", "mathsf", "mathcal", "mathdefault", "text", "operatorname"), ""),
    **dict.fromkeys(("rm", "left", "right", "!"), ""),
    **dict.fromkeys((",", ";", ":", " ", "quad"), " "),
    **{name: name for name in ("cos", "sin", "tan", "ln", "log", "exp", "min", "max", "$", "%")},
    "ell": "#it{l}", "mathit": "#it", "mathbf": "#bf", "to": "#rightarrow", "cdot": "#upoint",
    "overline": "#bar", "widetilde": "#tilde", "ast": "*", "prime": "'", "star": "*", "_": "_",
    "le": "#leq", "ge": "#geq", "vert": "|",
}  # fmt: skip
_TOKEN = re.compile(r"\\[A-Za-z]+|\\.|.", re.DOTALL)
_TAKES_A_GROUP = {"^", "_", r"\bar", r"\tilde", r"\hat", r"\vec", r"\sqrt", r"\mathrm"}


def tlatex(label: str) -> str:
    r"""A matplotlib label as ROOT draws it.

    Examples
    --------
    >>> tlatex(r"$\cos\theta_\mathrm{hel}(\tilde\chi^0_2)$")
    'cos#theta_{hel}(#tilde{#chi}^{0}_{2})'
    """
    parts = re.split(r"(?<!\\)\$", label)
    if len(parts) % 2 == 0:  # matplotlib shows such a label as it is
        parts = [label]
    parts[::2] = [part.replace(r"\$", "$") for part in parts[::2]]
    parts[1::2] = [_group(_TOKEN.findall(part)[::-1]) for part in parts[1::2]]
    return "".join(map(_character, "".join(parts)))


def _group(tokens: list[str]) -> str:
    """Translate up to the brace that closes a group. `tokens` is a stack, and is used up."""
    text = ""
    while tokens and tokens[-1] != "}":
        text += _item(tokens)
    del tokens[-1:]
    return text


def _item(tokens: list[str]) -> str:
    token = tokens.pop()
    if token == "{":
        return _group(tokens)
    text = _COMMANDS.get(token[1:], f"#{token[1:]}") if token.startswith("\\") else token
    if token in _TAKES_A_GROUP or text in {"#it", "#bf", "#bar", "#tilde"}:
        while tokens and tokens[-1] == " ":
            tokens.pop()
        argument = _item(tokens) if tokens else ""
        return f"{text}{{{argument}}}" if text else argument
    return text


def _character(character: str) -> str:
    """ROOT draws only ASCII, so Greek letters and scripts become its commands."""
    if character.isascii():
        return character
    plain = unicodedata.normalize("NFKC", character).replace("\N{MINUS SIGN}", "-")
    sign = {"<sub>": "_", "<super>": "^"}.get(unicodedata.decomposition(character).split(" ")[0])
    if greek := re.fullmatch(r"GREEK (\w+) LETTER (\w+)", unicodedata.name(plain[0], "")):
        letter = greek[2].lower().replace("lamda", "lambda")
        plain = f"#{letter.title() if greek[1] == 'CAPITAL' else letter}"
    return f"{sign}{{{plain}}}" if sign else plain


def relabelled(histogram: hist.Hist[Any], label: str) -> hist.Hist[Any]:
    """A copy of a one-dimensional histogram with another axis label."""
    copy = histogram.copy()
    copy.axes[0].label = label
    return copy

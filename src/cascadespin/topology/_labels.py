"""The symbols of particles in figures, as TeX that matplotlib can draw."""

from __future__ import annotations

import re

from cascadespin.topology._entries import Visible

_GREEK = ("gamma", "mu", "nu", "tau", "phi", "pi", "rho", "eta", "psi", "Lambda", "Phi")
_WORDS = {name: "\\" + name for name in _GREEK} | {
    "l": r"\ell",
    "lep": r"\ell",
    "lepton": r"\ell",
    "electron": "e",
    "muon": r"\mu",
    "neutrino": r"\nu",
    "photon": r"\gamma",
    "jet": "j",
    "quark": "q",
    "gluon": "g",
    "top": "t",
    "bottom": "b",
    "higgs": "H",
    "slepton": r"\tilde{\ell}",
    "selectron": r"\tilde{e}",
    "smuon": r"\tilde{\mu}",
    "stau": r"\tilde{\tau}",
    "sneutrino": r"\tilde{\nu}",
    "squark": r"\tilde{q}",
    "stop": r"\tilde{t}",
    "sbottom": r"\tilde{b}",
    "gluino": r"\tilde{g}",
    "gravitino": r"\tilde{G}",
    "chi": r"\tilde{\chi}",
}
_SOURCES = {"leptons": r"\ell", "electrons": "e", "muons": r"\mu", "taus": r"\tau"}
_SOURCES |= {"photons": r"\gamma", "jets": "j", "bjets": "b"}
_MARKS = {"p": "+", "plus": "+", "m": "-", "minus": "-", "star": "*", "prime": r"\prime"}
_MARKS |= {"+": "+", "-": "-", "*": "*", "'": r"\prime"}
_NAME = re.compile(
    rf"(?P<anti>anti)?(?P<word>(?i:{'|'.join(sorted(_WORDS, key=len, reverse=True))})|[A-Za-z])"
    rf"(?P<bar>_?bar)?(?:_?(?P<mark>{'|'.join(map(re.escape, _MARKS))}))?"
    r"(?P<index>\d+[a-z]?|[LR]|_[A-Za-z0-9]+)?"
)


def guess(name: str, visible: Visible | None) -> str:
    r"""A symbol for a particle from its name, without the dollar signs.

    Examples
    --------
    >>> print(guess("antitop", None), guess("Wp", None), guess("nu_tau", None))
    \bar{t} W^{+} \nu_{\tau}
    """
    mark = {1: "+", -1: "-", None: ""}[visible.charge if visible else None]
    if parts := _NAME.fullmatch(name):
        symbol, index = _word(parts["word"]), (parts["index"] or "").lstrip("_")
        if parts["anti"] or parts["bar"]:
            symbol = rf"\bar{{{symbol}}}"
        mark = _MARKS.get(parts["mark"], mark)
    elif visible:
        symbol, index = _SOURCES[visible.source], name
    else:
        return _upright(name)
    return symbol + (f"_{{{_word(index)}}}" if index else "") + (f"^{{{mark}}}" if mark else "")


def as_math(label: str) -> str:
    """Text in which ``$...$`` is mathematics, as mathematics throughout."""
    pieces = re.split(r"(?<!\\)\$", label)
    return "".join(piece if i % 2 else _upright(piece) for i, piece in enumerate(pieces) if piece)


def _word(word: str) -> str:
    if len(word) == 1 and word.isupper():
        return word
    known = _WORDS.get(word) or _WORDS.get(word.lower())
    return known or (word if re.fullmatch(r"[a-z]|\d+", word) else _upright(word))


def _upright(text: str) -> str:
    drawable = re.sub(r"""[\\^~"`#\x00-\x1f]""", "?", text.replace(r"\$", "$"))
    return r"\mathrm{" + re.sub(r"([%${}_ ])", r"\\\1", drawable) + "}"

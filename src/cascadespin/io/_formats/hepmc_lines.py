"""Checking the lines of a HepMC event before HepMC's own parser sees them.

That parser takes any word for 0, believes any count, and can crash on a broken link.
"""

from __future__ import annotations

import re

_PARTS = {
    b"int": rb" -?\d{1,10}",
    b"count": rb" \d{1,7}",
    b"real": rb" [-+]?(?:\d++\.?\d*+(?:[eE][-+]?\d++)?|\.\d++|(?i:nan|inf))",
}


def _line(pattern: bytes) -> re.Pattern[bytes]:
    """A whole line, in which ``<int>`` and so on stand for a space and such a number."""
    filled = re.sub(rb"<(\w+)>", lambda name: b"(?:%b)" % _PARTS[name[1]], pattern)
    return re.compile(b"^%b ?$" % filled, re.MULTILINE)


_UNITS = _line(rb"U (?:GEV|MEV) (?:MM|CM)")
_LINES = {
    3: {
        b"E": _line(rb"E -?\d{1,19}(<count>)(<count>)(?: @<real>{4})?"),
        b"U": _UNITS,
        b"W": _line(rb"W<real>*"),
        b"V": _line(rb"V(<int>)<int> \[((?:\d{1,7},)*\d{1,7})?\](?: @<real>{4})?"),
        b"P": _line(rb"P(<count>)(<int>)<int><real>{5}<int>"),
    },
    2: {
        b"E": _line(rb"E -?\d{1,19}<int><real>{3}<int>{2}(<count>)<int>{2}(<real>+)"),
        b"U": _UNITS,
        b"V": _line(rb"V(<int>)<int><real>{4}(<count>)(<count>)(<count><real>*)"),
        b"P": _line(rb"P<int>{2}<real>{5}<int><real>{2}(<int>)(<count><int>*)"),
    },
}
_UNUSED = re.compile(rb"\n(?:[ACFHNT#][^\n]*| *)(?=\n)")
_SIGNAL_VERTEX = re.compile(rb"\A(E(?: [^ ]+){6}) [^ ]+")
_VERTEX_WEIGHTS = re.compile(rb"(\nV(?: [^ \n]+){8}) \d+ [^\n]+")


def sound_lines(text: bytes, version: int) -> bytes:
    """An event without the lines that are not needed. Raises ValueError with what is wrong."""
    text = _UNUSED.sub(b"", text)
    if b"  " in text:
        text = re.sub(b"  +", b" ", text)
    found = {letter: pattern.findall(text) for letter, pattern in _LINES[version].items()}
    if sum(map(len, found.values())) != text.count(b"\n"):
        patterns = _LINES[version].values()
        bad = next(line for line in text.split(b"\n") if not any(p.match(line) for p in patterns))
        raise ValueError(f"the line {bad[:200].decode(errors='replace')!r} is not valid")
    if not (_fits_3(found) if version == 3 else _fits_2(text, found)):
        raise ValueError("its particles and vertices are not those that it declares")
    if version == 2:
        # The parser drops a vertex that nothing enters or leaves, and crashes on what refers to it.
        text = _SIGNAL_VERTEX.sub(rb"\1 0", _VERTEX_WEIGHTS.sub(rb"\1 0", text), count=1)
    return text


def _fits_3(found: dict[bytes, list[tuple[bytes, ...]]]) -> bool:
    """Whether particles count from 1, and every vertex is either listed or implied by a mother."""
    vertices, size = map(int, found[b"E"][0])
    parents = {int(parent) for _, parent in found[b"P"]}
    listed = {int(number) for number, _ in found[b"V"]}
    entering = [int(n) for _, inputs in found[b"V"] for n in inputs.split(b",") if n]
    mothers = {parent for parent in parents if parent > 0}
    return (
        len(found[b"P"]) == size
        and all(
            int(number) == row and row != int(parent) <= size
            for row, (number, parent) in enumerate(found[b"P"], 1)
        )
        and len(found[b"V"]) == len(listed)
        and len(listed) + len(mothers - set(entering)) <= vertices <= 2 * size
        and all(-vertices <= number < 0 for number in listed)
        and all(parent in listed for parent in parents if parent < 0)
        and all(0 < number <= size for number in entering)
    )


def _fits_2(text: bytes, found: dict[bytes, list[tuple[bytes, ...]]]) -> bool:
    """Whether each vertex is followed by its particles, and each list is as long as it says."""
    vertices, rest = found[b"E"][0]
    words = rest.split()  # the number of random states, those, the number of weights, and those
    weights = words[1 + int(words[0]) :] if words[0].isdigit() else []
    barcodes = {int(barcode) for barcode, *_ in found[b"V"]}
    declared = [int(orphans) + int(outgoing) for _, orphans, outgoing, _ in found[b"V"]]
    return (
        _is_list(weights)
        and int(vertices) == len(barcodes)
        and all(-(2**31) <= barcode < 0 for barcode in barcodes)
        and [part.count(b"\nP ") for part in text.split(b"\nV ")] == [0, *declared]
        and all(_is_list(weights.split()) for *_, weights in found[b"V"])
        and all(_is_list(flows.split(), 2) for _, flows in found[b"P"])
        and all(int(end) == 0 or int(end) in barcodes for end, _ in found[b"P"])
    )


def _is_list(words: list[bytes], width: int = 1) -> bool:
    return bool(words) and words[0].isdigit() and len(words) == 1 + width * int(words[0])

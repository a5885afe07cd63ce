"""The numbers of Les Houches events, read from bytes in one compiled pass.

Every event ends in ``</event>``, whose ``<`` stops each scan, so no index can pass the end.
"""

from __future__ import annotations

from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from cascadespin._jit import jit
from cascadespin.events import Floats, Ints

Text = NDArray[np.uint8]

EVENT_NUMBERS, PARTICLE_NUMBERS = 6, 13
OK, BAD_EVENT_LINE, BAD_PARTICLE_LINE, TOO_FEW_PARTICLES, TOO_MANY_PARTICLES = range(5)
FAULTS = {
    BAD_EVENT_LINE: "its first line is not a particle count and five more numbers",
    BAD_PARTICLE_LINE: "a particle line does not hold 13 numbers",
    TOO_FEW_PARTICLES: "it lists fewer particles than its first line says",
    TOO_MANY_PARTICLES: "it lists more particles than its first line says",
}

_TAB, _LF, _CR, _SPACE, _BANG, _HASH, _PLUS, _MINUS, _DOT, _ZERO, _NINE, _OPEN, _CLOSE = (
    b"\t\n\r !#+-.09<>"
)
_D, _E = b"de"
_LOWER = 32  # the bit that makes a letter lower case
_NAN, _INFINITY = (np.frombuffer(word, np.uint8) for word in (b"nan", b"infinity"))

# Powers of ten as sums of two doubles, so that 17 digits come back as the double they were.
_MAX_POWER = 280
_POWERS = np.array(
    [
        (float(power), float(power - Fraction(float(power))))
        for power in (Fraction(10) ** k for k in range(-_MAX_POWER, _MAX_POWER + 1))
    ]
)


@jit
def _halves(x: float) -> tuple[float, float]:
    """Two numbers of 26 bits that sum to x (Veltkamp)."""
    spread = 134217729.0 * x
    high = spread - (spread - x)
    return high, x - high


@jit
def _scaled(digits: int, power: int) -> float:
    """The product digits * 10**power, formed with twice the precision and rounded once (Dekker)."""
    if digits == 0:
        return 0.0
    a = float(digits)
    if abs(power) > _MAX_POWER:
        power = min(power, 600)  # each half stays finite, as Python's ** insists
        return float(a * 10.0 ** float(power // 2) * 10.0 ** float(power - power // 2))
    b, b_rest = _POWERS[power + _MAX_POWER, 0], _POWERS[power + _MAX_POWER, 1]
    (a1, a2), (b1, b2) = _halves(a), _halves(b)
    product = a * b
    lost = ((a1 * b1 - product) + a1 * b2 + a2 * b1) + a2 * b2
    return float(product + (lost + a * b_rest + float(digits - int(a)) * b))


@jit
def _shared_letters(text: Text, at: int, word: Text) -> int:
    """How many letters of `word` stand at `at`, in either case."""
    n = 0
    while n < len(word) and text[at + n] | _LOWER == word[n]:
        n += 1
    return n


@jit
def _number(text: Text, at: int) -> tuple[float, int]:
    """The number that starts at `at` and the position after it, which is -1 if there is none."""
    sign = -1.0 if text[at] == _MINUS else 1.0
    if text[at] == _MINUS or text[at] == _PLUS:
        at += 1
    if text[at] > _NINE:
        if _shared_letters(text, at, _NAN) == 3:
            return np.nan, at + 3
        letters = _shared_letters(text, at, _INFINITY)
        return sign * np.inf, at + letters if letters in (3, 8) else -1
    digits = power = seen = fraction = 0
    while _ZERO <= text[at] <= _NINE or (text[at] == _DOT and not fraction):
        if text[at] == _DOT:
            fraction = 1
        else:
            seen += 1
            if digits < 10**17:
                digits = 10 * digits + int(text[at]) - _ZERO
                power -= fraction
            else:
                power += 1 - fraction
        at += 1
    lettered = text[at] | _LOWER == _E or text[at] | _LOWER == _D
    if lettered or (fraction and (text[at] == _PLUS or text[at] == _MINUS)):
        at += lettered
        direction = -1 if text[at] == _MINUS else 1
        at += text[at] == _MINUS or text[at] == _PLUS
        exponent, start = 0, at
        while _ZERO <= text[at] <= _NINE:
            exponent = min(10 * exponent + int(text[at]) - _ZERO, 10**8)
            at += 1
        # Fortran drops the letter of an exponent of three digits, and only then.
        if at == start or not (lettered or at == start + 3):
            return 0.0, -1
        power += direction * exponent
    return sign * _scaled(digits, power), at if seen else -1


@jit
def _ends_line(byte: int) -> bool:
    return byte in (_LF, _CR, _HASH, _OPEN)


@jit
def _line(text: Text, at: int, row: Floats) -> int:
    """Fill `row` from a line of exactly as many numbers. The position after them, or -1."""
    for column in range(len(row)):
        row[column], at = _number(text, at)
        if at < 0 or not (text[at] == _SPACE or text[at] == _TAB or _ends_line(text[at])):
            return -1
        while text[at] == _SPACE or text[at] == _TAB:
            at += 1
    return at if _ends_line(text[at]) else -1


@jit
def _next_data(text: Text, at: int, stop: int) -> int:
    """The start of the next line before `stop` that is neither blank, a comment nor a tag."""
    while at < stop:
        if text[at] == _OPEN and text[at + 1] == _BANG and text[at + 2] == _MINUS:
            while at < stop and not (
                text[at] == _CLOSE and text[at - 1] == _MINUS and text[at - 2] == _MINUS
            ):
                at += 1
        elif text[at] == _HASH or text[at] == _OPEN:
            while at < stop and text[at] != _LF and text[at] != _CR:
                at += 1
        elif text[at] > _SPACE:
            return at
        at += 1
    return stop


@jit
def read_numbers(
    text: Text, ends: Ints, events: Floats, particles: Floats, spans: Ints
) -> tuple[int, int, int]:
    """Read whole ``<event>`` elements, which follow each other in `text` and stop at `ends`.

    Fills `events` (events, 6), `particles` (at least len(text) / 26 + 1, 13), and `spans`
    (events, 3) with the end of the opening tag, of the last particle, and of the content.
    Returns a fault code, and the event and position at which it was found.
    """
    at = filled = 0
    for event in range(len(ends)):
        stop = ends[event] - 1
        while text[stop] != _OPEN:
            stop -= 1
        while text[at] != _CLOSE:
            at += 1
        spans[event, 0] = at
        start = _next_data(text, at + 1, stop)
        at = _line(text, start, events[event])
        if at < 0 or not 0 <= events[event, 0] < 2**31 or events[event, 0] % 1:
            return BAD_EVENT_LINE, event, start
        for _ in range(int(events[event, 0])):
            start = _next_data(text, at, stop)
            if start == stop:
                return TOO_FEW_PARTICLES, event, start
            at = _line(text, start, particles[filled])
            if at < 0:
                return BAD_PARTICLE_LINE, event, start
            filled += 1
        spans[event, 1], spans[event, 2] = at, stop
        start = at
        while text[start] <= _SPACE:
            start += 1
        if text[start] != _OPEN:  # a tag may hold any numbers, such as weights
            start = _next_data(text, start, stop)
            if _line(text, start, particles[filled]) >= 0 and particles[filled, 1] % 1 == 0:
                return TOO_MANY_PARTICLES, event, start
        at = ends[event]
    return OK, 0, 0

"""Les Houches event files, versions 1 to 3, streamed.

They are not parsed as XML: many real headers are not valid XML, and the numbers are the cost.
"""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, suppress
from itertools import chain

import awkward as ak
import numpy as np

from cascadespin._columns import Column
from cascadespin.errors import CascadeSpinWarning, InputError
from cascadespin.events import Beams, Bools, Floats, Ints, Level, flat, owners
from cascadespin.io._formats.text import Parsed, TextSource, weight_lists
from cascadespin.io._options import InputOptions
from cascadespin.io._particles.decay_record import Particles, listed_tree
from cascadespin.io._particles.records import (
    EVENT_FIELDS,
    PARTICLE_FIELDS,
    make_records,
    particles_of,
)
from cascadespin.io._streams import (
    BLOCK_BYTES,
    CounterEvent,
    batches,
    damaged_event,
    plain_text,
    refuse_long_event,
    slip,
    text_blocks,
)

MAX_HEADER_BYTES = 64 * 2**20

_INIT_END = re.compile(rb"</init\s{0,80}>(?=[ \t]{0,80}[\r\n<])")
_TAG = re.compile(
    rb"<(?:(?P<open>event(?:\s[^<>]*)?>)|(?P<close>/event\s*>)|(?P<comment>!--)"
    rb"|(?P<begin>LesHouchesEvents)|(?P<end>/LesHouchesEvents\s*>)"
    rb"|(?P<group>eventgroup[\s>])|(?P<ungroup>/eventgroup\s*>))"
)
# A last line that is misspelt or cut short. Events that come before it are whole.
_SLIP = re.compile(rb"<\s*[/\\]\s*les[^<]*|<leshouchesevents?\s*/?>\s*\Z", re.IGNORECASE)
_WEIGHT_INFO = re.compile(r"""<weightinfo\s[^<>]{0,200}?\bname\s*=\s*['"]([^<>'"]*)['"]""")
_NAMED_WEIGHT = re.compile(
    rb"""<(?:wgt|weight)\s[^<>]{0,200}?\b(?:id|name)\s*=\s*['"]([^<>'"]*)['"][^<>]*>([^<]*)"""
)
_WEIGHT_LIST = re.compile(rb"<weights(?:\s[^<>]*)?>([^<]*)")
_QUANTUM_NUMBERS = re.compile(
    r"^[ \t]*block +qnumbers +-?(\d{1,10})((?:\s+\d[ \t]+-?\d{1,9})+)", re.MULTILINE
)


def _warn(text: str) -> None:
    warnings.warn(text, CascadeSpinWarning, stacklevel=2)


class LheFile:
    """A Les Houches file, plain or compressed.

    Attributes
    ----------
    header : str
        The text up to and including ``</init>``.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = os.fspath(path)
        with closing(text_blocks(self.path)) as blocks:
            header, rest = self._split_header(blocks)
            with suppress(InputError):  # damage is reported when reading gets there
                rest += next(blocks, b"") if len(rest) < BLOCK_BYTES // 4 else b""
        self.header, self._has_groups = plain_text(header), b"<eventgroup" in rest

    def records(self, chunk_size: int, extras: bool = False) -> Iterator[ak.Array]:
        """Chunks of at most `chunk_size` particle records.

        With `extras`, they have the strings ``attributes`` (of the ``<event>`` tag) and
        ``trailer`` (the lines between the last particle and ``</event>``), both stripped, and
        ``is_counter``, which marks the later events of an ``<eventgroup>``.
        """
        for first, texts in batches(self.event_texts(), chunk_size):
            yield parse_events(texts, self.path, first, extras)

    def event_texts(self, tell: Callable[[str], None] = _warn) -> Generator[bytes]:
        """Each ``<event>`` element. Ends with an error unless the file is whole.

        `tell` is given the warning about a misspelt last line.
        """
        entry, ended, text, tail = 0, False, b"", b""
        group: int | None = None  # the first entry of the open <eventgroup>
        with closing(text_blocks(self.path)) as blocks:
            for block in chain([self._split_header(blocks)[1]], blocks):
                text, tail = text + block, (tail + block[-400:])[-400:]
                at, start = 0, None
                while tag := _TAG.search(text, at):
                    kind, at = tag.lastgroup, tag.end()
                    if kind == "comment":
                        at = text.find(b"-->", at) + 3
                        if at < 3:
                            start = tag.start() if start is None else start
                            break
                    elif (kind == "close") == (start is None):
                        missing = "<event>" if start is None else "</event>"
                        raise damaged_event(self.path, entry, f"its {missing} tag is missing")
                    elif kind == "close":
                        refuse_long_event(self.path, entry, at - (start or 0))
                        follows = group is not None and entry > group
                        yield CounterEvent(text[start:at]) if follows else text[start:at]
                        entry, start = entry + 1, None
                    elif kind in ("group", "ungroup"):
                        group = entry if kind == "group" else None
                    else:
                        ended, start = kind == "end", tag.start() if kind == "open" else None
                if start is None:  # the block may end inside a tag
                    start = text.rfind(b"<", at)
                text = text[start:] if start >= 0 else b""
                refuse_long_event(self.path, entry, len(text))
        last = _SLIP.search(tail.rpartition(b"<event")[2])
        if not ended and last and not text.startswith(b"<event"):
            tell(slip(self.path, last[0], "</LesHouchesEvents>"))
        elif not ended:
            raise InputError(
                f"{self.path}: truncated after {entry} whole events (</LesHouchesEvents> is "
                "missing). Copy or generate it again."
            )

    def _split_header(self, blocks: Iterator[bytes]) -> tuple[bytes, bytes]:
        """The header, and what was read beyond it."""
        text = bytearray()
        for block in blocks:
            searched = max(len(text) - 200, 0)
            text += block
            if end := _INIT_END.search(text, searched):
                return bytes(text[: end.end()]), bytes(text[end.end() :])
            if len(text) > MAX_HEADER_BYTES:
                break
        raise InputError(
            f"{self.path}: truncated, or not a Les Houches file: no </init> ends a header within "
            f"the limit of {MAX_HEADER_BYTES // 2**20} MiB. Copy or generate it again."
        )


class LheSource(TextSource):
    """A Les Houches file as parton-level events."""

    name, signature, is_text = "Les Houches", rb"<LesHouchesEvents[\s>]", True
    format = "Les Houches"
    level = Level.PARTON

    def __init__(self, path: str, options: InputOptions) -> None:
        super().__init__(path, options)
        self._file = LheFile(path)
        self.declared = _declared_invisible(self._file.header)
        header, self._file.header = self._file.header, ""  # each chunk carries this source
        self.has_groups = self._file._has_groups
        self._stated, first = beams_in(header), b""
        with suppress(InputError):  # damage is reported when reading gets there
            first = b"".join(self._first_texts(1))
            self._survey(Level.PARTON)
        names = list(_named_weights(first))
        # The numbers of <weights> are named in the header only: by <weightinfo>, or as by POWHEG.
        count = len(b" ".join(_WEIGHT_LIST.findall(first)).split())
        in_header = list(_named_weights(header.rpartition("<initrwgt")[2].encode()))
        self._listed = [name.strip() for name in _WEIGHT_INFO.findall(header)][:count]
        if not (names or self._listed) and len(in_header) == count:
            self._listed = in_header
        self._declare([*EVENT_FIELDS, "weights"], [*names, *self._listed])

    def _texts(self) -> Generator[bytes]:
        return self._file.event_texts(self._note_slip)

    def _truth(self, particles: Particles) -> ak.Array:
        return listed_tree(particles)

    def _parse(self, texts: list[bytes], first: int, names: Sequence[str]) -> Parsed:
        records = parse_events(texts, self.path, first)
        columns = {name: Column(flat(records[name]), None) for name in EVENT_FIELDS}
        if wanted := [name for name in dict.fromkeys(names) if name not in columns]:
            rows = [self._weights(text, wanted, n) for n, text in enumerate(texts, start=first)]
            for name, lists in zip(wanted, zip(*rows, strict=True), strict=True):
                column = weight_lists(lists)
                columns[name] = column if name == "weights" else column.element(0)
        return particles_of(records), columns

    def _weights(self, text: bytes, wanted: list[str], entry: int) -> list[list[float]]:
        """An event's numbers for each of the branches `wanted`."""
        named = {f"weights.{name}": words for name, words in _named_weights(text).items()}
        listed = b" ".join(_WEIGHT_LIST.findall(text))
        whole = b" ".join(named.values()) or listed
        for name, number in zip(self._listed, listed.split(), strict=False):
            named.setdefault(f"weights.{name}", number)
        named["weights"] = whole
        try:
            words = (named[name].lower().replace(b"d", b"e").split() for name in wanted)
            return [list(map(float, row)) for row in words]
        except KeyError as error:
            raise damaged_event(self.path, entry, f"it lacks {error.args[0]}") from None
        except ValueError:
            raise damaged_event(self.path, entry, "a weight is not a number") from None


def beams_in(header: str) -> Beams | None:
    """The beams on the first line of a header's ``<init>`` block. None if it makes no sense."""
    block = re.sub(r"(?s)<!--.*?-->|#[^\n]*", "", re.split(r"<init(?:\s[^>]*)?>", header)[-1])
    with suppress(ValueError):
        first, second, *energies = block.lower().replace("d", "e").split(maxsplit=4)[:4]
        one, other = map(float, energies)
        if 0 < one < np.inf and 0 < other < np.inf:
            return Beams((int(first), int(second)), (one, other))
    return None


def _named_weights(text: bytes) -> dict[str, bytes]:
    return {name.decode(errors="replace").strip(): x for name, x in _NAMED_WEIGHT.findall(text)}


def _declared_invisible(header: str) -> dict[int, bool]:
    """Whether the particle of each ``QNUMBERS`` block is neutral and colourless."""
    declared = {}
    for number, lines in _QUANTUM_NUMBERS.findall(re.sub("#.*", "", header.lower())):
        words = list(map(int, lines.split()))
        entries = dict(zip(words[::2], words[1::2], strict=True))
        if int(number) > 25 and {1, 3} <= entries.keys():
            declared[int(number)] = entries[1] == 0 and abs(entries[3]) == 1
    return declared


def parse_events(texts: list[bytes], path: str, first: int, extras: bool = False) -> ak.Array:
    """Particle records from whole ``<event>`` elements, the first being entry `first` of `path`."""
    from cascadespin.io._formats import lhe_numbers as numbers  # it loads numba

    text = b"".join(texts)
    ends = np.cumsum(list(map(len, texts)), dtype=np.int64)
    events = np.empty((len(texts), numbers.EVENT_NUMBERS))
    # A number takes at least two bytes. Rows that stay unused are never touched, and cost nothing.
    room = len(text) // (2 * numbers.PARTICLE_NUMBERS) + 1
    particles = np.empty((room, numbers.PARTICLE_NUMBERS))
    spans = np.empty((len(texts), 3), np.int64)
    fault, event, at = numbers.read_numbers(
        np.frombuffer(text, np.uint8), ends, events, particles, spans
    )
    if fault:
        line = " ".join(plain_text(text[at : at + 400].splitlines()[0]).split())
        raise damaged_event(path, first + event, f"{numbers.FAULTS[fault]} (at {line[:200]!r})")
    counts = events[:, 0].astype(np.int64)
    particles = particles[: counts.sum()]
    _check_integers(events, particles, counts, path, first)
    columns = dict(zip(PARTICLE_FIELDS, particles.T, strict=True))
    columns |= {name: columns[name] - 1 for name in ("mother1", "mother2")}
    records = make_records(counts, columns, dict(zip(EVENT_FIELDS, events.T[1:], strict=True)))
    if extras:
        tags = zip([0, *ends[:-1].tolist()], spans[:, 0].tolist(), strict=True)
        records["attributes"] = [plain_text(text[a + len("<event") : b]).strip() for a, b in tags]
        records["trailer"] = [plain_text(text[a:b]).strip() for a, b in spans[:, 1:].tolist()]
        records["is_counter"] = [isinstance(each, CounterEvent) for each in texts]
    return records


def _check_integers(events: Floats, particles: Floats, counts: Ints, path: str, first: int) -> None:
    """Refuse ids, statuses and links that cannot be what their columns stand for."""

    def whole(values: Floats) -> Bools:
        return np.asarray((np.abs(values) < 2**31) & (np.rint(values) == values))

    event = owners(counts)
    mothers = particles[:, 2:4]
    faults = {
        "its process id is not an integer": np.flatnonzero(~whole(events[:, 1])),
        "an id, status, mother or colour is not an integer": event[
            np.nonzero(~whole(particles[:, :6]))[0]
        ],
        "a mother is not one of its particles": event[
            np.nonzero((mothers < 0) | (mothers > counts[event, None]))[0]
        ],
    }
    for cause, found in faults.items():
        if len(found):
            raise damaged_event(path, first + int(found[0]), cause)

"""Names of files and URLs, their bytes, and text however it is compressed or encoded."""

# Unlike pathlib's, these functions answer for any text, however long or odd.
# ruff: noqa: PTH110, PTH113

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import os
import re
import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from os.path import exists, isfile
from pathlib import Path
from typing import IO, Any

from cascadespin._files import MAX_TEXT_BYTES, encoding_of
from cascadespin.errors import (
    CascadeSpinError,
    InputError,
    MissingExtraError,
    require,
)

PathLike = str | os.PathLike[str]

MAX_EVENT_BYTES = 16 * 2**20
MAX_CHUNK_BYTES = 32 * 2**20
BLOCK_BYTES = 2**20
_HEAD_BYTES = 2**16


def _open_zstandard(file: IO[bytes]) -> Any:
    module = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
    return require(module, "Reading a Zstandard file", "backports.zstd").open(file)


_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": _open_zstandard,
}


def is_url(path: str) -> bool:
    """Whether `path` starts with a scheme such as ``root://``."""
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", path) is not None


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


@contextmanager
def refusing(path: str) -> Iterator[None]:
    """Turn the many ways in which libraries fail on a damaged file into one error."""
    try:
        yield
    except (CascadeSpinError, MemoryError):
        raise
    except FileNotFoundError as error:
        cause = "cannot be reached or does not exist" if is_url(path) else "no such file"
        raise InputError(f"{path}: {cause}. Check the path.") from error
    except IsADirectoryError as error:
        raise InputError(f"{path}: is a folder. Name its files, as in {path}/*.root.") from error
    except PermissionError as error:
        raise InputError(f"{path}: permission denied. Make the file readable.") from error
    except ImportError as error:
        raise MissingExtraError(f"{path}: a package to read it is missing. {error}") from error
    except Exception as error:
        detail = " ".join(str(error).split())[:160] or type(error).__name__
        cause, remedy = "it may be truncated or damaged", "Copy or make it again"
        if isinstance(error, NotImplementedError):
            cause, remedy = "the library lacks a feature", "Write these branches as plain numbers"
        elif is_url(path) and (isinstance(error, OSError) or "aiohttp" in type(error).__module__):
            cause, remedy = "the transfer failed", "Try again, or download it"
        raise InputError(f"{path}: cannot be read; {cause} ({detail}). {remedy}.") from error


def open_binary(path: str, *, seekable: bool = False) -> Any:
    """A local or remote file, as it is stored."""
    if not is_url(path):
        return Path(path).open("rb")
    import fsspec

    if seekable:
        refuse_without_ranges(path)
    # Streaming also works with web servers that cannot serve a range of bytes.
    streaming = {"block_size": 0} if path.startswith("http") and not seekable else {}
    system, name = fsspec.core.url_to_fs(path)
    return system.open(name, "rb", **streaming)


def refuse_without_ranges(url: str) -> None:
    """Refuse a web server that only sends whole files, where a format is read in pieces."""
    if not url.startswith("http"):
        return
    import fsspec

    system, name = fsspec.core.url_to_fs(url)
    with system.open(name, "rb", cache_type="none") as file:
        try:
            file.seek(1)
            file.read(1)
        except ValueError as error:
            raise InputError(
                f"{url}: the server does not answer range requests, which this format needs. "
                "Download the file, or use another server."
            ) from error


def magic(path: str) -> bytes:
    """The first bytes of a file."""
    with refusing(path), open_binary(path) as file:
        return bytes(file.read(8))


def text_blocks(path: str, size: int = BLOCK_BYTES) -> Generator[bytes]:
    """A text file in blocks, decompressed, without a byte-order mark, and as UTF-8 if wider."""
    start = magic(path)
    with refusing(path), ExitStack() as stack:
        file = stack.enter_context(open_binary(path))
        for mark, decompress in _COMPRESSIONS.items():
            if start.startswith(mark):
                file = stack.enter_context(decompress(file))
        block = file.read(size)
        encoding = encoding_of(block)
        wide = codecs.getincrementaldecoder(encoding)("replace")
        block = block.removeprefix(codecs.BOM_UTF8)
        while block:
            yield block if encoding == "utf-8-sig" else wide.decode(block).encode()
            block = file.read(size)


def text_lines(path: str) -> Generator[str]:
    """The lines of a text file, whatever ends them."""
    entry, rest = 0, b""
    with closing(text_blocks(path)) as blocks:
        for block in blocks:
            *lines, rest = (rest + block).splitlines(keepends=True) or [b""]
            yield from (line.decode(errors="replace") for line in lines)
            refuse_long_event(path, entry := entry + len(lines), len(rest))
    yield rest.decode(errors="replace")


def text_head(path: str) -> bytes:
    """Enough of the start of a text file to tell its format."""
    with closing(text_blocks(path, _HEAD_BYTES)) as blocks:
        return next(blocks, b"")


def small_text(path: str, purpose: str) -> bytes:
    """The whole of a text file that serves a `purpose`, such as "a spectrum"."""
    data = b""
    with closing(text_blocks(path)) as blocks:
        for block in blocks:
            if len(data := data + block) > MAX_TEXT_BYTES:
                raise InputError(
                    f"{path}: larger than the limit of {MAX_TEXT_BYTES // 2**20} MiB for "
                    f"{purpose}. Check that it is the file you meant."
                )
    return data


def plain_text(data: bytes) -> str:
    """Bytes from `text_blocks` as text with plain line ends."""
    return data.decode(errors="replace").replace("\r\n", "\n").replace("\r", "\n")


def damaged_event(path: str, entry: int, cause: str) -> InputError:
    """The refusal of a file for one event, which is counted from 1 as in an editor."""
    return InputError(
        f"{path}: event {entry + 1} is damaged: {cause}. Mend it, or generate the file again."
    )


def refuse_long_event(path: str, entry: int, length: int) -> None:
    """Refuse the text of an event that has grown past the limit."""
    if length > MAX_EVENT_BYTES:
        raise InputError(
            f"{path}: event {entry + 1} is over the size limit of {MAX_EVENT_BYTES // 2**20} MiB. "
            "The file is probably damaged; copy or make it again."
        )


class CounterEvent(bytes):
    """The text of an event that belongs to the group of the one before it."""


def batches(texts: Iterable[bytes], size: int) -> Iterator[tuple[int, list[bytes]]]:
    """Lists of `size` event texts, or fewer to bound the memory, each with its first entry.

    A list is longer where it would otherwise end within a group.
    """
    batch: list[bytes] = []
    first = length = 0
    for text in texts:
        if (
            not isinstance(text, CounterEvent)
            and batch
            and (len(batch) >= size or length >= MAX_CHUNK_BYTES)
        ):
            yield first, batch
            first, length, batch = first + len(batch), 0, []
        batch.append(text)
        length += len(text)
        if length > 4 * MAX_CHUNK_BYTES:  # no group is as large as this
            yield first, batch
            first, length, batch = first + len(batch), 0, []
    if batch:
        yield first, batch


def slip(path: str, found: bytes, right: str) -> str:
    """The warning for a last line that is not quite the format's."""
    return (
        f"{path}: ends with {plain_text(found).strip()[:60]!r} in place of {right}. Its events "
        "are whole, and all are read."
    )

"""Reading text as people save it, and writing files that appear whole or not at all."""

from __future__ import annotations

import codecs
import os
import re
import secrets
import shutil
import socket
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cascadespin.errors import ConfigError, OutputError

MAX_TEXT_BYTES = 4 * 2**20

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def encoding_of(head: bytes) -> str:
    """The encoding of a text that starts with `head`, from its byte-order mark or zero bytes."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    zeros = [byte == 0 for byte in head[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    if zeros == [True, False, True, False]:
        return "utf-16-be"
    return "utf-8-sig"


def read_text(path: str | os.PathLike[str]) -> str:
    """A small text file, such as a config, decoded and with plain line ends."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    if len(data) > MAX_TEXT_BYTES:
        raise ConfigError(
            f"{path}: larger than the limit of {MAX_TEXT_BYTES // 2**20} MiB for a text of "
            "settings. Check that it is the file you meant."
        )
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigError(
            f"{path}, line {line}: not UTF-8 or UTF-16 text. Save the file as UTF-8."
        ) from error
    return text.replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn the system's refusal to write `path` into an `OutputError`."""
    try:
        yield
    except OutputError:
        raise
    except OSError as error:
        raise OutputError(
            f"{path}: cannot be written ({error.strerror or error}). "
            "Free some space, or choose another place."
        ) from error


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, which replaces `path` only if the block succeeds.

    A file that is replaced keeps its permissions, and a symbolic link stays one.
    """
    target = Path(os.path.realpath(path))
    with writing(path), partial_beside(target) as partial:
        yield partial
        with suppress(OSError):
            shutil.copymode(target, partial)
        partial.replace(target)


@contextmanager
def partial_beside(target: Path) -> Iterator[Path]:
    """Yield a hidden path at which to build the file or folder `target`, and clear it afterwards.

    What killed processes of this host have left of the same target is removed first.
    """
    owner = zlib.crc32(os.fsencode(f"{socket.gethostname()}/{target.name}"))
    prefix = f".{target.name[:40]}.{owner:08x}."
    target.parent.mkdir(parents=True, exist_ok=True)
    left = re.compile(re.escape(prefix) + r"(\d+)\.\w+\.partial")
    with suppress(OSError):  # a folder may take files and yet not list them
        for path in target.parent.iterdir():
            if (match := left.fullmatch(path.name)) and not _is_another_process(int(match[1])):
                _remove(path)
    partial = target.with_name(f"{prefix}{os.getpid()}.{secrets.token_hex(4)}.partial")
    try:
        yield partial
    finally:
        _remove(partial)


def _is_another_process(pid: int) -> bool:
    try:
        if os.name == "posix":
            os.kill(pid, 0)
    except (OSError, OverflowError) as error:
        return isinstance(error, PermissionError)
    return pid != os.getpid()  # in containers, every job may have the same number


def _remove(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink()

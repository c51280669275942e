"""The one place that reads files, and the one that writes them."""

import codecs
import os
import shutil
from pathlib import Path
from typing import IO

from unbraid import limits
from unbraid.errors import InputError

_BLOCK = 2**20
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | os.PathLike[str], most: int) -> str:
    data = read_bytes(path, most)
    try:
        return decode(data)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None


def read_bytes(path: str | os.PathLike[str], most: int = limits.FILE_BYTES) -> bytes:
    location = _as_path(path)
    try:
        with location.open("rb") as file:
            return read_stream(file, str(location), most, os.fstat(file.fileno()).st_size)
    except OSError as error:
        raise InputError(f"cannot read {location}: {error.strerror or error}") from None


def read_stream(file: IO[bytes], name: str, most: int = limits.FILE_BYTES, size: int = 0) -> bytes:
    """Return a stream's bytes, and refuse more than `most`. `size` is the size if that is known."""
    pieces, count = [], 0
    while max(size, count) <= most and (piece := file.read(max(size - count, _BLOCK))):
        pieces.append(piece)
        count += len(piece)
    if max(size, count) > most:
        raise InputError(f"{name} has over {most:,} bytes, which is the limit")
    return b"".join(pieces)


def decode(data: bytes, encoding: str | None = None) -> str:
    """Return the text in the encoding of its byte-order mark, or else `encoding`, or else UTF-8."""
    encoding = "utf-8" if data.startswith(codecs.BOM_UTF8) else encoding or "utf-8"
    encoding = next((codec for mark, codec in _MARKS if data.startswith(mark)), encoding)
    if encoding == "utf-8" and b"\0" in data:
        raise InputError("this is not UTF-8 text: it holds zero bytes; save it as UTF-8")
    try:
        # DOS ended text files with Ctrl-Z, and some Windows tools still do.
        return data.decode(encoding).lstrip("\ufeff").removesuffix("\x1a")
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"line {line}: byte {data[error.start]:#04x} is not valid "
            f"{encoding.upper()}; save the file as UTF-8"
        ) from None
    except (LookupError, ValueError):
        raise InputError(f"{encoding!r:.40} is not a text encoding") from None


def writable_target(path: str | os.PathLike[str]) -> Path:
    """Return the path, or raise an error if no file could be written there."""
    target = _as_path(path)
    if os.path.isdir(target):  # noqa: PTH112 (unlike Path.is_dir, this never raises)
        raise InputError(f"cannot write {target}: it is a folder")
    if not os.path.isdir(target.parent) or os.fspath(path).endswith(("/", os.sep)):  # noqa: PTH112
        raise InputError(f"cannot write {os.fspath(path)}: that folder does not exist")
    is_file = os.path.isfile(target)  # noqa: PTH113
    # A rename would replace it regardless, and the system lets an administrator write anything.
    if is_file and not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
        raise InputError(f"cannot write {target}: it is read-only")
    return target


def same_file(first: Path, second: Path) -> bool:
    """Return whether two paths name the same file, which need not exist yet."""
    try:
        return os.path.realpath(first) == os.path.realpath(second) or first.samefile(second)
    except (OSError, ValueError):
        return False


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write beside the target and then rename, so that a failure leaves the old file whole."""
    target = writable_target(path)
    data = content.encode() if isinstance(content, str) else content
    if target.exists() and not target.is_file():
        # A pipe or a device must be written to, not replaced.
        target.write_bytes(data)
        return
    target = Path(os.path.realpath(target))
    temporary = target.with_name(f".unbraid-{os.urandom(8).hex()}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _as_path(path: str | os.PathLike[str]) -> Path:
    try:
        location = Path(path)
    except TypeError:
        raise InputError(f"expected the path of a file, not {type(path).__name__}") from None
    if "\0" in str(location):
        raise InputError(f"the path {str(location)!r} holds a zero character")
    return location

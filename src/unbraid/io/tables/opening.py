"""Tells the kind of a table by its content, and opens it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.io.tables import arrays, containers, delimited, workbook
from unbraid.io.tables.table import Table
from unbraid.model import files

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SEPARATOR_WORDS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
# Letters and signs that Western headers have, one or two at a time, between plain characters.
_WESTERN = re.compile(
    r"(?:[\0-\x7f]+|[°µ±²³·€\u00a0\u2013ÄÖÜÉßàâäçèéêîïñóôöùûü]{1,3}(?![^\0-\x7f]))*+"
)


@dataclass(frozen=True)
class Dialect:
    """What the user says about a file. None leaves it to be found."""

    sheet: str | None = None
    header: int | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        for name in ("sheet", "separator", "decimal", "encoding"):
            if not isinstance(value := getattr(self, name), str | None):
                raise InputError(f"{name} must be text, not {value!r:.40}")
        if self.header is not None:
            checks.whole_number(self.header, "header", 0)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r:.40}")
        if self.delimiter is not None and not re.fullmatch(r'[^\w".+\-\r\n]', self.delimiter):
            raise InputError(
                f"separator must be one sign, 'tab' or 'space', not {self.separator!r:.40}"
            )

    @property
    def delimiter(self) -> str | None:
        return _SEPARATOR_WORDS.get(self.separator or "", self.separator)


def binary_content(data: bytes, name: str, dialect: Dialect) -> Table | arrays.Arrays | None:
    """A sheet or named arrays; None if this may be text."""
    containers.refuse_others(data)
    if data.startswith((b"PK\3\4", b"PK\5\6")):
        with _undamaged("workbook or npz archive"), containers.opened_archive(data) as archive:
            if "[Content_Types].xml" in archive.namelist():
                table = workbook.from_workbook(data, dialect.sheet, dialect.header)
                table.decimal = dialect.decimal
                return table
            if not (found := dict(containers.from_npz(archive))):
                raise InputError("this archive is neither an xlsx workbook nor an npz of arrays")
    elif data.startswith(b"\x93NUMPY"):
        with _undamaged("npy file"):
            found = dict(containers.from_npy(data))
    elif _HDF5 in (data[:8], data[512:520]):
        with _undamaged("HDF5 file"):
            found = dict(containers.from_hdf5(data, matlab=data.startswith(b"MATLAB")))
    elif (data.startswith(b"MATLAB ") or name.lower().endswith(".mat")) and b"\0" in data[:128]:
        with _undamaged(".mat file"):
            found = dict(containers.from_mat(data))
    else:
        return None
    return found


@contextmanager
def _undamaged(kind: str) -> Iterator[None]:
    """Other libraries raise errors of many types on a damaged file."""
    try:
        yield
    except (InputError, ImportError):
        raise
    except Exception as error:
        raise InputError(f"this {kind} is damaged: {type(error).__name__}: {error}") from None


def decoded(data: bytes, dialect: Dialect) -> tuple[str, list[str]]:
    """The text, and a warning if its encoding is a guess. Only a table's is ever guessed."""
    try:
        return files.decode(data, dialect.encoding), []
    except InputError as error:
        if dialect.encoding is not None:
            raise
        refusal = InputError(f"{error}, or name its encoding (--encoding, or encoding= in Python)")
    # The digits and separators of a table in UTF-16 leave every other byte zero.
    halves = [data[k:4000:2].count(0) > 0.4 * len(data[:4000]) for k in (1, 0)]
    encoding = "utf-16-le" if halves[0] else "utf-16-be" if halves[1] else "cp1252"
    text = data.decode(encoding, errors="replace")
    sound = _WESTERN.fullmatch(text) if encoding == "cp1252" else "\ufffd" not in text
    if not sound or "\0" in text or not delimited.looks_like_table(text):
        raise refusal
    doubt = (
        "The file is not UTF-8, and was read as Windows-1252. If names look wrong, give --encoding."
    )
    return text, [doubt] * (encoding == "cp1252")


def text_table(text: str, dialect: Dialect, warnings: list[str]) -> Table:
    table = delimited.from_text(text, dialect.delimiter, dialect.decimal, dialect.header)
    table.warnings += warnings
    return table

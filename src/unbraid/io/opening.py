"""The recognition of a file's format and text encoding from its bytes."""

import io
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from unbraid import limits
from unbraid.errors import InputError
from unbraid.io.arrays import hdf5, matlab, netcdf, npz, tabulation
from unbraid.io.arrays.stored import Catalogue
from unbraid.io.dialect import Dialect
from unbraid.io.tables import delimited, parquet, workbook
from unbraid.io.tables.table import Table
from unbraid.model import files

# Character patterns that no Western language has. They show that text is not really Windows-1252.
_ACCENTED = "À-ÖØ-öø-ÿŒœŠšŽžŸ"
_LETTER = f"[A-Za-z{_ACCENTED}]"
_NOT_WESTERN = re.compile(
    "|".join(
        (
            "[\ufffd\u00a4\u00a6\u00a8\u00ac\u00af\u00b8\u02c6\u02dc]",
            # Another alphabet: a word of accented letters alone, or a long run of them.
            f"(?<!{_LETTER})(?!(?:çà|þ[áóú]|öö|[ÅÄÖØÜÉÈÀßàáâäåçèéêíîïñóôöøùûü])(?!{_LETTER}))"
            f"[{_ACCENTED}]++(?!{_LETTER})",
            r"[^\0-\x7f]{5}",
            # Signs where Central European, DOS and Macintosh code pages have letters.
            f"{_LETTER}[\u0192\u201a\u201e\u2020\u2021\u2030¡¢£¥§©®¶¹¼½¾¿\u201d]{_LETTER}",
            f"[a-z](?<![mtn])³{_LETTER}|œ[æc]",
            # UTF-8, in a file that has other bytes too.
            "[ÂÃ][\u00a0-\u00bf]",
        )
    )
)
_LINE_BEYOND_ASCII = re.compile(r"[^\0-\x7f][^\n\r]*")


def read_file(path: str | os.PathLike[str]) -> tuple[bytes, str]:
    """Return the bytes and the name of a file. A folder of Parquet files is joined into one."""
    if not os.path.isdir(path):  # noqa: PTH112 (unlike Path.is_dir, this never raises)
        return files.read_bytes(path), os.fspath(path)
    try:
        with _reporting_damage("folder of Parquet files"):
            return parquet.join_folder(Path(path)), os.fspath(path)
    except InputError as error:
        raise InputError(f"cannot read {os.fspath(path)}: {error}") from None


def open_binary(data: bytes, name: str, dialect: Dialect) -> Table | tabulation.Arrays | None:
    """Return the table or the lazily read arrays in a binary file, or None if it may be text."""
    if data.startswith((b"PK\3\4", b"PK\5\6")):
        with _reporting_damage("workbook or npz archive"):
            return _open_zip(data, dialect)
    if data.startswith(b"\x93NUMPY"):
        with _reporting_damage("npy file"):
            return Catalogue(npz.from_npy(data))
    if hdf5.is_hdf5(data):
        with _reporting_damage("HDF5 file"):
            return Catalogue(hdf5.from_hdf5(data))
    if data.startswith(netcdf.SIGNATURES):
        with _reporting_damage("NetCDF file"):
            return Catalogue(netcdf.from_netcdf(data))
    if parquet.is_parquet(data):
        with _reporting_damage("Parquet file"):
            table = parquet.from_parquet(data)
        dialect.refuse_line_options()
        table.decimal = dialect.decimal
        return table
    _refuse_unsupported(data)
    if (data.startswith(b"MATLAB ") or name.lower().endswith(".mat")) and b"\0" in data[:128]:
        with _reporting_damage(".mat file"):
            return Catalogue(matlab.from_mat(data))
    return None


def _open_zip(data: bytes, dialect: Dialect) -> Table | tabulation.Arrays:
    archive = zipfile.ZipFile(io.BytesIO(data))
    if "[Content_Types].xml" in archive.namelist():
        limits.require_bytes(sum(part.file_size for part in archive.infolist()), "it unpacks to")
        return workbook.from_workbook(data, dialect)
    if not (arrays := Catalogue(npz.from_npz(archive))):
        raise InputError("this archive is neither an xlsx workbook nor an npz of arrays")
    return arrays


def _refuse_unsupported(data: bytes) -> None:
    """Raise InputError, with advice, for a format that may hold a table but is not supported."""
    for start, advice in (
        (b"\xd0\xcf\x11\xe0", "an old or encrypted Excel workbook; save it as .xlsx or CSV"),
        (b"ARROW1\0", "an Arrow or Feather file; save it as Parquet"),
        (b"\x0e\x03\x13\x01", "an HDF4 file; convert it to HDF5"),
        (b"%PDF-", "a PDF; copy the formulas or the table into a text file"),
        (b"\x1f\x8b", "compressed with gzip; unpack it first"),
        (b"{\\rtf", "rich text; save it as plain text"),
        (b"# Created by Octave", "in Octave's own format; save it with save -v7"),
        *((bytes([0x80, k]), "a pickle, which could run code; save an npz") for k in range(2, 6)),
    ):
        if data.startswith(start):
            raise InputError(f"this is {advice}")


@contextmanager
def _reporting_damage(kind: str) -> Iterator[None]:
    """Convert the many errors that other libraries raise on a damaged file to InputError."""
    try:
        yield
    except (InputError, ImportError):
        raise
    except MemoryError:
        raise InputError(f"there is not enough memory to read this {kind}") from None
    except Exception as error:
        cause = "" if isinstance(error, NotImplementedError) else "is damaged, or "
        problem = f"this {kind} {cause}uses a feature that is not supported"
        raise InputError(f"{problem}: {type(error).__name__}: {error}") from None


def decode_text(data: bytes, dialect: Dialect, *, table: bool = False) -> tuple[str, list[str]]:
    """Return a file's text, and a warning if its encoding was guessed.

    The encoding is guessed only for a table, and UTF-16 gets no warning. With `table`, the text is
    taken to be one, whatever it looks like.
    """
    try:
        return files.decode(data, dialect.encoding), []
    except InputError as error:
        lines = data.splitlines(keepends=True) if dialect.skipped else []
        if (skipped := dialect.skipped_lines(len(lines))) and b"\0" not in data[-99:]:
            kept = b"".join(b"\n" if k in skipped else line for k, line in enumerate(lines, 1))
            return decode_text(kept, replace(dialect, skip=None), table=True)
        if dialect.encoding is not None:
            raise
        refusal = InputError(f"{error}, or name its encoding (--encoding, or encoding= in Python)")
    # The digits and separators of a table in UTF-16 leave every other byte zero.
    halves = [data[k:4000:2].count(0) > 0.4 * len(data[:4000]) for k in (1, 0)]
    encoding = "utf-16-le" if halves[0] else "utf-16-be" if halves[1] else "cp1252"
    text = data.decode(encoding, errors="replace")
    plausible = _is_western(text) if encoding == "cp1252" else "\ufffd" not in text
    if not plausible or "\0" in text or not (table or delimited.looks_like_table(text)):
        raise refusal
    if encoding != "cp1252":
        return text, []
    advice = "If names look wrong, give --encoding."
    return text, [f"The file is not UTF-8, and was read as Windows-1252. {advice}"]


def _is_western(text: str) -> bool:
    # Two characters before the first that is not ASCII show whether it is within a word.
    parts = (text[max(m.start() - 2, 0) : m.end()] for m in _LINE_BEYOND_ASCII.finditer(text))
    return not any(map(_NOT_WESTERN.search, parts))

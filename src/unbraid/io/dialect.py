"""The user's options on the format of a file."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from unbraid.errors import InputError
from unbraid.functions import checks

_SEPARATOR_WORDS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class Dialect:
    """The options of `read` that describe a file's format. None means "detect it"."""

    sheet: str | None = None
    header: int | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip: int | str | Iterable[int] | None = None
    names: str | Iterable[str] | None = None

    def __post_init__(self) -> None:
        for name in ("sheet", "separator", "decimal", "encoding"):
            if not isinstance(value := getattr(self, name), str | None):
                raise InputError(f"{name} must be text, not {value!r:.40}")
        if self.header is not None:
            checks.whole_number(self.header, "header", 0)
        if isinstance(self.skip, Iterable) and not isinstance(self.skip, str):
            lines = (checks.whole_number(k, "a line in skip", 1) for k in self.skip)
            object.__setattr__(self, "skip", ",".join(f"{k}-{k}" for k in lines) or None)
        if not re.fullmatch(r"(?:[0-9]+(?:-[0-9]*)?(?:,|$))*", self.skipped):
            raise InputError(
                f"skip must be a count, or lines as in 1-10,32,90-, not {self.skip!r:.40}"
            )
        if self.names is not None:
            given = self.names.split(",") if isinstance(self.names, str) else self.names
            object.__setattr__(self, "names", checks.name_list(given, "names"))
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r:.40}")
        if self.delimiter is not None and not re.fullmatch(r'[^\w".+\-\r\n]', self.delimiter):
            raise InputError(
                f"separator must be one sign, 'tab' or 'space', not {self.separator!r:.40}"
            )

    @property
    def delimiter(self) -> str | None:
        """Return the separator as a character, even if it was given as a word such as "tab"."""
        return _SEPARATOR_WORDS.get(self.separator or "", self.separator)

    @property
    def skipped(self) -> str:
        """Return the lines to skip as text such as "1-10,32". A lone count N becomes "1-N"."""
        text = "" if self.skip is None else str(self.skip).replace(" ", "")
        return f"1-{text}" if text.isdecimal() else text

    def skipped_lines(self, last: int) -> set[int]:
        """Return the numbers of the lines to skip, in a file whose final line is number `last`."""
        numbers = set[int]()
        for first, dash, end in (part.partition("-") for part in self.skipped.split(",") if part):
            numbers.update(range(int(first), min(int(end or (last if dash else first)), last) + 1))
        return numbers

    def refuse_line_options(self) -> None:
        """Raise InputError if `skip` or `names` is given, for a source that has no lines."""
        if self.skip is not None or self.names is not None:
            raise InputError("skip and names are for a table in a text file or in a workbook")

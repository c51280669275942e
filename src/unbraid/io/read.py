"""Reads a function from a file."""

import os
from collections.abc import Iterable

from unbraid.errors import InputError
from unbraid.functions.polynomial import Polynomial
from unbraid.model.document import FORMAT
from unbraid.model.files import read_text


def read(path: str | os.PathLike[str], *, inputs: Iterable[str] | None = None) -> Polynomial:
    """Read a text file of formulas, as `Polynomial.parse` does. `inputs` fixes their order."""
    return parse_named(read_text(path), os.fspath(path), inputs)


def parse_named(text: str, name: str, inputs: Iterable[str] | None = None) -> Polynomial:
    """Parse `text`, with `name` at the head of any error."""
    if text.lstrip().startswith("{") and FORMAT in text:
        raise InputError(f"{name} holds a saved model; open it with `unbraid show` or unbraid.load")
    try:
        return Polynomial.parse(text, inputs=inputs)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None

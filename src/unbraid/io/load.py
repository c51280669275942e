"""The loading of a saved model of any kind."""

import os
from typing import Any

from unbraid import limits
from unbraid.errors import InputError
from unbraid.model import blocks, document, files, informed, layered, scaled


def load(path: str | os.PathLike[str]) -> Any:
    """Return the model that `save` wrote to a file, in this version or an earlier one.

    >>> unbraid.Model([[1], [2]], [[1]], [[0, 0, 0, 1]]).save("cube.json")
    >>> unbraid.load("cube.json")
    <Model: 2 inputs, 1 output, 1 branch>
    """
    return from_text(files.read_text(path, limits.MODEL_BYTES), os.fspath(path))


def from_text(text: str, name: str) -> Any:
    """Return the model in the JSON text of a saved file. `name` is used in error messages."""
    try:
        content = document.parse_json(text)
        kind = content.get("format") if isinstance(content, dict) else None
        if kind == document.DYNAMIC_FORMAT:
            # Imported here so that opening a static model does not load the solver.
            from unbraid.dynamics.systems import from_document

            return from_document(content)
        if kind == document.LAYERED_FORMAT:
            return layered.from_document(content)
        if kind == document.INFORMED_FORMAT:
            return informed.from_document(content)
        return (blocks if kind == document.BLOCK_FORMAT else scaled).from_document(content)
    except document.ForeignFile as error:
        raise InputError(f"{name}: {error}") from None
    except InputError as error:
        raise InputError(f"{name}: the model file is damaged: {error}") from None

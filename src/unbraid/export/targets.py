"""Chooses the target, checks the function's name, and writes the file."""

import os
import re
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from unbraid.dynamics.systems import System
from unbraid.errors import InputError
from unbraid.export.code import Exported, ExportOptions
from unbraid.export.lower import lower, require_static_model
from unbraid.functions import checks
from unbraid.model import files
from unbraid.model.base import StaticModel

if TYPE_CHECKING:
    import torch


class Target(NamedTuple):
    """A kind of exported file. Its module has `write(program, options)`, which gives `Exported`."""

    module: str
    suffixes: tuple[str, ...]
    synonyms: tuple[str, ...] = ()
    is_binary: bool = False


TARGETS = {
    "numpy": Target("unbraid.export.python", (".py",), ("python",)),
    "c": Target("unbraid.export.c", (".c", ".h"), ("c99",)),
    "matlab": Target("unbraid.export.matlab", (".m",), ("octave",)),
    "latex": Target("unbraid.export.latex", (".tex",), ("tex",)),
    "onnx": Target("unbraid.export.onnx_graph", (".onnx",), is_binary=True),
}
# MATLAB allows 63 characters, and C promises as many, of which a suffix takes some.
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,49}")


def export(
    model: StaticModel | System,
    target: str | None = None,
    *,
    path: str | os.PathLike[str] | None = None,
    name: str | None = None,
    digits: int | None = None,
) -> str:
    """Return a model as source text that stands alone. Code has the Jacobian too.

    Args:
        model: A static model, or a decoupled dynamic model, whose code is a step function.
        target: "numpy", "c", "matlab" (or "octave"), "latex" or "onnx". None follows the suffix of
            `path`. ONNX needs a `path`, and the text that is returned describes its graph.
        path: A file to write as well. C in a file that ends in .h is written as a header.
        name: The function's name: by default "model", and for MATLAB the file's name.
        digits: Significant digits, for LaTeX alone. None keeps full precision.

    >>> model = unbraid.Model([[1], [2]], [[1]], [[0, 0, 0, 1]])
    >>> "void cube(const double *u, double *y)" in unbraid.export(model, "c", name="cube")
    True
    """
    file = None if path is None else files.writable_target(path)
    target = _chosen_target(target, file)
    if digits is not None and target != "latex":
        raise InputError("digits is for LaTeX; code always keeps full precision")
    if TARGETS[target].is_binary and file is None:
        example = f"model{TARGETS[target].suffixes[0]}"
        raise InputError(f"{target} is a binary format, so name a file to write, such as {example}")
    name = "model" if target == "latex" else _function_name(name, target, file)
    options = ExportOptions(name, checks.digit_count(digits), file.suffix.lower() if file else "")
    if target == "latex" and isinstance(model, System):
        # A reader wants the equations of the plant, without any noise model.
        model = require_static_model(model.function)
    exported: Exported = import_module(TARGETS[target].module).write(lower(model, name), options)
    if file is not None:
        files.write_atomically(file, exported.content or exported.text)
    return exported.text


def to_torch(model: StaticModel) -> "torch.nn.Module":
    """Return a trainable PyTorch module in double precision. Its `to_model()` gives a model back.

    >>> import torch
    >>> model = unbraid.Model([[1], [2]], [[1]], [[0, 0, 0, 1]])
    >>> unbraid.to_torch(model)(torch.ones(1, 2, dtype=torch.float64)).item()
    27.0
    """
    from unbraid.export.network import network_of

    return network_of(require_static_model(model))


def _chosen_target(given: object, file: Path | None) -> str:
    """Return the key in `TARGETS` for the target that the user named, or else for the file."""
    for name, target in TARGETS.items():
        if given is None and file is not None and file.suffix.lower() in target.suffixes:
            return name
        if isinstance(given, str) and given.lower() in (name, *target.synonyms):
            return name
    text = _alternatives([name for name, target in TARGETS.items() if not target.is_binary])
    binary = _alternatives([name for name, target in TARGETS.items() if target.is_binary])
    choices = f"{text} for text, or {binary} for a binary file"
    if given is None:
        suffixes = _alternatives([s for target in TARGETS.values() for s in target.suffixes])
        raise InputError(f"name a target ({choices}), or a file that ends in {suffixes}")
    raise InputError(f"the target must be {choices}, not {given!r:.40}")


def _alternatives(words: list[str]) -> str:
    return " or ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _function_name(name: object, target: str, file: Path | None) -> str:
    if target == "matlab" and file is not None and file.suffix.lower() == ".m":
        if name not in (None, file.stem):
            raise InputError(f"MATLAB calls a function by its file's name, so write to {name}.m")
        name = file.stem
    name = "model" if name is None else name
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise InputError(
            f"{name!r:.60} cannot name a function: use a letter, then up to 49 letters, digits or _"
        )
    return name

"""Chooses the target, checks the function's name, and writes the file."""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from unbraid.dynamics.systems import System
from unbraid.errors import InputError
from unbraid.export import c, c_names, latex, matlab, python, steps
from unbraid.export.code import any_of
from unbraid.functions import checks
from unbraid.model import files
from unbraid.model.base import Decoupled
from unbraid.model.blocks import BlockModel
from unbraid.model.model import Model, has_names

if TYPE_CHECKING:
    from unbraid.export.network import Network

_CODE = {"numpy": python, "c": c, "matlab": matlab}
# For each target, the names that a function cannot take, under what they are.
_RESERVED = {"numpy": python.RESERVED, "c": c_names.RESERVED, "matlab": matlab.RESERVED}
_SYNONYMS = {"python": "numpy", "octave": "matlab", "c99": "c", "tex": "latex"}
_SUFFIXES = {".py": "numpy", ".c": "c", ".h": "c", ".m": "matlab", ".tex": "latex"}
_HEADERS = (".h", ".hh", ".hpp", ".hxx")
# MATLAB allows 63 characters, and C promises as many, of which a suffix takes some.
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,49}")


def export(
    model: Decoupled | System,
    target: str | None = None,
    *,
    path: str | os.PathLike[str] | None = None,
    name: str | None = None,
    digits: int | None = None,
) -> str:
    """The model as source text that stands alone. Code has the Jacobian too.

    Args:
        model: A static model, or a decoupled dynamic model, whose code is a step function.
        target: "numpy", "c", "matlab" (or "octave") or "latex". None follows the suffix of `path`.
        path: A file to write as well. C in a file that ends in .h is written as a header.
        name: The function's name: by default "model", and for MATLAB the file's name.
        digits: Significant digits, for LaTeX alone. None keeps full precision.

    >>> model = unbraid.Model([[1], [2]], [[1]], [[0, 0, 0, 1]])
    >>> "void cube(const double *u, double *y)" in unbraid.export(model, "c", name="cube")
    True
    """
    function = as_model(model.function if isinstance(model, System) else model)
    file = None if path is None else files.writable_target(path)
    target = _target(target, file)
    if target == "latex":
        text = latex.source(function, checks.digit_count(digits))
    elif digits is not None:
        raise InputError("digits is for LaTeX; code always keeps full precision")
    else:
        text = _code(model, function, target, _function_name(name, target, file), file)
    if file is not None:
        files.write_atomically(file, text)
    return text


def to_torch(model: Decoupled) -> "Network":
    """A trainable PyTorch module in double precision. Its `to_model()` gives the model back.

    >>> import torch
    >>> model = unbraid.Model([[1], [2]], [[1]], [[0, 0, 0, 1]])
    >>> unbraid.to_torch(model)(torch.ones(1, 2, dtype=torch.float64)).item()
    27.0
    """
    from unbraid.export.network import Network

    return Network(as_model(model))


def as_model(model: object) -> Decoupled:
    if isinstance(model, BlockModel) and not model.blocks:
        names: dict[str, Any] = {"inputs": model.inputs, "outputs": model.outputs}
        return Model(
            model.V, model.W, [], offset=model.offset, categories=model.categories, **names
        )
    if not isinstance(model, Decoupled):
        advice = "; pass result.model" * hasattr(model, "model")
        advice += "; pass its .function" * isinstance(model, System)
        advice += "; decouple it first" * hasattr(model, "exponents")
        raise InputError(f"expected a Model, not {type(model).__name__}{advice}")
    return model


def _code(
    model: Decoupled | System, function: Decoupled, target: str, name: str, file: Path | None
) -> str:
    # Python and C put a suffix on every name of a dynamic model, as in exp_step.
    if target == "matlab" or not isinstance(model, System):
        _refuse_reserved(name, target, function)
    if isinstance(model, System):
        text = steps.WRITERS[target](model, function, name)
    else:
        text = _CODE[target].source(function, name)
    is_header = target == "c" and file is not None and file.suffix.lower() in _HEADERS
    return c.header(text, name) if is_header else text


def _refuse_reserved(name: str, target: str, function: Decoupled) -> None:
    more = dict[str, str]()
    if target == "matlab":
        more |= matlab.RESERVED_WITH_SCALES if function.scales else {}
        more |= matlab.RESERVED_WITH_NAMES if has_names(function) else {}
    for cause, words in (_RESERVED[target] | more).items():
        if re.fullmatch(any_of(words), name):
            raise InputError(
                f"{name!r} cannot name the function, since the {target} code reserves it: it is "
                f"{cause}. Choose another name, such as my_{name}"
            )


def _target(target: object, file: Path | None) -> str:
    choices = "numpy, c, matlab or latex"
    if target is None:
        if file is None or file.suffix.lower() not in _SUFFIXES:
            raise InputError(
                f"name a target ({choices}), or a file that ends in .py, .c, .h, .m or .tex"
            )
        return _SUFFIXES[file.suffix.lower()]
    found = _SYNONYMS.get(target.lower(), target.lower()) if isinstance(target, str) else None
    if found is None or found not in (*_CODE, "latex"):
        raise InputError(f"the target must be {choices}, not {target!r:.40}")
    return found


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

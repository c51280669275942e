"""The model file: versioned JSON, described in docs/formats.md.

A float is written as the shortest text that reads back to the same bits.
"""

import json
from collections import Counter
from typing import Any

import numpy as np

from unbraid.errors import InputError
from unbraid.model.branch import PolynomialBranch
from unbraid.model.parts import Branch, Parts
from unbraid.model.spline import SplineBranch

FORMAT = "unbraid-model"
VERSION = 2

_KEYS = ("format", "version", "inputs", "outputs", "V", "W", "branches", "offset", "linear")
_SINCE_VERSION_2 = ("bounds", "spans")
# Each kind's class, and the numbers that it has beside its coefficients.
_KINDS: dict[str, tuple[type[Branch], tuple[str, ...]]] = {
    "polynomial": (PolynomialBranch, ("centre",)),
    "spline": (SplineBranch, ("low", "high")),
}


class ForeignFile(InputError):
    """The file may be sound, but it is not a model that this version can read."""


def to_document(model: Parts) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "version": VERSION,
        "inputs": list(model.inputs),
        "outputs": list(model.outputs),
        "V": model.V.tolist(),
        "W": model.W.tolist(),
        "branches": [_described(branch) for branch in model.branches],
        "offset": model.offset.tolist(),
        "linear": None if model.linear is None else model.linear.tolist(),
        "bounds": None if model.bounds is None else model.bounds.tolist(),
        "spans": None if model.spans is None else model.spans.tolist(),
    }


def _described(branch: Branch) -> dict[str, Any]:
    kind = next(kind for kind, (form, _) in _KINDS.items() if isinstance(branch, form))
    numbers = {key: getattr(branch, key) for key in _KINDS[kind][1]}
    return {"kind": kind, **numbers, "coefficients": branch.coefficients.tolist()}


def dumps(model: Parts) -> str:
    """JSON with a line for each matrix row and each branch, so that people can read it."""
    entries = []
    for key, value in to_document(model).items():
        text = json.dumps(value)
        if isinstance(value, list) and value and isinstance(value[0], list | dict):
            text = "[\n" + ",\n".join(f"    {json.dumps(row)}" for row in value) + "\n  ]"
        entries.append(f'  "{key}": {text}')
    return "{\n" + ",\n".join(entries) + "\n}\n"


def loads(text: str) -> dict[str, Any]:
    """The arguments of `Model`, which checks their shapes and values."""
    content = _decoded(text)
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ForeignFile(f'this is not an unbraid model file: it lacks "format": "{FORMAT}"')
    version = content.get("version")
    if type(version) is not int or version < 1:
        raise InputError(f'"version" must be a whole number from 1 up, not {version!r:.40}')
    if version > VERSION:
        raise ForeignFile(
            f"this model has format version {version}, from a newer unbraid; "
            f"this one reads up to version {VERSION}, so upgrade unbraid"
        )
    _require_keys(content, _KEYS + _SINCE_VERSION_2 * (version > 1), "the model")
    branches = [
        _branch(entry, f"branches[{index}]")
        for index, entry in enumerate(_list(content["branches"], "branches"))
    ]
    return {
        "V": _numbers(content["V"], "V", 2) or np.zeros((0, len(branches))),
        "W": _numbers(content["W"], "W", 2),
        "branches": branches,
        "offset": _numbers(content["offset"], "offset", 1),
        **{
            key: None if content.get(key) is None else _numbers(content[key], key, 2)
            for key in ("linear", *_SINCE_VERSION_2)
        },
        "inputs": _list(content["inputs"], "inputs"),
        "outputs": _list(content["outputs"], "outputs"),
    }


def _decoded(text: str) -> Any:
    if not text.strip():
        raise InputError("it is empty")
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        if not text.lstrip().startswith("{"):
            raise ForeignFile(f"this is not a model file: it is not JSON ({place})") from None
        raise InputError(f"invalid JSON at {place}: {error.msg}") from None
    except RecursionError:
        raise InputError("its JSON is nested too deeply") from None
    except ValueError as error:
        raise InputError(str(error)) from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, uses in Counter(key for key, _ in pairs).items():
        if uses > 1:
            raise InputError(f"the key {key!r} appears more than once")
    return dict(pairs)


def _require_keys(content: Any, keys: tuple[str, ...], place: str) -> None:
    if not isinstance(content, dict):
        raise InputError(f"{place} must be a JSON object")
    for key in keys:
        if key not in content:
            raise InputError(f"{place} lacks the key {key!r}")
    for key in content:
        if key not in keys:
            raise InputError(f"{place} has the unknown key {key!r}")


def _list(value: Any, place: str) -> list[Any]:
    if not isinstance(value, list):
        raise InputError(f"{place} must be a list, not {value!r:.40}")
    return value


def _numbers(value: Any, place: str, depth: int) -> Any:
    """`value`, if it is numbers in lists nested this deep. NumPy would accept true and "1"."""
    if depth > 0:
        for index, item in enumerate(_list(value, place)):
            _numbers(item, f"{place}[{index}]", depth - 1)
    elif type(value) not in (int, float):
        raise InputError(f"{place} must be a number, not {value!r:.40}")
    return value


def _branch(entry: Any, place: str) -> Branch:
    kind = entry.get("kind", "polynomial") if isinstance(entry, dict) else "polynomial"
    if not isinstance(kind, str) or kind not in _KINDS:
        raise InputError(f"{place}: the kind {kind!r:.40} is unknown")
    form, keys = _KINDS[kind]
    _require_keys(entry, ("kind", *keys, "coefficients"), place)
    try:
        numbers = {key: _numbers(entry[key], key, 0) for key in keys}
        return form(_numbers(entry["coefficients"], "coefficients", 1), **numbers)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None

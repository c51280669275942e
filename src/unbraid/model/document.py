"""The model file: versioned JSON, described in docs/formats.md.

A float is written as the shortest text that reads back to the same bits.
"""

import json
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from unbraid.errors import InputError
from unbraid.functions.polynomial import Polynomial
from unbraid.model.branch import PolynomialBranch
from unbraid.model.named import NamedBranch
from unbraid.model.parts import Branch, Parts
from unbraid.model.spline import SplineBranch

FORMAT = "unbraid-model"
VERSION = 4
# The other kinds of model have formats of their own, each with its version.
BLOCK_FORMAT, BLOCK_VERSION = "unbraid-block-model", 2
LAYERED_FORMAT, LAYERED_VERSION = "unbraid-layered-model", 1
INFORMED_FORMAT, INFORMED_VERSION = "unbraid-informed-model", 1
DYNAMIC_FORMAT = "unbraid-dynamic-model"
POLYNOMIAL_KEYS = ("exponents", "coefficients")

_KEYS = ("format", "version", "inputs", "outputs", "V", "W", "branches", "offset", "linear")
# The keys that later versions added, and the version that added each.
_LATER_KEYS = {"bounds": 2, "spans": 2, "scales": 3, "categories": 3}
# Every class of branch, under its name in a file.
BRANCH_KINDS: dict[str, type[Branch]] = {
    branch.kind: branch for branch in (PolynomialBranch, SplineBranch, NamedBranch)
}


class ForeignFile(InputError):
    """The file may be sound, but it is not a model that this version can read."""


def to_document(model: Parts, scales: Mapping[str, str] | None = None) -> dict[str, Any]:
    """Return a model's document, in the oldest version of the format from 2 on that holds it."""
    levels = {column: list(levels) for column, levels in model.categories.items()}
    version = max([3 if scales or levels else 2, *(g.since_version for g in model.branches)])
    newer = {"scales": dict(scales or {}), "categories": levels} if version > 2 else {}
    return {
        "format": FORMAT,
        "version": version,
        "inputs": list(model.inputs),
        "outputs": list(model.outputs),
        **newer,
        "V": model.V.tolist(),
        "W": model.W.tolist(),
        "branches": [_branch_entry(branch) for branch in model.branches],
        "offset": model.offset.tolist(),
        "linear": None if model.linear is None else model.linear.tolist(),
        "bounds": None if model.bounds is None else model.bounds.tolist(),
        "spans": None if model.spans is None else model.spans.tolist(),
    }


def _branch_entry(branch: Branch) -> dict[str, Any]:
    fields = branch.__getstate__()
    coefficients = fields.pop("coefficients").tolist()
    return {"kind": branch.kind, **fields, "coefficients": coefficients}


def polynomial_entries(f: Polynomial) -> dict[str, Any]:
    """Return the entries that hold a polynomial in a document."""
    # A constant term, if only a zero one, shows the number of arguments.
    exponents, rows = f.exponents.tolist() or [[0] * len(f.inputs)], f.coefficients.tolist()
    return {"exponents": exponents, "coefficients": [row or [0.0] for row in rows]}


def read_polynomial(entry: dict[str, Any]) -> Polynomial:
    """Return the polynomial that these entries of a document hold."""
    exponents, coefficients = (require_numbers(entry[key], key, 2) for key in POLYNOMIAL_KEYS)
    return Polynomial(exponents or np.zeros((0, 0)), coefficients)


def format_json(content: dict[str, Any], indent: str = "") -> str:
    """Return JSON with a line for each matrix row and each branch, for people to read."""
    entries, inner = [], indent + "  "
    for key, value in content.items():
        text = format_json(value, inner) if isinstance(value, dict) and value else json.dumps(value)
        if isinstance(value, list) and value and isinstance(value[0], list | dict):
            rows = ",\n".join(f"{inner}  {json.dumps(row)}" for row in value)
            text = f"[\n{rows}\n{inner}]"
        entries.append(f"{inner}{json.dumps(key)}: {text}")
    return "{\n" + ",\n".join(entries) + f"\n{indent}}}"


def version_of(content: dict[str, Any], newest: int) -> int:
    """Return a document's version, and refuse one that is above `newest`."""
    version = content.get("version")
    if type(version) is not int or version < 1:
        raise InputError(f'"version" must be a whole number from 1 up, not {version!r:.40}')
    if version > newest:
        raise ForeignFile(
            f"this model has format version {version}, from a newer unbraid; "
            f"this one reads up to version {newest}, so upgrade unbraid"
        )
    return version


def read_unscaled_arguments(content: Any) -> dict[str, Any]:
    """Return the arguments for `Model` in a document that may have no scales or categories."""
    found, scales = read_arguments_and_scales(content)
    if scales or found["categories"]:
        raise InputError("the function of a dynamic model can have neither scales nor categories")
    return found


def read_arguments_and_scales(content: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the arguments for `Model` that a document holds, and its scales, both unchecked."""
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ForeignFile(f'this is not an unbraid model file: it lacks "format": "{FORMAT}"')
    version = version_of(content, VERSION)
    keys = (*_KEYS, *(key for key, since in _LATER_KEYS.items() if version >= since))
    require_keys(content, keys, "the model")
    scales = _as_object(content.get("scales", {}), "scales")
    branches = [
        _read_branch(entry, f"branches[{index}]")
        for index, entry in enumerate(require_list(content["branches"], "branches"))
    ]
    return {
        "V": require_numbers(content["V"], "V", 2) or np.zeros((0, len(branches))),
        "W": require_numbers(content["W"], "W", 2),
        "branches": branches,
        "offset": require_numbers(content["offset"], "offset", 1),
        **{
            key: None if content.get(key) is None else require_numbers(content[key], key, 2)
            for key in ("linear", "bounds", "spans")
        },
        "inputs": require_list(content["inputs"], "inputs"),
        "outputs": require_list(content["outputs"], "outputs"),
        "categories": categories_of(content),
    }, scales


def categories_of(content: dict[str, Any]) -> dict[str, list[Any]]:
    """Return the levels of each category in a document. An older document has none."""
    categories = _as_object(content.get("categories", {}), "categories")
    return {
        column: require_list(levels, f"categories[{column!r}]")
        for column, levels in categories.items()
    }


def parse_json(text: str) -> Any:
    """Return the content of a JSON text, or raise an error that says where it is invalid."""
    if not text.strip():
        raise InputError("it is empty")
    try:
        return json.loads(text, object_pairs_hook=_object_with_unique_keys)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        if not text.lstrip().startswith("{"):
            raise ForeignFile(f"this is not a model file: it is not JSON ({place})") from None
        raise InputError(f"invalid JSON at {place}: {error.msg}") from None
    except RecursionError:
        raise InputError("its JSON is nested too deeply") from None
    except ValueError as error:
        raise InputError(str(error)) from None


def _object_with_unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, uses in Counter(key for key, _ in pairs).items():
        if uses > 1:
            raise InputError(f"the key {key!r} appears more than once")
    return dict(pairs)


def require_keys(content: Any, keys: tuple[str, ...], place: str) -> None:
    """Raise an error unless the content is an object with exactly these keys."""
    _as_object(content, place)
    for key in keys:
        if key not in content:
            raise InputError(f"{place} lacks the key {key!r}")
    for key in content:
        if key not in keys:
            raise InputError(f"{place} has the unknown key {key!r}")


def _as_object(value: Any, place: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{place} must be a JSON object")
    return value


def require_list(value: Any, place: str) -> list[Any]:
    if not isinstance(value, list):
        raise InputError(f"{place} must be a list, not {value!r:.40}")
    return value


def require_numbers(value: Any, place: str, depth: int) -> Any:
    """Return `value` if it is numbers in lists nested this deep. NumPy would accept true or "1"."""
    if depth > 0:
        for index, item in enumerate(require_list(value, place)):
            require_numbers(item, f"{place}[{index}]", depth - 1)
    elif type(value) not in (int, float):
        raise InputError(f"{place} must be a number, not {value!r:.40}")
    return value


def _read_branch(entry: Any, place: str) -> Branch:
    """Return the branch that an entry describes, whose keys are its constructor's arguments."""
    kind = entry.get("kind", "polynomial") if isinstance(entry, dict) else "polynomial"
    if not isinstance(kind, str) or kind not in BRANCH_KINDS:
        raise InputError(f"{place}: the kind {kind!r:.40} is unknown")
    types = BRANCH_KINDS[kind].__init__.__annotations__
    keys = [key for key in types if key not in ("coefficients", "return")]
    require_keys(entry, ("kind", *keys, "coefficients"), place)
    try:
        for key in keys:
            if types[key] is float or (types[key] == float | None and entry[key] is not None):
                require_numbers(entry[key], key, 0)
        require_numbers(entry["coefficients"], "coefficients", 1)
        return BRANCH_KINDS[kind](**{key: entry[key] for key in (*keys, "coefficients")})
    except InputError as error:
        raise InputError(f"{place}: {error}") from None

"""The file of a dynamic model: versioned JSON round a static function, as in docs/formats.md."""

from typing import Any

from unbraid.errors import InputError
from unbraid.model import document
from unbraid.model.model import Model

VERSION = 1

_COMMON = ("format", "version", "kind", "inputs", "outputs", "function")
_OWN_KEYS = {"narx": ("y_lags", "u_lags"), "state-space": ()}


def to_document(kind: str, fields: dict[str, Any]) -> dict[str, Any]:
    f = fields["function"]
    function = f._document() if isinstance(f, Model) else document.of_polynomial(f)
    lists = {key: list(fields[key]) for key in ("inputs", "outputs", *_OWN_KEYS[kind])}
    return {
        "format": document.DYNAMIC_FORMAT,
        "version": VERSION,
        "kind": kind,
        **lists,
        "function": function,
    }


def fields_of(content: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The kind, and the arguments of its class, which checks them."""
    document.version_of(content, VERSION)
    if not isinstance(kind := content.get("kind"), str) or kind not in _OWN_KEYS:
        raise InputError(f"the kind {kind!r:.40} is unknown")
    document.require_keys(content, _COMMON + _OWN_KEYS[kind], "the model")
    fields: dict[str, Any] = {
        key: document.as_list(content[key], key) for key in ("inputs", "outputs")
    }
    fields |= {key: document.numbers(content[key], key, 2) for key in _OWN_KEYS[kind]}
    if isinstance(f := content["function"], dict) and "format" in f:
        return kind, {**fields, "function": Model(**document.arguments(f))}
    document.require_keys(f, document.POLYNOMIAL_KEYS, "function")
    return kind, {**fields, "function": document.as_polynomial(f)}

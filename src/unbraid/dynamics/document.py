"""The file of a dynamic model: versioned JSON round a static function, as in docs/formats.md."""

from typing import Any

from unbraid.dynamics.noise import NoiseModel
from unbraid.dynamics.start import StatePrior
from unbraid.errors import InputError
from unbraid.functions.polynomial import Polynomial
from unbraid.model import document
from unbraid.model.model import Model

VERSION = 3

_COMMON = ("format", "version", "kind", "inputs", "outputs", "function")
_OWN_KEYS = {"narx": ("y_lags", "u_lags"), "state-space": ()}
# The version that brought each further key. Only a state-space model has "delays".
_SINCE = {"delays": 2, "start": 2, "noise": 3, "dt": 3, "ranges": 3}
_NOISE_KEYS = ("autoregression", "V", "linear")
# The depth of each list in "start".
_PRIOR_KEYS = {"mean": 1, "root": 2, "noise": 1, "correlation": 1}


def _further_keys(kind: str, version: int) -> tuple[str, ...]:
    """Return the keys that a file of this kind and version has beyond those of version 1."""
    known = (key for key, since in _SINCE.items() if since <= version)
    return tuple(key for key in known if key != "delays" or kind == "state-space")


def to_document(kind: str, fields: dict[str, Any]) -> dict[str, Any]:
    """Return a model's JSON content, in the oldest version that can hold the model."""
    f, prior, noise = fields["function"], fields["start"], fields["noise"]
    further = {
        "delays": list(fields.get("delays", ())),
        "start": prior and {key: getattr(prior, key).tolist() for key in _PRIOR_KEYS},
        "noise": noise and {key: getattr(noise, key).tolist() for key in _NOISE_KEYS},
        "dt": fields["dt"],
        "ranges": None if fields["ranges"] is None else fields["ranges"].tolist(),
    }
    used = further | {"delays": any(further["delays"])}
    version = max((since for key, since in _SINCE.items() if used[key]), default=1)
    function = document.polynomial_entries(f) if isinstance(f, Polynomial) else f.to_document()
    lists = {key: list(fields[key]) for key in ("inputs", "outputs", *_OWN_KEYS[kind])}
    return {
        "format": document.DYNAMIC_FORMAT,
        "version": version,
        "kind": kind,
        **lists,
        "function": function,
        **{key: further[key] for key in _further_keys(kind, version)},
    }


def fields_of(content: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Return the kind of model in a file, and the arguments for its class, which checks them."""
    version = document.version_of(content, VERSION)
    if not isinstance(kind := content.get("kind"), str) or kind not in _OWN_KEYS:
        raise InputError(f"the kind {kind!r:.40} is unknown")
    newer = _further_keys(kind, version)
    document.require_keys(content, _COMMON + _OWN_KEYS[kind] + newer, "the model")
    fields: dict[str, Any] = {
        key: document.require_list(content[key], key) for key in ("inputs", "outputs")
    }
    fields |= {key: document.require_numbers(content[key], key, 2) for key in _OWN_KEYS[kind]}
    if "delays" in newer:
        fields["delays"] = document.require_numbers(content["delays"], "delays", 1)
    if (prior := content.get("start")) is not None:
        document.require_keys(prior, tuple(_PRIOR_KEYS), "start")
        parts = (
            document.require_numbers(prior[key], key, depth) for key, depth in _PRIOR_KEYS.items()
        )
        fields["start"] = StatePrior(*parts)
    if (noise := content.get("noise")) is not None:
        document.require_keys(noise, _NOISE_KEYS, "noise")
        matrices = (document.require_numbers(noise[key], key, 2) for key in _NOISE_KEYS)
        fields["noise"] = NoiseModel(*matrices)
    fields["dt"] = content.get("dt")
    if (ranges := content.get("ranges")) is not None:
        fields["ranges"] = document.require_numbers(ranges, "ranges", 2)
    if isinstance(f := content["function"], dict) and "format" in f:
        return kind, {**fields, "function": Model(**document.read_unscaled_arguments(f))}
    document.require_keys(f, document.POLYNOMIAL_KEYS, "function")
    return kind, {**fields, "function": document.read_polynomial(f)}

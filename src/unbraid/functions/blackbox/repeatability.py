"""A check that a function repeats its answers, with a diagnosis of the cause if it does not.

The check follows the sampling, so that it does not change the noise of a seeded simulator.
"""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from unbraid.functions.blackbox import modules
from unbraid.functions.blackbox.calls import ROUNDINGS, Caller, Failure
from unbraid.functions.blackbox.survey import Survey
from unbraid.numerics.linalg import Array, safe_divisor

# One point in this many is asked for again, but no fewer and no more than these.
_POINTS_PER_REPEAT, _MIN_REPEATS, _MAX_REPEATS = 64, 2, 8
# Dropout in a narrow layer often makes the same choice twice, so more points are better.
_MAX_CHEAP_REPEATS = 16
# A network may round in single precision whatever it returns, and differently in another batch.
_BATCH_AGREEMENT = 1e-3

# Layers whose answers vary in training mode: from call to call, and with the rest of the batch.
_RANDOM, _BATCHWISE = "Dropout|RReLU|SpectralNorm", "BatchNorm"
# Tracing writes the mode into a layer's code, as a constant.
_TRACED = r"dropout_?\([^)]*True\)|batch_norm\([^)]*True, \d"


def find_problems(values: Caller, survey: Survey, networks: list[Any], *, cheap: bool) -> list[str]:
    """Evaluate some points again, and return a message, in a list, if the answers change.

    `networks` are the PyTorch modules that it may call. A `cheap` function is asked at more points.
    """
    U, Y = survey.new_values()
    if not len(U):
        return []
    cheap = cheap or bool(networks)
    count = (
        min(len(U) // 2, _MAX_CHEAP_REPEATS)
        if cheap
        else min(len(U) // _POINTS_PER_REPEAT, _MAX_REPEATS)
    )
    rows = np.unique(np.linspace(0, len(U) - 1, max(count, _MIN_REPEATS)).astype(int))
    if survey.workers.count > 1:
        # Both calls go to one worker, as this process may not be able to run the function.
        ((first, second),) = survey.workers.run([partial(_evaluate_twice, values, U[rows])])
    elif values.vectorised:
        first, second = _evaluate_twice(values, U[rows])
    else:
        first, second = Y[rows], values.table(U[rows])
    peaks = np.abs(Y).max(axis=0)
    if gap := _describe_difference(first, second, ROUNDINGS * values.precision * peaks, U[rows]):
        return [f"The function does not repeat its answers: {gap}. {_likely_cause(networks)}"]
    batched = networks and values.vectorised
    if batched and (gap := _describe_difference(Y[rows], first, _BATCH_AGREEMENT * peaks, U[rows])):
        layers = _training_mode_advice(networks, f"{_BATCHWISE}|{_RANDOM}")
        return [
            f"The function does not repeat its answers in another batch of points: {gap}. "
            + (layers or "Each row must depend on its own point alone.")
        ]
    return []


def _evaluate_twice(values: Caller, U: Array) -> tuple[Array | None, Array | None]:
    return values.table(U), values.table(U)


def _describe_difference(
    first: Array | None, second: Array | None, allowed: Array, U: Array
) -> str | None:
    """Describe the worst difference between two tables of answers, or return None if `allowed`."""
    if first is None or second is None or not first.shape == second.shape == (len(U), len(allowed)):
        return None
    excess = np.nan_to_num(np.abs(first - second) / safe_divisor(allowed))
    if excess.max() <= 1:
        return None
    row, output = np.unravel_index(np.argmax(excess), excess.shape)
    point = ", ".join(f"{x:.3g}" for x in U[row])
    return f"at ({point}), two of them differ by {abs(first - second)[row, output]:.2g}"


def _likely_cause(networks: list[Any]) -> str:
    if mode_advice := _training_mode_advice(networks, _RANDOM):
        return mode_advice
    advice = "It may draw random numbers, or keep a state between calls"
    if any(getattr(network, "training", False) for network in networks):
        advice += ", as a network in training mode can until its eval() is called"
    return f"{advice}. If it is meant to be noisy, sample it with jacobian=False."


def _training_mode_advice(networks: list[Any], layers: str) -> str | None:
    """Return advice on layers in training mode that match the pattern `layers`, or None."""
    matching = [network for network in networks if re.search(layers, _class_names(network))]
    active = [n for n in matching if getattr(n, "training", False) and getattr(n, "p", 1) != 0]
    if names := ", ".join(dict.fromkeys(_layer_name(network, layers) for network in active)):
        return f"Its network is in training mode ({names}); call the network's eval() first."
    traced = (network for network in matching if re.search(_TRACED, getattr(network, "code", "")))
    if names := ", ".join(dict.fromkeys(map(modules.class_name, traced))):
        return f"A network that was traced in training mode ({names}) stays in it; trace it anew."
    return None


def _layer_name(network: Any, layers: str) -> str:
    """Return a name such as "Dropout" or "Linear with SpectralNorm"."""
    if re.search(layers, name := modules.class_name(network)):
        return name
    return f"{name} with {re.findall(layers, _class_names(network))[0]}"


def _class_names(network: Any) -> str:
    """Return the names of a module's classes and hooks, and "Dropout" if that is built in."""
    hooks = vars(network).get("_forward_pre_hooks", {}).values()
    kinds = [kind.__name__ for kind in (*type(network).__mro__, *map(type, hooks))]
    rate = getattr(network, "dropout", None)
    if type(rate) is float and rate > 0:
        kinds.append("Dropout")
    return " ".join([modules.class_name(network), *kinds])


def explain_failure(
    failure: Failure, function: Callable[[Array], Any], U: Array, networks: list[Any]
) -> Failure:
    """Return `failure`, or a clearer one if batch normalisation rejected a batch of one point."""
    if (advice := _training_mode_advice(networks, _BATCHWISE)) is None:
        return failure
    caller, point = Caller(function, "", True), failure.point[None]
    if caller.table(point) is not None or caller.table(np.vstack([point, U[-1]])) is None:
        return failure
    what = "the function takes no single point, and its answers depend on the rest of the batch. "
    return Failure(failure.point, what + advice.removesuffix("."))

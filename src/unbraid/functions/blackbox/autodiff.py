"""The choice of how to evaluate and differentiate a function, which may use PyTorch or JAX.

Neither package is imported unless the user's program has done so, or asks for it by name.
"""

import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

from unbraid.errors import missing_extra
from unbraid.functions.blackbox import jax_calls, modules, torch_calls, versions
from unbraid.functions.blackbox.calls import Caller
from unbraid.functions.blackbox.recognition import FRAMEWORKS, detect_framework
from unbraid.functions.blackbox.survey import Survey
from unbraid.functions.blackbox.versions import Version
from unbraid.numerics.linalg import EPSILON, Array

Function = Callable[..., Any]

# For fewer points, compiling may take longer than it saves.
_WORTH_COMPILING = 64
# Automatic differentiation is given up only if it fails at this many points.
_TRIES = 3


class CallPlan(NamedTuple):
    """How to evaluate a function and its Jacobian on NumPy arrays."""

    values: Function
    jacobians: Function | None  # None for finite differences, or for values alone
    precision: float  # the relative rounding of the values, as far as it is known
    networks: list[Any]  # the PyTorch modules that `values` may call
    in_framework: bool = False
    notes: tuple[str, ...] = ()


def plan_calls(
    function: Function, jacobian: Any, vectorised: bool | None, survey: Survey, guard: modules.Guard
) -> CallPlan:
    """Decide how to call and differentiate a function, from the arguments of `sample`."""
    framework = jacobian if isinstance(jacobian, str) and jacobian in FRAMEWORKS else None
    if modules.is_module(function):
        framework = "torch"
    framework = framework or detect_framework(function, survey.first_pending_point(), vectorised)
    given = jacobian if callable(jacobian) else None
    if framework is None:
        return CallPlan(function, given, EPSILON, modules.find_reachable(function) + guard.watched)

    candidates, networks = _versions(function, framework)
    U = versions.comparison_points(survey.U, survey.box)
    choice = versions.choose_version(candidates, U, survey.box, vectorised)
    if framework == "jax" and choice.vectorised is False and len(survey.U) >= _WORTH_COMPILING:
        choice = choice._replace(version=jax_calls.compile_if_equal(function, choice, U))

    slopes, precision, notes = None, choice.precision, []
    if given is not None:
        slopes = _adapt_jacobian(given, framework, choice, U)
    elif jacobian is None and (obstacle := _autodiff_failure(choice, U)):
        notes.append(f"The Jacobians are finite differences, since {obstacle}")
    elif jacobian not in (False, "differences"):
        slopes = choice.version.jacobians
    if slopes is None and jacobian is not False:
        precision = versions.true_precision(choice, U, survey.box)
    if precision > EPSILON:
        why = ", since it gives other answers in double precision" if choice.differs else ""
        notes.append(f"The function was evaluated in its own precision, {precision:.0e}{why}.")
    networks += guard.watched
    return CallPlan(choice.version.values, slopes, precision, networks, True, tuple(notes))


def _versions(function: Function, framework: str) -> tuple[list[Version], list[Any]]:
    """Return the native versions followed by the double one, and the modules they may call."""
    try:
        importlib.import_module(framework)
    except ImportError:
        raise missing_extra(framework, framework) from None
    if framework == "jax":
        return jax_calls.versions(function), []
    native = double = function
    if modules.is_module(function):
        copies = [modules.evaluation_copy(function, double=wide) for wide in (False, True)]
        native = function if copies[0] is None else copies[0]
        double = native if copies[1] is None else copies[1]
    networks = modules.find_reachable(native)
    return torch_calls.versions(native, double, networks), networks


def _adapt_jacobian(
    jacobian: Function, framework: str, choice: versions.Choice, U: Array
) -> Function:
    """Return the user's Jacobian, wrapped for the framework's arrays if it rejects NumPy's."""
    wrapped = (version.values for version in _versions(jacobian, framework)[0])
    candidates = [jacobian, *wrapped] if choice.vectorised is not None else []
    working = (f for f in candidates if Caller(f, "", None).table(U[:1]) is not None)
    return next(working, jacobian)


def _autodiff_failure(choice: versions.Choice, U: Array) -> str | None:
    """Return why automatic differentiation fails on a function that gives values, or None."""
    if choice.vectorised is None:
        return None
    caller = Caller(choice.version.jacobians, "automatic differentiation", choice.vectorised)
    # One point at a time, since the first usually settles it.
    groups = [U[:_TRIES]] if choice.vectorised else U[:_TRIES, None]
    if any(caller.table(points) is not None for points in groups):
        return None
    return str(caller.first_failure).splitlines()[0]

"""The choice of the precision in which a PyTorch or JAX function is evaluated.

Double precision gives far better derivatives, but it can change the function itself: random
numbers from a fixed key, an overflow or a machine epsilon all depend on the type. So the native
version, as the user would call it, defines the function. The double one stands in for it only if
the two agree, at several points, to the native one's rounding.
"""

import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from unbraid.functions.blackbox.calls import ROUNDINGS, Caller
from unbraid.numerics.linalg import EPSILON, Array

SINGLE = float(np.finfo(np.float32).eps)

# Versions are compared at one point in this many, but at no fewer and no more than these.
_POINTS_PER_COMPARISON, _MIN_COMPARISONS, _MAX_COMPARISONS = 16, 6, 32
# A constant offset is rounded only a few times, so it must not hide what varies on top of it.
_OFFSET_ROUNDINGS = 8
# An ill-conditioned function may be off by this many times its response to one rounding of the
# point, though never by more than this share of its range.
_CONDITIONING_FACTOR, _MAX_ROUNDING_SHARE = 10, 1e-2
# Values at fewer points than this can agree by chance, as at 0. Jacobians must then agree too.
_FEW_POINTS, _JACOBIAN_AGREEMENT = 4, 1e-3
# With steps of _NOISE_STEP times the range, a fourth difference is rounding alone. If it exceeds
# _SINGLE_NOISE times the values' range, the function rounds to single precision.
_NOISE_STEP, _SINGLE_NOISE = 1e-5, 1e-9

# The filters of warnings belong to the process, so two threads must not swap them at once.
_warning_filters_lock = threading.RLock()


class Version(NamedTuple):
    """A function and its Jacobian at one precision, vectorised if the user's function is."""

    values: Callable[[Array], Any]
    jacobians: Callable[[Array], Any]
    precision: float  # the machine epsilon of its argument


class Choice(NamedTuple):
    """The version chosen for sampling, and what the trial calls showed about it."""

    version: Version
    precision: float  # the machine epsilon of its argument or its answers, whichever is coarser
    vectorised: bool | None  # None if it gave no answer
    differs: bool = False  # whether double precision gave other answers


def comparison_points(U: Array, box: tuple[Array, Array]) -> Array:
    """Return a few of the points, rounded to single precision so all versions see equal inputs."""
    count = min(
        len(U), int(np.clip(len(U) // _POINTS_PER_COMPARISON, _MIN_COMPARISONS, _MAX_COMPARISONS))
    )
    some = U[np.linspace(0, len(U) - 1, count).astype(int)]
    with np.errstate(over="ignore"):
        return _where_in_bounds(some.astype(np.float32).astype(float), box, some)


def choose_version(
    candidates: Sequence[Version], U: Array, box: tuple[Array, Array], vectorised: bool | None
) -> Choice:
    """Choose the last candidate, in double precision, if it agrees with the first that works.

    Otherwise choose that first one. If none works, choose the one whose error is most telling.
    """
    refusals, double = [], candidates[-1]
    for native in candidates:
        caller = Caller(native.values, "the function", vectorised, native.precision)
        if (Y := caller.table(U)) is not None:
            break
        refusals.append((native, str(caller.first_failure)))
    else:
        # The error to show is the function's own, not a complaint about the type that we tried.
        fair = (v for v, text in refusals if "dtype" not in text and "scalar type" not in text)
        native = next(fair, candidates[0])
        return Choice(native, native.precision, None)
    choice = Choice(native, caller.precision, caller.vectorised)
    if native is double:
        return choice
    wide = Caller(double.values, "the function", caller.vectorised)
    with _warning_filters_lock, warnings.catch_warnings(action="error", category=FutureWarning):
        # JAX only warns when a double is stored in an array of single precision.
        Z = wide.table(U)
    if Z is None or wide.precision > EPSILON:
        return choice
    if not (_same_values(caller, U, Y, Z, box) and _same_jacobians(choice, double, U)):
        # The precision is not to blame if the function differs even from itself.
        again = caller.table(U)
        steady = again is not None and _same_values(caller, U, Y, again, box)
        return choice._replace(differs=steady)
    return Choice(double, EPSILON, caller.vectorised)


def _same_values(native: Caller, U: Array, Y: Array, Z: Array, box: tuple[Array, Array]) -> bool:
    """Return whether Z equals the native answers Y to their rounding, wherever Y is finite."""
    if Y.shape != Z.shape:
        return False
    known, precision = ~np.isnan(Y[:, 0]), max(native.precision, SINGLE)
    U, Y, error = U[known], Y[known], np.abs(Y - Z)[known].max(axis=0)
    magnitude, spread = np.abs(Y).max(axis=0), np.ptp(Y, axis=0)
    allowed = precision * (_OFFSET_ROUNDINGS * magnitude + ROUNDINGS * spread)
    allowed += float(np.finfo(np.float32).tiny)
    if (error <= allowed).all():
        return True
    signs = np.random.default_rng(0).choice([-1, 1], U.shape)
    nudged = native.table(_where_in_bounds(U * (1 + signs * precision), box, U))
    if nudged is None or nudged.shape != Y.shape:
        return False
    response = np.median(np.nan_to_num(np.abs(nudged - Y)), axis=0)
    allowed += np.minimum(_CONDITIONING_FACTOR * response, _MAX_ROUNDING_SHARE * spread)
    return bool((error <= allowed).all())


def _same_jacobians(native: Choice, double: Version, U: Array) -> bool:
    """Return whether the Jacobians agree at U. They are compared only if U has few points."""
    if len(U) >= _FEW_POINTS:
        return True
    J, K = (Caller(v.jacobians, "", native.vectorised).table(U) for v in (native.version, double))
    if J is None or K is None:
        return True
    allowed = max(_JACOBIAN_AGREEMENT, _OFFSET_ROUNDINGS * native.precision) * np.nanmax(np.abs(J))
    return J.shape == K.shape and not (np.abs(J - K) > allowed).any()


def true_precision(choice: Choice, U: Array, box: tuple[Array, Array]) -> float:
    """Estimate the precision of the values, which may be doubles computed in a shorter type.

    The rounding noise is read from fourth differences along short lines from a few of the points U.
    """
    if choice.precision > EPSILON or choice.vectorised is None:
        return choice.precision
    (low, high), U = box, U[:_FEW_POINTS]
    steps = np.maximum(_NOISE_STEP * (high - low), np.pi * SINGLE * np.abs(U))
    steps = np.minimum(steps, (high - low) / 8) * np.where(low + high > 2 * U, 1, -1)
    lines = np.clip(U + np.arange(5)[:, None, None] * steps, low, high)
    caller = Caller(choice.version.values, "the function", choice.vectorised)
    if (Y := caller.table(lines.reshape(-1, U.shape[1]))) is None:
        return EPSILON
    differences = np.diff(Y.reshape(5, len(U), -1), 4, axis=0)[0]
    # The second largest, since one line may cross a kink.
    noise = np.sort(np.nan_to_num(np.abs(differences)), axis=0)[-2:][0]
    spread, magnitude = np.nanmax(Y, axis=0) - np.nanmin(Y, axis=0), np.nanmax(np.abs(Y), axis=0)
    rough = noise > _SINGLE_NOISE * spread + ROUNDINGS * EPSILON * magnitude
    return SINGLE if rough.any() else EPSILON


def _where_in_bounds(U: Array, box: tuple[Array, Array], otherwise: Array) -> Array:
    """Return the entries of U that lie within `box`, and those of `otherwise` elsewhere."""
    return np.where(np.equal(U, np.clip(U, *box)), U, otherwise)

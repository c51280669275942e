"""Values and Jacobians of a JAX function, as functions of NumPy arrays."""

import importlib
from collections.abc import Callable
from typing import Any

import numpy as np

from unbraid.functions.blackbox.calls import ROUNDINGS, Caller
from unbraid.functions.blackbox.versions import SINGLE, Choice, Version
from unbraid.numerics.linalg import EPSILON, Array

Function = Callable[..., Any]

# A compiled function is compared with the plain one at this many points.
_COMPARED_POINTS = 4


def versions(function: Function) -> list[Version]:
    """Return the function in the user's precision mode, and then in 64-bit mode if that differs."""
    user_x64 = importlib.import_module("jax").dtypes.canonicalize_dtype(float) == np.float64
    return [_make_version(function, x64) for x64 in dict.fromkeys([bool(user_x64), True])]


def compile_if_equal(function: Function, choice: Choice, U: Array) -> Version:
    """Return the chosen version under `jit` if its values at U are the same, or else unchanged.

    A loop such as `lax.scan` would otherwise be compiled anew at every point.
    """
    plain, U = choice.version, U[:_COMPARED_POINTS]
    first, second = (Caller(plain.values, "", False).table(U) for _ in range(2))
    # Tracing would freeze the noise or the state of a function that does not repeat its answers.
    if first is None or second is None or not np.array_equal(first, second):
        return plain
    fast = _make_version(function, plain.precision == EPSILON, jit=True)
    Y = Caller(fast.values, "", False).table(U)
    allowed = ROUNDINGS * choice.precision * np.abs(first).max(axis=0)
    same = Y is not None and Y.shape == first.shape and (np.abs(Y - first) <= allowed).all()
    return fast if same else plain


def _make_version(function: Function, x64: bool, *, jit: bool = False) -> Version:
    """Wrap a JAX function and its Jacobian for NumPy arrays, in 64-bit mode if `x64`."""
    jax = importlib.import_module("jax")
    home = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")

    def stacked(x: Any) -> Any:
        y = function(x)
        return jax.numpy.stack(y, axis=-1) if isinstance(y, list | tuple) else y

    def rows(x: Any) -> Any:
        return stacked(x).reshape(*x.shape[:-1], -1)

    # Each row depends on its own point alone, so one pass for each output, or for each input,
    # gives all rows.
    def reverse(x: Any) -> Any:
        J = jax.jacrev(lambda x: rows(x).sum(axis=tuple(range(x.ndim - 1))))(x)
        return jax.numpy.moveaxis(J, 0, -2)

    def forward(x: Any) -> Any:
        return jax.jacfwd(lambda shift: rows(x + shift))(jax.numpy.zeros(x.shape[-1], x.dtype))

    def on_arrays(operation: Function) -> Callable[[Array], Array]:
        def traced(x: Any) -> Any:
            # What does not depend on x stays concrete, so no tracer is left in the user's caches.
            with jax.ensure_compile_time_eval():
                return operation(x)

        fast = jax.jit(traced) if jit else operation

        def call(U: Array) -> Array:
            # The mode is set even if it is the user's own, which a worker does not inherit.
            with home.enable_x64(x64):
                y = np.asarray((fast if U.ndim == 1 else operation)(jax.numpy.asarray(U)))
            return y.astype(np.float32) if y.dtype.name == "bfloat16" else y

        return call

    # `while_loop` has only a forward mode, and `custom_vjp` only a reverse one.
    modes = [on_arrays(reverse), on_arrays(forward)]

    def jacobians(U: Array) -> Array:
        first, second = modes
        try:
            return first(U)
        except Exception:
            J = second(U)
            modes[:] = second, first
            return J

    return Version(on_arrays(stacked), jacobians, EPSILON if x64 else SINGLE)

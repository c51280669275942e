"""Values and Jacobians of PyTorch and JAX functions, as functions of NumPy arrays.

Neither package is imported unless the user's program has done so, or asks for it by name. Both
work in double precision where the function allows it.
"""

import copy
import importlib
import itertools
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from unbraid.errors import missing_extra
from unbraid.numerics.linalg import Array

FRAMEWORKS = ("torch", "jax")


class Differentiable(NamedTuple):
    """Each takes one point or several, as far as the user's function does."""

    values: Callable[[Array], Any]
    jacobians: Callable[[Array], Any]


def is_module(function: object) -> bool:
    return "torch" in sys.modules and isinstance(function, sys.modules["torch"].nn.Module)


def module_inputs(module: Any) -> int | None:
    """The width of a module that plainly starts with a linear layer."""
    while isinstance(module, sys.modules["torch"].nn.Sequential) and len(module):
        module = module[0]
    return getattr(module, "in_features", None)


def recognised(function: Callable[..., Any], point: Array, vectorised: bool | None) -> str | None:
    """The framework that `function` is written in, judged by trying it at one point."""
    if not any(name in sys.modules for name in FRAMEWORKS):
        return None
    shapes = {None: [point, point[None]], False: [point], True: [point[None]]}[vectorised]
    makers: list[Callable[[Array], Any]] = [np.array]
    if torch := sys.modules.get("torch"):
        makers += [partial(torch.tensor, dtype=kind) for kind in (torch.float64, torch.float32)]
    for make, U in itertools.product(makers, shapes):
        with suppress(Exception):
            framework = _framework_of(function(make(U)))
            # A function that makes its own tensors from arrays may not accept any.
            if framework != "torch" or make is not np.array:
                return framework
    return None


def _framework_of(answer: object) -> str | None:
    """The one that made this answer, or the first part of it."""
    while isinstance(answer, list | tuple) and answer:
        answer = answer[0]
    kinds = {"torch": "Tensor", "jax": "Array"}
    loaded = (name for name in FRAMEWORKS if name in sys.modules)
    return next((k for k in loaded if isinstance(answer, getattr(sys.modules[k], kinds[k]))), None)


def wrapped(function: Callable[..., Any], framework: str) -> Differentiable:
    try:
        package = importlib.import_module(framework)
    except ImportError:
        raise missing_extra(framework, framework) from None
    return (_through_torch if framework == "torch" else _through_jax)(function, package)


def _through_torch(function: Callable[..., Any], torch: Any) -> Differentiable:
    if is_module(function):
        # A copy, so that the user's own keeps its mode, its precision and its gradients.
        module: Any = copy.deepcopy(function)
        function = module.cpu().double().eval().requires_grad_(False)
    dtypes = [torch.float64, torch.float32]

    def stacked(x: Any) -> Any:
        y = function(x)
        return torch.stack(list(y), dim=-1) if isinstance(y, list | tuple) else y

    def called(U: Array, gradients: bool) -> tuple[Any, Any]:
        """A function may hold single-precision tensors, and then it refuses doubles."""
        for dtype in list(dtypes):
            x = torch.tensor(U, dtype=dtype, requires_grad=gradients)
            try:
                with torch.set_grad_enabled(gradients):
                    y = stacked(x)
            except RuntimeError:
                if dtype is dtypes[-1]:
                    raise
            else:
                dtypes[:] = [dtype]
                break
        return x, y

    def jacobians(U: Array) -> Array:
        x, y = called(U, gradients=True)
        with torch.enable_grad():
            # Each row depends on its own point alone, so one pass for each output gives all rows.
            sums = y.reshape(len(U) if U.ndim == 2 else 1, -1).sum(dim=0)
            rows = [torch.autograd.grad(total, x, retain_graph=True)[0] for total in sums]
        return torch.stack(rows, dim=-2).cpu().numpy()

    return Differentiable(lambda U: called(U, gradients=False)[1].detach().cpu().numpy(), jacobians)


def _through_jax(function: Callable[..., Any], jax: Any) -> Differentiable:
    home = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")

    def stacked(x: Any) -> Any:
        y = function(x)
        return jax.numpy.stack(y, axis=-1) if isinstance(y, list | tuple) else y

    def values(U: Array) -> Array:
        with home.enable_x64(True):
            return np.asarray(stacked(jax.numpy.asarray(U)))

    def jacobians(U: Array) -> Array:
        with home.enable_x64(True):
            rows = len(U) if U.ndim == 2 else 1
            J = jax.jacrev(lambda x: stacked(x).reshape(rows, -1).sum(axis=0))(jax.numpy.asarray(U))
            return np.moveaxis(np.asarray(J), 0, -2)

    return Differentiable(values, jacobians)

"""Values and Jacobians of a PyTorch function, as functions of NumPy arrays."""

import importlib
import io
from collections.abc import Callable
from functools import partial
from typing import Any

from unbraid.functions.blackbox import modules
from unbraid.functions.blackbox.versions import Version
from unbraid.numerics.linalg import Array

Function = Callable[..., Any]


def versions(native: Function, double: Function, networks: list[Any]) -> list[Version]:
    """Return a version of `native` for each plausible dtype, likeliest first, and then `double`.

    `networks` are the modules that `native` calls.
    """
    torch = importlib.import_module("torch")
    held = (p.dtype for part in networks for p in part.parameters(recurse=False))
    first = next((dtype for dtype in held if dtype.is_floating_point), torch.get_default_dtype())
    if not modules.is_module(native) and first is torch.float64:
        # The modules that a plain function refers to need not be the ones that it calls.
        first = torch.get_default_dtype()
    pairs = [(native, dtype) for dtype in dict.fromkeys([first, torch.float32, torch.float64])]
    if double is not native:
        pairs.append((double, torch.float64))
    pairs = [
        (_PicklableScript(f) if isinstance(f, torch.jit.ScriptModule) else f, t) for f, t in pairs
    ]
    return [
        Version(partial(_values, *pair), partial(_jacobians, *pair), torch.finfo(pair[1]).eps)
        for pair in pairs
    ]


class _PicklableScript:
    """A TorchScript module that is pickled in TorchScript's format, so it can go to a worker."""

    def __init__(self, module: Any) -> None:
        self._module = module

    def __call__(self, x: Any) -> Any:
        return self._module(x)

    def __getstate__(self) -> bytes:
        importlib.import_module("torch").jit.save(self._module, file := io.BytesIO())
        return file.getvalue()

    def __setstate__(self, saved: bytes) -> None:
        self._module = importlib.import_module("torch").jit.load(io.BytesIO(saved))


def _call_and_stack(function: Function, x: Any) -> Any:
    """Call `function` on a copy of x, and stack a list or tuple of outputs into one tensor."""
    torch = importlib.import_module("torch")
    # A copy, since the function may overwrite its argument.
    y = function(x.clone())
    if isinstance(y, list | tuple) and all(isinstance(part, torch.Tensor) for part in y):
        return torch.stack(list(y), dim=-1)
    return y


def _values(function: Function, dtype: Any, U: Array) -> Any:
    torch = importlib.import_module("torch")
    with torch.no_grad():
        y = _call_and_stack(function, torch.tensor(U, dtype=dtype))
    return _to_numpy(y) if isinstance(y, torch.Tensor) else y


def _jacobians(function: Function, dtype: Any, U: Array) -> Array:
    torch = importlib.import_module("torch")
    with torch.inference_mode(False), torch.enable_grad():
        x = torch.tensor(U, dtype=dtype, requires_grad=True)
        # Each row depends on its own point alone, so one pass for each output gives all rows.
        sums = _call_and_stack(function, x).reshape(len(U) if U.ndim == 2 else 1, -1).sum(dim=0)
        rows = [torch.autograd.grad(total, x, retain_graph=True)[0] for total in sums]
    return _to_numpy(torch.stack(rows, dim=-2))


def _to_numpy(tensor: Any) -> Array:
    # NumPy has no bfloat16.
    is_bfloat16 = tensor.dtype is importlib.import_module("torch").bfloat16
    return (tensor.float() if is_bfloat16 else tensor).detach().cpu().numpy()

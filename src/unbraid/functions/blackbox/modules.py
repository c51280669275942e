"""The user's PyTorch modules: finding those that a function calls, and leaving them unchanged."""

import copy
import functools
import itertools
import sys
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, Self

from unbraid.errors import InputError

# The search for modules looks at no more objects than this, and no more members of each.
_MAX_OBJECTS, _MAX_MEMBERS = 5000, 200


def is_module(function: object) -> bool:
    """Return whether `function` is a PyTorch module, without importing PyTorch."""
    torch = sys.modules.get("torch")
    return torch is not None and issubclass(type(function), torch.nn.Module)


def input_width(module: Any) -> int | None:
    """Return the number of inputs of a module that starts with a linear layer, or else None."""
    while _is_sequence(module) and (first := next(module.children(), None)) is not None:
        module = first
    if class_name(module) == "Linear" and not hasattr(module, "in_features"):
        # Tracing keeps only the tensors.
        return module.weight.shape[1] if hasattr(module, "weight") else None
    return getattr(module, "in_features", None)


def class_name(module: Any) -> str:
    """Return the name of a module's class, or of the class that it was compiled from."""
    return getattr(module, "original_name", type(module).__name__)


def _is_sequence(module: Any) -> bool:
    return (
        isinstance(module, sys.modules["torch"].nn.Sequential) or class_name(module) == "Sequential"
    )


def evaluation_copy(module: Any, *, double: bool) -> Any:
    """Return a copy on the CPU and in evaluation mode, or None if the module cannot be copied."""
    torch = sys.modules["torch"]
    # Pruning and weight normalisation keep computed tensors, which refuse a deep copy. And `cpu`
    # and `double` pass over tensors that are plain attributes.
    copies = {}
    try:
        for part in module.modules():
            plain = {k: v for k, v in vars(part).items() if k != "_parameters"}
            for tensor in _tensors(plain):
                twin = tensor.detach().cpu().clone()
                copies[id(tensor)] = twin.double() if double and twin.is_floating_point() else twin
        with torch.no_grad():
            other = copy.deepcopy(module, copies)
            other.cpu()
            # A frozen TorchScript module has no mode.
            if hasattr(other, "training"):
                other.eval()
            return other.double() if double else other
    except Exception:
        # To call the module itself would give it random weights.
        if any(map(torch.nn.parameter.is_lazy, [*module.parameters(), *module.buffers()])):
            raise InputError("the module is lazy and has no weights yet; run it once") from None
        return None


def _tensors(holder: object) -> Iterator[Any]:
    """Yield the tensors other than parameters in nested lists, tuples and dicts."""
    torch = sys.modules["torch"]
    if isinstance(holder, torch.Tensor) and not isinstance(holder, torch.nn.Parameter):
        yield holder
    elif isinstance(holder, dict | list | tuple):
        for member in holder.values() if isinstance(holder, dict) else holder:
            yield from _tensors(member)


def find_reachable(*functions: object) -> list[Any]:
    """Return the PyTorch modules and submodules that the functions refer to, even indirectly."""
    if sys.modules.get("torch") is None:
        return []
    modules: dict[int, Any] = {}
    seen, queue = dict[int, object](), deque(functions)
    while queue and len(seen) < _MAX_OBJECTS:
        if id(item := queue.popleft()) in seen:
            continue
        seen[id(item)] = item
        # A proxy or a lazy object may refuse to be looked at.
        with suppress(Exception):
            if is_module(item) and id(item) not in modules:
                modules |= {id(part): part for part in item.modules()}  # type: ignore[attr-defined]
            queue.extend(itertools.islice(_references(item), _MAX_MEMBERS))
    return list(modules.values())


def _references(item: Any) -> Iterator[object]:
    """Yield the objects that `item` refers to directly."""
    if isinstance(item, ModuleType | type):
        return
    if isinstance(item, dict):
        yield from item.values()
    elif isinstance(item, list | tuple):
        yield from item
    elif isinstance(item, functools.partial):
        yield from (item.func, item.args, item.keywords)
    elif isinstance(item, MethodType):
        yield from (item.__self__, item.__func__)
    elif isinstance(item, FunctionType):
        yield from _function_references(item)
    elif callable(item):
        yield type(item).forward if is_module(item) else type(item).__call__
    yield from getattr(item, "__dict__", {}).values()


def _function_references(function: FunctionType) -> Iterator[object]:
    """Yield a function's defaults, its closure, and the globals that its code names."""
    held = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with suppress(ValueError):
            held.append(cell.cell_contents)
    names = list(dict.fromkeys(_code_names(function.__code__)))
    if str(function.__module__).partition(".")[0] not in ("torch", "jax", "numpy", "unbraid"):
        held += [function.__globals__[name] for name in names if name in function.__globals__]
    for item in held:
        if isinstance(item, ModuleType | type):
            yield from (vars(item)[name] for name in names if name in vars(item))
        yield item


def _code_names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_names(constant)


class Guard:
    """A context that undoes, on exit, what forward passes did to the functions' PyTorch modules.

    It restores their buffers, such as running statistics, the tensors that their hooks recompute,
    and PyTorch's random generator on the CPU.
    """

    def __init__(self, *functions: object) -> None:
        self._functions = functions
        self._modules: dict[int, Any] = {}
        # Each tensor's module, its name there, the tensor, and a copy if it may change in place.
        self._saved: list[tuple[Any, str, Any, Any]] = []
        self._generator: Any = None
        self.watched: list[Any] = []  # the modules that only `watch_calls` found

    def __enter__(self) -> Self:
        self._save_state(find_reachable(*self._functions))
        return self

    def __exit__(self, *_: object) -> None:
        self.restore()

    def restore(self) -> None:
        """Put the saved tensors and the state of the random generator back."""
        for module, name, tensor, content in self._saved:
            if content is not None and _is_compatible(tensor, content):
                tensor.data.copy_(content)
            # A function that converts its own module must find all of it converted.
            now = getattr(module, name, None)
            if now is not tensor and _is_compatible(now, tensor):
                setattr(module, name, tensor)
        if self._generator is not None:
            sys.modules["torch"].set_rng_state(self._generator)

    @contextmanager
    def watch_calls(self) -> Iterator[None]:
        """Guard each module that this thread calls in the block, if none was found on entry."""
        if self._modules or (torch := sys.modules.get("torch")) is None:
            yield
            return
        thread = threading.get_ident()

        def notice(module: Any, _: object) -> None:
            if threading.get_ident() == thread:
                self.watched += self._save_state(module.modules())

        with torch.nn.modules.module.register_module_forward_pre_hook(notice):
            yield

    def _save_state(self, modules: Iterable[Any]) -> list[Any]:
        """Save the state of the modules that are not yet guarded, and return those modules."""
        if not (new := [module for module in modules if id(module) not in self._modules]):
            return new
        torch = sys.modules["torch"]
        if self._generator is None:
            self._generator = torch.get_rng_state()
        for module in new:
            self._modules[id(module)] = module
            for name, tensor in module.named_buffers(recurse=False):
                if not torch.nn.parameter.is_lazy(tensor):
                    self._saved.append((module, name, tensor, _copy_if_writable(tensor)))
            plain = ((k, v) for k, v in vars(module).items() if isinstance(v, torch.Tensor))
            self._saved += [
                (module, name, tensor, _copy_if_writable(tensor)) for name, tensor in plain
            ]
        return new


def _copy_if_writable(tensor: Any) -> Any:
    dense = tensor.layout is sys.modules["torch"].strided
    # An expanded tensor, or one from inference mode, cannot be written to.
    writable = dense and tensor.is_contiguous() and not tensor.is_inference()
    return tensor.detach().clone() if writable else None


def _is_compatible(first: Any, second: Any) -> bool:
    """Return whether `first` has the dtype, shape and device of the tensor `second`."""
    traits = ("dtype", "shape", "device")
    return all(getattr(first, trait, None) == getattr(second, trait) for trait in traits)

"""The methods that unbraid is timed against, each as a function from samples to a model.

Every peer gets standardised data and the true rank. The paper's method ends with the cheaper of its
two last steps: a polynomial is fitted to each column of H and integrated.
"""

import contextlib
import importlib.util
import io
import types
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

Function = Callable[[np.ndarray], np.ndarray]
# Tensor Fox exits on a tensor that it cannot take.
FAILURES = (ArithmeticError, RuntimeError, ValueError, SystemExit)


class Task(NamedTuple):
    points: np.ndarray
    values: np.ndarray
    jacobians: np.ndarray
    rank: int
    degree: int
    seed: int


def _standardised(solve: Callable[[Task], Function]) -> Callable[[Task], Function]:
    def solved(task: Task) -> Function:
        U, Y = task.points, task.values
        centre, width, level, height = U.mean(axis=0), U.std(axis=0), Y.mean(axis=0), Y.std(axis=0)
        J = task.jacobians * width / height[:, None]
        with warnings.catch_warnings(action="ignore"):
            model = solve(Task((U - centre) / width, (Y - level) / height, J, *task[3:]))
        return lambda points: model((points - centre) / width) * height + level

    return solved


def _integrated(task: Task, H: np.ndarray, W: np.ndarray, V: np.ndarray) -> Function:
    slopes = [
        polynomial.polyfit(x, h, task.degree - 1)
        for x, h in zip((task.points @ V).T, H.T, strict=True)
    ]
    powers = polynomial.polyint(np.transpose(slopes))

    def branches(points: np.ndarray) -> np.ndarray:
        return polynomial.polyval(points @ V, powers, tensor=False) @ W.T

    offset = np.mean(task.values - branches(task.points), axis=0)
    return lambda points: branches(points) + offset


@_standardised
def on_tensorly(task: Task) -> Function:
    from tensorly.decomposition import parafac

    # Its default start raises an error if a Jacobian has fewer entries than there are terms.
    start = "svd" if task.jacobians[0].size >= task.rank else "random"
    weights, (H, W, V) = parafac(
        task.jacobians,
        task.rank,
        n_iter_max=2000,
        tol=1e-14,
        linesearch=True,
        init=start,
        random_state=task.seed,
    )
    return _integrated(task, H * weights, W, V)


@_standardised
def on_tensor_fox(task: Task) -> Function:
    with contextlib.redirect_stderr(io.StringIO()):
        import TensorFox

    # It draws from NumPy's global generator. Its own tolerances make it quickest.
    np.random.seed(task.seed)  # noqa: NPY002
    factors, _ = TensorFox.cpd(task.jacobians, task.rank, types.SimpleNamespace(mkl_dot=False))
    return _integrated(task, *factors)


@_standardised
def by_decoupling(task: Task) -> Function:
    import jax

    jax.config.update("jax_enable_x64", True)
    import decoupling

    method = decoupling.Algorithm(
        task.rank, jax.random.key(task.seed), ninits=3, show_progress=False
    )
    model = method.run(task.points, task.values, task.jacobians.transpose(1, 2, 0))
    jax.block_until_ready(model.coefs)
    return lambda points: np.asarray(jax.vmap(model.forward)(jax.numpy.asarray(points)))


class Peer(NamedTuple):
    module: str
    solve: Callable[[Task], Function]
    on_own_points: bool = False  # its splines are not defined beyond them
    most_seeds: int | None = None  # for one that is slow on every problem
    compiled_by_shape: bool = False

    def warm_up(self, task: Task) -> None:
        """Loads and compiles whatever `task` will need, on a small part of it if that is enough."""
        U, Y, J, _, *rest = task
        small = Task(U[:, :3], Y[:, :3], J[:, :3, :3], 1, *rest)
        with contextlib.suppress(*FAILURES):
            self.solve(task if self.compiled_by_shape or J.size < 100_000 else small)


PEERS = {
    "TensorLy": Peer("tensorly", on_tensorly),
    "Tensor Fox": Peer("TensorFox", on_tensor_fox, most_seeds=5),
    "decoupling": Peer(
        "decoupling", by_decoupling, on_own_points=True, most_seeds=1, compiled_by_shape=True
    ),
}


def installed() -> dict[str, Peer]:
    return {name: peer for name, peer in PEERS.items() if importlib.util.find_spec(peer.module)}

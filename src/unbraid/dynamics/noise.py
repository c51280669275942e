"""The noise model of a plant: disturbances that are inferred from its prediction errors.

Each output has one disturbance signal d, an autoregression that the output's prediction error e
drives. Its last few values are further arguments of the plant's function:

    [x(t+1); predicted y(t)] = f(x(t), u(t), d(t-1), ..., d(t-k))
    e(t) = y(t) - predicted y(t)
    d(t) = A_1 d(t-1) + ... + A_k d(t-k) + e(t)

The plant itself is f at d = 0. This form includes the innovation form x(t+1) = f(x, u) + K e, in
the state x - K d. With a pole of d near 1 it also describes a drifting sensor, or a slow load.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from unbraid.dynamics.loop import Function, Loop
from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.frozen import Frozen, replace_fields
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array


class NoiseModel(Frozen):
    """How drift, loads and other disturbances act on a plant with p outputs.

    The past disturbances are a vector of p k entries: those of each output in turn, newest first.
    `autoregression` (p, p k) forecasts the next disturbances from that vector. `V` (p k, r) and
    `linear` (n, p k) extend the V and the linear term of the plant's function to it.

    This one is a sensor whose offset is a random walk:

    >>> noise = unbraid.dynamics.NoiseModel([[1]], np.zeros((1, 0)), [[0], [1]])
    >>> noise.poles.real
    array([1.])
    """

    _fields = ("autoregression", "V", "linear")
    autoregression: Array
    V: Array
    linear: Array

    def __init__(self, autoregression: ArrayLike, V: ArrayLike, linear: ArrayLike) -> None:
        A = checks.array_of_shape(autoregression, "autoregression", outputs=None, entries=None)
        if not A.size or A.shape[1] % len(A):
            raise InputError("autoregression needs the same number of columns for each of its rows")
        V = checks.array_of_shape(V, "V", entries=A.shape[1], branches=None)
        linear = checks.array_of_shape(linear, "linear", rows=None, entries=A.shape[1])
        self._set(autoregression=A, V=V, linear=linear)

    @property
    def order(self) -> int:
        """Return k, the number of past values of each disturbance that the model uses."""
        return self.autoregression.shape[1] // len(self.autoregression)

    @property
    def poles(self) -> np.ndarray:
        """Return the poles of the disturbances, slowest first. One near 1 is drift."""
        return autoregression_poles(self.autoregression)

    @property
    def n_parameters(self) -> int:
        """Return the number of entries in the three matrices."""
        return self.autoregression.size + self.V.size + self.linear.size

    def __repr__(self) -> str:
        return f"<NoiseModel: order {self.order}>"


def autoregression_poles(coefficients: Array) -> np.ndarray:
    """Return the poles of an autoregression (p, p k), slowest first."""
    p, size = coefficients.shape
    companion = np.eye(size, k=-1)
    companion[:: size // p] = coefficients
    poles = np.linalg.eigvals(companion).astype(complex)
    return poles[np.argsort(-np.abs(poles), kind="stable")]


def validate_noise(noise: object, function: Function, outputs: int) -> NoiseModel | None:
    """Return the noise model, or raise unless it is None or has the sizes of the function."""
    if noise is None:
        return None
    if not isinstance(noise, NoiseModel):
        raise InputError(f"noise must be a NoiseModel or None, not {type(noise).__name__}")
    if not isinstance(function, Model):
        raise InputError("a coupled model cannot have a noise model; decouple it first")
    checks.require_shape(
        noise.autoregression, "noise.autoregression", outputs=outputs, entries=None
    )
    checks.require_shape(noise.V, "noise.V", entries=None, branches=function.rank)
    checks.require_shape(noise.linear, "noise.linear", rows=len(function.W), entries=None)
    return noise


def loop_with_noise(plant: Loop, order: int) -> Loop:
    """Return the plant's loop with a disturbance for each output, at `order` lags."""
    width, p = plant.width, plant.width - plant.hidden
    if not order:
        return plant
    taps = [(channel + p if channel >= width else channel, lag) for channel, lag in plant.taps]
    taps += [(width + j, lag) for j in range(p) for lag in range(1, order + 1)]
    return replace(plant, taps=tuple(taps), width=width + p, disturbances=p)


def join_noise(plant: Model, noise: NoiseModel) -> Model:
    """Return the function that also takes the past disturbances, and forecasts the next ones."""
    p, (m, r) = len(noise.autoregression), plant.V.shape
    linear = np.zeros((len(plant.W), m)) if plant.linear is None else plant.linear
    names = checks.fresh_names("dwv", p, [*plant.inputs, *plant.outputs])
    lagged = (f"{name}(t-{lag})" for name in names for lag in range(1, noise.order + 1))
    return replace_fields(
        plant,
        V=np.r_[plant.V, noise.V],
        W=np.r_[plant.W, np.zeros((p, r))],
        offset=np.r_[plant.offset, np.zeros(p)],
        linear=np.block([[linear, noise.linear], [np.zeros((p, m)), noise.autoregression]]),
        inputs=(*plant.inputs, *lagged),
        outputs=(*plant.outputs, *names),
        bounds=None,
    )


def split_noise(joined: Model, loop: Loop) -> tuple[Model, NoiseModel | None]:
    """Return the plant's function and any noise model, from the function of a loop."""
    if not loop.disturbances:
        return joined, None
    assert joined.linear is not None
    m, n = len(loop.plant.taps), loop.plant.width
    plant = replace_fields(
        joined,
        V=joined.V[:m].copy(),
        W=joined.W[:n].copy(),
        offset=joined.offset[:n].copy(),
        linear=joined.linear[:n, :m].copy(),
        inputs=joined.inputs[:m],
        outputs=joined.outputs[:n],
        bounds=None if joined.bounds is None else joined.bounds[:, :m].copy(),
    )
    return plant, NoiseModel(joined.linear[n:, m:], joined.V[m:], joined.linear[:n, m:])

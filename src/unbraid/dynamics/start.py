"""Estimates where a free run starts from its first measured outputs.

The state is mean + root z for z ~ N(0, I), as along the records that the model was fitted to. Each
output differs from the run by a first-order autoregression. The estimate is the most probable z:

    minimise  |whitened (y - run(z))|^2 / c^2 + |z|^2

The factor c is 1 unless the marginal likelihood shows these outputs to be noisier than the records.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from unbraid.dynamics.loop import Loop, Runner
from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.frozen import Frozen
from unbraid.numerics.linalg import (
    CHUNK_ELEMENTS,
    Array,
    column_norms,
    column_space,
    mean_and_std,
    rms,
    safe_divisor,
    thin_svd,
)
from unbraid.numerics.optimiser import DenseEquations, minimise

# The default number of first outputs from which a state is estimated.
WINDOW = 50
# The relative step of a finite difference, and the least relative spread of a state.
_SMALL = 1e-6
# New inputs may differ by this share of their spread from any that the prior expects.
_NOVELTY = 0.01
# An estimate is sought again, from other guesses and from fewer outputs, if c is above this.
_CONSISTENT = 2.0
_GUESSES, _ROUNDS, _STEPS = 5, 4, 12


class StatePrior(Frozen):
    """How a model's state and its errors were distributed along the records that it was fitted to.

    The state has this `mean` (K,), and the covariance `root` @ `root`.T. Its entries are each state
    or output at every lag up to its longest, and then the inputs among the function's arguments.
    For each output, `noise` is the RMS error of the free run, and `correlation` is that between
    successive errors.

    >>> from scipy.signal import lfilter
    >>> u = np.random.default_rng(0).uniform(-1, 1, 300)
    >>> y = lfilter([1], [1, -0.5], u)
    >>> prior = unbraid.dynamics.fit_narx(u, y, y_lags=1, u_lags=0).model.start
    >>> prior.mean.shape, prior.noise.shape
    ((2,), (1,))
    """

    _fields = ("mean", "root", "noise", "correlation")
    mean: Array
    root: Array
    noise: Array
    correlation: Array

    def __init__(
        self, mean: ArrayLike, root: ArrayLike, noise: ArrayLike, correlation: ArrayLike
    ) -> None:
        mean = checks.array_of_shape(mean, "mean", entries=None)
        root = checks.array_of_shape(root, "root", entries=len(mean), directions=None)
        noise = checks.array_of_shape(noise, "noise", outputs=None)
        correlation = checks.array_of_shape(correlation, "correlation", outputs=len(noise))
        checks.require_safe_magnitude(np.c_[mean, root], "the prior of the state")
        if (noise <= 0).any() or (np.abs(correlation) >= 1).any():
            raise InputError("noise must be above 0, and correlation between -1 and 1")
        self._set(mean=mean, root=root, noise=noise, correlation=correlation)

    def __repr__(self) -> str:
        return f"<StatePrior: {len(self.mean)} entries>"


def validate_prior(prior: object, loop: Loop) -> StatePrior | None:
    """Return the prior, or raise unless it is None or a `StatePrior` of the loop's sizes."""
    if prior is None:
        return None
    if not isinstance(prior, StatePrior):
        raise InputError(f"start must be a StatePrior or None, not {type(prior).__name__}")
    checks.require_shape(prior.mean, "start.mean", entries=len(loop.state[0]))
    checks.require_shape(prior.noise, "start.noise", outputs=loop.plant.width - loop.hidden)
    return prior


def prior_of(states: Array, errors: Sequence[Array], spread: Array) -> StatePrior:
    """Return the prior from states (N, K), each run's errors (T, p), and output spreads (p,)."""
    mean, sizes = mean_and_std(states)
    sizes = np.where(sizes > 0, sizes, _SMALL * safe_divisor(np.abs(mean)))
    scaled = np.hstack(
        [((states - mean) / sizes).T / len(states) ** 0.5, _SMALL * np.eye(len(mean))]
    )
    axes, lengths = column_space(scaled)
    noise = np.hypot(rms(np.vstack(errors)), _SMALL**2 * spread)
    changes = rms(np.vstack([np.diff(part, axis=0) for part in errors])) / noise
    correlation = np.clip(1 - changes**2 / 2, 0, 1 - _SMALL) * (noise > _SMALL * spread)
    return StatePrior(mean, sizes[:, None] * axes * lengths, noise, correlation)


def vague_prior(loop: Loop, Z: Array, y: Array) -> StatePrior:
    """Return a wide prior about zero, with almost no noise, for a model that has none."""
    count, size = len(loop.state[0]), float(safe_divisor(np.abs(np.r_[y.ravel(), Z.ravel()]).max()))
    noise = _SMALL * safe_divisor(rms(y))
    return StatePrior(np.zeros(count), size * np.eye(count), noise, 0 * noise)


def estimate_start(loop: Loop, run: Runner, prior: StatePrior, Z: Array, y: Array) -> int:
    """Write the state that best explains the first outputs y into Z, and return the row to run.

    Z holds the inputs, from row `loop.memory` on. If the model cannot follow all of y, as when the
    system is chaotic or was disturbed, then only the later outputs count.
    """
    longest = max(20 * CHUNK_ELEMENTS // (prior.root.shape[1] * y.shape[1] or 1), WINDOW)
    best: _Estimate | None = None
    with np.errstate(all="ignore"):
        for window in _windows(loop, run, prior, Z, y, min(len(y), longest)):
            for guess in window.guesses():
                estimate = _refine(guess)
                if best is None or estimate.excess_error * _CONSISTENT**0.5 < best.excess_error:
                    best = estimate
                if best.excess_error <= _CONSISTENT:
                    return best.write_state(Z)
    assert best is not None
    return best.write_state(Z)


def _windows(
    loop: Loop, run: Runner, prior: StatePrior, Z: Array, y: Array, length: int
) -> Iterator["_Window"]:
    """Yield windows on the last `length` outputs, and then on ever fewer of them."""
    while True:
        first = max(len(y) - length, loop.lead if loop.lead <= len(y) else 0)
        yield _Window(loop, run, prior, Z[first : loop.memory + len(y) + 1], y, first)
        if length <= WINDOW:
            return
        length = max(length // 4, WINDOW)


class _Window:
    """The problem of estimating the state at sample `first` from the outputs from there on.

    Earlier outputs count too, if they are entries of the state.
    """

    def __init__(
        self, loop: Loop, run: Runner, prior: StatePrior, Z: Array, y: Array, first: int
    ) -> None:
        self.loop, self.run, self.prior, self.first = loop, run, prior, first
        channels, lags = loop.state
        rows, self.Z = loop.memory - lags, Z.copy()
        known = (channels >= loop.width) & (lags <= first)
        self.free, self.places = ~known, (rows[~known], channels[~known])
        self.y = y[first if loop.hidden else max(first - loop.depth, 0) :]
        self.rows = slice(loop.memory + len(y) - first - len(self.y), loop.memory + len(y) - first)
        self.Z[self.rows, loop.observed] = self.y
        # Condition the prior on the known inputs, which are correlated with the state.
        sizes = _NOVELTY * safe_divisor(column_norms(prior.root[known].T))
        gains = prior.root[known] / sizes[:, None]
        precision = np.linalg.cholesky(np.eye(gains.shape[1]) + gains.T @ gains)
        shrunk = np.linalg.inv(precision).T
        deviation = (Z[rows[known], channels[known]] - prior.mean[known]) / sizes
        self.root = prior.root[~known] @ shrunk
        self.mean = prior.mean[~known] + self.root @ (shrunk.T @ (gains.T @ deviation))
        # Only as many directions as there are unknown entries remain.
        self.sizes = safe_divisor(column_norms(prior.root[~known].T))
        axes, self.lengths, _ = thin_svd(self.root / self.sizes[:, None])
        self.root = self.sizes[:, None] * axes * self.lengths

    def guesses(self) -> Iterator["_Estimate"]:
        """Yield estimates to start from: the mean state, and then random draws from the prior.

        From a state that is far off, a noise model's corrections may overshoot without end. So
        there the second guess is the state that explains only the first few outputs.
        """
        rng = np.random.default_rng(0)
        for k in range(_GUESSES):
            z: Array = rng.standard_normal(len(self.lengths))
            if k == 1 and self.loop.disturbances:
                z = self._estimate_by_stages()
            yield _Estimate(self, z if k else 0 * z, 1.0)

    def _estimate_by_stages(self) -> Array:
        """Return z as estimated from ever more of the first outputs, each time from the last z."""
        z: Array = np.zeros(len(self.lengths))
        count = self.loop.memory + 1
        while count < min(len(self.y), WINDOW):
            short = copy.copy(self)
            short.y, short.rows = self.y[:count], slice(self.rows.start, self.rows.start + count)
            z, count = _refine(_Estimate(short, z, 1.0)).z, 3 * count
        return z

    def residuals(self, points: Array) -> Array:
        """Return the whitened errors of the run, a row for each z among the rows of `points`."""
        runs = np.empty((len(points), *self.y.shape))
        Z, loop = self.Z[: self.rows.stop], self.loop
        for simulated, state in zip(runs, self.mean + points @ self.root.T, strict=True):
            self.Z[self.places] = state
            finite = self.run(Z, loop.memory) == len(Z)
            simulated[:] = Z[self.rows, loop.observed] if finite else np.nan
        errors, a = (self.y - runs) / self.prior.noise, self.prior.correlation
        errors[:, 1:] = (errors[:, 1:] - a * errors[:, :-1]) / np.sqrt(1 - a**2)
        return errors.reshape(len(points), -1)


@dataclass(frozen=True)
class _Estimate:
    """An estimate z of the state, with its noise factor c, as a point for the optimiser."""

    window: _Window
    z: Array
    factor: float

    @cached_property
    def residual(self) -> Array:
        return self.window.residuals(self.z[None])[0]

    @cached_property
    def jacobian(self) -> Array:
        """Return the Jacobian of the whitened run by z, from finite differences."""
        steps = _SMALL / safe_divisor(self.window.lengths)
        moved = self.window.residuals(self.z + np.diag(steps))
        return np.nan_to_num((self.residual - moved).T / steps, posinf=0, neginf=0)

    @cached_property
    def error(self) -> float:
        error = float(column_norms(np.r_[self.residual / self.factor, self.z, 0]))
        return error if error < 1e100 else np.inf

    @property
    def excess_error(self) -> float:
        """Return how many times further the outputs are from the run than the prior expects."""
        return self.factor * max(self.error / max(len(self.residual), 1) ** 0.5, 1)

    def normal_equations(self) -> DenseEquations:
        J = self.jacobian / self.factor
        gram = J.T @ J + np.eye(len(self.z))
        weights = np.full(len(gram), _SMALL * gram.trace())
        return DenseEquations(gram, J.T @ self.residual / self.factor - self.z, weights)

    def moved(self, step: Array) -> "_Estimate":
        return replace(self, z=self.z + step)

    def with_best_factor(self) -> "_Estimate":
        """Return the estimate with the most likely factor c, penalising each doubling of c by 1."""
        data = self.residual + self.jacobian @ self.z
        axes, gains, _ = thin_svd(self.jacobian)
        along, doublings = axes.T @ data, np.arange(50)
        across, variances = np.sum((data - axes @ along) ** 2), 4.0**doublings
        totals = gains**2 + variances[:, None]
        costs = np.sum(along**2 / totals + np.log(totals), axis=1) + across / variances
        costs += (len(data) - len(gains)) * np.log(variances) + 2 * doublings
        other = replace(self, factor=2.0 ** int(np.argmin(np.nan_to_num(costs, nan=np.inf))))
        vars(other).update(residual=self.residual, jacobian=self.jacobian)
        return other

    def write_state(self, Z: Array) -> int:
        """Write the estimated state into Z, and return the first row to simulate."""
        window = self.window
        rows, channels = window.places
        Z[window.first + rows, channels] = window.mean + window.root @ self.z
        return window.first + window.loop.memory


def _refine(estimate: _Estimate) -> _Estimate:
    """Update the noise factor and the state in turn. At first, any misfit counts as noise."""
    if not (np.isfinite(estimate.error) and estimate.residual.size and estimate.z.size):
        return estimate
    for done in range(_ROUNDS):
        factor, estimate = estimate.factor, estimate.with_best_factor()
        if done and estimate.factor == factor:
            break
        estimate = minimise(estimate, steps=_STEPS, progress=0.1)
    return estimate

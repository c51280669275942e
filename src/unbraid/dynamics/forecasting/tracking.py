"""Follows a model's state along a record of measured outputs, with an extended Kalman filter.

The filter's state is the past outputs that the loop feeds back, and then the last output error v:

    y(t) = predicted y(t) + v(t)        v(t) = a v(t-1) + e(t)

With a noise model a is 0, and the white error e is added to the disturbances. Nothing else disturbs
the state, so its covariance usually decays. From then on the filter is just the compiled run. The
covariance is kept as a square root, since exact records leave it many orders below the prior.
"""

from typing import NamedTuple

import numpy as np

from unbraid.dynamics.forecasting.forecast import Stepper
from unbraid.dynamics.loop import Function, Loop, lagged
from unbraid.dynamics.start import WINDOW, StatePrior, vague_prior
from unbraid.numerics.linalg import Array, column_norms, safe_divisor

# The state counts as known once its uncertainty is this share of what the noise would explain.
_KNOWN = 1e-3
# A prediction that is worse than the mean output, by this many of its deviations, has lost track.
_LOST = 3.0
# The compiled run is checked for that after this many samples.
_STRETCH = 2000
# A model without a prior says nothing of its disturbances, so the filter forgets old samples.
_FADING = 1 + 1 / WINDOW
# With a noise model it forgets more slowly, which still corrects a barely stable predictor.
_SLOW_FADING = 1 + 1 / (4 * WINDOW)


class Track(NamedTuple):
    """What is known before each row of a signal table, and after its last."""

    pasts: Array  # the past outputs, as in `Loop.fed`
    errors: Array  # the expected output errors
    correlation: Array  # the factor by which each error decays in a sample


def track_state(
    loop: Loop, function: Function, prior: StatePrior | None, Z: Array, y: Array
) -> Track:
    """Return the track of the outputs y, in which NaN is a missing measurement.

    Z holds the inputs and the state before sample 0, and receives the estimates.
    """
    Z[loop.memory :, Z.shape[1] - loop.disturbances :] = y[:, : loop.disturbances]
    return _Filter(loop, function, prior, Z, y).track()


def track_measured_lags(loop: Loop, function: Function, Z: Array, y: Array) -> Track:
    """Return the track that takes each measurement as it is, and predicts any missing one."""
    run, missing = loop.runner(function), np.isnan(y)
    Z[loop.memory :, loop.observed] = y
    for t in np.flatnonzero(missing.any(axis=1)).tolist():
        run(Z[: loop.memory + t + 1], loop.memory + t)
        np.copyto(Z[loop.memory + t, loop.observed], y[t], where=~missing[t])
    pasts = lagged(Z, np.maximum(np.arange(len(Z) + 1), loop.memory), loop.fed)
    return Track(pasts, np.zeros((len(pasts), y.shape[1])), np.zeros(y.shape[1]))


class _Filter:
    """The filter of one record. Row t of `means` is its state before it has seen row t of Z."""

    def __init__(
        self, loop: Loop, function: Function, prior: StatePrior | None, Z: Array, y: Array
    ) -> None:
        self.loop, self.function, self.Z, self.run = loop, function, Z, loop.runner(function)
        self.stepper, self.y = Stepper(loop), np.pad(y, [(loop.memory, 0), (0, 0)])
        self.n, self.p = n, p = self.stepper.size, y.shape[1]
        self.is_vague = prior is None
        # The filter depends only on the ratio of a vague prior to its noise, so any scale serves.
        prior = prior or vague_prior(loop, np.ones(1), np.ones((1, p)))
        self.correlation = prior.correlation * (0 if loop.disturbances else 1)
        self.noise = prior.noise * np.sqrt(1 - self.correlation**2)
        self.first_mean = np.r_[prior.mean[:n], np.zeros(p)]
        self.first_root = np.block(
            [
                [prior.root[:n], np.zeros((n, p))],
                [np.zeros((p, prior.root.shape[1])), np.diag(prior.noise)],
            ]
        )
        self.sizes = safe_divisor(column_norms(self.first_root.T))
        self.input_deviations = column_norms(prior.root[n:].T)
        self.mean, self.means = self.first_mean, np.tile(self.first_mean, (len(Z) + 1, 1))
        self._set_output_range(prior)

    def _set_output_range(self, prior: StatePrior) -> None:
        """Store the outputs' means and deviations under the prior, and the directions of drift."""
        loop, n = self.loop, self.n
        places = np.empty(len(loop.taps), int)
        places[self.stepper.is_fed] = self.stepper.taken
        places[~self.stepper.is_fed] = np.arange(n, len(prior.mean))
        values, J = self._evaluate(prior.mean[places])
        self.centre = values[loop.observed]
        self.spread = np.hypot(column_norms((J[loop.observed] @ prior.root[places]).T), prior.noise)
        self.known = _KNOWN * self.sizes * np.min(self.noise / self.spread)
        self.drift = _drift_directions(loop, J)

    def track(self) -> Track:
        """Return the track of the whole record."""
        row, root, restarted = self.loop.memory, None, -1
        while row < len(self.Z):
            if root is None:
                root, restarted = self._restart(row), row
            elif row >= 2 * self.loop.memory and self._is_known(root):
                row, root = self._coast(row), 0 * root
                if row == len(self.Z):
                    break
            root = self._step(row, root, may_be_lost=row > restarted)
            if root is not None or row == restarted:
                row += 1
        pasts, errors = np.hsplit(self.means, [self.n])
        channels, lags = self.loop.fed
        self.Z[self.loop.memory :, channels[lags == 1]] = pasts[self.loop.memory + 1 :, lags == 1]
        return Track(pasts, errors * self.correlation, self.correlation)

    def _evaluate(self, arguments: Array) -> tuple[Array, Array]:
        """Return the function's values and its Jacobian at one point."""
        point = arguments[None]
        return self.function.values_at(point)[0], self.function.jacobians_at(point)[0]

    def _arguments(self, row: int, mean: Array) -> Array:
        return self.stepper.arguments(self.Z, np.array([row]), mean[None])[0]

    def _restart(self, row: int) -> Array:
        """Go back to the prior, and return its root, widened to allow the output that is measured.

        The row's own entry in `means` stays, since it must not depend on that measurement.
        """
        self.mean = self.first_mean
        values, _ = self._evaluate(self._arguments(row, self.mean))
        surprise = np.nan_to_num(self.y[row] - values[self.loop.observed], posinf=0, neginf=0)
        if self.is_vague:
            return self.first_root
        if self.loop.disturbances:
            return np.hstack(
                [self.first_root, np.pad(self.drift, [(0, self.p), (0, 0)]) * surprise]
            )
        return self.first_root * max(np.max(np.abs(surprise) / self.spread) / _LOST, 1)

    def _is_known(self, root: Array) -> bool:
        """Return whether further corrections would be negligible."""
        uncertain = np.abs(root).max(axis=1, initial=0) > self.known
        return not uncertain[: self.n].any()

    def _is_lost(self, y: Array, predicted: Array) -> np.ndarray:
        """Return whether each prediction is far worse than the mean output would have been."""
        worse = np.abs(y - predicted) - np.abs(y - self.centre) > _LOST * self.spread
        return (worse & (not self.is_vague)).any(axis=-1)

    def _step(self, row: int, root: Array, *, may_be_lost: bool) -> Array | None:
        """Take in one row, and return the next root of the covariance, or None if track is lost."""
        loop, n, stepper, mean = self.loop, self.n, self.stepper, self.mean
        values, J = self._evaluate(self._arguments(row, mean))
        errors = self.correlation * mean[n:]
        predicted = values[loop.observed] + errors
        if may_be_lost and self._is_lost(self.y[row], predicted):
            return None
        seen, size = ~np.isnan(self.y[row]), len(mean)
        now, outputs, following = self._joint_root(row, root, J)
        # Triangulating conditions the states on the outputs that were measured.
        k, error = int(seen.sum()), self.y[row] - predicted
        joint = np.transpose(np.linalg.qr(np.vstack([outputs[seen], following, now]).T, mode="r"))
        if not (np.isfinite(joint.sum() + values.sum()) and joint.diagonal()[:k].all()):
            return None
        whitened = np.linalg.solve(joint[:k, :k], error[seen])
        shift, change = np.split(joint[k:, :k] @ whitened, [size])
        advanced = np.concatenate([mean[:n], values])[stepper.successors]
        self.mean = self.means[row + 1] = np.concatenate([advanced, errors]) + shift
        root = joint[k : k + size, k : k + size]
        if self.is_vague:
            return _FADING * root
        doubt = self._linearisation_error(row, mean[:n], change, values, J)
        fading = _SLOW_FADING if loop.disturbances else 1
        return np.hstack([fading * root, min(doubt, 1) * self.first_root])

    def _linearisation_error(
        self, row: int, past: Array, change: Array, values: Array, J: Array
    ) -> float:
        """Return what the slopes J miss of a correction's effect, in deviations of the prior."""
        stepper, (channels, _) = self.stepper, self.loop.fed
        moved = self.function.values_at(self._arguments(row, past + change)[None])[0]
        remainder = moved - values - J[:, stepper.is_fed] @ change[stepper.taken]
        return float(np.abs(remainder[channels] / self.sizes[: self.n]).max(initial=0))

    def _joint_root(self, row: int, root: Array, J: Array) -> tuple[Array, Array, Array]:
        """Return how the past outputs, the measurements and the next state vary with each cause.

        The causes are the columns of `root`, the white errors, and any inputs before sample 0.
        """
        loop, n, p, stepper = self.loop, self.n, self.p, self.stepper
        unknown = loop.wires[1][~stepper.is_fed] > row - loop.memory
        driven = (J[:, ~stepper.is_fed] * self.input_deviations)[:, unknown]
        white = slice(root.shape[1], root.shape[1] + p)
        root = np.hstack([root, np.zeros((n + p, p + driven.shape[1]))])
        values = J[:, stepper.is_fed] @ root[stepper.taken]
        values[:, white.stop :] = driven
        errors = self.correlation[:, None] * root[n:]
        errors[:, white] = np.diag(self.noise)
        outputs = values[loop.observed] + errors
        values[loop.plant.width :] += errors[: loop.disturbances]
        following = np.vstack([root[:n], values])[stepper.successors]
        return root[:n], outputs, np.vstack([following, errors])

    def _coast(self, first: int) -> int:
        """Run the model from a known state, and return the first row that needs the filter."""
        loop, n, Z = self.loop, self.n, self.Z
        end = min(first + _STRETCH, len(Z))
        if loop.disturbances:
            end = first + _count_until(np.isnan(self.y[first:end].sum(axis=1)))
        Z[first - loop.fed[1], loop.fed[0]] = self.mean[:n]
        end = self.run(Z[:end], first)
        y, predicted = self.y[first:end], Z[first:end, loop.observed]
        end = first + _count_until(self._is_lost(y, predicted))
        rows = np.arange(first, end)
        self.means[rows + 1, :n] = lagged(Z, rows + 1, loop.fed)
        errors = np.vstack([self.mean[n:], (y - predicted)[: len(rows)]])
        self.means[rows + 1, n:] = _fill_missing_errors(errors, self.correlation)[1:]
        self.mean = self.means[end]
        return end


def _count_until(mask: np.ndarray) -> int:
    """Return the number of entries before the first that is true."""
    return int(np.argmax(np.r_[mask, True]))


def _fill_missing_errors(errors: Array, correlation: Array) -> Array:
    """Return the errors (T, p), with each NaN replaced by what is left of the last known one."""
    times = np.arange(len(errors))[:, None]
    last = np.maximum.accumulate(np.where(np.isnan(errors), 0, times), axis=0)
    return np.take_along_axis(errors, last, axis=0) * correlation ** (times - last)


def _drift_directions(loop: Loop, J: Array) -> Array:
    """Return the steady change of the past outputs (n, p) for a unit drift of each output."""
    n, slopes = (
        loop.plant.width,
        J @ np.eye(loop.wires[0].max(initial=0) + loop.width)[loop.wires[0]],
    )
    if not loop.disturbances or not np.isfinite(J).all():
        return np.zeros((len(loop.fed[0]), loop.disturbances))
    steady = np.vstack(
        [slopes[:n, : loop.width] - np.eye(n, loop.width), np.eye(loop.width)[loop.observed]]
    )
    return np.linalg.pinv(steady)[loop.fed[0], n:]

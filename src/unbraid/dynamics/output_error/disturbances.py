"""Gives a plant a first noise model, and changes the order and the level of a fitted one."""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_discrete_are

from unbraid.dynamics.loop import Loop
from unbraid.dynamics.noise import NoiseModel, join_noise, loop_with_noise, split_noise
from unbraid.dynamics.output_error import moves
from unbraid.dynamics.output_error.frame import blank_frame, frame_of
from unbraid.dynamics.output_error.free_run import FreeRun
from unbraid.functions.frozen import replace_fields
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array, column_norms, safe_divisor

# The poles from which a disturbance's descent starts: white errors, and drift.
FIRST_POLES = 0.0, 0.98


def with_innovation_gain(plant: Model, K: Array, pole: float) -> Model:
    """Return a state-space function with an AR(1) disturbance d on y, and K d on x.

    The function's states are x - K d, so that it needs only the past disturbance.
    """
    assert plant.linear is not None
    n, p = K.shape
    linear = plant.linear[:, :n] @ K + pole * np.eye(n + p, p, -n)
    return join_noise(plant, NoiseModel(pole * np.eye(p), K.T @ plant.V[:n], linear))


def stabilising_gain(A: Array, C: Array) -> Array:
    """Return the Kalman gain for output noise alone, which is zero unless the plant is unstable."""
    sizes = safe_divisor(column_norms(C.T))
    C = C / sizes[:, None]
    try:
        P = solve_discrete_are(A.T, C.T, 0 * A, np.eye(len(C)))
    except (np.linalg.LinAlgError, ValueError):  # A pole lies on the unit circle.
        return np.zeros(C.T.shape)
    return A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + np.eye(len(C))) / sizes


def with_measured_lags(plant: Model, loop: Loop, pole: float) -> Model:
    """Return a NARX function that takes the measured past outputs, with AR(1) equation errors.

    A measured output is its prediction plus the error d(t) - pole d(t-1).
    """
    assert plant.linear is not None
    p, k = loop.disturbances, loop.noise_order
    errors, newest = np.zeros((len(plant.V), p * k)), pole * np.eye(p * k)[::k]
    for row, (channel, lag) in zip(errors, loop.plant.taps, strict=True):
        if channel < p:
            row[channel * k + lag - 1 : channel * k + lag + 1] = 1, -pole
    noise = NoiseModel(newest, errors.T @ plant.V, plant.linear @ errors + newest)
    return join_noise(plant, noise)


def with_noise_order(fit: FreeRun, order: int) -> FreeRun:
    """Return the fit with `order` lags of each disturbance. A dropped lag joins the next."""
    old, loop = fit.task.loop, loop_with_noise(fit.task.loop.plant, order)
    P = np.zeros((len(old.taps), len(loop.taps)))
    for row, (channel, lag) in zip(P, old.taps, strict=True):
        is_disturbance = old.plant.width <= channel < old.width
        row[loop.taps.index((channel, min(lag, order) if is_disturbance else lag))] = 1
    identity = np.eye(old.width), np.zeros(old.width)
    model = moves.compose_affine(fit.model, (P, np.zeros(len(P))), identity)
    known = list(zip(*old.fed, strict=True))
    places = [
        known.index((c, min(lag, old.depths(c + 1)[c]))) for c, lag in zip(*loop.fed, strict=True)
    ]
    starts = fit.starts[:, places] if fit.task.estimates_starts else None
    task = replace(fit.task, loop=loop, drifts=True)
    frame = blank_frame(task, fit.setting.frame.scales[: loop.hidden])
    setting = replace(fit.setting, task=task, frame=frame)
    return with_whitened_arguments(FreeRun(setting, model, starts))


def without_drift(fit: FreeRun) -> FreeRun:
    """Return a state-space fit's plant in innovation form, where d is the prediction error."""
    loop, J = fit.task.loop, fit.mean_jacobian
    n, (plant, _) = loop.hidden, split_noise(fit.model, loop)
    model = with_innovation_gain(plant, stabilising_gain(J[:n, :n], J[loop.observed, :n]), 0.0)
    task = replace(fit.task, loop=loop_with_noise(loop.plant, 1), drifts=False)
    setting = replace(fit.setting, task=task, frame=blank_frame(task, fit.setting.frame.scales[:n]))
    starts = np.pad(fit.starts[:, :n], [(0, 0), (0, loop.disturbances)])
    return with_whitened_arguments(FreeRun(setting, model, starts))


def with_whitened_arguments(fit: FreeRun) -> FreeRun:
    """Return the fit with a frame that whitens the arguments of its run, unless that diverged."""
    if not np.isfinite(fit.error):
        return fit
    frame = frame_of(fit.arguments, fit.arguments)._replace(scales=fit.setting.frame.scales)
    return FreeRun(replace(fit.setting, frame=frame), fit.model, fit.starts)


def with_centred_disturbances(fit: FreeRun) -> FreeRun:
    """Return the fit with disturbances of mean zero, so that the plant is that at their mean.

    Where a disturbance drifts, the prediction errors do not tell its level from an offset.
    """
    loop = fit.task.loop
    if not loop.disturbances or not np.isfinite(fit.error):
        return fit
    assert fit.runs is not None
    level, channels = np.zeros(loop.width + 1), slice(loop.observed.stop, loop.width)
    # The disturbances before a record may be huge, since its first state can cancel them.
    level[channels] = np.vstack([Z[loop.memory :, channels] for Z in fit.runs]).mean(axis=0)
    inner = np.eye(len(loop.taps)), level[np.minimum(loop.wires[0], loop.width)]
    model = moves.compose_affine(fit.model, inner, (np.eye(loop.width), np.zeros(loop.width)))
    model = replace_fields(model, offset=np.where(level[:-1] != 0, 0.0, model.offset))
    return with_whitened_arguments(
        FreeRun(fit.setting, model, fit.starts - level[fit.task.first[1]])
    )

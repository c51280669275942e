"""The coordinates in which a state-space model takes its steps."""

from dataclasses import replace

import numpy as np

from unbraid.dynamics.output_error.frame import Frame, blank_frame, frame_of
from unbraid.dynamics.output_error.free_run import SAMPLED_ROWS, FreeRun
from unbraid.numerics.linalg import Array, least_squares


def with_own_frame(fit: FreeRun, scales: Array) -> FreeRun:
    """Return the fit with a frame from its run, unless that diverged, and these state scales."""
    task, n = fit.task, len(scales)
    if np.isfinite(fit.error) and np.abs(fit.arguments).max() < 1e100:
        frame = frame_of(fit.arguments, fit.arguments)._replace(
            scales=blank_frame(task, scales).scales
        )
        if 2 * n * n > fit.parameters > 100:
            frame = frame._replace(directions=_local_coordinates(fit, frame))
    else:
        frame = blank_frame(task, scales)
    return FreeRun(replace(fit.setting, frame=frame), fit.model, fit.starts)


def _local_coordinates(fit: FreeRun, frame: Frame) -> Array:
    """Return a basis of the affine part's steps that are orthogonal to changes of state basis.

    These are data-driven local coordinates. They leave about n^2 fewer unknowns.
    """
    n, some = fit.task.loop.hidden, fit.arguments[: SAMPLED_ROWS // 3]
    white = np.c_[np.ones(len(some)), frame.whiten(some)]
    states, values = np.c_[some[:, :n], np.ones(len(some))], fit.model.values_at(some)
    J = fit.model.jacobians_at(some).mean(axis=0)[:, :n]
    now, then = (least_squares(white, X).T for X in (states, np.c_[values[:, :n], states[:, -1]]))
    # The change x -> x + e_i x_j adds x_j(t+1) to row i, and takes J[:, i] x_j(t) from all.
    tangents = np.einsum("oi,jk->okij", np.eye(len(J), n), then) - np.einsum("oi,jk->okij", J, now)
    tangents = tangents * frame.scales[:n, None] / frame.scales[:, None, None, None]
    tangents = tangents.reshape(-1, n * (n + 1))
    fit.setting.budget.spend(10 * len(tangents) ** 3)
    rest = np.linalg.qr(tangents, mode="complete")[0][:, tangents.shape[1] :]
    return frame.scales[:, None, None] * rest.reshape(len(J), white.shape[1], -1)

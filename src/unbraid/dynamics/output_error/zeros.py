"""The entries of a fed-back function that must stay zero during a fit.

A disturbance depends only on past disturbances. Without direct feedthrough no output depends on an
input, so a branch either ignores the inputs or acts on the states alone.
"""

from typing import NamedTuple

import numpy as np

from unbraid.dynamics.output_error.frame import Frame
from unbraid.dynamics.output_error.task import Task
from unbraid.functions.frozen import replace_fields
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array, column_norms, safe_divisor


class Zeros(NamedTuple):
    """Masks of the entries that are zero, each with the shape of the model's array."""

    offset: np.ndarray
    linear: np.ndarray
    V: np.ndarray
    W: np.ndarray

    def cleared(self, model: Model) -> Model:
        """Return the model with these entries set to zero."""
        masks = self._asdict().items()
        return replace_fields(
            model, **{name: np.where(mask, 0.0, getattr(model, name)) for name, mask in masks}
        )


def structural_zeros(task: Task, frame: Frame, model: Model) -> Zeros:
    """Return the entries that must be zero. Each branch loses the weaker of its two paths."""
    loop = task.loop
    rows, columns = np.arange(loop.width), np.arange(len(loop.taps))
    disturbances, is_plant = rows >= loop.observed.stop, columns < len(loop.plant.taps)
    linear = np.outer(disturbances, is_plant | (not task.drifts))
    V, W = np.zeros(model.V.shape, bool), np.outer(disturbances, np.ones(model.rank, bool))
    if not task.feedthrough:
        outputs, inputs = (rows >= loop.hidden) & ~disturbances, loop.wires[0] >= loop.width
        linear |= np.outer(outputs, inputs)
        from_inputs, to_outputs = column_norms(model.V[inputs]), column_norms(model.W[outputs])
        if (from_inputs * to_outputs).any():
            sizes = column_norms(np.linalg.pinv(frame.whitening))
            from_inputs = _share(model.V * sizes[:, None], inputs)
            to_outputs = _share(model.W / frame.scales[:, None], outputs)
        ignores_inputs = from_inputs <= to_outputs
        V |= np.outer(inputs, ignores_inputs)
        W |= np.outer(outputs, ~ignores_inputs)
    return Zeros(disturbances, linear, V, W)


def _share(columns: Array, rows: np.ndarray) -> Array:
    """Return the share of each column's norm that lies in these rows."""
    return column_norms(columns[rows]) / safe_divisor(column_norms(columns))


def impose_zeros(model: Model, zeros: Zeros, mean: Array) -> Model:
    """Return the model with the zeros imposed, as if the dropped arguments were at their `mean`."""
    if not any(getattr(model, name)[mask].any() for name, mask in zeros._asdict().items()):
        return model
    assert model.linear is not None
    shifts = zip(model.branches, (mean @ (model.V * zeros.V)).tolist(), strict=True)
    offset = model.offset + (model.linear * zeros.linear) @ mean
    offset = offset + (model.W * zeros.W) @ model.branch_values(mean[None], 0)[0]
    branches = tuple(g.with_coefficients(g.coefficients, -shift) for g, shift in shifts)
    return zeros.cleared(replace_fields(model, offset=offset, branches=branches))


def affine_constraints(zeros: Zeros, frame: Frame) -> Array:
    """Return the rows C for which a step s of the affine part keeps its zeros if C s = 0."""
    mean, whitening, scales, directions = frame
    # How the offset, and then each slope, of one output change with its whitened coefficients.
    changes = np.r_[np.r_[1, -mean @ whitening][None], np.c_[np.zeros(len(mean)), whitening]]
    outputs, entries = np.nonzero(np.c_[zeros.offset, zeros.linear])
    rows = np.zeros((len(outputs), len(scales), changes.shape[1]))
    rows[np.arange(len(outputs)), outputs] = changes[entries]
    if directions is not None:
        return np.tensordot(rows, directions, 2)
    return rows.reshape(len(outputs), len(scales) * changes.shape[1])

"""Takes samples to the inputs of an informed model's function, and that function's result back."""

from dataclasses import replace
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike

from unbraid.functions.frozen import from_fields, replace_fields
from unbraid.functions.samples import Samples
from unbraid.functions.scales import exponentials
from unbraid.model import links
from unbraid.model.informed import Function, InformedModel, with_function
from unbraid.model.knowledge import Knowledge
from unbraid.numerics.linalg import Array, min_and_max
from unbraid.verdict.informed_prediction import FunctionPredictor
from unbraid.verdict.informed_result import InformedResult
from unbraid.verdict.notes import Note, tables
from unbraid.verdict.notes.status import CollinearInputs
from unbraid.verdict.outcome import Unseen
from unbraid.verdict.result import Result


def on_circle(samples: Samples, known: Knowledge, phases: Array | None = None) -> Samples:
    """Return the samples with a cosine and a sine in place of each periodic input.

    A derivative along the circle gives neither of those by the cosine and by the sine.
    """
    if not known.periodic:
        return samples
    phases = np.zeros((0, len(samples.inputs))) if phases is None else phases
    circle = links.circle_layer(samples.inputs, known.periodic, phases, samples.outputs)
    assert circle.linear is not None
    U, is_wave, J, box = circle.values_at(samples.points), circle.W.sum(axis=1) > 0, None, None
    if samples.jacobians is not None:
        is_unknown = is_wave | (circle.linear @ circle.V).any(axis=1)
        J = np.where(is_unknown, np.nan, samples.jacobians[:, :, circle.linear.argmax(axis=1)])
    if samples.input_bounds is not None:
        box = np.where(is_wave, min_and_max(U), circle.values_at(samples.input_bounds))
    turned = replace_fields(samples, points=U, jacobians=J, inputs=circle.outputs, input_bounds=box)
    waves, count = tuple(compress(circle.outputs, is_wave)), 2 * len(known.periodic)
    return replace_fields(turned, waves=waves[:count], shifted_waves=waves[count:])


def informed_model(
    function: Function, samples: Samples, known: Knowledge, phases: ArrayLike = ()
) -> InformedModel:
    """Return the model of the user's samples that has this function."""
    box = min_and_max(samples.points) if samples.input_bounds is None else samples.input_bounds
    names = samples.inputs, samples.outputs
    return InformedModel(
        function, inputs=names[0], outputs=names[1], bounds=box, phases=phases, **known._asdict()
    )


def informed_result(
    inner: Result, samples: Samples, known: Knowledge, phases: Array
) -> InformedResult:
    """Return the result for the user's samples, given that for the samples `on_circle`."""
    model, evidence = informed_model(inner.model, samples, known, phases), inner.provenance
    assert model.bounds is not None
    parts, unseen = tuple(_in_user_units(part, model) for part in evidence.samples), None
    if evidence.unseen is not None:
        own, changes, is_leave_one_out = evidence.unseen
        predicted = inner.model.unscaled.values_at(own.points) + changes
        rows = _in_user_units(own, model)
        changes = exponentials(predicted, inner.model.log_masks.outputs) - model.values_at(
            rows.points
        )
        unseen = Unseen(rows, changes, is_leave_one_out)
    predictor = FunctionPredictor(model, samples.points[:0], len(samples), inner.error, inner=inner)
    notes = (n for n in inner.typed_notes if not (known.periodic and _is_about_features(n)))
    return from_fields(
        InformedResult,
        model=model,
        status=inner.status,
        error=inner.error,
        typed_notes=tuple(notes),
        trials=tuple(replace_fields(t, model=with_function(model, t.model)) for t in inner.trials),
        uncertainty=None if model.expressions is None else inner.uncertainty,
        outliers=inner.outliers,
        _low=model.bounds[0],
        _high=model.bounds[1],
        provenance=replace(
            evidence, samples=parts, unseen=unseen, predictor=predictor, points=None, rational=None
        ),
    )


def _is_about_features(note: Note) -> bool:
    """Return whether a note on cosines and sines would mislead about the user's own inputs."""
    is_linear = isinstance(note, tables.NoBetterThanBaseline) and note.linear_error is not None
    return is_linear or isinstance(note, tables.UnusedInputs | CollinearInputs)


def _in_user_units(rows: Samples, model: InformedModel) -> Samples:
    """Return samples that are on the function's own scales as samples of the whole model."""
    into, out = model.function.log_masks
    U, Y = _from_circle(exponentials(rows.points, into), model), exponentials(rows.values, out)
    box = None if rows.input_bounds is None else model.bounds
    return replace_fields(
        rows,
        points=U,
        values=Y,
        inputs=model.inputs,
        input_bounds=box,
        log_outputs=(),
        sigma=None,
        waves=(),
        shifted_waves=(),
    )


def _from_circle(Z: Array, model: InformedModel) -> Array:
    """Return points that the function sees as Z, each within a period above the lowest bound."""
    if (circle := model.circle) is None:
        return Z
    assert circle.linear is not None and model.bounds is not None
    U, waves = Z @ circle.linear, Z @ circle.W[:, : 2 * len(model.periodic)]
    for k, cosine, sine in zip(
        circle.V.argmax(axis=0)[::2], waves.T[::2], waves.T[1::2], strict=False
    ):
        period, (low, high) = model.periodic[model.inputs[k]], model.bounds[:, k]
        turns = np.round(np.arctan2(sine, cosine) / (2 * np.pi) - low / period, 12) % 1
        U[:, k] = np.minimum(low + period * turns, high)
    return U

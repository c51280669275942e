"""Lowers any static or dynamic model to the one small program that every export prints."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unbraid.dynamics.analysis.rest import CHORD_RATES, CHORD_STEPS
from unbraid.dynamics.state import state_entries
from unbraid.dynamics.systems import System
from unbraid.errors import InputError
from unbraid.model.base import StaticModel
from unbraid.model.steps import (
    AffineStep,
    CurveStep,
    ExpressionStep,
    NamedArray,
    Step,
    TransformStep,
)
from unbraid.numerics.linalg import Array


class Start(NamedTuple):
    """How a run finds its first state, by the chord method of `dynamics.rest`.

    `rest` has a value for each output of the function and then for each input, and the two lists
    of channels pick from it. If `gain` is None, every run starts from it as it is.
    """

    rest: Array
    argument_channels: list[int]
    state_channels: list[int]
    gain: Array | None
    tolerances: Array
    rates: tuple[float, ...] = CHORD_RATES
    steps: int = CHORD_STEPS


class Feedback(NamedTuple):
    """How one sample of a dynamic model uses its static function.

    The state is laid out as in `dynamics.state`. A pool joins the state, the inputs and the
    function's outputs, in that order, and the three lists of indices pick from that pool.
    """

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    state_labels: list[str]
    argument_indices: list[int]
    state_indices: list[int]  # of the next state
    output_indices: list[int]
    start: Start


@dataclass(frozen=True, eq=False)
class ModelProgram:
    """Steps that compute a function's outputs from its inputs `u`, and any feedback around it.

    `function` is the static model, from which a target takes only names and other facts that it
    shows to a reader.
    """

    steps: tuple[Step, ...]
    function: StaticModel
    feedback: Feedback | None
    reserved: tuple[str, ...]  # names that the steps avoid

    @property
    def result(self) -> str:
        """Return the name of the vector that holds the function's outputs."""
        return self.steps[-1].name

    @property
    def tables(self) -> list[NamedArray]:
        """Return the matrices and the offsets of all the affine steps."""
        return [A for step in self.steps if isinstance(step, AffineStep) for A in step.tables]

    @property
    def has_transforms(self) -> bool:
        return any(isinstance(step, TransformStep) for step in self.steps)

    @property
    def has_formulas(self) -> bool:
        return any(isinstance(step, ExpressionStep) for step in self.steps)

    @property
    def has_elementary_terms(self) -> bool:
        curve_steps = (step for step in self.steps if isinstance(step, CurveStep))
        return any(curve.term for step in curve_steps for curve in step.curves)


def lower(model: StaticModel | System, *reserved: str) -> ModelProgram:
    """Return the program of a model, in which no vector or table has one of the reserved names."""
    function = require_static_model(model.forecast_function if isinstance(model, System) else model)
    feedback = _feedback_of(model) if isinstance(model, System) else None
    return ModelProgram(tuple(function.chain.lower(*reserved).steps), function, feedback, reserved)


def require_static_model(model: object) -> StaticModel:
    """Return the argument if it is a static model, and otherwise raise an error with advice."""
    if isinstance(model, StaticModel):
        return model
    advice = ""
    if hasattr(model, "model"):
        advice = "; pass result.model"
    elif isinstance(model, System):
        advice = "; pass its .function"
    elif hasattr(model, "exponents"):
        advice = "; decouple it first"
    raise InputError(f"expected a Model, not {type(model).__name__}{advice}")


def _feedback_of(system: System) -> Feedback:
    loop, function = system.forecast_loop, system.forecast_function
    states, disturbances = function.inputs[: loop.hidden], function.outputs[loop.plant.width :]
    names, past = (*states, *system.outputs, *disturbances, *system.inputs), state_entries(loop)
    present = [(k, 0) for k in (*range(loop.width, len(names)), *range(loop.width))]
    pool = {tap: place for place, tap in enumerate(past + present)}
    return Feedback(
        system.inputs,
        system.outputs,
        [names[k] if k < loop.hidden else f"{names[k]}(t-{lag})" for k, lag in past],
        [pool[tap] for tap in loop.taps],
        [pool[k, lag - 1] for k, lag in past],
        [pool[k, 0] for k in range(loop.hidden, loop.plant.width)],
        _start_of(system),
    )


def _start_of(system: System) -> Start:
    """Return the system's start, with any disturbances held at zero."""
    loop, (row, gain, tolerances) = system.forecast_loop, system.rest
    extra = (0, loop.disturbances)
    return Start(
        np.insert(row, loop.plant.width, np.zeros(loop.disturbances)),
        [channel for channel, _ in loop.taps],
        [channel for channel, _ in state_entries(loop)],
        None if gain is None else np.pad(gain, extra),
        np.zeros(0) if tolerances is None else np.pad(tolerances, extra),
    )

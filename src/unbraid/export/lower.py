"""Lowers any static or dynamic model to the one small program that every export prints."""

from dataclasses import dataclass
from typing import NamedTuple

from unbraid.dynamics.systems import System
from unbraid.errors import InputError
from unbraid.model.base import Decoupled
from unbraid.model.steps import AffineStep, CurveStep, NamedArray, Step, TransformStep


class Feedback(NamedTuple):
    """How one sample of a dynamic model uses its static function.

    The state holds each signal's past, newest first. A pool joins the state, the inputs and the
    function's outputs, in that order, and the three lists of indices pick from that pool.
    """

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    state_labels: list[str]
    argument_indices: list[int]
    state_indices: list[int]  # of the next state
    output_indices: list[int]


@dataclass(frozen=True, eq=False)
class ModelProgram:
    """Steps that compute a function's outputs from its inputs `u`, and any feedback around it.

    `function` is the static model, from which a target takes only names and other facts that it
    shows to a reader.
    """

    steps: tuple[Step, ...]
    function: Decoupled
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
    def has_elementary_terms(self) -> bool:
        curve_steps = (step for step in self.steps if isinstance(step, CurveStep))
        return any(curve.term for step in curve_steps for curve in step.curves)


def lower(model: Decoupled | System, *reserved: str) -> ModelProgram:
    """Return the program of a model, in which no vector or table has one of the reserved names."""
    function = require_static_model(model.function if isinstance(model, System) else model)
    feedback = _feedback_of(model) if isinstance(model, System) else None
    return ModelProgram(tuple(function.chain.lower(*reserved).steps), function, feedback, reserved)


def require_static_model(model: object) -> Decoupled:
    """Return the argument if it is a static model, and otherwise raise an error with advice."""
    if isinstance(model, Decoupled):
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
    loop = system.feedback_loop
    names = (*system.function.inputs[: loop.hidden], *system.outputs, *system.inputs)
    depths = loop.depths(len(names))
    past = [(k, lag) for k, depth in enumerate(depths) for lag in range(1, depth + 1)]
    present = [(k, 0) for k in (*range(loop.width, len(names)), *range(loop.width))]
    pool = {tap: place for place, tap in enumerate(past + present)}
    return Feedback(
        system.inputs,
        system.outputs,
        [names[k] if k < loop.hidden else f"{names[k]}(t-{lag})" for k, lag in past],
        [pool[tap] for tap in loop.taps],
        [pool[k, lag - 1] for k, lag in past],
        [pool[k, 0] for k in range(loop.hidden, loop.width)],
    )

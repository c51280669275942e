"""Turns the option `start` into a model of the samples' own inputs and outputs."""

import importlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from unbraid.errors import InputError
from unbraid.functions.blackbox import modules
from unbraid.functions.frozen import replace_fields
from unbraid.functions.samples import Samples
from unbraid.functions.scales import apply_log_scales
from unbraid.functions.text import format_list
from unbraid.model.base import Decoupled
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array, rms
from unbraid.problem.definition import EXAMINED_ROWS, Problem, Request
from unbraid.wide.recipe import wide_rank
from unbraid.wide.splines import SplineTable
from unbraid.wide.starts import best_branches

# The pieces of the spline that stands for an activation.
_PIECES = 32
# A block is its three parts in turn if they give its values to this share.
_SAME = 1e-3


class GivenStart(NamedTuple):
    """A model to refit, which is in the logarithms that `scales` names."""

    model: Model
    scales: Mapping[str, str]


def start_for(given: object, samples: Samples, rank: int | None) -> GivenStart:
    """Return the start that the user gave, cut down to `rank` branches if it has more."""
    source = getattr(given, "model", given) if not modules.is_module(given) else given
    if modules.is_module(source):
        model, scales = model_of_block(source, samples), dict[str, str]()
        if model is None:
            raise InputError(
                "start must be a PyTorch block that applies a Linear, an activation of each entry "
                f"and a Linear, from {len(samples.inputs)} inputs to {len(samples.outputs)} outputs"
            )
    elif isinstance(source, Decoupled) and isinstance(source.unscaled, Model):
        model = _in_order_of(source.unscaled, samples)
        names = zip(source.inputs + source.outputs, _matched_names(source, samples), strict=True)
        scales = {new: "log" for old, new in names if old in source.scales}
    else:
        raise InputError(
            "start must be a Model or a ScaledModel, a Result with one, or a PyTorch block, not "
            f"{type(source).__name__}"
        )
    if rank is not None and rank < model.rank:
        model = best_branches(model, apply_log_scales(samples, scales), rank)
    return GivenStart(model, scales)


def own_start(source: object, problem: Problem, request: Request) -> Model | None:
    """Return the best units of a source that is a wide PyTorch block itself, or else None."""
    rank = wide_rank(problem, request) if modules.is_module(source) else None
    if rank is None or (model := model_of_block(source, problem.fitted)) is None:
        return None
    return best_branches(model, problem.fitted, rank) if rank < model.rank else model


def _matched_names(model: Decoupled, samples: Samples) -> tuple[str, ...]:
    """Return the samples' name for each of the model's variables: by name, or else by position."""
    found: tuple[str, ...] = ()
    for own, theirs, kind in (
        (model.inputs, samples.inputs, "inputs"),
        (model.outputs, samples.outputs, "outputs"),
    ):
        if len(own) != len(theirs) or (set(own) != set(theirs) and set(own) & set(theirs)):
            raise InputError(
                f"start has the {kind} {format_list(own)}, but the samples have "
                f"{format_list(theirs)}"
            )
        found += own if set(own) == set(theirs) else theirs
    return found


def _in_order_of(model: Model, samples: Samples) -> Model:
    """Return the model's branches in the names and the order of the samples' variables."""
    names, m = _matched_names(model, samples), len(model.inputs)
    rows = [names.index(name) for name in samples.inputs]
    columns = [names.index(name) - m for name in samples.outputs]
    V, W, offset = model.V[rows], model.W[columns], model.offset[columns]
    return Model(
        V, W, model.branches, offset=offset, inputs=samples.inputs, outputs=samples.outputs
    )


def model_of_block(block: Any, samples: Samples) -> Model | None:
    """Return a block of a Linear, an activation and a Linear as a model, or None for any other."""
    torch, copy = importlib.import_module("torch"), modules.evaluation_copy(block, double=True)
    parts = [] if copy is None else [part for part in copy.modules() if not [*part.children()]]
    linear = [part for part in parts if isinstance(part, torch.nn.Linear)]
    sizes = len(samples.inputs), len(samples.outputs)
    if len(linear) != 2 or (linear[0].in_features, linear[1].out_features) != sizes:
        return None
    between = torch.nn.Sequential(*(part for part in parts if part not in linear))
    with torch.no_grad():
        V, W = linear[0].weight.numpy().T, linear[1].weight.numpy()
        shifts, offset = (part(torch.zeros(part.in_features).double()).numpy() for part in linear)

        def activation(Z: Array) -> Array:
            return np.asarray(between(torch.tensor(Z + shifts)))

        U = samples.points[:: -(-len(samples) // EXAMINED_ROWS)]
        try:
            expected = np.asarray(copy(torch.tensor(U[:8])))
            # Each unit must depend on its own argument alone, wherever it stands in its row.
            alone = activation(np.diag(U[0] @ V)[:8]).diagonal()
            miss = max(
                rms(np.ravel(activation(U[:8] @ V) @ W.T + offset - expected))
                / (expected.std() or 1),
                np.abs(alone - activation(U[:1] @ V)[0, :8]).max(),
            )
        except (RuntimeError, TypeError, ValueError):
            return None
        if not miss <= _SAME:
            return None
        splines = SplineTable.through(activation, U @ V, _PIECES)
    model = Model(V, W, splines.branches(), offset=offset)
    return replace_fields(model, inputs=samples.inputs, outputs=samples.outputs)

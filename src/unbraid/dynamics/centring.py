"""Gives a newly fitted model its state of rest, and makes that the origin of any states."""

from typing import TypeVar

import numpy as np

from unbraid.dynamics.base import System
from unbraid.dynamics.data.measured import Measured
from unbraid.dynamics.noise import split_noise
from unbraid.dynamics.output_error.moves import compose_affine
from unbraid.functions.frozen import replace_fields
from unbraid.model.canonical import canonical_form
from unbraid.model.model import Model
from unbraid.numerics.linalg import min_and_max

AnySystem = TypeVar("AnySystem", bound=System)


def centre_on_rest(system: AnySystem, data: Measured) -> AnySystem:
    """Return the model with the ranges of its records, and with any states zero at rest."""
    ranges = np.hstack([min_and_max(np.vstack(records)) for records in (data.Y, data.U)])
    system = replace_fields(system, ranges=ranges)
    loop, plant, joined = system.forecast_loop, system.function, system.forecast_function
    assert isinstance(plant, Model) and isinstance(joined, Model)
    if not loop.hidden or system.start is None or plant.bounds is None or plant.spans is None:
        return system

    def shift(size: int) -> np.ndarray:
        """Return the states at rest, which come first in every vector, and then zeros."""
        return np.pad(system.rest.row[: loop.hidden], (0, size - loop.hidden))

    m, n = len(joined.inputs), loop.width
    moved = compose_affine(joined, (np.eye(m), shift(m)), (np.eye(n), -shift(n)))
    moved = canonical_form(
        replace_fields(moved, spans=plant.spans - shift(m) @ joined.V), len(plant.inputs)
    )
    function, noise = split_noise(moved, loop)
    bounds = plant.bounds - shift(len(plant.inputs))
    return replace_fields(
        system,
        function=replace_fields(
            function, inputs=plant.inputs, outputs=plant.outputs, bounds=bounds
        ),
        noise=noise,
        start=replace_fields(system.start, mean=system.start.mean - shift(len(system.start.mean))),
    )

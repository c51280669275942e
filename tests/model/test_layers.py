"""A chain is evaluated, differentiated and printed whatever layers it has."""

from dataclasses import replace

import numpy as np
import pytest

from tests.helpers import awkward_model, block_model, cube, random_model
from unbraid.export import python
from unbraid.export.code import ExportOptions
from unbraid.export.lower import lower
from unbraid.model.layers import Chain, ExpLayer, LogLayer

LAYERS = (
    LogLayer(np.array([True, False, True, False]), ("a", "b", "c", "d")),
    random_model(4, 4, 2, 2, linear=True).mixing_layer,
    ExpLayer(np.array([False, True, False, False])),
    awkward_model().mixing_layer,
)
CHAINS = [Chain(LAYERS), Chain((LAYERS[1], block_model().mixing_layer))]
POINTS = 1 + 0.2 * cube(9, 4)


@pytest.mark.parametrize("chain", CHAINS)
def test_the_jacobian_of_two_mixing_layers(chain):
    changes = [chain.values_at(POINTS + h) - chain.values_at(POINTS - h) for h in 1e-6 * np.eye(4)]
    J = chain.jacobians_at(POINTS)
    np.testing.assert_allclose(J, np.stack(changes, axis=2) / 2e-6, atol=1e-7 * np.abs(J).max())


@pytest.mark.parametrize("chain", CHAINS)
def test_the_program_of_two_mixing_layers(chain):
    program = replace(lower(awkward_model()), steps=tuple(chain.lower().steps))
    exec(python.write(program, ExportOptions("f", None, "")).text, module := {})
    np.testing.assert_allclose(module["f"](POINTS), chain.values_at(POINTS), rtol=1e-10)
    np.testing.assert_allclose(module["f_jacobian"](POINTS), chain.jacobians_at(POINTS), rtol=1e-10)

import itertools

import numpy as np

from tests.helpers import cube
from unbraid import Samples, decouple

U, NOISE = cube(300, 3), np.random.default_rng(0).standard_normal(300)


def test_pure_noise_is_no_better_than_the_mean():
    result = decouple(Samples(U, NOISE))
    assert result.model.rank == 0
    assert "The model is no better than the mean." in result.notes


def test_a_noisy_plane_is_one_line_and_no_better_than_a_linear_fit():
    result = decouple(Samples(U, U @ [1, 2, 0] + 0.3 * NOISE))
    assert [g.degree for g in result.model.branches] == [1]
    assert "no better than a linear fit" in result.notes[0]
    assert "No effect was found for u3" in result.notes[1]


def test_a_two_level_design_is_never_unique():
    X = np.array(list(itertools.product([-1.0, 1.0], repeat=5)))
    result = decouple(Samples(X, 2 * X[:, 0] + X[:, 1] * X[:, 2] + 0.02 * NOISE[:32]))
    assert result.uniqueness == "unknown"
    assert "values" in result.notes[0]


def test_one_quantity_in_two_units_is_never_unique():
    X = np.c_[U, np.round(1.8 * U[:, 0] + 32, 3)]
    y = np.tanh(2 * U[:, 0] + U[:, 1]) + 0.02 * NOISE
    result = decouple(Samples(X, y, inputs=["C", "a", "b", "F"]))
    assert result.uniqueness == "unknown"
    assert "C, F move together" in result.notes[0]
    X[:, 3] = X[:, 3].round(1)
    assert (result.model(X)[:, 0] - y).std() < 0.05

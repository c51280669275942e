import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from unbraid import InputError, Samples
from unbraid.functions.fingerprints import fingerprints

U, Y, J = np.ones((9, 3)), np.ones((9, 2)), np.ones((9, 2, 3))


def spoiled(array, index, value):
    array = array.copy()
    array[index] = value
    return array


def test_short_forms():
    assert Samples(U, Y[:, 0], J[:, 0]).jacobians.shape == (9, 1, 3)
    one = Samples(U[:, 0], Y[:, 0], J[:, 0, 0])
    assert (one.points.shape, one.values.shape, one.jacobians.shape) == ((9, 1), (9, 1), (9, 1, 1))


def test_arguments_are_copied_and_left_writable():
    points = U.copy()
    samples = Samples(points, Y)
    points[0, 0] = 5
    assert samples.points[0, 0] == 1


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ((spoiled(U, (4, 1), np.nan), Y), r"points\[4, 1\] is NaN"),
        ((U, spoiled(Y, (8, 0), -np.inf)), r"values\[8, 0\] is infinite"),
        ((U, Y, spoiled(J, (2, 1, 0), np.inf)), r"jacobians\[2, 1, 0\] is infinite"),
        ((U, np.ma.masked_equal(spoiled(Y, (3, 1), 0), 0)), r"values\[3, 1\] is masked"),
        ((U.T, Y), r"pass points\.T"),
        ((U, Y.T), r"pass values\.T"),
        ((U.T, Y.T), r"pass points\.T and values\.T"),
        ((U, Y[:5]), "one row for each point$"),
        ((U, Y, J.transpose(0, 2, 1)), r"jacobians\.transpose\(0, 2, 1\)"),
        ((U, Y, J.transpose(1, 2, 0)), r"jacobians\.transpose\(2, 0, 1\)"),
        ((U, Y[:, 0], U.T), r"pass jacobians\.T"),
        ((U, Y, U), "outputs=2, inputs=3"),
        ((U[:0], Y[:0]), "too few points"),
        ((U, None), "None"),
    ],
)
def test_bad_input(arrays, message):
    with pytest.raises(InputError, match=message):
        Samples(*arrays)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (spoiled(np.ones(9), 4, -1), r"weights\[4\] is negative"),
        (spoiled(np.ones(9), 4, np.nan), r"weights\[4\] is NaN"),
        (np.ones(8), "points=9"),
        (np.zeros(9), "all zero"),
        (Y * [1, 0], r"weights\[:, 1\] are all zero"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(InputError, match=message):
        Samples(U, Y, weights=weights)


@given(st.lists(st.tuples(*[st.sampled_from([0.0, -0.0, 1.0, -1.0, 2.0, np.nan])] * 3), min_size=1))
def test_rows_share_a_fingerprint_only_if_they_are_equal(rows):
    table = np.array(rows)
    prints = fingerprints(lambda part: table[part], len(table))
    equal = (np.nan_to_num(table, nan=9)[:, None] == np.nan_to_num(table, nan=9)).all(axis=2)
    assert ((prints[:, None] == prints) == equal).all()

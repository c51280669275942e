import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import awkward_model, block_model, cube, scaled_model
from unbraid import Model, ScaledModel
from unbraid.importance import sobol
from unbraid.importance.box import Box
from unbraid.importance.effects import Effects, permutation_importance
from unbraid.importance.equations import equations_by_effect


def lines_of(model, width=np.inf):
    sections = equations_by_effect(Effects(model), 6).sections
    return [line.within(width) for lines in sections.values() for line in lines]


def test_effects_allow_for_the_inputs_ranges():
    V, bounds = [[1, 0], [0.01, 0], [0, 1]], [[0, 0, 0], [1, 1000, 1]]
    model = Model(
        V, [[1, 1]], [[0, 1], [0, 0, 900]], linear=[[50, 0, 0]], offset=[1e6], bounds=bounds
    )
    assert lines_of(model) == [
        *("x2 = u3", "x1 = 0.01 u2 + u1", "g2(x2) = 900 x2^2", "g1(x1) = x1"),
        "y1 = g2(x2) + 50 u1 + g1(x1) + 1e+06",
    ]


def test_a_cut_polynomial_keeps_its_largest_term():
    model = Model([[1]], [[1]], [[0, 7, *[0.001234] * 9]])
    assert lines_of(model)[1] == str(model).splitlines()[2]
    assert lines_of(model, 20)[1] == "g1(x1) = 7 x1 + ..."


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.permutations(range(9)), st.integers(0, 90))
def test_a_cut_never_takes_a_larger_term_than_it_leaves(sizes, width):
    names = [f"a - {size}" for size in sizes]
    model = Model(np.c_[(-2.0) ** np.array(sizes)], [[1]], [[0, 0, 1]], inputs=names)
    line = lines_of(model, width)[0]
    kept = [int(name[-1]) for name in line.split('"')[1::2]]
    assert kept == list(range(8, -1, -1))[: max(len(kept), 1)]
    assert len(line) <= width or len(kept) == 1


@pytest.mark.parametrize("model", [awkward_model(), block_model(), scaled_model()], ids=repr)
def test_only_the_order_differs_from_the_models_own_equations(model):
    def words(lines):
        return sorted(
            sorted(line.replace("= -", "= - ").replace(" + ", " ").split()) for line in lines
        )

    assert words(lines_of(model)) == words(filter(None, str(model).splitlines()))


def test_power_laws_stay_as_they_are():
    function = Model([[1, 1], [2, 0]], np.eye(2), [[0, 1], [0, 0, 1]])
    for scales in (["u1", "u2", "y1"], ["y1"]):
        model = ScaledModel(function, dict.fromkeys(scales, "log"))
        assert lines_of(model) == [*filter(None, str(model).splitlines())]


def test_permutation_importance_is_the_total_index_for_independent_inputs():
    model = awkward_model()
    found = permutation_importance(model, cube(20_000, 4))
    np.testing.assert_allclose(
        found, sobol.indices(Box(model, *model.bounds), 0.01).total, atol=0.04
    )

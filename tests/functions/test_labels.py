import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import unbraid
from tests.helpers import cube
from unbraid import Formula, InputError, Model, Polynomial, ReadWarning, Samples, classical
from unbraid.dynamics import Narx
from unbraid.functions import checks

pd = pytest.importorskip("pandas")

NAMES = ["speed", "angle", "mass"]
TEXT = "lift(speed, angle, mass) = (speed + 3*angle - 2*mass)^3"
MODEL = Model(
    [[1], [3], [-2]], [[1]], [[0, 0, 0, 1]], inputs=NAMES, bounds=[[-1, -1, 0], [1, 1, 1]]
)
U = cube(40, 3)
FRAME = pd.DataFrame(U, columns=NAMES)
BACKWARD = FRAME[NAMES[::-1]].assign(remark="none")


@given(st.permutations([*NAMES, "remark"]))
def test_a_frame_is_matched_by_name_in_any_order(order):
    frame = BACKWARD[order]
    for f in (MODEL, Polynomial.parse(TEXT), Formula.parse(TEXT)):
        np.testing.assert_allclose(f(frame)[:, 0], (U @ [1, 3, -2]) ** 3, atol=1e-12)
        np.testing.assert_allclose(f.jacobian(frame), f.jacobian(U), atol=1e-12)
    assert MODEL.outside(frame).tolist() == (U[:, 2] < 0).tolist()


def test_so_are_rows_records_and_dicts():
    for one in (BACKWARD.iloc[4], {"mass": U[4, 2], "angle": U[4, 1], "speed": U[4, 0]}):
        np.testing.assert_allclose(MODEL(one), MODEL(U[4]))
    for several in (BACKWARD.to_records(), BACKWARD.to_dict("list")):
        np.testing.assert_allclose(MODEL(several), MODEL(U))
    with pytest.raises(InputError, match="points has speed, but needs speed, angle, mass"):
        MODEL({"speed": 1})
    with pytest.raises(InputError, match="several columns named 'mass'"):
        MODEL(FRAME[[*NAMES, "mass"]])


def test_points_and_bounds_of_a_fit_are_matched_too():
    f = Polynomial.parse(TEXT)
    frame = BACKWARD[NAMES[::-1]] * [1, 2, 3]
    low, high = frame[NAMES].min().tolist(), frame[NAMES].max().tolist()
    for where in ({"points": frame}, {"bounds": (frame.min(), frame.max())}):
        for source in (f, MODEL):
            np.testing.assert_allclose(unbraid.decouple(source, 1, **where).bounds, [low, high])
    np.testing.assert_array_equal(unbraid.sample(MODEL, points=BACKWARD).points, U)
    assert unbraid.sample(np.sum, points=FRAME, jacobian=False).inputs == tuple(NAMES)
    np.testing.assert_allclose(
        classical.jacobian_tensor(f, BACKWARD), classical.jacobian_tensor(f, U)
    )


def test_other_labels_go_by_position_with_a_warning_at_the_caller():
    for labels in (["a", "b", "c"], [0, 1, 2], ["angle", "Speed", "mass"]):
        with pytest.warns(ReadWarning, match=f"by position: {labels[0]} as speed") as caught:
            np.testing.assert_allclose(MODEL(pd.DataFrame(U, columns=labels)), MODEL(U))
        assert caught[0].filename == __file__
    unnamed = Model(MODEL.V, MODEL.W, MODEL.branches)
    np.testing.assert_allclose(unnamed(FRAME), MODEL(U))
    with pytest.warns(ReadWarning, match="u2 as u1"):
        unnamed(pd.DataFrame(U, columns=["u2", "b", "c"]))


def test_labels_match_as_they_were_read():
    frame = pd.DataFrame(U, columns=[" air  speed", 400, ("a", "b")]).assign(y=U[:, 0])
    names = unbraid.read(frame).inputs
    model = Model(MODEL.V, MODEL.W, MODEL.branches, inputs=names)
    np.testing.assert_allclose(model(frame.iloc[:, ::-1]), MODEL(U))


def test_samples_keep_the_names_of_frames_and_series():
    y = pd.Series(U[:, 0], name="lift")
    slopes = pd.DataFrame(2 * U, columns=NAMES)[NAMES[::-1]]
    assert Samples(FRAME, y, slopes) == Samples(U, U[:, 0], 2 * U, inputs=NAMES, outputs="lift")
    assert Samples(BACKWARD, y, inputs=NAMES) == Samples(FRAME, y)
    assert Samples(FRAME, y, inputs=list("abc")).points.tolist() == U.tolist()
    assert Samples(FRAME.speed, FRAME.speed**2).outputs == ("y1",)
    assert Samples(pd.DataFrame(U), pd.Series(U[:, 0])) == Samples(U, U[:, 0])
    with pytest.warns(ReadWarning, match="same index in different orders"):
        Samples(FRAME, y.sort_values())


def test_signals_are_matched_as_points_are():
    step = Polynomial.parse("y(a, b, c) = 0.5*a + b + 3*c")
    system = Narx(step, y_lags=1, u_lags=[0], inputs=["speed", "angle"], outputs=["lift"])
    expected = system.simulate(U[:, :2])
    np.testing.assert_array_equal(system.simulate(BACKWARD), expected)
    with pytest.warns(ReadWarning, match="u lacks the model's names"):
        np.testing.assert_array_equal(system.simulate(pd.DataFrame(U[:, :2])), expected)


@pytest.mark.parametrize("output", ["y", "f"])
def test_derivatives_are_matched_by_their_headings(output):
    points = pd.DataFrame({"a": [1.0, 2, 3], "b": [4.0, 6, 5]})
    slopes = pd.DataFrame({f"d{output}/db": points.a, f"d{output}/da": points.b})
    found = Samples(points, (points.a * points.b).rename("y"), slopes)
    np.testing.assert_array_equal(found.jacobians[:, 0], points[["b", "a"]])


def test_bounds_may_be_a_frame_of_two_rows():
    ends = pd.DataFrame({"b": [4.0, 6], "a": [1.0, 2]}).agg(["min", "max"])
    np.testing.assert_array_equal(checks.validate_bounds(ends, ["a", "b"]), [[1, 4], [2, 6]])


def test_a_polynomial_quotes_names_that_are_numbers():
    assert str(Polynomial([[2]], [[3]], inputs="4", outputs="5")) == '"5" = 3*"4"^2'

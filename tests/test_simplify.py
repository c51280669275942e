import re
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, signal

import unbraid
from tests.helpers import cube
from unbraid import InputError, simplify
from unbraid.cli.main import main
from unbraid.functions.frozen import replace_fields
from unbraid.laws.draft import Draft
from unbraid.laws.rounding import simplest_value
from unbraid.model.parts import RoundingRule


def noisy(y, level=0.01):
    return y + level * y.std(axis=0) * np.random.default_rng(9).standard_normal(y.shape)


def forms(result):
    return [
        getattr(g, "form", None) for g in getattr(result.model, "function", result.model).branches
    ]


def law(U):
    return 2 * np.tanh(2 * U[:, 0] - 3 * U[:, 1]) + np.exp(U[:, 1] + U[:, 2])


@pytest.fixture(scope="module")
def fitted():
    U = cube(600, 3)
    return unbraid.decouple(unbraid.Samples(U, noisy(law(U))), rank=2)


def test_a_toda_lattice_holds_far_beyond_its_box():
    def toda(q):
        return -np.diff(np.exp(-np.diff(q, prepend=0, append=0)))

    result = simplify(unbraid.decouple(toda, bounds=([-0.5] * 3, [0.5] * 3)))
    assert (result.status, forms(result)) == ("exact", ["exp"] * 4)
    assert "consistent with an exponential" in result.summary()
    U = 3 * cube(50, 3)
    np.testing.assert_allclose(result.model(U), [*map(toda, U)], rtol=1e-12, atol=1e-12)


def test_noisy_values_give_the_law_in_whole_numbers(fitted):
    result, U = simplify(fitted), 2 * cube(50, 3, seed=1)
    assert sorted(forms(result)) == ["exp", "tanh"]
    np.testing.assert_allclose(result.model(U)[:, 0], law(U), atol=1e-12)
    assert result.error == pytest.approx([0.01], rel=0.15)
    low, high = result.interval(U / 2)
    assert ((low[:, 0] < law(U / 2)) & (law(U / 2) < high[:, 0])).all()
    assert forms(fitted) == [None, None]


def test_its_report_has_the_formulas(fitted):
    pytest.importorskip("matplotlib")
    assert "tanh(" in unbraid.report(simplify(fitted))


def test_a_curve_outside_the_library_keeps_no_name():
    U = cube(400, 2)
    samples = unbraid.Samples(U, noisy(np.sinc(2 * (U[:, 0] + 0.5 * U[:, 1]))))
    result = simplify(unbraid.decouple(samples, rank=1))
    assert forms(result) == [None]
    assert result.model.V.ravel().tolist() == [2, 1]


@pytest.mark.parametrize(("rates", "level"), [((4, 2.5), 0), ((9, 2.5), 0.01)])
def test_two_sines_are_named_if_they_are_exact_or_make_several_cycles(rates, level):
    x = np.linspace(0, 3, 200)
    y = noisy(np.sin(rates[0] * x) + np.cos(rates[1] * x), level)
    assert forms(simplify(unbraid.decouple(unbraid.Samples(x[:, None], y)))) == ["sin", "sin"]


def test_a_cubic_stays_a_polynomial_and_a_proved_model_stays_as_it_is():
    U = cube(300, 2)
    x = U[:, 0] - U[:, 1]
    result = simplify(unbraid.decouple(unbraid.Samples(U, noisy(x**3 - 2 * x)), rank=1))
    assert result.model.branches[0].formula() == "x^3 - 2 x"
    proved = unbraid.decouple(unbraid.Polynomial.parse("(a + b)^5"))
    assert (simplify(proved).model, simplify(proved).proved) == (proved.model, True)


def test_a_power_law_gets_its_exponents():
    U = np.exp(cube(200, 2))
    samples = unbraid.Samples(
        U, 3 * U[:, 0] ** 2 / U[:, 1] ** 0.5 * np.exp(noisy(U[:, 0]) - U[:, 0])
    )
    result = unbraid.decouple(samples, scales=dict.fromkeys(["u1", "u2", "y1"], "log"))
    ratios = simplify(result).model([[2, 1], [1, 4]]) / simplify(result).model([1, 1])
    np.testing.assert_allclose(ratios.ravel(), [4, 0.5], rtol=1e-12)


@pytest.mark.parametrize("kind", ["narx", "state_space"])
def test_a_dynamic_model_gets_its_saturation(kind, tmp_path):
    pytest.importorskip("numba")
    u, fresh = np.random.default_rng(0).standard_normal((2, 3200))

    def plant(u):
        return signal.lfilter([0, 1], [1, -0.7], np.tanh(2 * u))

    options = {"y_lags": 1, "u_lags": [1]} if kind == "narx" else {"order": 1}
    fit = getattr(unbraid.dynamics, f"fit_{kind}")
    fitted = fit(u, noisy(plant(u)), rank=1, **options)
    result = simplify(fitted)
    # A tol that the new model would miss keeps the old one.
    if kind == "narx":
        assert simplify(with_evidence(fitted, tol=0.99 * result.error[0])).model == fitted.model
    assert forms(result) in (["tanh"], ["logistic"])
    assert result.error == pytest.approx([0.01], rel=0.15)
    result.model.save(tmp_path / "m.json")
    y = plant(2 * fresh)
    assert np.std(unbraid.load(tmp_path / "m.json").simulate(2 * fresh, y_start=y[:9]) - y) < 0.005


def test_the_command(tmp_path):
    (tmp_path / "f.txt").write_text("y = 3*sin(2*a - b)")
    words = ["decouple", str(tmp_path / "f.txt"), "--bounds", "-1", "1", "--simplify"]
    assert "3 sin(x1)" in CliRunner().invoke(main, words).output
    assert "not for use with --blocks" in CliRunner().invoke(main, [*words, "--blocks"]).output


def test_a_time_limit_and_refusals(fitted):
    stopped = simplify(fitted, max_time=1e-9)
    assert (stopped.model, "ended early" in stopped.notes[-1]) == (fitted.model, True)
    with pytest.raises(InputError, match="only a result keeps"):
        simplify(fitted.model)


@given(st.floats(-200, 200), st.floats(1e-12, 1))
def test_a_rounded_number_is_within_its_errors(value, error):
    found = simplest_value(value, error, RoundingRule(is_angle=True))
    assert found is None or abs(found[0] - value) <= 3 * error
    assert simplest_value(2 / 3 + 1e-4, 1e-3, RoundingRule()) == (2 / 3, 3)


def test_a_ramp_is_an_absolute_value_and_no_sharp_softplus():
    U = cube(400, 2)
    samples = unbraid.Samples(U, noisy(2 * np.maximum(U[:, 0] + U[:, 1], 0)))
    (g,) = simplify(unbraid.decouple(samples, rank=1)).model.branches
    assert g.formula() == "abs(x) + x"


def test_a_logarithm_that_fails_in_a_corner_of_its_box():
    U = abs(cube(300, 2))
    U = U[U.sum(axis=1) > 0.6]
    samples = unbraid.Samples(U, noisy(np.log(U.sum(axis=1) - 0.5), 0.004))
    result = simplify(unbraid.decouple(samples, rank=1))
    assert "g1 is not defined for x1 < 0.5, and gives NaN there." in result.notes
    assert "u1 " in result.summary().partition("Mix the inputs")[0]
    assert simplify(result).model == result.model
    with pytest.raises(InputError, match="narrow the bounds"):
        unbraid.sensitivity(result)


def decay(count, seed):
    x = np.linspace(0, 5, count)
    noise = 1.5 * np.random.default_rng(seed).standard_normal(count)
    return unbraid.Samples(x, 120 * np.exp(-0.9 * x) + 20 + noise)


def squares(result, samples):
    return np.sum((result.model(samples.points) - samples.values) ** 2)


def with_evidence(result, **fields):
    return replace_fields(result, provenance=replace(result.provenance, **fields))


@settings(max_examples=4)
@given(st.integers(6, 30), st.integers(0, 100))
def test_a_short_decay_is_never_spoilt(count, seed):
    result = unbraid.decouple(samples := decay(count, seed), rank=1, tol=0.5)
    assert squares(simplify(result), samples) <= 3 * (1 + 1e-9) * squares(result, samples)


@pytest.mark.parametrize(("count", "seed"), [(7, 0), (8, 2), (12, 0)])
def test_a_short_decay_is_an_exponential_or_unchanged(count, seed):
    before = unbraid.decouple(decay(count, seed))
    after = simplify(before)
    assert forms(after) == ["exp"] or after.model == before.model


def test_a_spline_turns_about_the_middle_of_its_data():
    U = 1000 + cube(20, 2)
    g = unbraid.SplineBranch(np.sin(np.linspace(0, 3, 1027)), low=1498, high=1502)
    draft = Draft.of(unbraid.Model([[1], [0.5]], [[1]], [g], bounds=[[999] * 2, [1001] * 2]))
    step = 1e-6 * cube(draft.free.sum(), 1)[:, 0]
    _, features, vectors = draft.unknowns.derivatives(U)
    change = draft.moved(step).model(U) - draft.model(U)
    np.testing.assert_allclose(change, features * step @ vectors, atol=1e-10)
    assert abs(change).max() < 1e-5


def test_the_notes_give_the_fitted_value_of_each_rounded_number():
    U = cube(200, 2)
    y = noisy(3 * np.exp(U[:, 0] - 2 * U[:, 1]), 0.002)
    result = simplify(unbraid.decouple(unbraid.Samples(U, y, inputs=["a", "b"]), rank=1))
    (note,) = (note for note in result.notes if note.startswith("Rounded"))
    entries = re.findall(r"[:;] ([^;]+) to (\S+) \((\S+)\)", note)

    def free(U, constant, a, factor, rate, slope):
        x = a * U[:, 0] + 2 * U[:, 1]
        return constant + factor * np.exp(rate * x) + slope * x

    names, rounded, said = zip(*entries, strict=True)
    assert names == (
        *("the constant in y1", "a in x1"),
        *("the factor of g1", "the rate of g1", "the linear term of g1"),
    )
    rounded, said = np.array([rounded, said], dtype=float)
    assert rounded.tolist() == [0, -1, 3, -1, 0]
    best = optimize.curve_fit(free, U, y, rounded)[0]
    np.testing.assert_allclose(said - rounded, best - rounded, rtol=0.02)


def test_a_tol_that_was_met_stays_met():
    U = cube(100, 2)
    samples = unbraid.Samples(U, noisy(np.sinc(2 * (U[:, 0] + 0.5 * U[:, 1]))) + 0.002 * U[:, 1])
    result = unbraid.decouple(samples, rank=1, tol=0.05)
    assert result.provenance.tol == 0.05
    tol = result.error[0]
    assert simplify(result).error[0] > tol
    tight = simplify(with_evidence(result, tol=tol))
    assert (tight.status, tight.error[0] <= tol) == ("approximate", True)
    assert squares(tight, samples) <= tol**2 * len(U) * samples.values.var()


def test_a_tol_that_was_missed_is_met_only_if_the_error_falls():
    x = np.linspace(0, 3, 40)
    with pytest.warns(unbraid.ToleranceWarning):
        clean, rough = (
            unbraid.decouple(unbraid.Samples(x, y), degree=5, tol=1e-6)
            for y in (np.exp(-x), noisy(np.exp(-x)))
        )
    met, missed = simplify(clean), simplify(rough)
    assert (met.status, missed.status, forms(missed)) == ("exact", "missed", ["exp"])
    assert not any("tol" in note for note in met.notes)
    assert missed.notes[0].endswith(f"has an error of {missed.error[0]:.1e}.")
    assert simplify(with_evidence(clean, tol=None)).status == "missed"


def test_exactness_needs_samples_that_can_show_it():
    def status(U, error=0.0):
        y = np.exp(U @ [1, 0.7391]) + error * (np.arange(len(U)) == 5)
        result = simplify(unbraid.decouple(unbraid.Samples(U, y), rank=1, degree=5))
        assert forms(result) == ["exp"]
        return result.status

    grid = np.reshape(np.meshgrid(*[np.linspace(-1, 1, 5)] * 2), (2, -1)).T
    assert status(cube(60, 2)) == "exact"
    assert status(cube(60, 2), error=5) == status(grid) == "approximate"


def test_a_number_that_only_held_out_samples_set_is_not_exact():
    U = cube(80, 2)
    result = unbraid.decouple(unbraid.Samples(U, np.exp(U @ [1, 0.7391])), rank=1, degree=5)
    fitted, held = result.provenance.samples
    fitted = replace_fields(
        fitted, points=fitted.points * [1, 0], values=np.exp(fitted.points[:, :1])
    )
    held = replace_fields(held, points=U, values=np.exp(U @ [[1], [0.7391]]))
    simple = simplify(with_evidence(result, samples=(fitted, held)))
    assert (forms(simple), simple.status) == (["exp"], "approximate")


@pytest.mark.parametrize("basis", ["polynomial", "spline"])
def test_branches_that_share_a_direction_are_merged(basis):
    U = cube(200, 2)
    y = noisy(np.sinc(U[:, 0] + 0.5 * U[:, 1]))
    result = unbraid.decouple(unbraid.Samples(U, y), rank=1, basis=basis)
    model, (g,) = result.model, result.model.branches
    twice = unbraid.Model(
        model.V * [1, -2],
        model.W * [0.25, 1.5],
        [g, g.rescaled(-0.5, 0.5)],
        offset=model.offset,
        bounds=model.bounds,
    )
    simple = simplify(replace_fields(result, model=twice))
    assert simple.model.rank == 1
    assert "Merged g1, g2 of the first model, which share a direction, into g1." in simple.notes
    np.testing.assert_allclose(simple.model(U), model(U), atol=0.005)


def test_a_branch_that_is_smaller_than_the_error_goes():
    U = np.random.default_rng(0).uniform([1, 1, 3], [5, 2, 10], (300, 3))
    m, v, c = U.T
    samples = unbraid.Samples(U, m * v / np.sqrt(1 - v**2 / c**2))
    scales = dict.fromkeys([*samples.inputs, *samples.outputs], "log")
    result = simplify(unbraid.decouple(samples, scales=scales))
    assert sorted(abs(result.model.V.T).tolist()) == [[0, 1, 1], [1, 1, 0]]
    np.testing.assert_allclose(result.model(U), samples.values, rtol=1e-5)


def test_a_few_rows_with_gradients_give_their_law():
    U, v = cube(9, 3), np.array([0.5, 1, -0.5])
    y = np.exp(U @ v)
    result = simplify(unbraid.decouple(unbraid.Samples(U, y, np.outer(y, v)), rank=1))
    np.testing.assert_allclose(result.model(3 * U)[:, 0], y**3, rtol=1e-12)


def test_extreme_units_do_no_harm():
    U = cube(60, 1)
    result = simplify(unbraid.decouple(unbraid.Samples(1e-100 * U, noisy(1e100 * np.sin(3 * U)))))
    assert forms(result) == ["sin"]


@pytest.mark.parametrize(
    ("curve", "form"),
    [
        (lambda x: np.sin(4 * x) + np.cos(2.5 * x), "sin"),
        (lambda x: 3 * np.exp(-x) + 2 * np.exp(-6 * x), "exp"),
    ],
)
def test_two_forms_of_one_argument_become_two_branches(curve, form):
    x, beyond = np.linspace(0, 3, 120), np.linspace(3, 6, 7)
    model = unbraid.simplify(unbraid.decouple(unbraid.Samples(x, curve(x)))).model
    assert [g.form for g in model.branches] == [form, form] and model.n_parameters < 10
    assert model(beyond[:, None]).ravel() == pytest.approx(curve(beyond), abs=1e-8)

import pickle

import numpy as np
import pytest
from click.testing import CliRunner

import unbraid
from tests.helpers import cube
from unbraid import InputError, Samples, decouple
from unbraid.cli.main import main
from unbraid.sklearn import DecoupledRegressor

U, T = 10 ** (1.5 * cube(200, 3)), 10 ** (1.5 * cube(2000, 3, seed=1))
NOISE = np.exp(0.02 * np.random.default_rng(0).standard_normal(200))


def law(U):
    return 2.5 * U[:, 0] ** 0.5 * U[:, 2] ** 2 / U[:, 1]


def test_a_power_law_is_exact_and_prints_as_one():
    result = decouple(Samples(U, law(U)), scales="auto")
    assert (result.status, str(result.model)) == ("exact", "y1 = 2.5 u1^0.5 u2^-1 u3^2")
    np.testing.assert_allclose(result.model(T)[:, 0], law(T), rtol=1e-10)
    np.testing.assert_array_equal(result.bounds, [U.min(axis=0), U.max(axis=0)])
    assert not result.model.outside(U).any()


def test_a_noisy_power_law_has_its_error_and_intervals_in_the_users_units():
    result = decouple(Samples(U, law(U) * NOISE), scales="auto")
    assert "^" in str(result.model)
    np.testing.assert_allclose(result.model(T)[:, 0], law(T), rtol=0.02)
    own = (result.model(U)[:, 0] - law(U) * NOISE).std() / law(U).std()
    assert own <= result.error[0] < 0.06
    new = law(T) * np.exp(0.02 * np.random.default_rng(1).standard_normal(2000))
    low, high = (end[:, 0] for end in result.interval(T, level=0.9))
    assert 0.85 < np.mean((low < new) & (new < high)) < 0.97
    assert pickle.loads(pickle.dumps(result)) == result


def test_each_column_gets_its_own_scale():
    X = np.c_[U[:, 0], 2 + cube(200, 1, seed=2)]
    y = np.tanh(np.log(X[:, 0]) / 2 + 2 * X[:, 1] - 4) + np.log(NOISE) / 4
    assert dict(decouple(Samples(X, y), scales="auto").model.scales) == {"u1": "log"}


def test_logarithms_that_do_not_help_are_not_taken():
    X = 1.01 + cube(200, 2)
    result = decouple(Samples(X, 3 + np.sin(2 * X[:, 0] - X[:, 1]) + np.log(NOISE)), scales="auto")
    assert isinstance(result.model, unbraid.Model)


def test_gradients_follow_the_chain_rule():
    gradients = law(U)[:, None] * [0.5, -1, 2] / U
    scales = dict.fromkeys(["u1", "u2", "u3", "y1"], "log")
    result = decouple(Samples(U[:8], law(U[:8]), gradients[:8]), scales=scales)
    np.testing.assert_allclose(result.model.jacobian(U)[:, 0], gradients, rtol=1e-9)


def test_a_note_points_to_the_option_only_without_it():
    samples = Samples(U, law(U) * NOISE)
    assert 'scales="auto"' in " ".join(decouple(samples, 1).notes)
    assert 'scales="auto"' not in " ".join(decouple(samples, 1, scales={}).notes)


def test_a_stop_among_the_pilots_leaves_a_model():
    calls = []

    def impatient(state):
        calls.append(state)
        if len(calls) == 150:
            raise KeyboardInterrupt

    result = decouple(Samples(U, np.log(law(U) * NOISE)), scales="auto", progress=impatient)
    assert (result.status, result.model.rank > 0) == ("stopped", True)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (Samples(U, law(U)), {"scales": "log"}, 'must be "auto" or a mapping'),
        (Samples(U, law(U)), {"scales": {"speed": "log"}}, "'speed' is no input or output"),
        (Samples(U - 1, law(U)), {"scales": {"u2": "log"}}, r"row \d+, column u2: a log scale"),
        (Samples(U, law(U)), {"scales": "auto", "method": "cpd"}, "leave scales out"),
        (unbraid.Polynomial.parse("f = x^2"), {"scales": {"x": "log"}}, "its own variables"),
    ],
)
def test_refusals(source, options, message):
    with pytest.raises(InputError, match=message):
        decouple(source, **options)


def test_the_regressor_takes_scales_and_gives_deviations():
    regressor = DecoupledRegressor(scales="auto").fit(U, law(U) * NOISE)
    values, deviations = regressor.predict(T, return_std=True)
    np.testing.assert_allclose(deviations / values, 0.02, rtol=0.3)


def test_the_command(tmp_path):
    file, table = tmp_path / "runs.csv", np.c_[U, law(U)]
    np.savetxt(file, table, delimiter=",", header="a,b,c,y", comments="")
    for scales in ("auto", "a=log, b=log,c=log,y=log"):
        done = CliRunner().invoke(main, ["decouple", str(file), "--scales", scales])
        assert "y = 2.5 a^0.5 b^-1 c^2" in done.stdout
    table[3, 1] = 0
    np.savetxt(file, table, delimiter=",", header="a,b,c,y", comments="")
    done = CliRunner().invoke(main, ["decouple", str(file), "--scales", "b=log"])
    assert (done.exit_code, "line 5, column b: a log scale" in done.stderr) == (2, True)


DOSES = np.repeat(np.logspace(-9, -5, 9), 3)


def effects(doses, seed):
    noise = 3 * np.random.default_rng(seed).standard_normal(len(doses))
    return 5 + 90 * doses / (doses + 1.3e-7) + noise


@pytest.mark.parametrize("seed", range(3))
def test_a_dilution_series_gets_its_logarithm(seed):
    result = decouple(Samples(DOSES[:, None], effects(DOSES, seed)), scales="auto")
    assert (result.model.scales["u1"], result.error[0] < 0.2) == ("log", True)


def test_a_note_says_when_zeros_rule_out_a_logarithm():
    doses = np.r_[0, 0, 0, DOSES]
    result = decouple(Samples(doses[:, None], effects(doses, 0)), scales="auto")
    assert "u1 would suit a log scale, but its zeros rule that out." in " ".join(result.notes)

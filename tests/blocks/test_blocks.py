import contextlib
import json
import pickle
import signal
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import unbraid
from benchmarks import blocks as planted
from tests.helpers import HOSTILE, ROOT, block_model, cube, differenced, misfit, sampled
from unbraid import InputError, Polynomial, Samples, decouple_blocks
from unbraid.blocks import algebra
from unbraid.blocks.fit import BlockFit, Rows
from unbraid.cli.main import main
from unbraid.problem.scaling import Data
from unbraid.search.budget import Budget
from unbraid.static.solve import solve as static_solve

SIX = planted.planted(3, 6, [1, 2, 3])


def shapes(model):
    return sorted((block.size, block.W.shape[1], block.degree) for block in model.blocks)


def test_the_algebra_has_a_dimension_for_each_block():
    assert (
        algebra.dimension(algebra.condense(algebra.hessian_slices(SIX.expand(), np.ones(6)))) == 3
    )


@settings(max_examples=15)
@given(
    st.integers(0, 10**6), st.lists(st.integers(1, 3), min_size=2, max_size=3), st.integers(0, 2)
)
def test_planted_blocks_are_found_with_the_outputs_that_they_need(seed, sizes, unused):
    truth = planted.planted(seed, sum(sizes) + unused, sizes)
    result = decouple_blocks(truth.expand())
    assert (result.status, sorted(result.model.sizes)) == ("exact", sorted(sizes))
    assert planted.error(result.model, truth) < 1e-9
    for block in result.model.blocks:
        (own,) = (
            b for b in truth.blocks if np.linalg.matrix_rank(np.c_[b.V, block.V], 1e-7) == b.size
        )
        assert block.W.shape[1] == np.linalg.matrix_rank(own.g.coefficients[:, :-1])


@pytest.mark.parametrize("jacobians", [True, False])
def test_samples_in_odd_units_far_from_zero(jacobians):
    points, units = cube(500, 6), 10.0 ** np.arange(-3, 3)
    samples = Samples(
        (points + 300) * units,
        1e6 * SIX(points),
        1e6 * SIX.jacobian(points) / units if jacobians else None,
    )
    result = decouple_blocks(samples)
    assert (result.status, shapes(result.model)) == ("exact", shapes(SIX))
    fresh = cube(50, 6, seed=1)
    assert misfit(lambda u: result.model((u + 300) * units) / 1e6, SIX, fresh) < 1e-9


@pytest.mark.parametrize("noise", [planted.each_noisy, planted.evenly_noisy, "samples"])
def test_noise(noise):
    rng, points = np.random.default_rng(0), cube(1500, 6)
    values = SIX(points) + 0.01 * SIX(points).std(axis=0) * rng.standard_normal(SIX(points).shape)
    result = decouple_blocks(Samples(points, values) if noise == "samples" else noise(SIX, rng))
    assert (result.status, shapes(result.model)) == ("approximate", shapes(SIX))
    assert planted.error(result.model, SIX) < 5e-3


@pytest.mark.parametrize(
    ("text", "sizes", "said"),
    [
        ("x^2*y", [2], "does not split"),
        ("x^3*y + z^3", [1, 2], "none of them splits"),
        ("x^3 - 3*x*y^2 + z^3", [1, 2], "none of them splits"),
        ("x*y*z", [3], "does not split"),
        ("x^4 + y^4 + 1e-6*x^2*y^2", [2], "does not split"),
        ("x*y + z^2 + w^3", [1, 1, 1, 1], "quadratic parts split in many ways"),
        ("x^3 + x*y + z^2", [1, 2], "quadratic parts split in many ways"),
        ("a = x^2*y + z; b = x^2*y - x + 3", [1, 2], "purely linear"),
        ("a = x^2*y + z^3; b = z^3 + x", [1, 2], "none of them splits"),
        ("a = x + y; b = x - y; c = 2", [1, 1], "purely linear"),
        ("f = 0*x + 7", [], "constant"),
    ],
)
def test_small_functions(text, sizes, said):
    result = decouple_blocks(f := Polynomial.parse(text))
    assert (result.status, sorted(result.model.sizes)) == ("exact", sizes)
    assert said in " ".join(result.notes)
    assert (result.uniqueness == "not unique") == ("purely" in said or "quadratic" in said)
    assert misfit(result.model, f, cube(30, len(f.inputs))) < 1e-11


def test_a_dense_polynomial_comes_back_as_it_is():
    exponents = unbraid.functions.monomials.up_to(5, 3)
    f = Polynomial(
        exponents, np.outer([1, 2], np.random.default_rng(0).standard_normal(len(exponents)))
    )
    model = decouple_blocks(f).model
    assert (shapes(model), model.n_parameters) == ([(5, 1, 3)], len(exponents) + 2)
    np.testing.assert_allclose(model.expand().coefficients, f.coefficients, rtol=1e-14)


def test_a_whole_split_gives_the_branches_of_decouple(cubics):
    blocks, branches = decouple_blocks(cubics).model, unbraid.decouple(cubics).model
    assert (blocks.V.tolist(), blocks.W.tolist()) == (branches.V.tolist(), branches.W.tolist())
    f = Polynomial.parse("f = x^3 + y^3 + z; g = x^2")
    assert sorted(decouple_blocks(f).model.V.tolist()) == sorted(np.eye(3).tolist())
    assert (str(blocks), blocks.n_parameters) == (str(branches), branches.n_parameters)


def test_given_sizes_may_overlap_or_be_too_small():
    truth = planted.planted(1, 4, [2, 2, 1])
    for source in (truth.expand(), sampled(truth, cube(60, 4))):
        result = decouple_blocks(source, sizes=[2, 2, 1])
        assert (result.status, sorted(result.model.sizes)) == ("exact", [1, 2, 2])
    assert decouple_blocks(Polynomial.parse("x^2*y"), sizes=[1, 1]).status == "degenerate"
    with pytest.warns(unbraid.ToleranceWarning):
        assert decouple_blocks(Polynomial.parse("x*y*z"), sizes=[2], tol=0.01).status == "missed"


def test_a_model_that_does_not_match_claims_nothing():
    low = decouple_blocks(Polynomial.parse("a^2*b + c^3 + d^4"), degree=3)
    assert (sorted(low.model.sizes), low.uniqueness) == ([1, 1, 2], "unknown")
    assert "needs blocks of degree 4" in low.notes[0]
    noise = decouple_blocks(Samples(cube(200, 2), cube(200, 1, seed=1)))
    assert (noise.uniqueness, noise.notes[-1][:18]) == ("unknown", "No split was found")


@pytest.mark.parametrize("seed", range(4))
def test_exact_samples_get_no_approximate_split(seed):
    f, points = Polynomial.parse("3*c*d + a*c^2*d"), cube(300, 3, seed)
    result = decouple_blocks(Samples(points, f(points)))
    assert (result.status, result.model.sizes) == ("exact", (3,))


def test_tol_splits_what_is_nearly_split():
    f = Polynomial.parse("x^4 + y^4 + 1e-6*x^2*y^2")
    assert decouple_blocks(f, tol=1e-3).model.sizes == (1, 1)
    assert decouple_blocks(f, tol=1e-12).model.sizes == (2,)


def test_a_stop_leaves_a_true_answer():
    source = planted.each_noisy(SIX, np.random.default_rng(0))
    for stop in ({"max_time": 1e-6}, {"progress": lambda _: signal.raise_signal(signal.SIGINT)}):
        result = decouple_blocks(source, **stop)
        assert result.status == "stopped"
        assert misfit(result.model, source, cube(20, 6)) < 0.01


@pytest.mark.parametrize("jacobians", [True, False])
def test_the_gradient_of_the_fit(jacobians):
    U, draw = cube(80, 4), np.random.default_rng(1).standard_normal
    rows = Rows(Data(U, draw((80, 2)), draw((80, 2, 4)) if jacobians else None), Budget())
    fit = BlockFit(rows, [np.linalg.qr(draw((4, size)))[0] for size in (2, 1)], 3)
    slopes = [
        (fit.moved(-s).error ** 2 - fit.moved(s).error ** 2) / 4e-6 for s in 1e-6 * np.eye(12)
    ]
    np.testing.assert_allclose(fit.normal_equations().descent, slopes, atol=1e-8)


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (np.sin, {}, "a Polynomial, or in Samples"),
        (SIX.expand(), {"sizes": [7]}, "at most 6"),
        (SIX.expand(), {"sizes": 2}, "must be a list"),
        (Samples(cube(20, 6), SIX(cube(20, 6))), {}, "too few"),
        (Polynomial(3 * np.eye(60), np.ones(60)), {}, "limit for blocks is 50"),
    ],
)
def test_refusals(source, options, cause):
    with pytest.raises(InputError, match=cause):
        decouple_blocks(source, **options)


def test_the_model_differentiates_expands_saves_and_loads(tmp_path):
    model, points = block_model(), cube(9, 4)
    np.testing.assert_allclose(model.jacobian(points), differenced(model, points), atol=1e-6)
    assert misfit(model.expand(), model, points) < 1e-14
    model.save(tmp_path / "m.json")
    assert unbraid.load(tmp_path / "m.json") == model == pickle.loads(pickle.dumps(model))
    assert unbraid.load(FIXTURE) == model
    assert "g2(x1, x2) = x2^4 + x1 x2" in str(model)
    assert "g_{2}(x_{1}, x_{2}) &= x_{2}^{4} + x_{1}x_{2}" in unbraid.export(model, "latex")


FIXTURE = ROOT / "tests/data/blocks-v1.json"


@given(st.data())
def test_any_entry_is_loaded_or_refused(tmp_path_factory, data):
    content = json.loads(FIXTURE.read_bytes())
    part = data.draw(st.sampled_from([content, content["blocks"][0]]))
    junk = st.recursive(
        st.none() | st.integers() | st.floats() | st.text(max_size=2), st.lists, max_leaves=4
    )
    part[data.draw(st.sampled_from(sorted(part)))] = data.draw(junk)
    (path := tmp_path_factory.getbasetemp() / "junk.json").write_text(json.dumps(content))
    with contextlib.suppress(InputError):
        assert unbraid.load(path).outputs == HOSTILE[4:]


def test_the_command(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)

    def run(*args, text="f = (a + b)^2*c + (a - b)^3"):
        return CliRunner().invoke(main, args, input=text, catch_exceptions=False)

    found = json.loads(
        run("decouple", "-", "--blocks", "--json", "-o", "m.json", "--report", "m.html").stdout
    )
    assert (found["status"], found["rank"], sorted(found["sizes"])) == ("exact", 2, [1, 2])
    assert 'alt="block diagram"' in Path("m.html").read_text(encoding="utf-8")
    assert "A model with 2 blocks" in run("show", "m.json").stdout
    assert float(
        run("eval", "m.json", "-", text="c,b,a\n1,0,2").stdout.split()[1]
    ) == pytest.approx(12)
    assert "Status: exact, with 2 blocks" in run("decouple", "-", "--sizes", "2,1").stdout
    assert "--rank is not for use with --blocks" in run("decouple", "-", "--blocks", "-r2").stderr


def test_the_search_for_branches_is_within_the_budget_of_that_for_blocks(monkeypatch):
    seen = []

    def interrupted(problem, request, context, **options):
        seen.append(context.budget)
        with context.budget.stoppable():
            raise KeyboardInterrupt
        return static_solve(problem, request, context, **options)

    monkeypatch.setattr("unbraid.blocks.solve.solve", interrupted)
    result = decouple_blocks(Polynomial.parse("(x + y)^3 + (x - y)^4"))
    assert (result.status, result.model.sizes, len(seen)) == ("stopped", (1, 1), 1)
    assert result.error.max() < 1e-12

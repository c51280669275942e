import importlib.util
import pickle
import re
import sys

import numpy as np
import pytest

import unbraid
from tests.formulas import every_form_formula, layered_model
from tests.helpers import (
    HOSTILE,
    OCTAVE,
    STRICT_C,
    awkward_model,
    block_model,
    cube,
    named_model,
    random_model,
    run_tool,
    scaled_model,
)
from tests.informed.models import informed_models
from unbraid import InputError, Model, ScaledModel

MODELS = {
    "awkward": awkward_model(),
    "wide": random_model(30, 2, 12, 5),
    "named": named_model(),
    "blocks": block_model(),
    "single": random_model(1, 1, 1, 3),
    "far": Model([[1.0]], [[1.0]], [unbraid.PolynomialBranch([0, 1, -2, 0, 1], centre=1e6)]),
    "affine": Model(np.zeros((2, 0)), np.zeros((1, 0)), [], offset=[0.1], linear=[[1 / 3, 2]]),
    "constant": Model(np.zeros((2, 0)), np.zeros((2, 0)), [], offset=[0.1, -1e-300]),
    "scaled": scaled_model(),
    "log_in": ScaledModel(random_model(1, 1, 1, 3), {"u1": "log"}),
    "log_out": ScaledModel(Model([[1], [2]], [[0.1]], [[0, 1, 1]]), {"y1": "log"}),
    **informed_models(),
    "layered": layered_model(),
    "formula": every_form_formula(),
    "law": ScaledModel(
        Model(
            [[1], [0], [2]],
            [[0.5]],
            [[0, 1]],
            inputs=["a", "b", "m=*/ ??/ %\\"],
            categories={"m": ["'''\"", "*/ ??/ %\\"]},
        ),
        {"a": "log", "y1": "log"},
    ),
}


def points_for(name):
    """They reach into both tails of the splines."""
    points = 2 * cube(25, len(MODELS[name].inputs)) + 1e6 * (name == "far")
    return np.where(MODELS[name].log_masks[0], np.exp(2 * points.clip(-9, 9)), points)


def assert_agrees(name, values, jacobians):
    model, points = MODELS[name], points_for(name)
    for found, own in ((values, model(points)), (jacobians, model.jacobian(points))):
        assert (np.shape(found), np.asarray(found).dtype) == (own.shape, own.dtype)
        np.testing.assert_allclose(found, own, rtol=0, atol=1e-12 * np.abs(own).max())


def unpacked(name, numbers):
    """From a row of values and then derivatives for each point."""
    n, m = len(MODELS[name].outputs), len(MODELS[name].inputs)
    rows = np.reshape(numbers, (25, -1))
    return rows[:, :n], rows[:, n:].reshape(25, n, m)


@pytest.mark.parametrize("name", MODELS)
def test_numpy(name, tmp_path):
    text = unbraid.export(MODELS[name], path=tmp_path / "plant.py")
    assert re.findall(r"(?m)^ *(?:import|from) .*", text) == ["import numpy as np"]
    spec = importlib.util.spec_from_file_location("plant", tmp_path / "plant.py")
    spec.loader.exec_module(plant := importlib.util.module_from_spec(spec))
    points = points_for(name)
    assert_agrees(name, plant.model(points), plant.model_jacobian(points))
    assert_agrees(name, [*map(plant.model, points)], [*map(plant.model_jacobian, points)])
    assert (MODELS[name].inputs, MODELS[name].outputs) == (plant.INPUTS, plant.OUTPUTS)
    if not isinstance(MODELS[name], unbraid.LayeredModel):
        assert plant.V.tobytes() == MODELS[name].V.tobytes()


DRIVER = r"""
#include <stdio.h>
#include "plant.c"
#include "other.c"
int main(void) {
    double u[plant_INPUTS], y[plant_OUTPUTS * (plant_INPUTS + 1)];
    for (;;) {
        for (int k = 0; k < plant_INPUTS; ++k)
            if (scanf("%lf", u + k) != 1) return 0;
        plant(u, y);
        plant_jacobian(u, y + plant_OUTPUTS);
        for (unsigned k = 0; k < sizeof y / sizeof *y; ++k) printf("%.17g\n", y[k]);
    }
}
"""


@pytest.mark.parametrize("name", MODELS)
def test_c(name, tmp_path):
    text = unbraid.export(MODELS[name], path=tmp_path / "plant.c", name="plant")
    needs_math = bool(MODELS[name].scales) or name in (
        "named",
        "layered",
        "formula",
        *informed_models(),
    )
    assert re.findall("#include.*|alloc", text) == ["#include <math.h>"] * needs_math
    unbraid.export(MODELS["single"], path=tmp_path / "other.c")
    (tmp_path / "main.c").write_text(DRIVER)
    run_tool("gcc", *STRICT_C, "main.c", "-o", "main", "-lm", cwd=tmp_path)
    printed = run_tool(
        tmp_path / "main", input=" ".join(map(repr, points_for(name).ravel().tolist()))
    )
    assert_agrees(name, *unpacked(name, [*map(float, printed.split())]))


def test_octave(tmp_path):
    script = ""
    for name, model in MODELS.items():
        unbraid.export(model, path=tmp_path / f"f_{name}.m")
        np.savetxt(tmp_path / f"{name}.txt", points_for(name))
        script += f"""
            u = load('{name}.txt'); [y, J] = f_{name}(u);
            assert(f_{name}(u(1, :)'), y(1, :), -1e-10);
            printf('%.17g ', [y'; reshape(permute(J, [2, 1, 3]), [], 25)]); printf('\\n');"""
    printed = run_tool(*OCTAVE, script, cwd=tmp_path)
    for name, line in zip(MODELS, printed.splitlines(), strict=True):
        assert_agrees(name, *unpacked(name, [*map(float, line.split())]))


def test_latex_reads_back_in_full_precision():
    model = random_model(9, 2, 3, 4, linear=True)
    lines = re.sub(r" \\\\\n +&\\quad", "", unbraid.export(model, "latex")).splitlines()[2:-1]
    sides = [re.sub(r"g_\{(\d)\}\(x_\{\d\}\)", r"g_\1", line) for line in lines]
    point = cube(1, 9)[0]
    known = {f"u_{k + 1}": u for k, u in enumerate(point)}
    for f in map(unbraid.Polynomial.parse, sides):
        (known[f.outputs[0]],) = f([known[name] for name in f.inputs])
    np.testing.assert_allclose([known["y_1"], known["y_2"]], model(point), rtol=1e-11)


def test_latex_keeps_names_as_text(tmp_path):
    text = unbraid.export(awkward_model(), "latex", digits=3)
    assert r"\text{\$\textbackslash{}alpha\_\{\$ \%\{ \#1}" in text
    assert r"\text{\textless{}/script\textgreater{}\textless{}b\textgreater{}}" in text
    assert r"\times 10^{-" in text
    assert "P_{7}(t)" in text


@pytest.mark.parametrize("name", [name for name in MODELS if name not in ("wide", "layered")])
def test_sympy(name):
    sympy = pytest.importorskip("sympy")
    f = unbraid.to_sympy(MODELS[name])
    symbols = [sympy.Symbol(word) for word in MODELS[name].inputs]
    values, slopes = (sympy.lambdify([symbols], A, dummify=True) for A in (f, f.jacobian(symbols)))
    points = points_for(name)
    assert_agrees(name, [1.0 * values(u)[:, 0] for u in points], [1.0 * slopes(u) for u in points])


def test_sympy_evaluates_and_differentiates_a_spline_of_a_spline():
    sympy = pytest.importorskip("sympy")
    spline = Model([[1]], [[1]], [unbraid.SplineBranch([0, 1, -2, 3, 1], low=-1, high=1)])
    model, points = unbraid.LayeredModel([ScaledModel(spline, {"y1": "log"}), spline]), cube(9, 1)
    (f,), u = unbraid.to_sympy(model), sympy.Symbol("u1")
    found = sympy.lambdify(u, [f, f.diff(u)], dummify=True)(points)
    np.testing.assert_allclose(found, [model(points), model.jacobian(points)[:, 0]], rtol=1e-11)
    assert float(f.subs(u, 0.25)) == pytest.approx(model([0.25])[0], rel=1e-12)


def test_torch_trains_only_the_fitted_numbers_of_a_formula():
    torch = pytest.importorskip("torch")
    network, points = unbraid.to_torch(MODELS["formula"]), points_for("formula")
    network(torch.tensor(points)).sum().backward()
    (layer,) = MODELS["formula"].chain.layers
    slopes = layer.parameter_derivatives(points, layer.free_parameters(), points[0]).in_full()
    np.testing.assert_allclose(network.numbers.grad, slopes.sum(axis=(0, 1)), rtol=1e-12)


@pytest.mark.parametrize("name", MODELS)
def test_torch(name):
    torch = pytest.importorskip("torch")
    network = pickle.loads(pickle.dumps(unbraid.to_torch(MODELS[name])))
    points = torch.tensor(points_for(name))
    slopes = torch.autograd.functional.jacobian(lambda u: network(u).sum(dim=0), points)
    assert_agrees(name, network(points).detach().numpy(), slopes.transpose(0, 1).numpy())
    # Training may break a constraint, so an informed model comes back as its plain layers.
    is_informed = isinstance(MODELS[name], unbraid.InformedModel)
    expected = unbraid.LayeredModel(MODELS[name].layers) if is_informed else MODELS[name]
    assert network.to_model().equations(digits=None) == expected.equations(digits=None)


def test_the_torch_module_trains_every_parameter():
    torch = pytest.importorskip("torch")
    model, points = awkward_model(), torch.tensor(cube(200, 4), dtype=torch.float32)
    network, target = unbraid.to_torch(model), torch.tensor(1.1 * model(points.numpy()))
    losses = []
    for _ in range(20):
        network.zero_grad()
        (loss := ((network(points) - target) ** 2).mean()).backward()
        losses.append(loss.item())
        with torch.no_grad():
            for parameter in network.parameters():
                parameter -= 0.01 * parameter.grad / (1e-9 + parameter.grad.norm())
    assert losses[-1] < losses[0] / 2
    np.testing.assert_allclose(network.to_model()(points.numpy()), network(points).detach().numpy())
    assert model == awkward_model()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"target": "rust"}, "must be numpy, c, matlab or latex"),
        ({}, "name a target"),
        ({"target": "c", "name": HOSTILE[2]}, "cannot name a function"),
        ({"target": "c", "name": "double"}, "reserves"),
        ({"target": "numpy", "name": "lambda"}, "reserves"),
        ({"path": "my-plant.m"}, "cannot name a function"),
        ({"path": "a.m", "name": "b"}, "write to b.m"),
        ({"target": "c", "digits": 4}, "full precision"),
    ],
)
def test_refusals(options, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=cause):
        unbraid.export(MODELS["single"], **options)
    assert not list(tmp_path.iterdir())


def test_a_missing_extra_gives_its_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "sympy", None)
    with pytest.raises(ImportError, match=r"pip install '.\[sympy\]'"):
        unbraid.to_sympy(MODELS["single"])

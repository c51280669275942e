import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import unbraid
from unbraid.functions.frozen import replace_fields
from unbraid.functions.scales import apply_log_scales
from unbraid.model.forms import FORMS

ROOT = Path(__file__).parent.parent


def cube(count, inputs, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, (count, inputs))


def sampled(function, points):
    return unbraid.Samples(points, function(points), function.jacobian(points))


def misfit(model, function, points):
    """The largest difference, relative to the largest value."""
    values = function(points)
    return np.abs(model(points) - values).max() / (np.abs(values).max() or 1)


def differenced(function, points, step=1e-5):
    shifts = step * np.eye(points.shape[1])
    return np.stack([function(points + s) - function(points - s) for s in shifts], -1) / (2 * step)


def random_model(m, n, r, degree, seed=0, linear=False):
    draw = np.random.default_rng(seed).standard_normal
    branches = [unbraid.PolynomialBranch(draw(degree + 1), centre=draw()) for _ in range(r)]
    return unbraid.Model(
        draw((m, r)),
        draw((n, r)),
        branches,
        offset=draw(n),
        linear=draw((n, m)) if linear else None,
    )


def true_error(model, function):
    """Each output's relative error on the cube."""
    points = cube(20_000, len(model.inputs), seed=5)
    values = function(points)
    return np.sqrt(np.mean((model(points) - values) ** 2, axis=0)) / values.std(axis=0)


HOSTILE = ("</script><b>", "=1+1", "*/ ??/", "lambda", r"$\alpha_{$ %{ #1", "'\"\\", "力;@θ")


def awkward_model(seed=0):
    """Splines, polynomials of several degrees, a linear term, and names that look like code."""
    draw = np.random.default_rng(seed).standard_normal
    branches = [
        unbraid.SplineBranch(draw(9), low=-0.7, high=1.1),
        unbraid.PolynomialBranch(draw(6), centre=0.3),
        unbraid.SplineBranch(1e-7 * draw(4), low=-2, high=-1),
        [2.5],
    ]
    return unbraid.Model(
        *(draw((4, 4)), draw((3, 4)), branches),
        offset=draw(3),
        linear=draw((3, 4)),
        inputs=HOSTILE[:4],
        outputs=HOSTILE[4:],
        bounds=[[-1] * 4, [1] * 4],
    )


def planted_narx(seed=0):
    """Two outputs and two inputs, with gaps in the lags, and one cubic branch."""
    draw = np.random.default_rng(seed).uniform
    linear = np.hstack([[[0.9, -0.4, 0.1], [0.1, 0.1, 0.5]], draw(-1, 1, (2, 3))])
    function = unbraid.Model(
        draw(-1, 1, (6, 1)), [[1], [-0.5]], [[0, 0, 0.1, -0.15]], offset=[0.01, 0], linear=linear
    )
    return unbraid.dynamics.Narx(
        function,
        y_lags=[[1, 2], [1]],
        u_lags=[[0, 3], [1]],
        inputs=HOSTILE[:2],
        outputs=HOSTILE[2:4],
    )


def planted_state_space():
    """Two states and two branches; and the same multiplied out."""
    linear = [[0.9, 0.3, 0.5], [-0.3, 0.8, 0.1], [1, 0.2, 0.1]]
    V, W = [[1, 0.3], [0.5, -1], [0, 0.4]], [[1, 0.2], [0.3, 1], [0.5, -1]]
    function = unbraid.Model(V, W, [[0, 0, 0.05, -0.2], [0, 0, -0.1, 0.1]], linear=linear)
    return [unbraid.dynamics.StateSpace.from_function(f, 2) for f in (function, function.expand())]


def drifting_lag():
    """A lag behind a cubic and a dead time, whose sensor's offset is a random walk."""
    function = unbraid.Model([[0], [1]], [[1], [0]], [[0, 0, 0, 0.01]], linear=[[0.9, 0.1], [1, 0]])
    return unbraid.dynamics.StateSpace.from_function(
        function,
        1,
        delays=[2],
        noise=unbraid.dynamics.NoiseModel([[1]], [[0]], [[0], [1]]),
        start=unbraid.dynamics.StatePrior([0, 0, 0], np.diag([0.3, 1, 1]), [0.05], [0]),
        dt=0.5,
    )


def heater():
    """A plant with cubic losses and a slow load, as if fitted for inputs from 1 to 3."""
    linear = [[0.95, 0.3], [1, 0]]
    function = unbraid.Model(
        [[1], [0]], [[1], [0]], [[0, 0, 0, -0.01]], offset=[0, 20], linear=linear
    )
    fitted = {"bounds": np.array([[2.5, 1], [4.25, 3]]), "spans": np.array([[2.5], [4.25]])}
    return unbraid.dynamics.StateSpace.from_function(
        replace_fields(function, **fitted),
        1,
        delays=[1],
        noise=unbraid.dynamics.NoiseModel([[0.9, 0.05]], [[0.5], [0]], [[0.25, 0], [0.5, 0.125]]),
        start=unbraid.dynamics.StatePrior([3.5, 0, 0, 2], np.eye(4) / 4, [0.01], [0]),
        dt=2.0,
        ranges=[[22.5, 1], [24.25, 3]],
    )


def pnlss_struct(system, **changes):
    """A coupled model as the PNLSS toolbox saves it."""
    f, n = system.function, system.n_states
    curved = f.exponents.sum(axis=1) > 1
    powers, rest = f.exponents[curved].astype(float), f.coefficients[:, curved]
    fields = {"E": rest[:n], "F": rest[n:], "xpowers": powers, "ypowers": powers, "sat": 0.0}
    return {key: np.array(getattr(system, key)) for key in "ABCD"} | fields | changes


def run_tool(*command, **options):
    if not shutil.which(command[0]):
        pytest.skip(f"needs {command[0]}")
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


STRICT_C = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wvla", "-Wconversion", "-Werror", "-O2"]
OCTAVE = ["octave", "--norc", "--quiet", "--no-history", "--eval"]


def spring():
    function = unbraid.Model([[1], [0], [0]], [[1]], [[0, 0, 0, -0.3]], linear=[[1.5, -0.8, 0.3]])
    names = {"inputs": ["force"], "outputs": ["position"]}
    return unbraid.dynamics.Narx(function, y_lags=2, u_lags=[1], **names)


def named_model(size=1.0):
    """A branch of every form, each defined for inputs from -2 to 2; and a polynomial."""
    draw, branches = np.random.default_rng(0).uniform, [[0, 0.5, 0.1]]
    exponents = {"power": -1.5, "abs_power": 2.5, "signed_power": 1.5}
    for form in FORMS:
        shift = 5 if form in ("log", "power") else 0.25
        numbers = [size * draw(0.5, 1), -1.5, shift, size / 8]
        branches.append(unbraid.NamedBranch(form, numbers, exponent=exponents.get(form)))
    branches.append(unbraid.NamedBranch("power", [size, 1, 0, 0], exponent=3))
    V, W = draw(-0.5, 0.5, (3, len(branches))), draw(-1, 1, (2, len(branches)))
    return unbraid.Model(V, W, branches, offset=[0.1, 0], inputs=["logistic", "b", "c"])


def block_model():
    draw, parse = np.random.default_rng(0).standard_normal, unbraid.Polynomial.parse
    blocks = [
        unbraid.Block(
            draw((4, 2)), draw((3, 2)), parse("a^2*b - b/3 + 1; a*b + b^4"), centre=[0.5, 0]
        ),
        unbraid.Block(draw((4, 1)), draw((3, 1)), parse("x^3 - x")),
    ]
    return unbraid.BlockModel(blocks, offset=draw(3), inputs=HOSTILE[:4], outputs=HOSTILE[4:])


def scaled_model():
    """Log and linear scales on both sides, splines, a linear term, and awkward names."""
    inner = awkward_model()
    inner = unbraid.Model(
        0.3 * inner.V,
        inner.W / np.abs(inner(cube(99, 4))).max(axis=0)[:, None],
        inner.branches,
        linear=np.arange(len(inner.outputs) * 4).reshape(-1, 4) / 10 - 0.3,
        inputs=inner.inputs,
        outputs=inner.outputs,
    )
    logs = (inner.inputs[0], inner.inputs[2], inner.outputs[-1])
    return unbraid.ScaledModel(inner, dict.fromkeys(logs, "log"))


def scaled_result(samples, scales, **options):
    """A fit in the transformed variables, as a result in the user's."""
    inner = unbraid.decouple(apply_log_scales(samples, scales), **options)
    model = unbraid.ScaledModel(inner.model, scales)
    trials = tuple(
        replace_fields(t, model=unbraid.ScaledModel(t.model, scales)) for t in inner.trials
    )
    error = (model(samples.points) - samples.values).std(axis=0) / samples.values.std(axis=0)
    low, high = model.bounds
    return replace_fields(inner, model=model, trials=trials, error=error, _low=low, _high=high)

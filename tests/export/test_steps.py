import runpy

import numpy as np
import pytest

import unbraid
from tests.helpers import (
    OCTAVE,
    STRICT_C,
    cube,
    drifting_lag,
    heater,
    named_model,
    planted_narx,
    planted_state_space,
    run_tool,
)

SPLINE = unbraid.Model(
    [[1], [0.5]], [[1]], [unbraid.SplineBranch([1, 0, 2, 0, 1], low=-0.2, high=0.2)]
)
SYSTEMS = {
    "narx": planted_narx(),
    "states": planted_state_space()[0],
    "delayed": unbraid.dynamics.StateSpace.from_function(
        planted_state_space()[0].function, 2, delays=[3]
    ),
    "named": unbraid.dynamics.StateSpace.from_function(named_model(0.1), 1),
    "memoryless": unbraid.dynamics.Narx(SPLINE, y_lags=0, u_lags=0),
    "drifting": drifting_lag(),
    "heater": heater(),
    "resting": unbraid.dynamics.Narx(
        planted_narx().function,
        y_lags=planted_narx().y_lags,
        u_lags=planted_narx().u_lags,
        ranges=[[-2, -2, -1, -1], [2, 2, 1, 1]],
    ),
}


def drive(name):
    return 0.4 * cube(60, len(SYSTEMS[name].inputs)) + (1.5 if name == "heater" else 0)


def first_state(name):
    """The state from which the NumPy export starts, for the targets that have no start."""
    exec(unbraid.export(SYSTEMS[name], "numpy"), code := {})
    return code["model_start"](drive(name)[0])


def assert_agrees(name, outputs):
    own = SYSTEMS[name].simulate(drive(name))
    np.testing.assert_allclose(
        np.reshape(outputs, own.shape), own, rtol=0, atol=1e-12 * np.abs(own).max()
    )


@pytest.mark.parametrize("name", SYSTEMS)
def test_numpy(name, tmp_path):
    unbraid.export(SYSTEMS[name], path=tmp_path / "plant.py")
    step, state, outputs = runpy.run_path(str(tmp_path / "plant.py"))["model_step"], None, []
    for u in drive(name):
        y, state = step(u, state)
        outputs.append(y)
    assert_agrees(name, outputs)


DRIVER = r"""
#include <stdio.h>
#include "plant.c"
int main(void) {
    double state[model_STATES + 1] = {0}, u[model_INPUTS], y[model_OUTPUTS];
    for (int t = 0;; ++t) {
        for (int k = 0; k < model_INPUTS; ++k)
            if (scanf("%lf", u + k) != 1) return 0;
        if (t == 0) model_start(state, u);
        model_step(state, u, y);
        for (int k = 0; k < model_OUTPUTS; ++k) printf("%.17g\n", y[k]);
    }
}
"""


@pytest.mark.parametrize("name", SYSTEMS)
def test_c(name, tmp_path):
    unbraid.export(SYSTEMS[name], path=tmp_path / "plant.c")
    (tmp_path / "main.c").write_text(DRIVER)
    run_tool("gcc", *STRICT_C, "main.c", "-o", "main", "-lm", cwd=tmp_path)
    printed = run_tool(tmp_path / "main", input=" ".join(map(repr, drive(name).ravel().tolist())))
    assert_agrees(name, [*map(float, printed.split())])


def test_octave(tmp_path):
    script = ""
    for name, system in SYSTEMS.items():
        unbraid.export(system, path=tmp_path / f"{name}.m")
        np.savetxt(tmp_path / f"{name}.txt", drive(name))
        script += f"""
            u = load('{name}.txt'); [y, state] = {name}(u(1, :)); printf('%.17g ', y);
            for t = 2:60, [y, state] = {name}(u(t, :), state); printf('%.17g ', y); end
            printf('\\n');"""
    for name, line in zip(
        SYSTEMS, run_tool(*OCTAVE, script, cwd=tmp_path).splitlines(), strict=True
    ):
        assert_agrees(name, [*map(float, line.split())])


def test_casadi_forecasts_from_the_estimated_state():
    pytest.importorskip("casadi")
    model, u = heater(), drive("heater")
    y = model.simulate(u) + 0.05
    step, state, outputs = unbraid.to_casadi(model), model.estimate_state(u[:50], y[:50]), []
    for sample in u[50:]:
        state, output = step(state, sample)
        outputs.append(float(output))
    np.testing.assert_allclose(outputs, model.simulate(u, y_start=y[:50])[50:, 0], rtol=1e-10)
    assert model.simulate(u[:1], x_start=state)[0] == pytest.approx(float(step(state, u[0])[1]))


def test_latex():
    assert "u_{2}(t)" in unbraid.export(SYSTEMS["memoryless"], "latex")

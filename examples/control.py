"""Identifies a heater from its log under PI control, controls it, and draws control.png."""

import casadi
import matplotlib.pyplot as plt
import numpy as np

import unbraid

DT, HORIZON, WINDOW = 5.0, 15, 40  # seconds, and two numbers of samples


def run_plant(controller, setpoints, loads, rng):
    """Return the valve's openings and the temperatures. The valve's gain varies twentyfold."""
    wall, water, u, y = 15.0, 15.0, [0.54], [35.0]
    for setpoint, load in zip(setpoints, loads, strict=True):
        u.append(np.clip(controller(setpoint, u, y), 0, 1))
        y.append(20 + water + 0.03 * rng.standard_normal())
        water += 0.2 * (wall - water)
        wall += 0.3 * (3 * 20 ** u[-1] + load - wall)
    return np.array(u[1:]), np.array(y[1:])


def pi_controller(rng):
    """Return a PI controller that adds a little dither, so that the log is informative."""
    integral = 0.54

    def control(setpoint, u, y):
        nonlocal integral
        integral += 0.002 * (setpoint - y[-1])
        return integral + 0.015 * (setpoint - y[-1]) + 0.04 * rng.standard_normal()

    return control


def predictive_controller(model):
    """Return a controller that plans the next openings on the model, and applies the first."""
    step, problem = unbraid.to_casadi(model), casadi.Opti()
    plan, target, last = problem.variable(HORIZON), problem.parameter(), problem.parameter()
    state = start = problem.parameter(step.size1_in("state"))
    cost = 300 * casadi.sumsqr(casadi.diff(casadi.vertcat(last, plan)))
    for k in range(HORIZON):
        state, temperature = step(state, plan[k])
        cost += (temperature - target) ** 2
    problem.minimize(cost)
    problem.subject_to(problem.bounded(0, plan, 1))
    problem.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes"})
    solve = problem.to_function("solve", [start, target, last], [plan[0]])

    def control(setpoint, u, y):
        return float(solve(model.estimate_state(u[-WINDOW:], y[-WINDOW:]), setpoint, u[-1]))

    return control


rng = np.random.default_rng(0)
setpoints, loads = np.repeat(rng.uniform(25, 70, 25), 60), np.cumsum(rng.normal(0, 0.05, 1500))
u, y = run_plant(pi_controller(rng), setpoints, loads, rng)
result = unbraid.dynamics.identify(u, y, max_rank=1, dt=DT)
models = {"nonlinear": result.model, "linear": result.trials[0].model}  # no branches
print(repr(result.model))
for temperature in (28, 65):
    small = result.model.linearize(y=temperature, continuous=True)
    gain = (small.D - small.C @ np.linalg.solve(small.A, small.B)).item()
    print(f"Gain at {temperature} C: {gain:.0f}, truly {np.log(20) * (temperature - 20):.0f}")

setpoints, loads = np.repeat([35, 65, 28, 55, 55], 40), np.repeat([0, 0, 0, 0, -5], 40)
time = DT * np.arange(len(setpoints)) / 60
figure, axes = plt.subplots(
    2, 2, figsize=(8, 4), sharex=True, sharey="row", height_ratios=[2, 1], layout="constrained"
)
for (name, model), (top, bottom) in zip(models.items(), axes.T, strict=True):
    u, y = run_plant(predictive_controller(model), setpoints, loads, np.random.default_rng(1))
    errors = (y - setpoints).reshape(5, 40)[:, 15:]
    print(f"RMS error once settled, on the {name} model: {np.sqrt(np.mean(errors**2)):.1f}")
    top.step(time, setpoints, "--", color="grey", where="post", label="setpoint")
    top.plot(time, y, label="plant")
    top.set_title(f"Predictive control on the {name} model")
    bottom.step(time, u, where="post")
    bottom.set_xlabel("time (min)")
axes[0, 0].set_ylabel("temperature (°C)")
axes[1, 0].set_ylabel("valve")
axes[0, 0].legend()
figure.savefig("control.png", dpi=100)

"""Identifies a resonance behind a sensor that loses the sign, and draws dynamic.png."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import lfilter

import unbraid


def plant(u):
    return np.hypot(lfilter([0, 0.4, 0.2], [1, -1.3, 0.64], u) + 0.5, 0.5)


rng = np.random.default_rng(0)
u, u_test = rng.standard_normal((2, 3000))
y, y_test = plant(u), plant(u_test)
y += 0.02 * y.std() * rng.standard_normal(3000)

result = unbraid.dynamics.identify(u, y, max_parameters=40)
simulated = result.model.simulate(u_test, y_start=y_test[:20])
print(repr(result.model), result.notes[-1], sep="\n")
print(f"Error on a new record: {np.std(simulated - y_test) / y_test.std():.1%}")

figure, (left, right) = plt.subplots(
    1, 2, figsize=(8, 3), width_ratios=[2, 1], layout="constrained"
)
unbraid.plot.simulation(result.model, u_test[:150], y_test[:150], start=20, ax=left)
unbraid.plot.branches(result, ax=right)
figure.savefig("dynamic.png", dpi=100)

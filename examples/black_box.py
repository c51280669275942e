"""Recovers the springs of a Toda lattice from calls alone, and draws black_box.png."""

import matplotlib.pyplot as plt
import numpy as np

import unbraid


def forces(positions):
    """Three masses between two walls."""
    stretches = np.diff(positions, prepend=0, append=0)
    return -np.diff(np.exp(-stretches))


fitted = unbraid.decouple(forces, bounds=([-0.5] * 3, [0.5] * 3))
law = unbraid.simplify(fitted)
print(law.model, law.notes[-1], sep="\n")

figure, ax = plt.subplots(figsize=(7, 2.8), layout="constrained")
line = np.outer(np.linspace(-4, 4, 161), [1, -1, 0])
truth = np.array([forces(point) for point in line])
for label, result in [("as fitted", fitted), ("simplified", law)]:
    error = np.abs(result.model(line) - truth).max(axis=1)
    ax.semilogy(line[:, 0], np.maximum(error, 1e-16), label=label)
ax.axvspan(-0.5, 0.5, color="0.9", label="sampled")
ax.set(xlabel="u1, with u2 = -u1 and u3 = 0", ylabel="largest error in a force")
figure.legend(loc="outside right center", frameon=False)
figure.savefig("black_box.png", dpi=100)

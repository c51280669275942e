"""Finds a power law in a noisy table of a made-up pump, and draws surrogate.png."""

import matplotlib.pyplot as plt
import numpy as np

import unbraid

rng = np.random.default_rng(0)
runs = rng.uniform(1, 10, (200, 4))
speed, bore, flow, hour = runs.T
head = 3 * speed**2 * bore / np.sqrt(flow) * np.exp(0.05 * rng.standard_normal(200))
samples = unbraid.Samples(runs, head, inputs=["speed", "bore", "flow", "hour"], outputs=["head"])

result = unbraid.decouple(samples, scales="auto")
print(result.model.equations(digits=2), *result.notes, sep="\n")
indices = unbraid.sensitivity(result)

figure, (left, right) = plt.subplots(1, 2, figsize=(7, 2.8), layout="constrained")
unbraid.plot.fitted(result, ax=left)
right.barh(indices.inputs, indices.total[0])
right.set(xlabel="total Sobol index", ylim=(3.5, -0.5))
figure.savefig("surrogate.png", dpi=100)

"""Decouples the two cubics of Dreesen, Ishteva and Schoukens, and draws paper.png."""

from pathlib import Path

import matplotlib.pyplot as plt

import unbraid

cubics = unbraid.read(Path(__file__).with_name("two-cubics.txt"))
result = unbraid.decouple(cubics)
print(result.model)
print(f"{result.status}, {result.uniqueness}, proved: {result.proved}")

figure, ax = plt.subplots(figsize=(7, 2.4), layout="constrained")
unbraid.plot.diagram(result, ax=ax)
figure.savefig("paper.png", dpi=100)

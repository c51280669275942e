"""Decouples noisy samples of a made-up rig, and draws the picture in the README.

python examples/picture.py [PICTURE.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import unbraid

rig = unbraid.Formula.parse("""
force(speed, angle, load, flap) = tanh(3*speed + 2*angle) + sin(3*load - angle)/2
torque = sin(3*load - angle) - (flap + load/2)^2
""")
rng = np.random.default_rng(0)
points = rng.uniform(-1, 1, (400, 4))
values = rig(points) + 0.08 * rng.standard_normal((400, 2))
result = unbraid.decouple(unbraid.Samples(points, values, inputs=rig.inputs, outputs=rig.outputs))
print(result)

figure = plt.figure(figsize=(8, 5), layout="constrained")
above, below = figure.subfigures(2)
unbraid.plot.diagram(result, ax=above.subplots())
panels = unbraid.plot.branches(result, ax=below.subplots(1, result.model.rank))
panels[0].legend(frameon=False, fontsize="small")
figure.savefig(sys.argv[1] if sys.argv[1:] else "picture.png", dpi=100)
plt.close(figure)

"""How long an inexact search dwells on each fit.

Where the rank is open, every later move refits all the branches, and spare ones lead out of false
minima. A fit on the way can then be left as soon as its gains are small.
"""

import math
from typing import NamedTuple

from unbraid.static.setup import Setup


class Pace(NamedTuple):
    """Gains are in the evidence, and for each equation. 0.02 is then 1% of the error."""

    first: int  # the steps of a first descent
    steps: int  # those between updates of the priors
    little: float  # a round with no more gain than this is idle
    patience: int  # idle rounds that are borne
    chase: float  # a fit is given up if it would take more rounds than this to reach its rival
    alike: float  # minima within this of each other are as good
    far: float  # pruning will not save a fit that is behind by this


BRISK = Pace(first=5, steps=2, little=0.005, patience=1, chase=3, alike=0.1, far=0.5)
THOROUGH = Pace(first=8, steps=3, little=0, patience=2, chase=math.inf, alike=0, far=math.inf)


def pace_for(setup: Setup) -> Pace:
    request = setup.request
    brisk = request.unaided and not request.thorough and setup.problem.polynomial is None
    # Principal components of very unequal sizes take many rounds to find their own noise.
    return BRISK if brisk and setup.scaling.output_sizes is None else THOROUGH

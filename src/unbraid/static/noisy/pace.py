"""How much work an inexact search spends on each fit.

Where the rank is open, every later move refits all the branches, and spare ones lead out of false
minima. A fit on the way can then be left as soon as its gains are small.
"""

import math
from typing import NamedTuple

from unbraid.search.stepwise import PATIENCE
from unbraid.static.setup import Setup


class Pace(NamedTuple):
    """Limits on the rounds of descent that one fit gets.

    Gains are in twice the log evidence, for each equation. A gain of 0.02 is then 1% of the error.
    """

    first_steps: int  # the steps of a first descent
    steps: int  # the steps between updates of the priors
    idle_gain: float  # a round with no more gain than this is idle
    patience: int  # the idle rounds in a row that are tolerated
    catch_up: float  # a fit is given up if it needs more rounds than this to reach its rival
    lost_gap: float  # pruning will not save a fit that is behind by this gain
    growths: int  # growth ends after this many moves in a row that gain nothing


BRISK = Pace(3, 2, idle_gain=0.03, patience=0, catch_up=3, lost_gap=0.5, growths=1)
THOROUGH = Pace(
    8, 3, idle_gain=0, patience=2, catch_up=math.inf, lost_gap=math.inf, growths=PATIENCE
)


def pace_for(setup: Setup) -> Pace:
    """Return the brisk pace for an open-ended search on samples, unless more care is needed."""
    request = setup.request
    brisk = request.is_open_ended and not request.thorough and setup.problem.polynomial is None
    # Principal components of very unequal sizes take many rounds to find their own noise.
    return BRISK if brisk and setup.scaling.output_sizes is None else THOROUGH

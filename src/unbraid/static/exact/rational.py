"""Rational reconstruction: looks for an exact answer in small whole numbers and fractions."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from unbraid.functions.polynomial import Polynomial
from unbraid.functions.precision import as_fractions
from unbraid.model.model import Model
from unbraid.model.parts import Rational
from unbraid.model.rational import proved
from unbraid.static.criterion import Accuracy
from unbraid.static.exact.ratios import constrained_fits
from unbraid.static.setup import Setup
from unbraid.varpro.fit import Fit

# The share of the budget, about a second, for a search among answers that are not unique.
_WORK = 0.05
# Of this many that are proved, the shortest is kept.
_COMPARED = 3
# Rounded coefficients can have an exact model with larger whole factors, made of their own digits.
_TINY = 100
# No shorter answer is sought beside one whose factors are this small.
_PLAIN = 12


def rational_answer(
    source: Polynomial, answer: Fit, model: Model, accuracy: Accuracy
) -> Rational | None:
    """A model with no more branches than the exact `answer`, proved equal to `source`."""
    if (coefficients := as_fractions(source.coefficients)) is None:
        return None

    def candidates() -> Iterator[Model]:
        plain = Fit(
            setup.objective(answer.objective.basis.highest), answer.V, answer.W, answer.layout
        )
        return map(setup.model, constrained_fits(plain, accuracy))

    setup = accuracy.setup
    # Along a free direction, any long fraction can be proved too.
    if (found := proved(model, source, coefficients)) and _largest_factor(found) <= _PLAIN:
        return found
    with setup.budget.limited(_WORK):
        proofs = filter(None, (proved(other, source, coefficients) for other in candidates()))
        return min(
            filter(None, (found, *itertools.islice(proofs, _COMPARED))), key=_length, default=None
        )


def plainly_exact(fit: Fit, setup: Setup) -> bool:
    """Whether `fit` can be proved as it stands, with factors too small to be chance."""
    polynomial, coefficients = setup.problem.polynomial, setup.problem.fractions
    if polynomial is None or coefficients is None:
        return False
    found = proved(setup.model(fit), polynomial, coefficients)
    return found is not None and _largest_factor(found) <= _TINY


def _largest_factor(exact: Rational) -> int:
    return int(np.abs(np.vstack([exact.V, exact.W])).max(initial=0))


def _length(exact: Rational) -> float:
    """About how many digits it takes to write."""
    numbers = np.concatenate([part.ravel() for part in (exact.V, exact.W, exact.powers)])
    return sum(math.log10(1 + abs(x.numerator) * x.denominator) for x in numbers)

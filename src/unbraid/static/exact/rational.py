"""Rational reconstruction: looks for an exact answer in small whole numbers and fractions."""

import math
from collections.abc import Iterator

import numpy as np

from unbraid.functions.polynomial import Polynomial
from unbraid.functions.precision import as_fractions
from unbraid.model.model import Model
from unbraid.model.parts import Rational
from unbraid.model.rational import prove_rational_model
from unbraid.static.criterion import Accuracy
from unbraid.static.exact.ratios import constrained_fits
from unbraid.static.setup import Setup
from unbraid.varpro.fit import Fit

# The share of the budget, about a second, for a search among answers that are not unique.
_SEARCH_SHARE = 0.05
# Whole factors up to this size are no accident. Rounded coefficients can have an exact model with
# larger ones, made of their own digits.
_MAX_CREDIBLE_FACTOR = 100
# No shorter answer is sought if the whole factors are at most this large.
_MAX_SIMPLE_FACTOR = 12


def rational_answer(
    source: Polynomial, answer: Fit, model: Model, accuracy: Accuracy
) -> Rational | None:
    """Return a model in fractions that is proved equal to `source`, or None if none is found.

    It has no more branches than the exact fit `answer`, whose form in the user's units is `model`.
    If `model` has no proof in small numbers, the first proof among simple ratios is also sought,
    and the shorter is kept.
    """
    if (coefficients := as_fractions(source.coefficients)) is None:
        return None

    def candidates() -> Iterator[Model]:
        plain = Fit(
            setup.objective(answer.objective.basis.highest), answer.V, answer.W, answer.layout
        )
        return map(setup.model, constrained_fits(plain, accuracy))

    setup = accuracy.setup
    direct = prove_rational_model(model, source, coefficients)
    # Along a free direction, any long fraction can be proved too.
    if direct and _largest_factor(direct) <= _MAX_SIMPLE_FACTOR:
        return direct
    with setup.budget.limit_to(_SEARCH_SHARE):
        proofs = filter(
            None, (prove_rational_model(other, source, coefficients) for other in candidates())
        )
        return min(filter(None, (direct, next(proofs, None))), key=_digit_count, default=None)


def is_provably_exact(fit: Fit, setup: Setup) -> bool:
    """Return whether the fit is provably exact as it stands, with factors too small for chance."""
    polynomial, coefficients = setup.problem.polynomial, setup.problem.fractions
    if polynomial is None or coefficients is None:
        return False
    proof = prove_rational_model(setup.model(fit), polynomial, coefficients)
    return proof is not None and _largest_factor(proof) <= _MAX_CREDIBLE_FACTOR


def _largest_factor(exact: Rational) -> int:
    return int(np.abs(np.vstack([exact.V, exact.W])).max(initial=0))


def _digit_count(exact: Rational) -> float:
    """Return about how many digits it takes to write the model."""
    numbers = np.concatenate([part.ravel() for part in (exact.V, exact.W, exact.powers)])
    return sum(math.log10(1 + abs(x.numerator) * x.denominator) for x in numbers)

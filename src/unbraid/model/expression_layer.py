"""The layer that evaluates formulas as they are written. Its parameters are the fitted numbers."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from unbraid.functions.scales import Mask
from unbraid.model.expression import Evaluation, Sum, fitted_numbers, with_fitted_numbers
from unbraid.model.expression_algebra import with_joined_roots
from unbraid.model.layers import ParameterDerivatives
from unbraid.model.steps import ExpressionStep, StepList
from unbraid.numerics.linalg import Array


@dataclass(frozen=True, eq=False)
class ExpressionLayer:
    """A layer with a formula for each output, which is NaN outside that formula's domain."""

    sums: tuple[Sum, ...]
    width: int  # the number of inputs

    @cached_property
    def printed_sums(self) -> tuple[Sum, ...]:
        """Return the sums as they are printed, which is what decides their domain."""
        return tuple(map(with_joined_roots, self.sums))

    @property
    def n_parameters(self) -> int:
        """Return how many coefficients and exponents are not 0, 1 or -1, and at least 1."""
        return max(1, sum(map(_count_numbers, self.sums)))

    @np.errstate(all="ignore")
    def values_at(self, X: Array) -> Array:
        return np.stack([Evaluation(terms, X).values for terms in self.printed_sums], axis=1)

    @np.errstate(all="ignore")
    def jacobians_at(self, X: Array) -> Array:
        found = (Evaluation(terms, X) for terms in self.printed_sums)
        rows = [f.gradients() + 0 * f.values[:, None] for f in found]
        return np.stack(rows, axis=1)

    def lower(self, steps: StepList, source: str) -> str:
        return steps.add(
            ExpressionStep("f", len(self.sums), (source,), self.width, self.printed_sums)
        )

    @property
    def parameters(self) -> Array:
        return np.array([x for terms in self.sums for x in fitted_numbers(terms)], dtype=float)

    def free_parameters(self) -> Mask:
        return np.ones(len(self.parameters), bool)

    def with_parameters(self, parameters: Array, middle: Array) -> Self:
        numbers = iter(parameters.tolist())
        return replace(self, sums=tuple(with_fitted_numbers(terms, numbers) for terms in self.sums))

    @np.errstate(all="ignore")
    def parameter_derivatives(self, X: Array, chosen: Mask, middle: Array) -> ParameterDerivatives:
        features, owners, logs = [X[:, :0]], [], np.log(X)
        for j, terms in enumerate(self.sums):
            for column in Evaluation(terms, X).number_derivatives(logs, np.ones(len(X))):
                features.append(column[:, None])
                owners.append(j)
        # A power has no finite derivative by its exponent where its base is 0.
        finite = np.nan_to_num(np.hstack(features), posinf=0, neginf=0)
        vectors = np.eye(len(self.sums))[owners]
        return ParameterDerivatives.of_products(finite[:, chosen], vectors[chosen])


def _count_numbers(terms: Sum) -> int:
    count = 0
    for term in terms:
        numbers = [term.coefficient, *term.powers, *(factor.power for factor in term.factors)]
        count += sum(number not in (0, 1, -1) for number in numbers)
        count += sum(_count_numbers(factor.argument) for factor in term.factors)
    return int(count)

"""Differentiates a program in reverse mode, for targets that have no automatic differentiation.

The derivative is made of the same kinds of steps, so a target that prints values prints it too.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from unbraid.export.lower import ModelProgram
from unbraid.model.expression_algebra import derivative
from unbraid.model.steps import (
    AffineStep,
    CurveStep,
    ExpressionStep,
    MatrixTerm,
    PolynomialGroup,
    PolynomialStep,
    ProductStep,
    RowStep,
    Step,
    StepList,
    TransformStep,
)


class Derivative(NamedTuple):
    """Steps for one row of a Jacobian at a time.

    `forward` runs once. Then, for each output, the vector `seed` is 1 at that output and 0
    elsewhere, and the last step of `backward` gives that output's gradient.
    """

    forward: list[Step]
    seed: str
    backward: list[Step]


def differentiate(program: ModelProgram) -> Derivative:
    """Return the steps that compute the Jacobian of a program's function."""
    taken = [*(step.name for step in program.steps), *(table.name for table in program.tables)]
    backward, forward = StepList(*program.reserved, *taken), list(program.steps)
    seed = backward.new_name(f"d{program.result}")
    # A vector's adjoint is the derivative of the chosen output with respect to that vector. Only
    # affine steps may share a source, so its adjoint is either a sum of their terms or one step.
    adjoints, pending = {program.result: seed}, defaultdict[str, list[MatrixTerm]](list)

    def adjoint_of(name: str, size: int) -> str:
        return adjoints.get(name) or backward.add(AffineStep(f"d{name}", size, (*pending[name],)))

    for step in reversed(program.steps):
        adjoint, source = adjoint_of(step.name, step.size), step.sources[0]
        if isinstance(step, AffineStep):
            for term in step.terms:
                pending[term.source].append(
                    MatrixTerm(adjoint, term.matrix, not term.is_transposed)
                )
        elif isinstance(step, PolynomialStep):
            adjoints[source] = backward.add(_polynomial_adjoint(step, adjoint))
        elif isinstance(step, CurveStep | TransformStep):
            slopes = backward.new_name(f"{step.name}_slopes")
            forward.append(step._replace(name=slopes, gives_slopes=True))
            adjoints[source] = backward.add(ProductStep(f"d{source}", step.size, (slopes, adjoint)))
        elif isinstance(step, ExpressionStep):
            # A formula is the only step of its program, so its adjoint is the seed.
            sums = tuple(derivative(terms, k) for terms in step.sums for k in range(step.width))
            slopes = backward.new_name(f"{step.name}_slopes")
            forward.append(step._replace(name=slopes, size=len(sums), sums=sums))
            adjoints[source] = backward.add(RowStep(f"d{source}", step.width, (slopes, step.name)))
    adjoint_of("u", len(program.function.inputs))
    return Derivative(_needed_steps(forward, backward.steps), seed, backward.steps)


def _polynomial_adjoint(step: PolynomialStep, adjoint: str) -> PolynomialStep:
    """Return the source's adjoint, which is a polynomial in the source and the result's adjoint."""
    groups, first = [], step.width
    for columns, exponents, coefficients in step.groups:
        count = len(coefficients)
        variables = np.r_[columns, first : first + count]
        for k, unit in enumerate(np.eye(len(columns), dtype=int)):
            slopes = coefficients * exponents[:, k]
            rows, terms = np.nonzero(slopes)
            powers = np.c_[exponents[terms] - unit, np.eye(count, dtype=int)[rows]]
            groups.append(PolynomialGroup(variables, powers, slopes[rows, terms][None]))
        first += count
    sources = (*step.sources, adjoint)
    return PolynomialStep(f"d{sources[0]}", step.width, sources, first, tuple(groups))


def _needed_steps(forward: list[Step], backward: list[Step]) -> list[Step]:
    """Return the forward steps on which the backward steps depend."""
    used = {source for step in backward for source in step.sources}
    for step in reversed(forward):
        if step.name in used:
            used.update(step.sources)
    return [step for step in forward if step.name in used]

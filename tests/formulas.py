"""Formulas and layered models that are built by hand."""

import math

import numpy as np

from unbraid import LayeredModel, Model, NamedBranch, ScaledModel, SplineBranch
from unbraid.model.expression import Factor, Term


def term(coefficient, *factors, a=0, b=0, c=0, fitted=False, fitted_powers=()):
    """Return a term in the inputs a, b and c."""
    return Term(coefficient, (a, b, c), factors, fitted, fitted_powers)


def of(form, *terms, power=1, fitted=False):
    return Factor(form, terms, power, fitted)


def formula_model(*sums, low=1, high=2, **names):
    bounds = None if low is None else np.array([np.ones(3) * low, np.ones(3) * high])
    return LayeredModel.from_expressions(
        sums, **{"inputs": ["a", "b", "c"], **names}, bounds=bounds
    )


ONE, A, B, C = term(1), term(1, a=1), term(1, b=1), term(1, c=1)
RELATIVITY = (term(1, of("", term(-1, b=2, c=-2), ONE, power=-0.5), a=1),)
TORQUE = (term(1, of("sin", C), a=1, b=1),)
DECAY = (
    term(2.5, of("exp", term(-0.7, b=1, fitted=True)), a=1.3, fitted=True, fitted_powers=(0,)),
)


def every_form_formula():
    """Return formulas with every form, which are defined at all points, and a constant."""
    square, bounded = (ONE, term(0.3, a=2, fitted=True)), term(0.9, of("tanh", B))
    return formula_model(
        (
            term(0.25 / math.pi, of("", *square, power=-0.5), of("cos", C, power=2), b=3),
            term(-1.7, of("arcsin", bounded), of("log", *square), fitted=True),
        ),
        (
            term(1, of("arctan", term(3, a=1, c=-1)), of("", *square, power=0.37, fitted=True)),
            term(-1, of("exp", term(-1, of("sin", A, B)))),
        ),
        (term(0.6),),
        outputs=["*/ ??/ %\\", "y'''", "z"],
    )


def layered_model():
    """Return three layers, with splines, named forms, and log scales between them."""
    draw = np.random.default_rng(0).uniform
    spline = SplineBranch(draw(-1, 1, 7), low=-1, high=1)
    first = Model(draw(-1, 1, (3, 2)), draw(-1, 1, (4, 2)), [spline, [0, 0.1, 0.1]])
    forms = [NamedBranch("arctan", [1, 2, 0.5, 0]), NamedBranch("tanh", [0.5, 1, 0, 0]), spline]
    second = Model(
        draw(-1, 1, (4, 3)), draw(-0.5, 0.5, (2, 3)), forms, linear=draw(-0.01, 0.01, (2, 4))
    )
    third = Model([[0.2], [0.1]], [[1], [-2]], [NamedBranch("arcsin", [1, 1, 0, 0])], offset=[0, 1])
    return LayeredModel(
        [
            ScaledModel(first, {"y1": "log", "y4": "log"}),
            ScaledModel(second, {"u4": "log", "u1": "log", "y2": "log"}),
            ScaledModel(third, {"u2": "log"}),
        ]
    )

"""Informed models that are built by hand, for the tests of files and of exports."""

from unbraid import InformedModel, Model, SplineBranch

RISING = SplineBranch([-2, -1, -1, -1, 0.5, 2], low=-1, high=1)


def informed_models():
    scores = Model(
        [[1, 0], [0.5, 0], [0, 1], [0.3, 0], [0, 0.4]],
        [[1, 0.5]],
        [RISING, [0, 1, -0.5]],
        offset=[0.2],
        inputs=["age", "cos_day", "sin_day", "cos_phase1", "sin_phase1"],
    )
    three = Model([[1], [-1]], [[1], [0], [-2]], [RISING], linear=[[0, 1], [1, 0], [0, 0]])
    known = {"monotone": {"age": "increasing"}, "periodic": {"day": 7}, "phases": [[0, 2]]}
    return {
        "probability": InformedModel(
            scores, inputs=["age", "day"], outputs=["p"], family="binomial", **known
        ),
        "rate": InformedModel(
            scores, inputs=["age", "day"], outputs=["n"], family="poisson", **known
        ),
        "classes": InformedModel(three, outputs=["a", "b", "c"], family="multinomial"),
    }

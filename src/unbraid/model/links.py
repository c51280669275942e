"""The fixed layers around a fitted function: cosines and sines before it, and a link after it."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from unbraid.model.expression import Factor, Sum, Term
from unbraid.model.model import Model
from unbraid.model.named import NamedBranch
from unbraid.model.scaled import ScaledModel
from unbraid.numerics.linalg import Array

# What a model calls the score from which each output follows.
SCORE_PREFIXES = {"binomial": "logit_", "poisson": "log_", "multinomial": "score_"}


def unused_name(wanted: str, taken: Sequence[str]) -> str:
    """Return this name, with as many underscores after it as make it differ from those taken."""
    return unused_name(f"{wanted}_", taken) if wanted in taken else wanted


def circle_layer(
    inputs: Sequence[str], periods: Mapping[str, float], phases: Array, taken: Sequence[str]
) -> Model:
    """Return the layer that gives a cosine and a sine in place of each periodic input.

    Those of each row of `phases` (k, m) follow. Such a row is an angle in turns: a periodic input
    counts there in units of its period, and a whole number of times.
    """
    m, names, angles, places = len(inputs), list[str](), list[Array](), list[int]()
    units = np.array([1 / periods.get(name, 1.0) for name in inputs])
    labels = [*inputs, *(f"phase{k + 1}" for k in range(len(phases)))]
    for k, (name, row) in enumerate(zip(labels, np.r_[np.eye(m), phases], strict=True)):
        if k < m and name not in periods:
            names.append(name)
            continue
        for prefix in ("cos", "sin"):
            places.append(len(names))
            names.append(unused_name(f"{prefix}_{name}", [*inputs, *taken, *names]))
            angles.append(row * units)
    waves = [NamedBranch("sin", [1, 2 * math.pi, shift, 0]) for shift in (math.pi / 2, 0.0)]
    linear = np.array([[name == own for own in inputs] for name in names], dtype=float)
    V, W = np.transpose(angles), np.eye(len(names))[:, places]
    return Model(V, W, waves * (len(angles) // 2), linear=linear, inputs=inputs, outputs=names)


def with_circle_substituted(terms: Sum, circle: Model) -> Sum:
    """Return a formula in the outputs of a `circle_layer` as one in its inputs."""
    assert circle.linear is not None
    changed = []
    for term in terms:
        waves, powers = [], np.array(term.powers)
        for v, w, g in zip(circle.V.T, circle.W.T, circle.branches, strict=True):
            (_, rate, phase, _), k = g.coefficients.tolist(), int(w.argmax())
            axes = np.eye(len(v)).tolist()
            angle = tuple(Term(rate * float(v[i]), tuple(axes[i])) for i in np.flatnonzero(v))
            wave = Factor("cos" if phase else "sin", angle, term.powers[k], k in term.fitted_powers)
            waves += [wave] if wave.power else []
        inner = (
            f._replace(argument=with_circle_substituted(f.argument, circle)) for f in term.factors
        )
        fitted = np.flatnonzero(circle.linear[list(term.fitted_powers)].any(axis=0))
        changed.append(
            term._replace(
                powers=tuple((powers @ circle.linear).tolist()),
                factors=(*waves, *inner),
                fitted_powers=tuple(fitted.tolist()),
            )
        )
    return tuple(changed)


def link_layers(
    family: str, scores: Sequence[str], outputs: Sequence[str]
) -> list[Model | ScaledModel]:
    """Return the layers that turn a family's scores into its probabilities or its rates."""
    n, logs = len(outputs), dict.fromkeys(outputs, "log")
    if family == "binomial":
        logistic = [NamedBranch("logistic", [1, 1, 0, 0])] * n
        return [Model(np.eye(n), np.eye(n), logistic, inputs=scores, outputs=outputs)]
    if family == "poisson":
        return [ScaledModel(_linear_layer(np.eye(n), scores, outputs), logs)]
    if family != "multinomial":
        return []
    # The softmax: the scores and the sum of their exponentials, and then exp(score - log(sum)).
    between = [unused_name(f"{name}_", [*scores, *outputs]) for name in (*scores, "total")]
    W, passed = np.eye(n + 1)[:, [n] * n], np.eye(n + 1, n)
    exponentials = [NamedBranch("exp", [1, 1, 0, 0])] * n
    total = Model(np.eye(n), W, exponentials, linear=passed, inputs=scores, outputs=between)
    shares = _linear_layer(np.c_[np.eye(n), -np.ones(n)], between, outputs)
    return [total, ScaledModel(shares, logs | {between[-1]: "log"})]


def _linear_layer(matrix: Array, inputs: Sequence[str], outputs: Sequence[str]) -> Model:
    V, W = np.zeros((len(inputs), 0)), np.zeros((len(outputs), 0))
    return Model(V, W, [], linear=matrix, inputs=inputs, outputs=outputs)

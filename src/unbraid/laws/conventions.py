"""Ways to write the same function that read better, and that show more numbers to be round."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from unbraid.functions.frozen import revised
from unbraid.laws.draft import HOMOGENEOUS, SMOOTH, Draft
from unbraid.laws.rounding import DENOMINATOR
from unbraid.model.branch import PolynomialBranch
from unbraid.model.model import Model
from unbraid.model.named import NamedBranch
from unbraid.model.parts import Branch
from unbraid.numerics.linalg import Array


def uncentred(draft: Draft) -> Draft:
    """With plain powers in each short polynomial whose argument passes through zero."""
    model = draft.model
    for i, g in enumerate(model.branches):
        low, high = (0, 0) if model.spans is None else model.spans[:, i]
        if isinstance(g, PolynomialBranch) and g.centre and g.degree <= SMOOTH and low < 0 < high:
            plain = PolynomialBranch(g.to_numpy().coef)
            constant, slope, rest = plain.split_at_anchor(model.linear is not None)
            draft = draft.having(i, rest, constant, slope)
    return draft


def tidied(draft: Draft) -> Draft:
    """With whole numbers in each column of fractions, and each named branch in its usual form."""
    model = draft.model
    V, W, offset, branches = model.V.copy(), model.W.copy(), model.offset.copy(), list[Branch]()
    for i, (g, place) in enumerate(zip(model.branches, draft.places, strict=True)):
        alpha, beta = (
            1 if draft.free[part].any() else _multiple(F[:, i])
            for F, part in ((V, place.v), (W, place.w))
        )
        for F, k in ((V, alpha), (W, beta)):
            F[:, i] = np.round(F[:, i] * k) if k > 1 else F[:, i]
        g = g.rescaled(1 / alpha, 1 / beta) if alpha * beta > 1 else g
        if isinstance(g, NamedBranch):
            g, constant = _usual(g, sloping=model.linear is None)
            offset += constant * W[:, i]
        # Scaling drops a polynomial's last zeros, which still have their places.
        missing = len(model.branches[i].coefficients) - len(g.coefficients)
        branches.append(g.with_coefficients(np.pad(g.coefficients, (0, missing)), 0.0))
    return replace(draft, model=revised(model, V=V, W=W, offset=offset, branches=tuple(branches)))


def _multiple(column: Array) -> int:
    fractions = [Fraction(entry).limit_denominator(DENOMINATOR) for entry in column]
    k = math.lcm(*(fraction.denominator for fraction in fractions))
    exact = np.allclose(np.array(fractions, dtype=float), column, rtol=1e-14, atol=0)
    return k if exact and k <= DENOMINATOR else 1


def _usual(g: NamedBranch, *, sloping: bool) -> tuple[NamedBranch, float]:
    """The same function, less a constant: b is positive, or of size 1, where it can be."""
    (a, b, c, d), constant = g.coefficients.tolist(), 0.0
    if g.form in HOMOGENEOUS:
        constant = a * math.log(abs(b)) * (g.form == "log")
        a *= abs(b) ** (float(g.form == "abs") if g.exponent is None else g.exponent)
        b, c = math.copysign(1, b), c / abs(b)
    if b < 0 and g.form in ("sin", "tanh", "gaussian"):
        a, b, c = a if g.form == "gaussian" else -a, -b, -c
    if g.form == "sin":
        turns = math.ceil(c / math.pi - 0.5)
        a, c = a * (-1) ** turns, c - turns * math.pi
    # softplus(z) is z + softplus(-z).
    if g.form == "softplus" and sloping and abs(d + a * b) < abs(d):
        b, c, d, constant = -b, -c, d + a * b, a * c
    return revised(g, coefficients=np.array([a, b, c, d]) + 0.0), constant


def with_logistics(draft: Draft, rounding: float) -> Draft:
    """Since 2 logistic(2 z) is tanh(z) + 1, it stands for a tanh where that clears an offset.

    An offset counts as cleared if this share of it is left.
    """
    for i, g in enumerate(draft.model.branches):
        if isinstance(g, NamedBranch) and g.form == "tanh":
            a, offset = g.coefficients[0], draft.model.offset
            if np.linalg.norm(offset - a * draft.model.W[:, i]) < rounding * np.linalg.norm(offset):
                logistic = NamedBranch("logistic", g.coefficients * [2, 2, 2, 1])
                draft = replace(draft, model=draft.having(i, logistic, -a, 0).model)
    return draft


def finished(model: Model) -> Model:
    """Without the last zeros of polynomials, and with whole powers written as such."""
    branches = list(model.branches)
    for i, g in enumerate(branches):
        if isinstance(g, PolynomialBranch):
            branches[i] = PolynomialBranch(g.coefficients, centre=g.centre)
        elif isinstance(g, NamedBranch) and g.exponent is not None:
            plain = {"abs_power": 0, "signed_power": 1}.get(g.form) == g.exponent % 2
            branches[i] = revised(g, form="power") if plain else g
    return revised(model, branches=tuple(branches))

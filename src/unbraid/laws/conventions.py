"""Ways to write the same function that read better, and that show more numbers to be round."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from unbraid.functions.frozen import replace_fields
from unbraid.laws.draft import Draft
from unbraid.laws.rounding import MAX_DENOMINATOR
from unbraid.model.model import Model
from unbraid.numerics.linalg import Array

# A twin form is taken if it leaves less than this share of the offset.
_OFFSET_LEFT = 0.5


def remove_centres(draft: Draft) -> Draft:
    """Return the draft with each branch written about x = 0, if it can be and x passes 0."""
    model = draft.model
    for i, g in enumerate(model.branches):
        low, high = (0, 0) if model.spans is None else model.spans[:, i]
        if low < 0 < high and (plain := g.without_centre()) is not None:
            draft = draft.with_branch(i, plain)
    return draft


def normalise_draft(draft: Draft) -> Draft:
    """Return the draft with whole numbers for columns of fractions, and branches in usual form."""
    model = draft.model
    V, W, offset, branches = model.V.copy(), model.W.copy(), model.offset.copy(), []
    for i, (old, place) in enumerate(zip(model.branches, draft.places, strict=True)):
        alpha, beta = (
            1 if draft.free[part].any() else _common_denominator(F[:, i])
            for F, part in ((V, place.v), (W, place.w))
        )
        for F, k in ((V, alpha), (W, beta)):
            F[:, i] = np.round(F[:, i] * k) if k > 1 else F[:, i]
        g = old.rescaled(1 / alpha, 1 / beta) if alpha * beta > 1 else old
        g, constant = g.in_usual_form(with_slope=model.linear is None)
        offset += constant * W[:, i]
        # Rescaling drops a polynomial's last zeros, which still have places among the parameters.
        missing = len(old.coefficients) - len(g.coefficients)
        branches.append(g.with_coefficients(np.pad(g.coefficients, (0, missing)), 0.0))
    return replace(
        draft, model=replace_fields(model, V=V, W=W, offset=offset, branches=tuple(branches))
    )


def _common_denominator(column: Array) -> int:
    """Return the small multiplier that makes all the entries whole, or 1 if there is none."""
    fractions = [Fraction(entry).limit_denominator(MAX_DENOMINATOR) for entry in column]
    k = math.lcm(*(fraction.denominator for fraction in fractions))
    exact = np.allclose(np.array(fractions, dtype=float), column, rtol=1e-14, atol=0)
    return k if exact and k <= MAX_DENOMINATOR else 1


def use_twin_forms(draft: Draft) -> Draft:
    """Return the draft with each branch in its twin form, where that cancels most of the offset.

    For example, tanh(z) + 1 is written as 2 logistic(2 z).
    """
    for i, g in enumerate(draft.model.branches):
        if (twin := g.twin()) is not None:
            model = draft.with_branch(i, *twin).model
            if np.linalg.norm(model.offset) < _OFFSET_LEFT * np.linalg.norm(draft.model.offset):
                draft = replace(draft, model=model)
    return draft


def shorten_branches(model: Model) -> Model:
    """Return the model with each branch in its shortest form, once no more refits will follow."""
    return replace_fields(model, branches=tuple(g.in_shortest_form() for g in model.branches))

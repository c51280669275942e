"""Renumbers the branches of a one-layer result in order of their effect."""

from dataclasses import replace

from unbraid.functions.frozen import replace_fields
from unbraid.model.scaled import ScaledModel
from unbraid.verdict.answer import static_effects
from unbraid.verdict.result import Result


def in_order_of_effect(result: Result) -> Result:
    """Return the result with its branches in order of effect, in all that refers to them."""
    old, evidence, order = result.model.unscaled, result.provenance, static_effects(result).order
    if order == sorted(order):
        return result
    model = replace_fields(
        old,
        V=old.V[:, order],
        W=old.W[:, order],
        branches=tuple(old.branches[i] for i in order),
        spans=None if old.spans is None else old.spans[:, order],
    )
    if (exact := evidence.rational) is not None:
        exact = exact._replace(V=exact.V[:, order], W=exact.W[:, order], powers=exact.powers[order])
    predictor = evidence.predictor and replace(evidence.predictor, model=model)
    return replace_fields(
        result,
        model=ScaledModel(model, result.model.scales) if result.model.scales else model,
        uncertainty=result.uncertainty and result.uncertainty.in_order(order, model),
        provenance=replace(evidence, rational=exact, predictor=predictor),
    )

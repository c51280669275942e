"""The notes of a simplified result: which branches went, what was rounded, and what was named."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from unbraid.functions.text import listing, number, power
from unbraid.laws.draft import Draft
from unbraid.laws.fit import DraftFit
from unbraid.laws.recipe import Simplification
from unbraid.model.equations import on_scales, symbols_of
from unbraid.model.model import Model
from unbraid.model.named import NamedBranch
from unbraid.model.scaled import ScaledModel
from unbraid.verdict.terms import MOST_NAMED

# Forms that are written as another when they are equal to it.
_SAME = {"logistic": ("tanh",), "power": ("abs_power", "signed_power")}
_WORDS = {
    "cubic": "a cubic",
    "exp": "an exponential",
    "log": "a logarithm",
    "sin": "a sine",
    "tanh": "a tanh",
    "logistic": "a logistic",
    "gaussian": "a Gaussian",
    "softplus": "a softplus",
    "abs": "an absolute value",
    "power": "a power",
    "abs_power": "a power of an absolute value",
    "signed_power": "a signed power",
}


def findings(before: Model, after: Any, search: Simplification[DraftFit]) -> list[str]:
    """Return the notes on how the function `before` became that of the model `after`."""
    model = getattr(after, "function", after)
    shown = after if isinstance(after, ScaledModel) else model
    return [
        *_on_removals(before, model, search),
        *_on_rounding(search, on_scales(shown, symbols_of(shown))),
        *_on_forms(model, search.rivals),
        *_on_domains(model),
    ]


def _on_removals(before: Model, model: Model, search: Simplification[DraftFit]) -> Iterator[str]:
    old, groups = before.internal_names[1], dict[int | None, list[int]]()
    for gone in sorted(search.hosts):
        host: int | None = gone
        while host in search.hosts:
            host = search.hosts[host]
        groups.setdefault(host, []).append(gone)
    for host, lost in groups.items():
        if host is None:
            subject = listing((old[i] for i in lost), MOST_NAMED)
            yield f"Dropped {subject} of the first model, which the data do not need."
        else:
            subject = listing((old[i] for i in sorted([host, *lost])), MOST_NAMED)
            name = model.internal_names[1][search.origins.index(host)]
            yield f"Merged {subject} of the first model, which share a direction, into {name}."


def _on_rounding(search: Simplification[DraftFit], variables: list[str]) -> Iterator[str]:
    """Name the rounded numbers. Of very many, name those that moved most, and bound the rest."""
    draft = search.fit.draft
    if not len(places := np.flatnonzero(draft.rounded)):
        return
    names, fitted = _number_names(draft, variables), search.unrounded().numbers
    moves = np.abs(draft.numbers - fitted)
    named, rest = np.split(places[np.argsort(-moves[places], kind="stable")], [3 * MOST_NAMED])
    entries = (
        f"{names[k]} to {number(draft.numbers[k], 6)} ({_fitted_text(fitted[k], moves[k])})"
        for k in sorted(named)
    )
    yield f"Rounded, with the fitted values in brackets: {'; '.join(entries)}."
    if len(rest):
        most = number(moves[rest].max(), 2)
        yield f"Of the other rounded numbers, {len(rest):,} in all, none moved by more than {most}."


def _fitted_text(value: float, move: float) -> str:
    """Return the value with enough digits to show by how much it moved, up to twelve."""
    hidden = math.floor(math.log10(abs(value) / move)) if value and 0 < move < math.inf else 12
    return number(value, min(3 + max(hidden, 0), 12))


def _number_names(draft: Draft, variables: list[str]) -> list[str]:
    """Return a name for each of the draft's numbers, given those of its inputs and outputs."""
    model = draft.model
    inputs, outputs = variables[: len(model.V)], variables[len(model.V) :]
    names = [f"the constant in {y}" for y in outputs]
    if model.linear is not None:
        names += [f"{u} in {y}" for y in outputs for u in inputs]
    for x, g, branch, (_, _, own) in zip(
        *model.internal_names, model.branches, draft.places, strict=True
    ):
        names += [f"{u} in {x}" for u in inputs] + [f"{g} in {y}" for y in outputs]
        if isinstance(branch, NamedBranch):
            parts = "factor", "rate", "shift", "linear term", "exponent"
            names += [f"the {part} of {g}" for part in parts]
        else:
            names += [f"{power(x, k)} in {g}" for k in range(own.stop - own.start)]
    return names


def _on_forms(model: Model, rivals: list[list[str]]) -> Iterator[str]:
    """Say what the branches are consistent with. Those with the same forms go together."""
    groups = dict[tuple[str, ...], list[str]]()
    for name, g, forms in zip(model.internal_names[1], model.branches, rivals, strict=True):
        key: tuple[str, ...] = ()
        if isinstance(g, NamedBranch):
            key = (g.form, *sorted({*forms} - {g.form, *_SAME.get(g.form, ())}))
        groups.setdefault(key, []).append(name)
    for key, names in groups.items():
        subject, verb = listing(names, MOST_NAMED), "is" if len(names) == 1 else "are each"
        if not key:
            yield f"No named form is simpler than {subject} and fits as well."
            continue
        best, *others = (_WORDS[form] for form in key)
        also = f" The data also allow {' or '.join(others)}." if others else ""
        yield f"{subject} {verb} consistent with {best}.{also}"


def _on_domains(model: Model) -> Iterator[str]:
    for x, name, g in zip(*model.internal_names, model.branches, strict=True):
        if isinstance(g, NamedBranch) and g.needs_positive_argument:
            _, b, c, _ = g.coefficients
            side = f"{x} {'<' if b > 0 else '>'} {number(-c / b, 6)}"
            yield f"{name} is not defined for {side}, and gives NaN there."

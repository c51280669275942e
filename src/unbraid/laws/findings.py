"""Collects the notes of a simplified result: which branches went, and what was rounded or named."""

from collections.abc import Iterator

import numpy as np

from unbraid.laws.fit import DraftFit
from unbraid.laws.recipe import Simplification
from unbraid.laws.uncertainty import LawUncertainty
from unbraid.model.base import Decoupled
from unbraid.model.forms import FORMS
from unbraid.model.model import Model
from unbraid.verdict.notes import Note, laws
from unbraid.verdict.terms import MOST_NAMED

# The most numbers that one note lists.
_MOST_LISTED = 3 * MOST_NAMED


def describe_changes(before: Model, after: Model, search: Simplification[DraftFit]) -> list[Note]:
    """Return the notes on how the model `before` became `after`, which may have log scales."""
    return [
        *_notes_on_removals(before, after, search),
        *_notes_on_rounding(search, after),
        *_notes_on_forms(after, search.rivals),
        *_notes_on_domains(after),
    ]


def notes_on_constants(uncertainty: LawUncertainty | None) -> list[Note]:
    """Return the note that lists the fitted constants with their errors, if there are any."""
    if uncertainty is None or not uncertainty.constants:
        return []
    entries = tuple((name, *constant) for name, constant in uncertainty.constants.items())
    return [laws.FittedConstants(entries[:_MOST_LISTED], len(entries[_MOST_LISTED:]))]


def _notes_on_removals(
    before: Model, after: Model, search: Simplification[DraftFit]
) -> Iterator[Note]:
    """Yield a note on the dropped branches, and one on each group that was merged."""
    old, groups = before.internal_names.functions, dict[int | None, list[int]]()
    for gone in sorted(search.hosts):
        host: int | None = gone
        while host in search.hosts:
            host = search.hosts[host]
        groups.setdefault(host, []).append(gone)
    for host, lost in groups.items():
        if host is None:
            yield laws.BranchesDropped(tuple(old[i] for i in lost))
        else:
            name = after.internal_names.functions[search.origins.index(host)]
            yield laws.BranchesMerged(tuple(old[i] for i in sorted([host, *lost])), name)


def _notes_on_rounding(search: Simplification[DraftFit], shown: Decoupled) -> Iterator[Note]:
    """Yield notes that name the rounded numbers, or of very many those that moved most."""
    draft = search.fit.draft
    if not len(indices := np.flatnonzero(draft.rounded)):
        return
    names, values = draft.parameter_names(shown), draft.unknowns.values
    fitted = search.refit_without_rounding().unknowns.values
    moves = np.abs(values - fitted)
    listed, rest = np.split(indices[np.argsort(-moves[indices], kind="stable")], [_MOST_LISTED])
    entries = ((names[k], float(values[k]), float(fitted[k])) for k in sorted(listed.tolist()))
    yield laws.NumbersRounded(tuple(entries))
    if len(rest):
        yield laws.MoreNumbersRounded(len(rest), float(moves[rest].max()))


def _notes_on_forms(model: Model, rivals: list[list[str]]) -> Iterator[Note]:
    """Yield a note on each group of branches that are consistent with the same forms."""
    groups = dict[tuple[str, ...], list[str]]()
    for name, g, others in zip(model.internal_names.functions, model.branches, rivals, strict=True):
        forms: tuple[str, ...] = ()
        if (form := g.form_name) in FORMS:
            same = {form, *(other for other in FORMS if FORMS[other].may_be_written_as(form))}
            forms = (form, *sorted({*others} - same))
        groups.setdefault(forms, []).append(name)
    for forms, names in groups.items():
        yield laws.ConsistentForms(tuple(names), forms) if forms else laws.NoNamedForm(tuple(names))


def _notes_on_domains(model: Model) -> Iterator[Note]:
    for x, name, g in zip(*model.internal_names, model.branches, strict=True):
        if (end := g.domain_end()) is not None:
            yield laws.LimitedDomain(name, x, *end)

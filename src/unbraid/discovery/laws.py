"""Finds a short formula for each output of some samples, if the samples show one.

The search runs on the inputs and on any sums of two that the gradients suggest; and on the output,
its square and its sine. A formula counts as a law only if it leaves nothing but rounding or noise.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unbraid.discovery import structure
from unbraid.discovery.editing import constant_term
from unbraid.discovery.formula_fit import FormulaFit, count_terms
from unbraid.discovery.presentation import in_usual_form, name_constants
from unbraid.discovery.rounding import covariance_of, list_numbers, shorten
from unbraid.discovery.selection import select_formulas
from unbraid.discovery.structure import Groups
from unbraid.discovery.surrogate import predictable_share
from unbraid.discovery.table import LawTable
from unbraid.functions.samples import Samples, has_gaps, normalised_weights
from unbraid.functions.text import symbols
from unbraid.model.expression import Factor, Sum, Term
from unbraid.model.notation import Notation
from unbraid.numerics.linalg import Array, column_std, rms
from unbraid.search.budget import Budget
from unbraid.search.context import Context
from unbraid.verdict.notes import Note
from unbraid.verdict.notes.formulas import GroupsFound, NoLawFound

# The rows for the search, for the surrogate, and for the choice among the finalists.
_SEARCH_ROWS, _SURROGATE_ROWS, _FINAL_ROWS = 250, 500, 2000
_LEAST_ROWS, _MOST_INPUTS, _FINALISTS = 10, 20, 10
# The share of the limit on work for one output, and for one view of it.
_OUTPUT_SHARE, _VIEW_SHARE = 0.7, 0.3
# A noisy law explains all but this share of the values' spread, has this many rows for each of its
# terms and fitted numbers, and has exponents that are known to within this much.
_NOISIEST, _ROWS_PER_PART, _VAGUEST_EXPONENT = 0.3, 8, 0.05
# It has at most this many terms, and this many fitted exponents outside a leading product.
_MOST_TERMS, _MOST_ODD_POWERS = 12, 2
# Residuals are noise if a smooth function predicts no more than this share of their variance.
_PREDICTABLE = 0.03


class Laws(NamedTuple):
    """A formula for each output, or None unless all have one, with notes on what was found."""

    expressions: tuple[Sum, ...] | None
    is_exact: bool = False
    notes: tuple[Note, ...] = ()


class OuterForm(NamedTuple):
    """A last function, whose inverse is applied to the values before a search of this `depth`."""

    form: str
    power: float
    depth: int


def find_laws(samples: Samples, context: Context) -> Laws:
    """Return the laws that these samples show. The work ends at the first output that has none."""
    U, names = samples.points, symbols(samples.inputs)
    varying = column_std(U) > 0
    if len(U) < _LEAST_ROWS or not 0 < varying.sum() <= _MOST_INPUTS or samples.categories:
        return Laws(None)
    order = context.rng.permutation(len(U))[:_FINAL_ROWS]
    given = np.sqrt(np.broadcast_to(normalised_weights(samples), samples.values.shape))[order]
    jacobians = None if samples.jacobians is None or has_gaps(samples) else samples.jacobians[order]
    fits, notes = [], list[Note]()
    for j, output in enumerate(symbols(samples.outputs)):
        table = LawTable.of(
            U[order], samples.values[order, j], given[:, j], np.eye(len(names))[:, varying]
        )
        budget = context.budget.nested(_OUTPUT_SHARE)
        with np.errstate(all="ignore"):
            fit, groups = _find_law(table, None if jacobians is None else jacobians[:, j], budget)
        notes += [_note_on_groups(groups, table, names, output)] if groups else []
        if fit is None:
            return Laws(None, notes=(*notes, NoLawFound((output,))))
        fits.append(fit)
    return Laws(tuple(fit.terms for fit in fits), all(fit.is_exact for fit in fits), tuple(notes))


def _find_law(
    table: LawTable, gradients: Array | None, budget: Budget
) -> tuple[FormulaFit | None, Groups | None]:
    """Return one output's law in the user's inputs, and any groups that its gradients show."""
    if not np.ptp(table.y):
        return None, None
    no_hints = np.zeros((0, table.X.shape[1]))
    powers = select_formulas(table.rows(slice(_SEARCH_ROWS)), no_hints, 0, budget)
    if powers[0].is_exact and (law := _as_law([powers[0].on(table)])):
        return law, None
    some, gradients = (
        table.rows(slice(_SURROGATE_ROWS)),
        None if gradients is None else gradients[:_SURROGATE_ROWS],
    )
    candidates = structure.candidate_groups(some, gradients)
    budget.spend(100 * len(some.y) ** 3)
    views = [(table, np.vstack([no_hints, *(groups.exponents for groups, _ in candidates[:2])]))]
    if (mixing := structure.merged_variables(some, gradients)) is not None:
        merged = LawTable.of(table.U, table.y, table.given, mixing)
        views.insert(0, (merged, np.zeros((0, mixing.shape[1]))))
    found, law = list[FormulaFit](), None
    for outer, target in _outer_forms(table.y):
        for view, hints in views:
            with budget.limit_to(_VIEW_SHARE):
                found += _search_view(view, outer, target, hints, budget)
            if any(fit.is_exact for fit in found):
                break
        if (law := _as_law(found)) or budget.exhausted:
            break
    return law, next((groups for groups, is_clear in candidates if is_clear), None)


def _outer_forms(y: Array) -> Iterator[tuple[OuterForm, Array]]:
    """Yield each last function that can give these values, with the values that it would take."""
    yield OuterForm("", 1.0, 4), y
    if (y >= 0).all() or (y <= 0).all():
        yield OuterForm("", 0.5, 3), y * y
    if np.abs(y).max() <= math.pi / 2:
        yield OuterForm("arcsin", 1.0, 2), np.sin(y)


def _search_view(
    view: LawTable, outer: OuterForm, target: Array, hints: Array, budget: Budget
) -> list[FormulaFit]:
    """Return the best formulas for the target under the outer form, as fits to all the rows."""
    inner = LawTable.of(view.U, target, view.given, view.mixing)
    fits = select_formulas(inner.rows(slice(_SEARCH_ROWS)), hints, outer.depth, budget)
    formulas = [fit.terms for fit in sorted(fits, key=lambda fit: fit.length)[:_FINALISTS]]
    if outer.form or outer.power != 1:
        sign = constant_term(1.0 if outer.form else float(np.sign(view.y.sum())), view.X.shape[1])
        formulas = [
            (sign._replace(factors=(Factor(outer.form, terms, outer.power),)),)
            for terms in formulas
        ]
    return [FormulaFit(terms, replace(view, mixing=inner.mixing), budget) for terms in formulas]


def _as_law(fits: list[FormulaFit]) -> FormulaFit | None:
    """Return the formula of least length in the user's inputs, or None if it is no law."""
    fits = sorted((fit for fit in fits if fit.error < math.inf), key=lambda fit: fit.length)
    if not fits:
        return None
    best = fits[0]
    if not best.is_exact:
        weights = best.table.with_likeliest_weights(best.evaluation.values).weights
        refits = (
            fit.on(replace(fit.table, weights=weights)).descend(30) for fit in fits[:_FINALISTS]
        )
        short = (fit for fit in refits if count_terms(fit.terms) <= _MOST_TERMS + 2)
        best = min(
            (best.on(replace(best.table, weights=weights)), *map(shorten, short)),
            key=lambda fit: fit.length,
        )
    if not _is_law(best):
        return None
    table = best.table
    inputs = replace(table, mixing=np.eye(len(table.mixing)))
    terms = in_usual_form(table.in_user_inputs(best.terms), np.all(table.U > 0, axis=0))
    law = FormulaFit(terms, inputs, best.budget).descend(10)
    return name_constants(law) if law.error <= 2 * best.error or law.is_exact else None


def _is_law(fit: FormulaFit) -> bool:
    """Return whether the formula is exact, or is short, well determined and leaves only noise."""
    table, count = fit.table, len(fit.residuals)
    if fit.is_exact:
        return count >= 2 * len(fit.numbers) + 4
    noise = rms(table.y - fit.evaluation.values) / table.y.std()
    if noise > _NOISIEST or _ROWS_PER_PART * (count_terms(fit.terms) + len(fit.numbers)) > count:
        return False
    nested = [
        n
        for n in list_numbers(fit.terms)
        if not n.is_coefficient and (len(n.path) > 1 or len(fit.terms) > 1)
    ]
    if count_terms(fit.terms) > _MOST_TERMS or len(nested) > _MOST_ODD_POWERS:
        return False
    deviations = np.sqrt(covariance_of(fit).diagonal()) if len(fit.numbers) else ()
    places = zip(list_numbers(fit.terms), deviations, strict=True)
    if any(size > _VAGUEST_EXPONENT for number, size in places if not number.is_coefficient):
        return False
    some = slice(_SURROGATE_ROWS)
    fit.budget.spend(50 * min(count, _SURROGATE_ROWS) ** 3)
    return predictable_share(table.X[some], fit.residuals[some]) <= _PREDICTABLE


def _note_on_groups(groups: Groups, table: LawTable, names: list[str], output: str) -> Note:
    """Return the note that spells the groups in the user's names."""

    def spell(exponents: Array) -> str:
        powers = (table.mixing != 0) @ exponents
        return Notation(tuple(names), 6).of_sum((Term(1.0, tuple(powers.tolist())),))

    return GroupsFound(output, spell(groups.prefactor), tuple(map(spell, groups.exponents)))

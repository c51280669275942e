"""Finds a short formula for each output of some samples, if the samples show one.

The search runs on the inputs and on any sums of two that the gradients suggest; and on the output,
its square, reciprocal, logarithm and sine.
A formula counts as a law only if it leaves nothing but rounding or noise.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from unbraid.discovery import structure
from unbraid.discovery.editing import constant_term, walk_terms
from unbraid.discovery.formula_fit import EXACT_LAW_ERROR, FormulaFit, count_terms
from unbraid.discovery.presentation import in_usual_form, name_constants
from unbraid.discovery.rounding import covariance_of, flatten_products, list_numbers, shorten
from unbraid.discovery.selection import power_laws, select_formulas
from unbraid.discovery.starts import MOST_TERMS
from unbraid.discovery.structure import Groups
from unbraid.discovery.surrogate import predictable_share
from unbraid.discovery.table import LawTable
from unbraid.functions.samples import Samples, has_gaps, normalised_weights
from unbraid.functions.text import symbols
from unbraid.model.expression import Evaluation, Factor, Sum, Term
from unbraid.model.notation import Notation
from unbraid.numerics.linalg import Array, column_std, rms
from unbraid.search.budget import Budget
from unbraid.search.context import Context
from unbraid.verdict.notes import Note
from unbraid.verdict.notes.formulas import GroupsFound, NoLawFound

# The rows for the search, for the surrogate, and for the choice among the finalists.
_SEARCH_ROWS, _SURROGATE_ROWS, _FINAL_ROWS = 250, 500, 2000
_LEAST_ROWS, _MOST_INPUTS, _FINALISTS = 10, 20, 10
# The share of the limit on work for one output, and the most parts that are added to a product.
_OUTPUT_SHARE, _MOST_PARTS = 0.3, 4
# An error is still falling if the last part left at most this share of it.
_FALLING = 0.8
# A noisy law explains all but this share of the values' spread, has this many rows for each of its
# terms and fitted numbers, and has exponents that are known to within this much.
_NOISIEST, _ROWS_PER_PART, _VAGUEST_EXPONENT = 0.3, 8, 0.05
# It has at most `MOST_TERMS` terms, and all but one of its exponents are among these.
_USUAL_EXPONENTS = (0, 0.5, 1, 1.5, 2, 3, 4, 5, 6)
# Values that span this factor may be an exponential of something simple.
_WIDE_RANGE = 10
# It is shorter by so many nats than any formula that differs beyond the samples. The second lead
# is for a law with an unusual exponent, which is one of very many that fit a smooth curve.
_LEADS = 4, 25
# Residuals are noise if a smooth function predicts no more than this share of their variance.
_PREDICTABLE = 0.06


class Laws(NamedTuple):
    """A formula for each output, or None unless all have one, with notes on what was found."""

    expressions: tuple[Sum, ...] | None
    is_exact: bool = False
    notes: tuple[Note, ...] = ()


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
    product = power_laws(table.rows(slice(_SEARCH_ROWS)), budget)[0]
    if product.is_exact and (law := _as_law([shorten(product).on(table)])):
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
    searches = [
        _search_view(view, outer, target, hints, budget)
        for outer, target in _outer_forms(table.y)
        for view, hints in views
    ]
    groups = next((groups for groups, is_clear in candidates if is_clear), None)
    return _first_law(searches, len(views)), groups


def _first_law(searches: list[Iterator[list[FormulaFit]]], plain: int) -> FormulaFit | None:
    """Run the searches a size at a time, and return the first law that one of them ends in.

    The first `plain` searches are on the values as they are.
    """
    latest, is_judged = dict[int, list[FormulaFit]](), False
    for k in _turns(latest, plain, len(searches)):
        if fits := next(searches[k], None):
            latest[k], is_judged = fits, False
        if not is_judged and (not fits or fits[0].is_exact):
            if law := _as_law([*chain(*latest.values())]):
                return law
            is_judged = True
    return None if is_judged else _as_law([*chain(*latest.values())])


def _turns(latest: dict[int, list[FormulaFit]], plain: int, count: int) -> Iterator[int]:
    """Yield the search that grows next, given the `latest` formulas of those that have begun.

    Each search gets one turn, the plain ones first. Further turns go only to the leader, until it
    leaves only noise that no longer falls, or that is too large for a law.
    """

    def leader() -> tuple[int, FormulaFit]:
        pairs = ((k, fit) for k, fits in latest.items() for fit in fits)
        return min(pairs, key=lambda pair: pair[1].length)

    yield from range(plain)
    waiting = iter(range(plain, count))
    for _ in range(1, _MOST_PARTS):
        k, before = leader()
        yield k
        if _is_too_noisy(leader()[1]):
            return
        yield from waiting
        if (best := leader()[1]).error > _FALLING * before.error and _leaves_noise(best):
            return


def _is_too_noisy(fit: FormulaFit) -> bool:
    """Return whether too much is left for a law, even once a smooth function has taken its part."""
    share = _unexplained_share(fit)
    return share > _NOISIEST and share**2 * (1 - _predictable_share(fit)) > _NOISIEST**2


def _unexplained_share(fit: FormulaFit) -> float:
    """Return the RMS of a formula's plain residuals, over the spread of the values."""
    return float(rms(fit.table.y - fit.evaluation.values) / fit.table.y.std())


def _outer_forms(y: Array) -> Iterator[tuple[Factor, Array]]:
    """Yield each last function that can give these values, with the values that it would take."""
    yield Factor("", ()), y
    if (y > 0).all() or (y < 0).all():
        yield Factor("", (), 0.5), y * y
        yield Factor("", (), -1.0), 1 / np.abs(y)
        if np.abs(y).max() > _WIDE_RANGE * np.abs(y).min():
            yield Factor("exp", ()), np.log(np.abs(y))
    if np.abs(y).max() <= math.pi / 2:
        yield Factor("arcsin", ()), np.sin(y)


def _search_view(
    view: LawTable, outer: Factor, target: Array, hints: Array, budget: Budget
) -> Iterator[list[FormulaFit]]:
    """Yield the best formulas so far for the target under the outer form, on all the rows."""
    inner = LawTable.of(view.U, target, view.given, view.mixing)
    sign = constant_term(
        1.0 if outer.form == "arcsin" else float(np.sign(view.y[0])), view.X.shape[1]
    )
    for fits in select_formulas(inner.rows(slice(_SEARCH_ROWS)), hints, budget):
        formulas = [shorten(fit).terms if fit.is_exact else fit.terms for fit in fits[:_FINALISTS]]
        if outer.form or outer.power != 1:
            formulas = [
                (sign._replace(factors=(outer._replace(argument=terms),)),) for terms in formulas
            ]
        yield [FormulaFit(terms, replace(view, mixing=inner.mixing), budget) for terms in formulas]


def _as_law(fits: list[FormulaFit]) -> FormulaFit | None:
    """Return the formula of least length in the user's inputs, or None if it is no law."""
    fits = sorted((fit for fit in fits if fit.error < math.inf), key=lambda fit: fit.length)
    if not fits:
        return None
    best = fits[0]
    if not best.is_exact and (_unexplained_share(best) > _NOISIEST or not _leaves_noise(best)):
        return None
    if not best.is_exact:
        weights = best.table.with_likeliest_weights(best.evaluation.values).weights
        refits = (
            fit.on(replace(fit.table, weights=weights)).descend(30) for fit in fits[:_FINALISTS]
        )
        first = best.on(replace(best.table, weights=weights))
        # Shortening a formula can save its own length, but not that of its residuals.
        close = (fit for fit in refits if fit.residual_length < first.length + max(_LEADS))
        short = (fit for fit in close if count_terms(fit.terms) <= MOST_TERMS + 2)
        best, *rivals = sorted((first, *map(shorten, short)), key=lambda fit: fit.length)
        if any(_is_rival(rival, best) for rival in rivals):
            return None
    # An outer root or reciprocal of a product reads better spread over its factors.
    flat = best.having(flatten_products(best.terms))
    flat = shorten(flat) if flat.terms != best.terms else flat
    best = flat if flat.error <= max(2 * best.error, EXACT_LAW_ERROR) else best
    if not _is_law(best):
        return None
    table = best.table
    inputs = replace(table, mixing=np.eye(len(table.mixing)))
    terms = in_usual_form(best.terms, np.all(table.X > 0, axis=0))
    terms = in_usual_form(table.in_user_inputs(terms), np.all(table.U > 0, axis=0))
    law = FormulaFit(terms, inputs, best.budget).descend(10)
    return name_constants(law) if law.error <= 2 * best.error or law.is_exact else None


def _is_law(fit: FormulaFit) -> bool:
    """Return whether the formula is exact, or is short, well determined and leaves only noise."""
    count = len(fit.residuals)
    if fit.is_exact:
        return count >= 2 * len(fit.numbers) + 4
    parts = count_terms(fit.terms) + len(fit.numbers)
    if _unexplained_share(fit) > _NOISIEST or _ROWS_PER_PART * parts > count:
        return False
    if count_terms(fit.terms) > MOST_TERMS or _count_odd_exponents(fit.terms) > 1:
        return False
    deviations = np.sqrt(covariance_of(fit).diagonal()) if len(fit.numbers) else ()
    places = zip(list_numbers(fit.terms), deviations, strict=True)
    if any(size > _VAGUEST_EXPONENT for number, size in places if not number.is_coefficient):
        return False
    return _leaves_noise(fit)


def _count_odd_exponents(terms: Sum) -> int:
    """Count the distinct unusual exponents with which a formula could bend to fit any curve.

    That of an input which only scales the whole formula bends nothing, and so does not count.
    """
    parts = [term for _, term in walk_terms(terms)]
    powers = np.array([term.powers for term in parts])
    outer = np.array([term.powers for term in terms])
    is_scale = (np.ptp(outer, axis=0) < _VAGUEST_EXPONENT) & (
        np.count_nonzero(powers, axis=0) == np.count_nonzero(outer, axis=0)
    )
    sizes = np.abs(powers[:, ~is_scale]).ravel()
    # Any power of a sum but its root and its reciprocal is such a choice of shape.
    raised = [abs(f.power) for t in parts for f in t.factors if abs(f.power) not in (0.5, 1)]
    odd = np.sort([*sizes[~np.isin(sizes, _USUAL_EXPONENTS)], *raised])
    return int(np.count_nonzero(np.diff(odd, prepend=-1) > 2 * _VAGUEST_EXPONENT))


def _is_rival(other: FormulaFit, best: FormulaFit) -> bool:
    """Return whether a formula is nearly as short as the best, but differs beyond the samples."""
    if other.length > best.length + _LEADS[_count_odd_exponents(best.terms) > 0]:
        return False
    U = best.table.U
    low, high = U.min(axis=0), U.max(axis=0)
    wide = U + (U - (low + high) / 2) / 2
    wide = np.where(low > 0, np.maximum(wide, low / 2), wide)
    one, two = (Evaluation(fit.terms, wide @ fit.table.mixing).values for fit in (best, other))
    changes = np.nan_to_num(np.abs(one - two)[np.isfinite(one)], nan=np.inf)
    noise = rms(best.table.y - best.evaluation.values)
    return bool(np.mean(changes > noise) > 0.1)


def _leaves_noise(fit: FormulaFit) -> bool:
    """Return whether no smooth function of the variables predicts the formula's residuals."""
    return _predictable_share(fit) <= _PREDICTABLE


def _predictable_share(fit: FormulaFit) -> float:
    """Return the share of the residuals' variance that a smooth function predicts."""
    if fit.error == math.inf:
        return 1.0
    X, residuals = fit.table.X[:_SEARCH_ROWS], fit.residuals[:_SEARCH_ROWS]
    fit.budget.spend(100 * len(X) ** 3)
    return predictable_share(X, residuals)


def _note_on_groups(groups: Groups, table: LawTable, names: list[str], output: str) -> Note:
    """Return the note that spells the groups in the user's names."""

    def spell(exponents: Array) -> str:
        powers = (table.mixing != 0) @ exponents
        return Notation(tuple(names), 6).of_sum((Term(1.0, tuple(powers.tolist())),))

    return GroupsFound(output, spell(groups.prefactor), tuple(map(spell, groups.exponents)))

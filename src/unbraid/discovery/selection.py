"""Forward selection of a formula: a beam of the best so far, each grown by a term or a factor."""

import math
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from unbraid.discovery.dictionary import Dictionary
from unbraid.discovery.editing import map_terms, walk_terms
from unbraid.discovery.formula_fit import FormulaFit, count_terms
from unbraid.discovery.moves import propose
from unbraid.discovery.rounding import shorten
from unbraid.discovery.starts import SHORT_SIZES, curves_of_group, sums_of_products
from unbraid.discovery.table import LawTable
from unbraid.model.expression import Sum, Term, fitted_numbers
from unbraid.numerics.linalg import Array, least_squares
from unbraid.search.budget import Budget

# The formulas that are grown at each size, and those that get a full descent and are shortened.
_BEAM, _FINALISTS = 2, 3
_TRIAL_STEPS, _FULL_STEPS = 16, 50
# Below this error, a formula may be the right one with powers that have not yet converged.
_NEARLY_EXACT = 0.05


def select_formulas(table: LawTable, hints: Array, budget: Budget) -> Iterator[list[FormulaFit]]:
    """Yield all the formulas so far, shortest first, each time that they have grown by a part.

    The search ends at an exact formula, or when a size gains nothing. `hints` (C, k) are the
    exponents of products that the gradients have suggested.
    """
    dictionary, beam = Dictionary(table), power_laws(table, budget)
    parents, found = list(beam), list(beam)
    starts, direct = _direct_starts(beam[0], dictionary, hints), list[FormulaFit]()
    while not (budget.exhausted or any(fit.is_exact for fit in found)):
        # What the factors' arguments have become is a better hint than any before.
        learnt = [
            term.powers for fit in beam for path, term in walk_terms(fit.terms) if len(path) > 1
        ]
        tried = np.reshape([*hints, *learnt], (-1, table.X.shape[1]))
        grown = (pair for parent in parents for pair in _grow(parent, dictionary, tried))
        finalists, shortest = _finalists(grown), min(fit.length for fit in found)
        found = sorted([*found, *(fit for _, fit in finalists)], key=lambda fit: fit.length)
        if not found[0].is_exact:
            # These are not grown, since flexible formulas would crowd the true one out of the beam.
            direct += [fit for _, fit in _finalists(starts)]
        if found[0].length >= shortest or any(fit.is_exact for fit in direct):
            break
        if not found[0].is_exact:
            yield sorted([*found, *direct], key=lambda fit: fit.length)
        held = _best_of_each_kind([pair for pair in finalists if pair[0] != "free"], _BEAM)
        larger = [*dict.fromkeys([*(fit for _, fit in held), found[0]])]
        parents, beam = [*beam[:1], *larger] if count_terms(beam[0].terms) == 1 else larger, larger
    yield sorted([*found, *direct], key=lambda fit: fit.length)


def _direct_starts(
    product: FormulaFit, dictionary: Dictionary, hints: Array
) -> Iterator[tuple[str, FormulaFit]]:
    """Yield sums of products and curves of the likeliest group, with whole and with free powers."""
    curves = (curves_of_group(dictionary, group) for group in dictionary.allowed(hints)[:1])
    for terms in chain(sums_of_products(product, dictionary), *curves):
        if terms and not product.budget.exhausted and _has_enough_rows(terms, product):
            whole = product.having(_with_held_factors(terms)).descend(_TRIAL_STEPS, 0.05)
            yield "direct", whole
            if len(terms) <= max(SHORT_SIZES):
                yield "direct", _with_free_exponents(whole).descend(_TRIAL_STEPS, 0.05)


def _has_enough_rows(terms: Sum, fit: FormulaFit) -> bool:
    """Return whether the fit's table has three rows for each fitted number of these terms."""
    return 3 * len([*fitted_numbers(terms)]) <= len(fit.residuals)


def _finalists(candidates: Iterable[tuple[str, FormulaFit]]) -> list[tuple[str, FormulaFit]]:
    """Return the best candidates with their kinds, each also with free powers; or an exact one."""
    grown, finalists = [], []
    for kind, fit in candidates:
        if fit.is_exact:
            return [(kind, shorten(fit))]
        grown.append((kind, fit))
    for kind, fit in _best_of_each_kind(grown, _FINALISTS):
        fit = fit.descend(_FULL_STEPS)
        free = _with_free_factor_powers(_with_free_exponents(fit)).descend(_FULL_STEPS)
        if exact := _exact_form(fit) or _exact_form(free):
            return [(kind, shorten(exact))]
        finalists += [(kind, fit), ("free", free)]
    return finalists


def power_laws(table: LawTable, budget: Budget) -> list[FormulaFit]:
    """Return the best product of powers, without and with any variables of either sign."""
    y, size = table.y, table.X.shape[1]
    weights, signed = np.abs(table.weights * y), np.setdiff1d(np.arange(size), table.positive)
    design = np.c_[table.logs, np.ones(len(y))] * weights[:, None]
    exponents = least_squares(design, weights * np.log(np.abs(y) + (y == 0)))[:-1]
    fits = []
    for whole in {tuple(np.maximum(np.round(exponents[signed]), 0)), (0,) * len(signed)}:
        exponents[signed] = whole
        term = Term(1.0, tuple(exponents.tolist()), (), True)
        scaled = _fit_coefficients(FormulaFit((term,), table, budget))
        free = _with_free_exponents(scaled)
        # Where the sign changes, no product fits, and a descent would only spoil the exponents.
        fits.append(free.descend(_FULL_STEPS) if scaled.error < 0.7 else free)
    return sorted(fits, key=lambda fit: fit.error)


def _grow(
    parent: FormulaFit, dictionary: Dictionary, hints: Array
) -> Iterator[tuple[str, FormulaFit]]:
    """Yield the kind of each proposed extension, and its fit after a short descent.

    The products within factors keep their screened exponents, which are often the true ones.
    """
    if parent.error == math.inf or parent.budget.exhausted:
        return
    for _, terms, kind in propose(parent, dictionary, hints):
        if not _has_enough_rows(terms, parent):
            continue
        start = parent.having(_with_held_factors(terms))
        if any(term.coefficient == 0 for term in terms):
            start = _fit_coefficients(start)
        fit = start.descend(_TRIAL_STEPS, 0.05)
        if kind == "sum" and not fit.is_exact and any(term.factors for term in parent.terms):
            fit = _with_free_factor_powers(fit).descend(_TRIAL_STEPS, 0.05)
        yield kind, fit


def _with_held_factors(terms: Sum) -> Sum:
    """Return the formula with no fitted power of a variable within any factor."""
    held = map_terms(terms, lambda term: term._replace(fitted_powers=()))
    return tuple(old._replace(factors=new.factors) for old, new in zip(terms, held, strict=True))


def _exact_form(fit: FormulaFit) -> FormulaFit | None:
    """Return the fit if it is exact, or becomes so with its powers rounded to halves; else None.

    A descent with free powers can be too slow to show that.
    """

    def rounded(term: Term) -> Term:
        powers = np.round(2 * np.array(term.powers)) / 2 + 0.0
        factors = (f._replace(power=round(2 * f.power) / 2, is_fitted=False) for f in term.factors)
        return term._replace(
            powers=tuple(powers.tolist()), factors=tuple(factors), fitted_powers=()
        )

    if not fit.is_exact and fit.error < _NEARLY_EXACT and np.abs(fit.numbers).max() < 1e100:
        fit = fit.having(map_terms(fit.terms, rounded)).descend(2 * _TRIAL_STEPS, 0.2)
    return fit if fit.is_exact else None


def _best_of_each_kind(
    fits: list[tuple[str, FormulaFit]], count: int
) -> list[tuple[str, FormulaFit]]:
    """Return the `count` shortest distinct fits, with at least one of each kind and two sums.

    A flexible factor often imitates the true term better than that does while another is missing.
    """
    kept = list[tuple[str, FormulaFit]]()
    for kind, fit in sorted(fits, key=lambda pair: pair[1].length):
        limit = 1e-2 * np.linalg.norm(fit.residuals)
        is_new = all(np.linalg.norm(fit.residuals - other.residuals) > limit for _, other in kept)
        if (
            fit.error < math.inf
            and is_new
            and (len(kept) < count or [k for k, _ in kept].count(kind) < 1 + (kind == "sum"))
        ):
            kept.append((kind, fit))
    return kept


def _fit_coefficients(fit: FormulaFit) -> FormulaFit:
    """Return the fit with the least-squares coefficients of its outermost terms."""
    units = fit.having(tuple(term._replace(coefficient=1.0) for term in fit.terms))
    columns = np.array(units.evaluation.term_values).T * fit.table.weights[:, None]
    if not np.isfinite(columns).all():
        return fit
    sizes = np.linalg.norm(columns, axis=0) + 1e-300
    solved = least_squares(columns / sizes, fit.table.weights * fit.table.y) / sizes
    pairs = zip(fit.terms, solved.tolist(), strict=True)
    return fit.having(tuple(term._replace(coefficient=c) for term, c in pairs))


def _with_free_exponents(fit: FormulaFit) -> FormulaFit:
    """Return the fit with its rounded powers free again, since a further part may change them."""

    def free(term: Term) -> Term:
        is_free = term.is_fitted and any(term.powers)
        return term._replace(fitted_powers=fit.table.positive) if is_free else term

    # An outermost term that is only a number may come to depend on the variables too.
    terms = (
        term._replace(fitted_powers=fit.table.positive) if len(fit.terms) == 1 else term
        for term in fit.terms
    )
    return fit.having(map_terms(tuple(terms), free))


def _with_free_factor_powers(fit: FormulaFit) -> FormulaFit:
    """Return the fit with a free power on each outermost factor that is a positive sum."""
    terms = []
    for term, parts in zip(fit.terms, fit.evaluation.factors, strict=True):
        factors = (
            factor._replace(is_fitted=True) if not factor.form and (base > 0).all() else factor
            for factor, (_, base, _) in zip(term.factors, parts, strict=True)
        )
        terms.append(term._replace(factors=tuple(factors)))
    return fit.having(tuple(terms))

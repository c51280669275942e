"""Puts the status and the diagnostics of a result in words, for the screen and for pages."""

from collections.abc import Iterable

import numpy as np

from unbraid.functions.categories import describe_categories
from unbraid.functions.text import format_count, symbols
from unbraid.model.base import StaticModel
from unbraid.problem.validation import LOOSEST_EXACT
from unbraid.verdict.facts import Facts
from unbraid.verdict.figures import error_text, percent_text
from unbraid.verdict.sampling_error import LEVEL
from unbraid.verdict.terms import ERROR_FLOOR, MOST_NAMED, Status, Uniqueness

_CHI_SQUARE_MEANINGS = {
    -1: "the misfit is less than the error bars imply, so they are probably too large",
    0: "the error bars account for the misfit",
    1: "the model misses something, or the error bars are too small",
}


def headline(status: Status, model: StaticModel, n_parameters: int | None = None) -> str:
    """Return the first line of a summary, with the status and the size of the model."""
    parameters = format_count(n_parameters or model.n_parameters, "parameter")
    return f"Status: {status}, with {model.size_in_words} and {parameters}"


def verdict_lines(facts: Facts, notes: Iterable[str]) -> list[str]:
    """Return the diagnostics, the levels of any categorical inputs, and then `notes`."""
    return [*diagnostics(facts), *describe_categories(facts.model.categories), *notes]


def diagnostics(facts: Facts) -> list[str]:
    """Return the sentences on proof, parameters saved, least rank, uniqueness and condition."""
    proof = "The equations were proved in exact arithmetic." if facts.proved else ""
    lines = [
        proof,
        _saving_sentence(facts),
        _lower_bound_sentence(facts),
        _uniqueness_sentence(facts),
        _condition_sentence(facts),
    ]
    return [*filter(None, lines)]


def are_factors_in_doubt(facts: Facts) -> bool:
    """Return whether the diagnostics warn that other factors would do as well."""
    return facts.uniqueness is Uniqueness.NOT_UNIQUE or bool(_condition_sentence(facts))


def error_sentences(facts: Facts) -> list[str]:
    """Return the sentences below a table of errors: their confidence, and any chi-square."""
    return [*_confidence_sentences(facts), *_chi_square_sentences(facts)]


def _chi_square_sentences(facts: Facts) -> list[str]:
    """Return a sentence on the reduced chi-square of each of the first few outputs."""
    if (found := facts.chi_square) is None:
        return []
    lines, names = [], symbols(facts.model.outputs)
    for name, reduced, freedom, side in zip(
        names[:MOST_NAMED], found.reduced, found.freedom, found.sides, strict=False
    ):
        which = f" of {name}" if len(names) > 1 else ""
        lines.append(
            f"The reduced chi-square{which} is {reduced:.3g}, with "
            f"{format_count(int(freedom), 'degree')} of freedom: {_CHI_SQUARE_MEANINGS[side]}."
        )
    return lines


def _confidence_sentences(facts: Facts) -> list[str]:
    """Return a sentence on the worst output's confidence interval, for inexact fits to samples."""
    if not facts.provenance.from_samples or facts.error.max() <= LOOSEST_EXACT:
        return []
    if facts.provenance.levels is not None:  # The error between input levels is not measured.
        return []
    check, worst = facts.sampling_check, int(facts.error.argmax())
    low, high = (percent_text(end[worst]) for end in facts.error_interval)
    how = f"in {check.folds} folds of a cross-validation" if check.folds > 1 else "held out"
    which = f" of {symbols(facts.model.outputs)[worst]}" if len(facts.error) > 1 else ""
    held = format_count(check.points, "point")
    if (samples := facts.provenance.samples) and (grouping := samples[0].grouping):
        held = f"{check.points} {grouping.groups}"
    return [
        f"That rests on {held} {how}. With {LEVEL:.0%} confidence the "
        f"true error{which} is from {low} to {high}."
    ]


def share_text(share: float) -> str:
    """Format a share in whole percents. Only a share as small as rounding error is "0%"."""
    return "<1%" if ERROR_FLOOR < share < 0.005 else f"{share:.0%}"


def _saving_sentence(facts: Facts) -> str:
    """Return a sentence that compares the model's parameters with the coupled polynomial's."""
    before, after = facts.n_coefficients, facts.model.n_parameters
    if before is None:
        return ""
    coupled = " as a coupled polynomial" if facts.provenance.from_samples else ""
    if coupled and facts.model.scales:
        coupled += " in the logarithms"
    sizes = f"Parameters: {before} before{coupled}, {after} after."
    if after < before:
        share = f"{100 * (before - after) // before}%"
        if facts.status is Status.EXACT or facts.provenance.within_noise:
            return f"{sizes} Decoupling saves {share}."
        return f"{sizes} Decoupling saves {share}, but only if you accept the error."
    smaller = [trial.error.max() for trial in facts.trials if trial.n_parameters < before]
    if not smaller:
        return f"{sizes} Decoupling saves nothing here."
    return (
        f"{sizes} Decoupling saves nothing here, unless you accept an error of "
        f"{error_text(min(smaller))} or more."
    )


def _lower_bound_sentence(facts: Facts) -> str:
    """Return a sentence on the lower bound on the rank. A model below it has a note instead."""
    rank, bound = facts.model.rank, facts.lower_bound
    size = f"at least {format_count(bound, 'branch')}"
    if rank < bound or bound == 0:
        return ""
    if facts.status is Status.EXACT and rank == bound:
        return f"No smaller model exists: the derivatives show that an exact one needs {size}."
    if facts.provenance.within_noise and rank == bound:
        return f"No smaller model exists to the precision given: that needs {size}."
    if facts.status is Status.EXACT:
        return f"An exact model needs {size}. None with fewer than {rank} was found; one may exist."
    return f"An exact model needs {size}." if bound > 1 else ""


def _uniqueness_sentence(facts: Facts) -> str:
    """Return the sentences on whether the factors are unique, and on what is free."""
    uniqueness, freedom, diagnosis = facts.uniqueness, facts.freedom, facts.diagnosis
    if not facts.model.univariate_branches:
        if uniqueness is Uniqueness.UNIQUE and facts.model.rank > 1:
            return "No other split exists, apart from the basis within each block."
        return ""
    if freedom is None or diagnosis is None:
        return "Uniqueness is unknown, so do not read meaning into single branches."
    if uniqueness is Uniqueness.NOT_UNIQUE:
        names = _branch_list(facts, freedom.branches)
        verb = "is" if freedom.directions == 1 else "are"
        text = (
            f"The factors are not unique: {format_count(freedom.directions, 'direction')} {verb} "
            f"free, in {names}. Other choices there give the same function."
        )
    elif diagnosis.directions_proved:
        what = "factors" if uniqueness is Uniqueness.UNIQUE else "directions V and W"
        tensor = diagnosis.unique_tensor
        text = f"The {what} are unique, up to order and scale: proved from the {tensor}."
    else:
        text = "The factors are locally unique: no nearby directions give the same function."
    if freedom.coefficients:
        powers = ", ".join(map(str, freedom.powers))
        text += (
            f" The branches' coefficients of degree {powers} are free in "
            f"{format_count(freedom.coefficients, 'way')}, so read nothing into those."
        )
    return text


def _condition_sentence(facts: Facts) -> str:
    """Name any ill-conditioned branches, unless the model is degenerate or the search stopped."""
    if facts.diagnosis is None or not facts.is_sound or not facts.diagnosis.ill_conditioned.any():
        return ""
    names = _branch_list(facts, np.flatnonzero(facts.diagnosis.ill_conditioned))
    return f"An error of this size leaves {names} in doubt, as the condition numbers show."


def _branch_list(facts: Facts, branches: Iterable[int]) -> str:
    """Return the names of these branches as a phrase, such as "g1, g2 and g4"."""
    every = facts.model.internal_names.functions
    names = [every[index] for index in branches]
    if len(names) == len(every) > 2:
        return "all the branches"
    if len(names) > MOST_NAMED:
        names[MOST_NAMED - 1 :] = [f"{len(names) - MOST_NAMED + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))

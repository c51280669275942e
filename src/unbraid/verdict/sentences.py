"""The verdict in plain words, for the screen and for notebooks."""

from collections.abc import Iterable

import numpy as np

from unbraid.functions.categories import described
from unbraid.functions.text import counted, symbols
from unbraid.model.base import Decoupled
from unbraid.model.model import Model
from unbraid.problem.validation import LOOSEST_EXACT
from unbraid.verdict.facts import Facts
from unbraid.verdict.figures import LEAST_SHOWN, error_text, percent_text
from unbraid.verdict.sampling_error import LEVEL
from unbraid.verdict.terms import MOST_NAMED, Status, Uniqueness


def headline(status: Status, model: Decoupled) -> str:
    parameters = counted(model.n_parameters, "parameter")
    return f"Status: {status}, with {model.size_in_words} and {parameters}"


def verdict(facts: Facts, notes: Iterable[str]) -> list[str]:
    """Return the diagnostics, the levels of any categorical inputs, and then `notes`."""
    return [*diagnostics(facts), *described(facts.model.categories), *notes]


def diagnostics(facts: Facts) -> list[str]:
    proof = "The equations were proved in exact arithmetic." if facts.proved else ""
    lines = [proof, _saving(facts), _least_rank(facts), _uniqueness(facts), _warning(facts)]
    return [*filter(None, lines)]


def in_doubt(facts: Facts) -> bool:
    """Whether the diagnostics warn that other factors would do as well."""
    return facts.uniqueness is Uniqueness.NOT_UNIQUE or bool(_warning(facts))


def on_the_error(facts: Facts) -> list[str]:
    """What the worst output's error rests on, if that is a limited number of samples."""
    if not facts.provenance.from_samples or facts.error.max() <= LOOSEST_EXACT:
        return []
    if facts.provenance.levels is not None:
        return []
    check, worst = facts.sampling_check, int(facts.error.argmax())
    low, high = (percent_text(end[worst]) for end in facts.error_interval)
    how = f"in {check.folds} folds of a cross-validation" if check.folds > 1 else "held out"
    which = f" of {symbols(facts.model.outputs)[worst]}" * (len(facts.error) > 1)
    held = counted(check.points, "point")
    if (samples := facts.provenance.samples) and (grouping := samples[0].grouping):
        held = f"{check.points} {grouping.groups}"
    return [
        f"That rests on {held} {how}. With {LEVEL:.0%} confidence the "
        f"true error{which} is from {low} to {high}."
    ]


def share_text(share: float) -> str:
    """In whole percents. Only what is nothing but for rounding is 0%."""
    return "<1%" if LEAST_SHOWN < share < 0.005 else f"{share:.0%}"


def branch_names(facts: Facts) -> tuple[str, ...]:
    return facts.model.internal_names[1]


def _saving(facts: Facts) -> str:
    before, after = facts.n_coefficients, facts.model.n_parameters
    if before is None:
        return ""
    coupled = " as a coupled polynomial" if facts.provenance.from_samples else ""
    coupled += " in the logarithms" * bool(coupled and facts.model.scales)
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


def _least_rank(facts: Facts) -> str:
    """A model below the bound has a note that says so."""
    rank, bound = facts.model.rank, facts.lower_bound
    least = f"at least {counted(bound, 'branch')}"
    if rank < bound or bound == 0:
        return ""
    if facts.status is Status.EXACT and rank == bound:
        return f"No smaller model exists: the derivatives show that an exact one needs {least}."
    if facts.provenance.within_noise and rank == bound:
        return f"No smaller model exists to the precision given: that needs {least}."
    if facts.status is Status.EXACT:
        return (
            f"An exact model needs {least}. None with fewer than {rank} was found; one may exist."
        )
    return f"An exact model needs {least}." if bound > 1 else ""


def _uniqueness(facts: Facts) -> str:
    found, freedom, diagnosis = facts.uniqueness, facts.freedom, facts.diagnosis
    if not isinstance(facts.model.unscaled, Model):
        return "No other split exists, apart from the basis within each block." * (
            found is Uniqueness.UNIQUE and facts.model.rank > 1
        )
    if facts.model.rank == 0:
        return ""
    if freedom is None or diagnosis is None:
        return "Uniqueness is unknown, so do not read meaning into single branches."
    if found is Uniqueness.NOT_UNIQUE:
        verb = "is" if freedom.directions == 1 else "are"
        text = (
            f"The factors are not unique: {counted(freedom.directions, 'direction')} {verb} free, "
            f"in {_named(facts, freedom.branches)}. Other choices there give the same function."
        )
    elif diagnosis.directions_proved:
        what = "factors" if found is Uniqueness.UNIQUE else "directions V and W"
        text = f"The {what} are unique, up to order and scale: proved from the {diagnosis.theorem}."
    else:
        text = "The factors are locally unique: no nearby directions give the same function."
    if freedom.coefficients:
        powers = ", ".join(map(str, freedom.powers))
        text += (
            f" The branches' coefficients of degree {powers} are free in "
            f"{counted(freedom.coefficients, 'way')}, so read nothing into those."
        )
    return text


def _warning(facts: Facts) -> str:
    if facts.diagnosis is None or not facts.is_sound or not facts.diagnosis.shaky.any():
        return ""
    shaky = _named(facts, np.flatnonzero(facts.diagnosis.shaky))
    return f"An error of this size leaves {shaky} in doubt, as the condition numbers show."


def _named(facts: Facts, branches: Iterable[int]) -> str:
    every = branch_names(facts)
    names = [every[index] for index in branches]
    if len(names) == len(every) > 2:
        return "all the branches"
    if len(names) > MOST_NAMED:
        names[MOST_NAMED - 1 :] = [f"{len(names) - MOST_NAMED + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))

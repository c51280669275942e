"""Addresses the parts of a formula, and returns copies of it with one part changed.

A path lists a term's index, a factor's index, a term's index within that factor, and so on. So one
of even length leads to a sum, and one of odd length to a term.
"""

from collections.abc import Callable, Iterator

from unbraid.model.expression import Factor, Sum, Term

Path = tuple[int, ...]


def walk_terms(terms: Sum, above: Path = ()) -> Iterator[tuple[Path, Term]]:
    """Yield every term at every depth with its path, each before those within it."""
    for i, term in enumerate(terms):
        yield (*above, i), term
        for j, factor in enumerate(term.factors):
            yield from walk_terms(factor.argument, (*above, i, j))


def sum_at(terms: Sum, path: Path) -> Sum:
    """Return the sum at a path of even length."""
    return sum_at(terms[path[0]].factors[path[1]].argument, path[2:]) if path else terms


def replace_term(terms: Sum, path: Path, *new: Term) -> Sum:
    """Return the formula with any number of terms in place of the one at the path."""
    i, term = path[0], terms[path[0]]
    if len(path) > 1:
        factor = term.factors[path[1]]
        inner = factor._replace(argument=replace_term(factor.argument, path[2:], *new))
        new = (replace_factor(term, path[1], inner),)
    return (*terms[:i], *new, *terms[i + 1 :])


def replace_factor(term: Term, j: int, *new: Factor) -> Term:
    """Return the term with any number of factors in place of its factor j."""
    return term._replace(factors=(*term.factors[:j], *new, *term.factors[j + 1 :]))


def map_terms(terms: Sum, change: Callable[[Term], Term]) -> Sum:
    """Return the formula with the change made to every term, the inner ones first."""
    return tuple(
        change(
            term._replace(
                factors=tuple(
                    f._replace(argument=map_terms(f.argument, change)) for f in term.factors
                )
            )
        )
        for term in terms
    )


def is_constant(term: Term) -> bool:
    """Return whether the term is just its coefficient."""
    return not (term.factors or term.fitted_powers or any(term.powers))


def constant_term(value: float, size: int, *, is_fitted: bool = False) -> Term:
    """Return a term of `size` variables that is just this number."""
    return Term(value, (0.0,) * size, (), is_fitted)

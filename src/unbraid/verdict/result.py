"""The result that `decouple` returns."""

from unbraid.verdict import notebook, screen
from unbraid.verdict.facts import Facts


class Result(Facts):
    """A model and its verdict.

    `error` (n,) is each output's RMS error over its standard deviation, on points that the fit did
    not use, and `bounds` is the box that holds them. No exact model has fewer branches than
    `lower_bound`. `n_coefficients` is the size of the coupled polynomial, and `trials` holds the
    best model at each rank that was tried. A fit to noisy data has an `uncertainty`, and
    `outliers` has the rows, from 0, that it left out as gross errors. `notes` says whatever else
    the user should know.

    From `fit`, `trials` is the trade between size and error instead: the models that no smaller one
    beats, by rising `n_parameters`.

    A constant output's error is relative to its level. For samples, `n_coefficients` is that of a
    dense polynomial of the model's degree, and None beside splines. A result of `decouple_blocks`
    has no lower bound, trials, `freedom` or standard errors.

    >>> result = unbraid.decouple(unbraid.Polynomial.parse("f = (a + 2*b)^3"))
    >>> print(result.status, result.model.rank, result.lower_bound, result.proved)
    exact 1 1 True
    """

    def _summary(self, digits: int | None, full: bool) -> str:
        return screen.paragraphs(
            [screen.summary(self, digits, full), screen.tradeoff_text(self, full)]
        )

    def _repr_html_(self) -> str:
        return notebook.result_html(self)

"""What `decouple` returns."""

from dataclasses import replace

from unbraid.functions.frozen import revised
from unbraid.verdict import notebook, screen
from unbraid.verdict.facts import Facts
from unbraid.verdict.terms import outline


class Result(Facts):
    """A model and its verdict.

    `error` (n,) is each output's RMS error over its standard deviation, on points that the fit did
    not use, and `bounds` is the box that holds them. No exact model has fewer branches than
    `lower_bound`. `n_coefficients` is the size of the coupled polynomial, and `trials` holds the
    best model at each rank that was tried. A fit to noisy data has an `uncertainty`. `notes` says
    whatever else the user should know.
    """

    def summary(self, *, digits: int | None = 6, full: bool = False) -> str:
        """The equations and the verdict, cut to fit a screen unless `full` or `digits=None`."""
        return screen.summary(self, digits, full or digits is None)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        return f"<Result: {outline(self.status, self.model.rank, self.error, self.model._noun)}>"

    def _repr_html_(self) -> str:
        return notebook.html(self)


def with_note(result: Result, note: str) -> Result:
    return revised(result, notes=(*result.notes, note))


def with_warning(result: Result, warning: str) -> Result:
    return revised(with_note(result, warning), _evidence=replace(result._evidence, warning=warning))

"""The result that holds an informed model, and how it is shown on a screen and in a notebook."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from unbraid.functions.categories import describe_categories
from unbraid.functions.frozen import FrozenMap
from unbraid.functions.scales import logarithms
from unbraid.functions.text import format_count, symbols
from unbraid.importance.effects import Effects
from unbraid.model.equations import join_sections
from unbraid.model.informed import InformedModel
from unbraid.model.layered import LayeredModel
from unbraid.numerics.linalg import Array
from unbraid.verdict import notebook, screen
from unbraid.verdict.chi_square import ChiSquare
from unbraid.verdict.informed_prediction import FunctionPredictor
from unbraid.verdict.layered_result import LAYERS_CAUTION, LayeredResult
from unbraid.verdict.measures import MEASURES

Measures = FrozenMap[Array]


class InformedResult(LayeredResult):
    """A `Result` with an `InformedModel`.

    For labels or counts, `measures` has those of the held-out predictions by name, such as
    "log_loss" and "auc", or "deviance". `interval` then bounds a probability, or a new count.
    """

    _fields: ClassVar[tuple[str, ...]] = (*LayeredResult._fields, "measures_by_model")
    model: InformedModel
    measures_by_model: FrozenMap[Measures] = FrozenMap({})  # this model's, and then its rivals'

    def _key(self) -> tuple[object, ...]:
        # The measures follow from the other fields, and arrays within a mapping have no hash.
        return super()._key()[:-1]

    @property
    def measures(self) -> Measures:
        """Return each held-out measure (n,) of a family by its name, or nothing without one."""
        return next(iter(self.measures_by_model.values()), FrozenMap({}))

    @property
    def chi_square(self) -> ChiSquare | None:
        predictor = self.provenance.predictor
        return predictor.inner.chi_square if isinstance(predictor, FunctionPredictor) else None

    @property
    def measures_heading(self) -> str:
        """Return the words above the table of measures, which say what was held out."""
        check, grouping = self.sampling_check, self.provenance.samples[0].grouping
        held = (
            f"{check.points} {grouping.groups}" if grouping else format_count(check.points, "row")
        )
        return f"On {held} held out, in {format_count(check.folds, 'fold')} of a cross-validation"

    def measure_rows(self) -> list[list[str]]:
        """Return the table of measures as text: its headings, and then a row for each measure."""
        rows, names = [["", *self.measures_by_model]], symbols(self.model.outputs)
        for j in range(len(next(iter(self.measures.values())))):
            for key, values in self.measures.items():
                words, is_share = MEASURES[key]
                numbers = (each[key][j] for each in self.measures_by_model.values())
                cells = (
                    f"{x:.1%}" if is_share else f"{x:#.3g}" for x in np.round([*numbers], 9) + 0
                )
                rows.append([f"{words} of {names[j]}" if len(values) > 1 else words, *cells])
        return rows

    def _error_texts(self, full: bool) -> list[str]:
        if not self.measures:
            return super()._error_texts(full)
        return [f"{self.measures_heading}:\n{screen.aligned_table(self.measure_rows())}"]

    def _error_html(self) -> str:
        if not self.measures:
            return super()._error_html()
        return f"<p>{self.measures_heading}:</p>{notebook.side_by_side([self.measures_html()])}"

    def measures_html(self) -> str:
        """Return the table of measures as HTML."""
        headings, *rows = self.measure_rows()
        return notebook.html_table(headings, *zip(*rows, strict=True))

    def error_sentences(self) -> list[str]:
        return [] if self.measures else super().error_sentences()

    def _layer_texts(self, digits: int | None, is_cut: bool) -> Iterator[str]:
        model, (before, after) = self.model, self.model.fixed_sections(digits)
        yield join_sections(before, headings=True)
        if isinstance(function := model.function, LayeredModel):
            yield join_sections(function.equation_sections(digits), headings=True)
        else:
            U = model.function_points(np.vstack([p.points for p in self.provenance.samples]))
            effects = Effects(function, logarithms(U, function.inputs, function.scales, "points"))
            yield screen.equations_text(effects, None, digits, is_cut)
        yield join_sections(after, headings=True)

    def constraints(self) -> list[str]:
        return self.model.knowledge.sentences()

    def remarks(self) -> list[str]:
        is_deep = isinstance(self.model.function, LayeredModel) and not self.is_formula
        return [*([LAYERS_CAUTION] if is_deep else []), *describe_categories(self.model.categories)]

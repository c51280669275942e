"""The result that holds a layered model, and how it is shown on a screen and in a notebook."""

from collections.abc import Iterable, Iterator
from html import escape

import numpy as np

from unbraid.functions.categories import describe_categories
from unbraid.functions.scales import logarithms
from unbraid.importance.effects import Effects
from unbraid.model.equations import join_sections
from unbraid.model.layered import LayeredModel, OneLayer
from unbraid.numerics.linalg import Array
from unbraid.problem.validation import LOOSEST_EXACT
from unbraid.verdict import answer, notebook, screen, sentences
from unbraid.verdict.formula_uncertainty import FormulaUncertainty
from unbraid.verdict.notes.laws import format_with_error
from unbraid.verdict.outcome import split_notes
from unbraid.verdict.result import Result
from unbraid.verdict.terms import Uniqueness

CONSTANTS_HEADING = "Fitted constants, with standard errors that take the formula's form as right:"
LAYERS_CAUTION = "Other layers may fit as well, so do not read meaning into single branches."


class LayeredResult(Result):
    """A `Result` with a `LayeredModel`. It has no lower bound, and its uniqueness is unknown.

    The `uncertainty` of a formula holds its fitted constants, and is None if there are none.
    """

    model: LayeredModel  # type: ignore[assignment]
    uncertainty: FormulaUncertainty | None  # type: ignore[assignment]

    @property
    def uniqueness(self) -> Uniqueness:
        """Return that it is unknown whether other layers give the same function."""
        return Uniqueness.UNKNOWN

    @property
    def is_formula(self) -> bool:
        return self.model.expressions is not None

    def _summary(self, digits: int | None, full: bool) -> str:
        reason, other_notes = split_notes(self)
        lead = [sentences.headline(self.status, self.model), *reason, *self.constraints()]
        if self.error.max() <= LOOSEST_EXACT:
            lead.append(screen.relative_errors(self, full))
        verdict = [screen.wrap_lines(lead), *self._error_texts(full)]
        influence = screen.inputs_that_matter(answer.static_influence(self.model, self), full)
        remarks = [*screen.range_lines(self, full), *self.remarks(), *other_notes]
        if self.is_formula:
            formula = join_sections(self.model.equation_sections(digits), headings=True)
            constants = join_sections({CONSTANTS_HEADING: self.constant_lines()}, headings=True)
            parts = [formula, *verdict, constants, influence]
        else:
            is_cut = not full and screen.is_too_long(self.model, None)
            parts = [*verdict, influence, *self._layer_texts(digits, is_cut)]
            remarks += [screen.CUT_NOTICE] if is_cut else []
        trials = screen.tradeoff_text(self, full)
        return screen.paragraphs([*parts, screen.wrap_lines(remarks), trials])

    def _error_texts(self, full: bool) -> list[str]:
        """Return the table of errors with the sentences below it, or nothing for an exact model."""
        if self.error.max() <= LOOSEST_EXACT:
            return []
        table = screen.error_table(answer.static_errors(self), full)
        return [f"{table}\n{screen.wrap_lines(self.error_sentences())}".rstrip()]

    def _error_html(self) -> str:
        errors = answer.static_errors(self)
        table = notebook.side_by_side([notebook.error_table(errors)])
        return f"<p>{errors.heading} (in percent of the standard deviation):</p>{table}"

    def error_sentences(self) -> list[str]:
        """Return the sentences that qualify the table of errors."""
        return sentences.error_sentences(self)

    def constraints(self) -> list[str]:
        """Return a sentence on each constraint under which the model was fitted."""
        return []

    def _layer_texts(self, digits: int | None, is_cut: bool) -> Iterator[str]:
        points = np.vstack([part.points for part in self.provenance.samples])
        for k, (layer, Z) in enumerate(
            layers_with_points(self.model.linked_layers, points), start=1
        ):
            text = screen.equations_text(Effects(layer, Z), None, digits, is_cut)
            yield f"Layer {k} of {len(self.model.layers)}. {text}"

    def remarks(self) -> list[str]:
        """Return the sentences that a reader of the equations needs."""
        caution = [] if self.is_formula else [LAYERS_CAUTION]
        return [*caution, *describe_categories(self.model.categories)]

    def constant_lines(self) -> list[str]:
        """Return an inexact formula with names for its fitted constants, and a line for each."""
        if self.uncertainty is None or self.error.max() <= LOOSEST_EXACT:
            return []
        constants = self.uncertainty.constants.items()
        lines = (f"{name} = {format_with_error(*constant)}" for name, constant in constants)
        return [*self.uncertainty.formula.splitlines(), *lines]

    def _repr_html_(self) -> str:
        model = self.model
        headline = escape(sentences.headline(self.status, model))
        verdict = f"<p><strong>{headline}</strong></p>{self._error_html()}"
        equations = notebook.preformatted(join_sections(model.equation_sections(6), headings=True))
        parts = [equations, verdict] if self.is_formula else [verdict, equations]
        if lines := self.constant_lines():
            parts += [
                f"<p>{escape(CONSTANTS_HEADING)}</p>",
                notebook.preformatted("\n".join(lines)),
            ]
        if (influence := answer.static_influence(model, self)) is not None:
            table = notebook.side_by_side([notebook.influence_table(influence)])
            parts.append(f"<p>{influence.heading}:</p>{table}")
        said = [*self.constraints(), *self.error_sentences(), *self.remarks(), *self.notes]
        parts += ["<ul>", *(f"<li>{escape(line)}</li>" for line in said), "</ul>"]
        parts.append(notebook.side_by_side(notebook.diagnostic_tables(self)))
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def __repr__(self) -> str:
        size = self.model.size_in_words
        return f"<Result: {self.status}, {size}, error {self.error.max():.1e}>"


def layers_with_points(layers: Iterable[OneLayer], U: Array) -> Iterator[tuple[OneLayer, Array]]:
    """Yield each layer with the points U (N, m) as they reach it, on that layer's own scales."""
    for layer in layers:
        yield layer, logarithms(U, layer.inputs, layer.scales, "points")
        U = layer.values_at(U)

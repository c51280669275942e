"""A compact record of a fit, without its tables, which are as large as the data."""

from typing import Any, NamedTuple

from unbraid.model.basis import Basis, Layout
from unbraid.numerics.linalg import Array
from unbraid.varpro.bayes.posterior import Posterior, Prior
from unbraid.varpro.fit import Fit
from unbraid.varpro.metric import EntryMetric, Metric
from unbraid.varpro.objective import Objective


class Sketch(NamedTuple):
    """All that is needed to rebuild a fit. `weights` are the arguments of an `EntryMetric`."""

    V: Array
    W: Array
    layout: Layout
    basis: Basis
    weights: tuple[Any, ...] | None
    prior: Prior | None
    C: Array | None  # if the coefficients were given, and not solved for

    @classmethod
    def of(cls, fit: Fit) -> "Sketch":
        metric = fit.objective.metric
        weights = metric.arguments if isinstance(metric, EntryMetric) else None
        C = fit.C if fit.solver is None else None
        prior = fit.prior if isinstance(fit, Posterior) else None
        return cls(fit.V.copy(), fit.W.copy(), fit.layout, fit.objective.basis, weights, prior, C)

    def fit(self, template: Objective) -> Fit:
        """Rebuild the fit on the data of the objective `template`, and charge its budget."""
        metric: Metric = template.metric
        if self.weights is not None:
            metric = EntryMetric(template.data, self.basis.lowest > 1, *self.weights)
        objective = Objective(template.data, self.basis, template.budget, metric, template.goal)
        if self.prior is not None:
            return Posterior(objective, self.V, self.W, self.layout, self.prior, self.C)
        return Fit(objective, self.V, self.W, self.layout, C=self.C)

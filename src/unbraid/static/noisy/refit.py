"""The last step for an inexact model: once it has been checked, fit it to all the points."""

from collections.abc import Iterable

from unbraid.problem.scaling import apply_scaling
from unbraid.search.context import Context
from unbraid.search.stepwise import local_search
from unbraid.static.criterion import Accuracy
from unbraid.static.noisy.criterion import evidence_criterion, noise_model_for
from unbraid.static.noisy.family import NoisyFamily
from unbraid.static.noisy.pace import BRISK
from unbraid.varpro.bayes.posterior import Posterior
from unbraid.varpro.descent import regularised_descent
from unbraid.varpro.fit import Fit
from unbraid.varpro.objective import Objective
from unbraid.varpro.stream import Stream, fit_whole_table


def refit_to_all_points(
    answer: Fit, accuracy: Accuracy, context: Context, rivals: Iterable[Posterior] = ()
) -> tuple[Fit, Stream | None]:
    """Return the answer refitted to all the points, with its `Stream` if the table is large.

    `rivals` were found on other parts of the points. One replaces the answer if it proves better.
    A fit with priors may also gain or lose branches, and loses its doubtful entries of V.
    """
    setup = accuracy.setup.standardised if isinstance(answer, Posterior) else accuracy.setup
    problem, budget = setup.problem, context.budget
    data = setup.data if problem.whole_box else apply_scaling(problem.all_samples, setup.scaling)
    data = data.values_only if answer.objective.data.J is None else data
    if isinstance(answer, Posterior):
        family = NoisyFamily(criterion := evidence_criterion(accuracy), context)
        fit: Fit = family.settled(answer.on(data, budget))
        for rival in rivals:
            fit = criterion.better_of(fit, family.settled(rival.on(data, budget), fit))
        larger = family.regrow(fit) if family.pace is BRISK else fit
        if setup.request.is_open_ended and larger is fit:
            *_, larger = fit, *local_search(fit, family.prune, criterion)
        fit = family.settled(larger, final=True) if family.pace is BRISK else larger
        assert isinstance(fit, Posterior)
        fit = family.drop_doubtful_entries(fit)
    else:
        fit = Fit(
            Objective(data, answer.objective.basis, budget), answer.V, answer.W, answer.layout
        )
        fit = Fit(noise_model_for(setup).reweight(fit), fit.V, fit.W, fit.layout)
        fit = regularised_descent(fit) if fit.rank else fit
    stream = None if problem.bulk is None else fit_whole_table(fit, problem, setup.scaling)
    return stream.fit if stream else fit, stream

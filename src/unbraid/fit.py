"""The front door, `fit`, which takes a table or a function and returns its simplest model."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

from numpy.typing import ArrayLike

from unbraid.decouple import solve_plainly, solve_source
from unbraid.functions import checks
from unbraid.functions.polynomial import Polynomial
from unbraid.functions.samples import Samples
from unbraid.informed.family_fit import FamilyOptions
from unbraid.informed.recipe import fit_informed, knowledge_of
from unbraid.problem.definition import Problem
from unbraid.progress import Bar, Listener
from unbraid.search.context import Context
from unbraid.selection.recipe import REQUEST, Selection
from unbraid.verdict.result import Result


def fit(
    source: Polynomial | Samples | Callable[..., Any] | object,
    *,
    max_parameters: int | None = None,
    layers: int | None = None,
    monotone: Mapping[str, str] | None = None,
    periodic: Mapping[str, float] | None = None,
    family: Literal["gaussian", "binomial", "poisson"] | None = None,
    max_time: float | None = None,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    points: ArrayLike | None = None,
    seed: int = 0,
    progress: Listener | Bar | bool | None = None,
    n_jobs: int | None = 1,
) -> Result:
    """Return the simplest model that the data support: a formula, or a few smooth branches.

    The scales, the layers and the named forms are all chosen by one rule: the fewest parameters
    whose error at unseen points is within one standard error of the best. `result.trials` holds the
    trade between size and error. A polynomial is decoupled in its own variables, in one layer.

    Args:
        source: Whatever `decouple` takes: `Samples`, a `Polynomial`, a formula or any function.
        max_parameters: Return the most accurate of the trials that has no more parameters.
        layers: The most layers that the model may have. With 1 it is a `Model` or a `ScaledModel`,
            and otherwise it may be a `LayeredModel`.
        monotone: Inputs in which every output must only rise or only fall, as for `decouple`. The
            model then has one layer, since only that can be proved monotone.
        periodic: Inputs with an exact period, as for `decouple`.
        family: "binomial" for labels or "poisson" for counts, as for `decouple`.
        max_time: Seconds after which the best model so far comes back, as it does on Ctrl-C.
        bounds: `(low, high)`, the box on which a polynomial or a function is fitted and checked.
        points: (N, m), where a polynomial or a function is fitted and checked instead.
        seed: Seeds the starts. The same seed gives the same result.
        progress: True for a bar on standard error, a bar like tqdm's, or a function that is called
            with a `Progress` as the solver works.
        n_jobs: Workers, as for `decouple`. The result is the same for any number.

    Warns:
        JacobianWarning: The Jacobians of the samples disagree with their values.

    Raises:
        InputError: An argument cannot be used, or no model is as small as `max_parameters`.

    >>> U = np.random.default_rng(0).uniform(1, 5, (200, 2))
    >>> table = unbraid.Samples(U, U[:, 0] * U[:, 1] ** 2 / 2, inputs=["m", "v"], outputs=["E"])
    >>> result = unbraid.fit(table)
    >>> print(result.status, result.model([2, 10]).round(6))
    exact [100.]
    """
    if max_parameters is not None:
        max_parameters = checks.whole_number(max_parameters, "max_parameters", 1)
    if layers is not None:
        layers = checks.whole_number(layers, "layers", 1)
    known = knowledge_of(monotone, periodic, family, REQUEST)

    def select(function: Polynomial | Samples, problem: Problem, context: Context) -> Result:
        selection = Selection(max_parameters, 1 if known.monotone else layers, context)
        if not known.is_empty:
            options = FamilyOptions(REQUEST, "auto", max_parameters)
            return fit_informed(function, problem, known, options, selection.for_samples, context)
        if isinstance(function, Samples):
            return selection.for_samples(function, problem)
        on_own_box = bounds is None and points is None
        return selection.for_one_layer(solve_plainly(problem, REQUEST, context, on_own_box), [])

    return solve_source(source, REQUEST, select, max_time, bounds, points, seed, progress, n_jobs)

"""The sentences of `Result.notes`: what happened, and what to do about it."""

from unbraid.model.model import Model
from unbraid.problem.definition import Problem, Request
from unbraid.search.budget import Stop
from unbraid.static.criterion import Entry
from unbraid.static.noisy.covariance import KnownNoise
from unbraid.static.noisy.family import SMALL
from unbraid.static.setup import Workspace
from unbraid.varpro.degeneracy import CANCELLATION
from unbraid.varpro.fit import Fit


def stopped(stop: Stop) -> str:
    cause = "Ctrl-C" if stop == "interrupt" else "max_time"
    return f"{cause} ended the work early. This is the best model found until then."


def missed(tol: float, error: float) -> str:
    return f"No model found meets tol = {tol:g}. The best has an error of {error:.1e}."


def degenerate(answer: Entry) -> str:
    sign = "fit better the more they grow and cancel"
    if (answer.cancellation or 0) > CANCELLATION[0]:
        sign = f"are {answer.cancellation:.0f} times larger than their sum"
    return (
        f"Some branches {sign}, so they mean nothing singly. "
        "A higher rank usually gives a sound model, and so may a looser tol."
    )


def spare_rank(model: Model, request: Request) -> list[str]:
    if request.rank is None or model.rank == request.rank:
        return []
    return [f"Rank {request.rank} was more than needed: {model.rank} is enough."]


def why_inexact(answer: Entry, bound: int, space: Workspace) -> list[str]:
    notes, request, needed = [], space.request, space.tensors.exact_degree
    if space.within_noise(answer):
        notes.append(
            "The coefficients seem to be rounded, and the error is no more than that explains. "
            "If they are exact, give a small tol."
        )
    if needed is not None and request.basis != "spline" and answer.degree < needed and answer.rank:
        notes.append(f"An exact model needs branches of degree {needed}.")
    if answer.rank < bound:
        notes.append(f"An exact model needs at least {bound} branches.")
    if answer.rank == request.max_rank and not space.enough(answer):
        notes.append(f"The search ended at max_rank = {request.max_rank}.")
    if space.kept_small:
        notes.append(
            f"Larger models fit better, but none halved the error, so this one has under {SMALL} "
            "parameters. Give rank, or a tol, for a larger one."
        )
    if space.budget.exhausted:
        notes.append("The search reached its limit on work; a better model may exist.")
    return notes


def unexplained(fit: Fit, space: Workspace) -> list[str]:
    noise = space.criterion
    if not isinstance(noise, KnownNoise) or noise.explains(fit):
        return []
    return [
        f"The covariance does not explain the misfit: chi-square is {noise.chi_square(fit):.3g}, "
        f"where about {noise.spare(fit)} is expected. The model has too few branches or the "
        "covariance is too small, and so are the standard errors."
    ]


def tails(error: float) -> str:
    return (
        f"Rare new points past the ends of the branches may raise the error to about {error:.0e}. "
        "Check them with model.outside, or sample nearer the corners."
    )


def coarse(problem: Problem) -> str:
    return (
        "The data vary little beside their level, so rounding alone leaves an error near "
        f"{problem.rounding:.0e}. Centre the inputs and the outputs to do better."
    )


def on_inputs(problem: Problem) -> list[str]:
    """Inputs that never vary, and those that may be a product typed without its sign."""
    inputs, spreads = problem.fitted.inputs, problem.input_spread
    notes = []
    if fixed := [name for name, spread in zip(inputs, spreads, strict=True) if spread == 0]:
        notes.append(f"The model holds only at the one sampled value of {', '.join(fixed)}.")
    names = set() if problem.polynomial is None else set(inputs)
    if "pi" in names:
        notes.append("pi is a variable here. For the constant, list the inputs: f(x, y) = ...")
    return notes + [
        f"{name} is one variable. For a product, write {name[:cut]}*{name[cut:]}."
        for name in inputs
        for cut in range(1, len(name))
        if name[:cut] in names and name[cut:] in names
    ]

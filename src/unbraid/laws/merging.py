"""Finds and merges branches that have the same direction in the inputs and in the outputs."""

import numpy as np

from unbraid.laws.draft import Draft
from unbraid.laws.fit import DraftFit
from unbraid.model.parallel import direction_likeness, merge_branches
from unbraid.numerics.linalg import Array, rms, safe_divisor

# Two branches may share a direction if their arguments, and their outputs, correlate this well.
_LEAST_LIKENESS = 0.99


def parallel_pairs(fit: DraftFit) -> list[tuple[int, int]]:
    """Return the pairs of branches in which one is the other's closest match, and close enough."""
    if fit.model.rank < 2:
        return []
    likeness = direction_likeness(*_arguments_and_mixing(fit))
    np.fill_diagonal(likeness, 0)
    closest = enumerate(likeness.argmax(axis=1).tolist())
    return sorted({(min(pair), max(pair)) for pair in closest if likeness[pair] > _LEAST_LIKENESS})


def merge_pair(fit: DraftFit, guest: int, host: int) -> Draft | None:
    """Return the draft in which branch `host` stands for `guest` too, or None if it cannot."""
    X, W = _arguments_and_mixing(fit)
    merged = merge_branches(fit.model.branches, X, W, host, guest, X[:, host].mean())
    return None if merged is None else fit.draft.with_branch(host, *merged).without_branch(guest)


def _arguments_and_mixing(fit: DraftFit) -> tuple[Array, Array]:
    """Return the branches' arguments (N, r), and W with each output in units of its terms."""
    model = fit.model
    arguments = [fit.curve(i)[0] for i in range(model.rank)]
    sizes = [np.ptp(g.evaluate(x)) for g, x in zip(model.branches, arguments, strict=True)]
    return np.transpose(arguments), model.W / safe_divisor(rms((model.W * sizes).T))[:, None]

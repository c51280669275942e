"""All the branches of a layer as one PyTorch module, which evaluates them without a loop."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from unbraid.model.curve import ElementaryTerm
from unbraid.model.parts import Branch
from unbraid.numerics.linalg import Array


class CurveBank(torch.nn.Module):
    """The fixed part of some branches: their centres, their knots and their forms.

    Every piece of every branch is a row of one table of powers, and is a fixed linear map of a few
    neighbouring coefficients. Branches with a named form add that, one form at a time.
    """

    def __init__(self, branches: Sequence[Branch]) -> None:
        super().__init__()
        self.sizes, curves = (
            [len(g.coefficients) for g in branches],
            [g.to_curve() for g in branches],
        )
        starts, pieces = np.cumsum([0, *self.sizes[:-1]]), np.array([len(c.powers) for c in curves])
        windows, maps = _piece_maps(branches, starts)
        named = dict[ElementaryTerm, list[int]]()
        for i, (*_, term) in enumerate(curves):
            if term is not None:
                named.setdefault(term._replace(a=0, b=0, c=0), []).append(i)
        self.terms = tuple(named)
        buffers = {
            "origins": [curve.origin - curve.shift * curve.width for curve in curves],
            "widths": [float(curve.width) for curve in curves],
            "lasts": pieces - 1.0,
            "firsts": np.cumsum(pieces) - pieces,
            "windows": windows,
            "maps": maps,
        }
        for k, columns in enumerate(named.values()):
            # A named branch's first three coefficients are the a, b and c of its term.
            buffers |= {
                f"columns{k}": columns,
                f"numbers{k}": np.add.outer(range(3), starts[columns]),
            }
        for name, array in buffers.items():
            self.register_buffer(name, torch.tensor(np.array(array)), persistent=False)

    def forward(self, x: torch.Tensor, coefficients: torch.Tensor) -> torch.Tensor:
        """Return the branches' values at x (..., r), given all their coefficients end to end."""
        fixed: dict[str, Any] = self._buffers
        position = (x - fixed["origins"]) / fixed["widths"]
        piece = torch.fmin(position, fixed["lasts"]).relu_().long()
        rows, windows, maps = piece + fixed["firsts"], fixed["windows"], fixed["maps"]
        # The powers are computed for the pieces in use or for all, whichever are fewer.
        if rows.numel() < maps.shape[0]:
            in_use = rows.reshape(-1)
            nearby = coefficients[windows.index_select(0, in_use)]
            powers = torch.bmm(nearby, maps.index_select(0, in_use)).view(
                *rows.shape, maps.shape[2]
            )
        else:
            powers = torch.nn.functional.embedding(rows, (coefficients[windows] @ maps)[:, 0])
        *lower, total = powers.unbind(-1)
        t = position - piece
        for power in reversed(lower):
            total = torch.addcmul(power, total, t)
        for k, form in enumerate(self.terms):
            columns, (a, b, c) = fixed[f"columns{k}"], coefficients[fixed[f"numbers{k}"]]
            term = ElementaryTerm(form.form, a, b, c, form.exponent, form.needs_positive_argument)
            total = total.index_add(-1, columns, term.value(torch, term.argument(x[..., columns])))
        return total


def _piece_maps(branches: Sequence[Branch], starts: np.ndarray) -> tuple[np.ndarray, Array]:
    """Return the places (1, w) of each piece's coefficients, and their map (w, d) to powers."""
    known, pieces = dict[tuple[str, int], Array](), list[tuple[np.ndarray, Array]]()
    for g, start in zip(branches, starts, strict=True):
        if (key := (g.kind, len(g.coefficients))) not in known:
            units = (g.with_coefficients(e, 0).to_curve().powers for e in np.eye(key[1]))
            known[key] = np.stack([*units], axis=1)
        pieces += [(start + np.flatnonzero(A.any(axis=1)), A[A.any(axis=1)]) for A in known[key]]
    width, powers = (max(A.shape[axis] for _, A in pieces) for axis in (0, 1))
    windows, maps = (
        np.zeros((len(pieces), 1, width), np.int64),
        np.zeros((len(pieces), width, max(powers, 2))),
    )
    for k, (places, A) in enumerate(pieces):
        windows[k, 0, : len(places)], maps[k, : len(A), : A.shape[1]] = places, A
    return windows, maps

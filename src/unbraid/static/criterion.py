"""The best fit at each rank so far, so that a search that ends for any reason has an answer."""

from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from unbraid.model.basis import Basis, Layout
from unbraid.static.restore import Branches
from unbraid.varpro import moves
from unbraid.varpro.fit import Fit
from unbraid.varpro.objective import Objective

# A degenerate fit is preferred to a sound one only if its error is this many times smaller.
_HANDICAP = 2.0


def _demerit(error: float, degenerate: bool) -> float:
    return error * (_HANDICAP if degenerate else 1.0)


@dataclass(frozen=True)
class Entry:
    """A fit without its tables, which are as large as the data."""

    branches: Branches
    layout: Layout
    basis: Basis
    with_jacobians: bool
    error: float
    cancellation: float | None  # if it is degenerate
    degenerate: bool
    parameters: int
    coefficients: int  # of a coupled polynomial of its degree

    def fit(self, objective: Objective) -> Fit:
        return Fit(objective, self.branches.V, self.branches.W, self.layout)

    @property
    def rank(self) -> int:
        return len(self.layout.orders)

    @property
    def degree(self) -> int:
        return self.basis.highest

    @property
    def size(self) -> float:
        return self.parameters / max(self.coefficients, 1)

    @property
    def demerit(self) -> float:
        return _demerit(self.error, self.degenerate)


class Ledger:
    def __init__(self, is_degenerate: Callable[[Fit], bool], most: int | None) -> None:
        """`most` is the highest rank allowed."""
        self._is_degenerate, self._most = is_degenerate, most
        self._entries: dict[tuple[int, int], Entry] = {}
        self._underway: dict[bool, Fit] = {}
        self._verdicts: WeakKeyDictionary[Fit, bool] = WeakKeyDictionary()
        self._summaries: WeakKeyDictionary[Fit, Entry] = WeakKeyDictionary()
        self._grown: dict[int, tuple[float, Entry]] = {}
        self._nominee: Fit | None = None
        self.answer: Entry | None = None

    def degenerate(self, fit: Fit) -> bool:
        if fit not in self._verdicts:
            self._verdicts[fit] = self._is_degenerate(fit)
        return self._verdicts[fit]

    def demerit(self, fit: Fit) -> float:
        return _demerit(fit.error, self.degenerate(fit))

    def demerit_in_values(self, fit: Fit) -> float:
        """For fits whose metrics differ."""
        return _demerit(float(np.linalg.norm(fit.residual.values)), self.degenerate(fit))

    def entry(self, fit: Fit, branches: Branches | None = None) -> Entry:
        """`branches` replaces the fit's own."""
        basis = fit.objective.basis
        if branches is None:
            if fit not in self._summaries:
                own = Branches(fit.V, fit.W, basis.curves(fit.X, fit.C, fit.layout), fit.affine)
                self._summaries[fit] = self.entry(fit, own)
            return self._summaries[fit]
        degenerate = self.degenerate(fit)
        quality = fit.unweighted_error, fit.cancellation if degenerate else None, degenerate
        sizes = fit.parameters, fit.objective.coefficients
        return Entry(
            branches, fit.layout, basis, fit.objective.data.J is not None, *quality, *sizes
        )

    def record(self, entry: Entry) -> None:
        known = self._entries.setdefault((entry.degree, entry.rank), entry)
        if entry.demerit < known.demerit:
            self._entries[entry.degree, entry.rank] = entry

    def at_degree(self, degree: int) -> dict[int, Entry]:
        """By rank, lowest first. Rank 0 is no attempt."""
        entries = sorted(self._entries.items())
        return {rank: entry for (d, rank), entry in entries if d == degree and rank > 0}

    def nominate(self, fit: Fit, best: Fit) -> None:
        """Record a fit of a search that goes by more than the error, and the best one so far."""
        self._nominee, demerit = best, self.demerit_in_values(fit)
        allowed = self._most is None or fit.rank <= self._most
        if allowed and demerit < self._grown.get(fit.rank, (np.inf,))[0]:
            self._grown[fit.rank] = demerit, self.entry(fit)

    def beside(self, answer: Entry) -> list[Entry]:
        """The best fits at the other ranks that were tried."""
        grown = {rank: entry for rank, (_, entry) in self._grown.items()}
        entries = grown or self.at_degree(answer.degree)
        return [entry for rank, entry in entries.items() if rank != answer.rank]

    def glimpse(self, fit: Fit) -> None:
        """Keep a point of a descent, in case there is no time to finish it."""
        allowed = self._most is None or fit.rank <= self._most
        if fit.error <= self._underway.get(allowed, fit).error:
            self._underway[allowed] = fit

    def unfinished(self) -> list[Entry]:
        """Everything that a stopped search has to choose from."""
        if self._nominee is not None:
            return [self.entry(self._nominee)]
        for allowed, fit in self._underway.items():
            kept = fit.rank if allowed or self._most is None else self._most
            self.record(self.entry(moves.cut_to(fit, kept)))
        return list(self._entries.values())

"""The table of a function's values and Jacobians while it is being filled."""

from collections.abc import Callable

import numpy as np

from unbraid import limits
from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.blackbox import differences
from unbraid.functions.blackbox.calls import Caller, Failure
from unbraid.functions.frozen import replace_fields
from unbraid.functions.samples import Samples
from unbraid.numerics.linalg import EPSILON, Array
from unbraid.numerics.workers import Workers

Names = tuple[str, ...] | None

# This many points are finished, derivatives included, before the next are begun.
_BATCH = 128


class Survey:
    """A table of values and Jacobians that are NaN until known, so sampling can stop any time."""

    def __init__(
        self,
        U: Array,
        box: tuple[Array, Array],
        probes: int,
        names: tuple[Names, Names],
        skip: bool,  # whether to go on past failures
        workers: Workers,
        most_slopes: int | None = None,  # a limit on the Jacobians' entries, beside the memory
    ) -> None:
        self._most_slopes = most_slopes
        self.U, self.box, self._probes, self._names, self._skip = (U, box, probes, names, skip)
        self.workers = workers
        self._Y: Array | None = None
        self._J: Array | None = None
        self.rounding_error, self.has_derived_jacobians = 0.0, False
        self.first_failure: Failure | None = None
        self._resumed = np.zeros(len(U), dtype=bool)

    def resume(self, known: Samples, *, with_jacobians: bool) -> None:
        """Copy in the samples from an earlier call, so that they are not evaluated again."""
        rows = {point.tobytes(): row for row, point in enumerate(self.U)}
        places = [rows.get(point.tobytes(), -1) for point in known.points]
        if -1 in places:
            raise InputError(
                f"resume.points[{places.index(-1)}] is not among the points to sample; give the "
                "same bounds, count and seed, or points, as before"
            )
        self._value_table(len(known.outputs))[places] = known.values
        self._resumed[places] = True
        if known.jacobians is not None and with_jacobians:
            self._jacobian_table()[places], self.rounding_error = (
                known.jacobians,
                known.rounding_error,
            )

    def first_pending_point(self) -> Array:
        """Return the first point that has no value yet, or the very first if all have one."""
        return self.U[np.argmin(self._done_mask())]

    def new_values(self) -> tuple[Array, Array]:
        """Return the points and the values that were computed here, and not resumed."""
        rows = self._done_mask() & ~self._resumed
        return self.U[rows], np.empty((0, 0)) if self._Y is None else self._Y[rows]

    def run(
        self,
        values: Caller,
        jacobians: Callable[[], Caller] | None = None,
        differences: bool = False,
    ) -> None:
        """Fill the table in batches, with derivatives from `jacobians()` or from `differences`."""
        slopes, edges = None, range(_BATCH, len(self.U), _BATCH * self.workers.count)
        # The first batch shows how the function is to be called. Then each worker gets one.
        for batch in np.split(np.arange(len(self.U)), edges):
            self._evaluate(values, batch[~self._done_mask()[batch]])
            batch = batch[self._done_mask()[batch]]
            if len(batch) and (jacobians or differences):
                batch = batch[np.isnan(self._jacobian_table()[batch]).any(axis=(1, 2))]
                if jacobians:
                    self._differentiate(slopes := slopes or jacobians(), batch)
                else:
                    self._take_differences(values, batch)

    def samples(self) -> Samples | None:
        """Return the points that have values so far as `Samples`, or None if there are none."""
        if self._Y is None or not (done := self._done_mask()).any():
            return None
        inputs, outputs = self._names
        J = None if self._J is None or np.isnan(self._J).all() else self._J[done]
        result = Samples(self.U[done], self._Y[done], J, inputs=inputs, outputs=outputs)
        probes = int(done[len(done) - self._probes :].sum())
        box = np.array(self.box) if self._probes else None
        return replace_fields(
            result,
            n_probes=probes,
            input_bounds=box,
            rounding_error=self.rounding_error,
            has_derived_jacobians=self.has_derived_jacobians,
        )

    def _done_mask(self) -> np.ndarray:
        return np.zeros(len(self.U), dtype=bool) if self._Y is None else ~np.isnan(self._Y[:, 0])

    def _value_table(self, outputs: int) -> Array:
        """Return the table of values (N, n), allocating it on first use."""
        if self._Y is None:
            checks.variable_names(*self._names, self.U.shape[1], outputs)
            self._Y = np.full((len(self.U), outputs), np.nan)
        return self._Y

    def _jacobian_table(self) -> Array:
        """Return the table of Jacobians (N, n, m), allocating it on first use."""
        assert self._Y is not None
        if self._J is None:
            limits.require_jacobian_room(self._Y.size * self.U.shape[1], self._most_slopes)
            self._J = np.full((*self._Y.shape, self.U.shape[1]), np.nan)
        return self._J

    def _fail(self, failure: Failure) -> None:
        """Record a failure, and raise it unless failures are to be skipped."""
        self.first_failure = self.first_failure or failure
        if not self._skip:
            raise failure

    def _check_length(self, answer: Array, point: Array) -> bool:
        """Return whether `answer` has as many numbers as the first one had, and fail if not."""
        if len(answer) and len(answer) == self._value_table(len(answer)).shape[1]:
            return True
        expected = "some" if self._Y is None else self._Y.shape[1]
        self._fail(Failure(point, f"the function returned {len(answer)} numbers, not {expected}"))
        return False

    def _evaluate(self, values: Caller, batch: np.ndarray) -> None:
        def keep(index: int, answer: Array) -> None:
            if self._check_length(answer, self.U[batch[index]]):
                self._value_table(len(answer))[batch[index]] = answer

        values.fill(self.U[batch], batch // _BATCH, keep, self._fail, self.workers)

    def _differentiate(self, jacobians: Caller, batch: np.ndarray) -> None:
        J = self._jacobian_table()

        def keep(index: int, answer: Array) -> None:
            wanted = J.shape[1:]
            if [k for k in jacobians.shape or () if k > 1] != [k for k in wanted if k > 1]:
                raise InputError(
                    f"jacobian returned shape {jacobians.shape} for a point, but must return "
                    f"(outputs, inputs) = {wanted}"
                )
            J[batch[index]] = np.where(np.isfinite(answer), answer, np.nan).reshape(wanted)

        jacobians.fill(self.U[batch], batch // _BATCH, keep, self._fail, self.workers, partial=True)

    def _take_differences(self, values: Caller, batch: np.ndarray) -> None:
        assert self._Y is not None
        J, (low, high), U = self._jacobian_table(), self.box, self.U[batch]
        # An input with no room to move has no derivative.
        with np.errstate(all="ignore"):
            others = differences.neighbours(U, low, high, values.precision)
        wanted = np.isnan(J[batch]).any(axis=1) & (low < high)
        rows, inputs, sides = np.nonzero(np.repeat(wanted[:, :, None], 2, axis=2))
        moved = U[rows]
        moved[np.arange(len(rows)), inputs] = others[rows, inputs, sides]
        neighbour_values = np.full((*others.shape, J.shape[1]), np.nan)

        def keep(index: int, answer: Array) -> None:
            if self._check_length(answer, moved[index]):
                neighbour_values[rows[index], inputs[index], sides[index]] = answer

        if values.precision == EPSILON:
            self.rounding_error = differences.accuracy(EPSILON)
        try:
            values.fill(moved, batch[rows] // _BATCH, keep, self._fail, self.workers)
        finally:
            slopes = differences.slopes(U, self._Y[batch], others, neighbour_values)
            J[batch] = np.where(wanted[:, None], slopes, J[batch])

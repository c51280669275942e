"""Turns a block fit into a model in the user's units, each block with only the outputs it needs."""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from unbraid.blocks.criterion import NOISE, allowed_growth
from unbraid.blocks.fit import BlockFit
from unbraid.blocks.setting import BlockSetting
from unbraid.functions import monomials
from unbraid.functions.polynomial import Polynomial
from unbraid.model.block_layer import Block
from unbraid.model.blocks import BlockModel
from unbraid.numerics.linalg import (
    Array,
    column_norms,
    column_space,
    orthonormalise,
    rms,
    safe_divisor,
    thin_svd,
)
from unbraid.numerics.optimiser import cholesky_solver

# A part of this relative size is rounding error, and a number of this many digits is short.
_NEGLIGIBLE, _SHORT_DIGITS = 2e-13, 6
# A part of a block is noise if its share of the block is below this many times the relative noise.
_HIDDEN_NOISE = 5
# The joint refit of all blocks: its most unknowns, its relative ridge and its rounds of refinement.
_MOST_JOINT_UNKNOWNS, _RIDGE, _ROUNDS = 3000, 1e-12, 4
# An earlier row is the pivot unless a later one is this many times larger.
_PREFERENCE = 3.0
# An argument is centred only if it lies this many standard deviations from 0.
_OFF_CENTRE = 2.0


def _echelon_basis(A: Array, scales: Array) -> Array:
    """Return a basis of A's columns that has the identity in some rows.

    The pivot rows are chosen after multiplying by `scales`, which make the rows comparable.
    """
    rest, pivots = orthonormalise(A * scales[:, None]), []
    for _ in range(A.shape[1]):
        norms = np.linalg.norm(rest, axis=1)
        preference = _PREFERENCE if A.shape[1] > 1 else 1 + 1e-6
        pivots.append(row := int(np.argmax(norms >= norms.max() / preference)))
        rest = rest - np.outer(rest @ rest[row], rest[row]) / norms[row] ** 2
    pivots.sort()
    B = np.linalg.solve(A[pivots].T, A.T).T
    B[pivots] = np.eye(len(pivots))
    effects = np.abs(B) * scales[:, None]
    return _snap_to_short(np.where(effects > 10 * _NEGLIGIBLE * effects.max(axis=0), B, 0.0))


def _pivot_rows(W: Array) -> list[int]:
    return [int(np.argmax((unit == W).all(axis=1))) for unit in np.eye(W.shape[1])]


def _snap_to_short(A: Array) -> Array:
    """Round the entries that differ only by rounding error from a number with few digits."""
    short = np.reshape([float(f"{x:.{_SHORT_DIGITS}g}") for x in A.flat], A.shape)
    return np.where(np.abs(A - short) <= _NEGLIGIBLE * np.abs(A), short, A)


def as_one_block(source: Polynomial) -> BlockModel:
    """Return the polynomial as a model with a single block, in the inputs that it uses."""
    varying = source.exponents.any(axis=1)
    offset, blocks = source.coefficients[:, ~varying].sum(axis=1), []
    if varying.any():
        E, C = source.exponents[varying], source.coefficients[:, varying]
        used = E.any(axis=0)
        W, G = _factor_outputs(C / safe_divisor(column_norms(C)), C)
        blocks.append(Block(np.eye(E.shape[1])[:, used], W, Polynomial(E[:, used], G)))
    return BlockModel(blocks, offset=offset, inputs=source.inputs, outputs=source.outputs)


def _factor_outputs(effects: Array, C: Array) -> tuple[Array, Array]:
    """Factor C as W G, where W spans the columns of `effects`, which are those of C rescaled."""
    scales = 1 / safe_divisor(column_norms(effects.T))
    vectors, sizes = column_space(effects * scales[:, None])
    W = _echelon_basis(vectors[:, sizes > 10 * _NEGLIGIBLE * sizes[0]] / scales[:, None], scales)
    return W, C[_pivot_rows(W)]


class Assembly:
    """Refits blocks in canonical coordinates, and drops what noise or rounding could explain."""

    def __init__(self, best: BlockFit, setting: BlockSetting) -> None:
        self.setting, scaling = setting, setting.scaling
        self.inward = scaling.input_map / scaling.input_scale[:, None]
        self.V = [_echelon_basis(self.inward @ V, scaling.input_scale) for V in best.blocks]
        oversampling = 1 if best.error <= setting.tolerance else 3
        rows = setting.rows(best.sizes, best.degree, oversampling=oversampling, real=True)
        self.spreads = [safe_divisor(rms(rows.data.U @ scaling.directions.T @ V)) for V in self.V]
        means = [scaling.input_mean @ V for V in self.V]
        self.centres = list(map(_round_centre, means, self.spreads))
        blocks = [scaling.directions.T @ V / s for V, s in zip(self.V, self.spreads, strict=True)]
        self.shifts = [
            (x - c) / s for x, c, s in zip(means, self.centres, self.spreads, strict=True)
        ]
        self.fit = BlockFit(rows, blocks, best.degree, self.shifts)
        # Noise in the coefficients lies mostly within the blocks, where the residual misses it.
        noisy = setting.problem.polynomial is not None and setting.tolerance < best.error < NOISE
        self.hidden_noise = _HIDDEN_NOISE * max(best.noise, self.fit.noise) if noisy else 0.0
        self.target_norm = float(np.linalg.norm(rows.target))

    def _noise_floor(self, saved: float) -> float:
        """Return the norm below which a part of the model is not worth `saved` parameters."""
        share = self.fit.error * allowed_growth(self.fit, saved) ** 0.5
        return self.target_norm * max(share, _NEGLIGIBLE)

    def model(self) -> BlockModel:
        """Return the model in the user's units, with extra blocks for purely linear directions."""
        fit, fitted, scaling = self.fit, self.setting.problem.fitted, self.setting.scaling
        C = self._reduce_coefficients()
        curved = [
            np.pad(C[at], [(1 + s, 0), (0, 0)]) for at, s in zip(fit.places, fit.sizes, strict=True)
        ]
        slopes, lines = self._split_linear_term(C[1 : 1 + self.setting.m].T, curved)
        blocks = []
        for b, (size, G) in enumerate(zip(fit.sizes, curved, strict=True)):
            G[1 : 1 + size] = slopes[b].T
            norms = column_norms(fit.rows.table(fit.blocks[b], fit.degree, self.shifts[b]))
            E = monomials.up_to(size, fit.degree)
            raw_C = G / np.prod(self.spreads[b] ** E, axis=1)[:, None]
            blocks += self._build_block(self.V[b], self.centres[b], E, raw_C, G * norms[:, None])
        for w, v in lines:
            V = _echelon_basis(self.inward @ v[:, None], scaling.input_scale)
            gain = np.linalg.lstsq(V, self.inward @ v, rcond=None)[0] * w[None]
            effect = w[None] * np.sqrt(len(fit.rows.data.U))
            blocks += self._build_block(V, np.zeros(1), np.ones((1, 1)), gain, effect)
        scales = scaling.input_scale[:, None]
        blocks.sort(key=lambda b: tuple(-np.abs(b.V * scales).sum(axis=1).round(9) / b.size))
        return BlockModel(
            blocks, offset=self._offset(blocks), inputs=fitted.inputs, outputs=fitted.outputs
        )

    def _offset(self, blocks: list[Block]) -> Array:
        """Return the constant that the blocks leave over, or 0 where that is rounding error."""
        rows, problem, scaling = self.fit.rows, self.setting.problem, self.setting.scaling
        U = rows.data.U @ scaling.directions.T + scaling.input_mean
        Y = rows.data.Y @ (scaling.output_map * scaling.output_scale[:, None]).T
        bare = BlockModel(blocks, offset=np.zeros(Y.shape[1]), inputs=problem.fitted.inputs)
        residuals, weights = Y + scaling.output_mean - bare(U), rows.root_weights[: len(U), 0] ** 2
        offset = np.average(residuals, axis=0, weights=weights) + problem.constant
        rounding = _NEGLIGIBLE * problem.spread * (scaling.output_scale > 0)
        return np.where(np.abs(offset) < rounding, 0.0, offset)

    def _build_block(
        self, V: Array, centre: Array, E: np.ndarray, C: Array, effects: Array
    ) -> list[Block]:
        """Return a list of the block with coefficients C (terms, n), or [] if it is negligible.

        E holds the exponents, and `effects` (terms, n) the norm of each term in the equations.
        """
        scaling = self.setting.scaling
        C, effects = C @ scaling.output_map.T * scaling.output_scale, effects @ scaling.output_map.T
        kept = np.abs(effects) > _NEGLIGIBLE * self.target_norm / 10
        if not kept.any():
            return []
        vectors, sizes = column_space((effects * kept).T)
        scales = 1 / safe_divisor(scaling.output_scale)
        floor = min(self._noise_floor(0) / 100 + _NEGLIGIBLE * self.target_norm, sizes[0] / 2)
        W = _echelon_basis(vectors[:, sizes > floor] / scales[:, None], scales)
        return [
            Block(V, W, Polynomial(E, _snap_to_short((C * kept).T[_pivot_rows(W)])), centre=centre)
        ]

    def _reduce_coefficients(self) -> Array:
        """Return coefficients with each block's outputs and degree cut, unless that fits worse."""
        fit = self.fit
        # Where blocks overlap, only their highest terms are their own.
        for min_degree in (2,) if sum(fit.sizes) <= self.setting.m else range(fit.degree, 1, -1):
            shapes = [self._needed_terms(b, min_degree) for b in range(len(fit.blocks))]
            C = self._fit_restricted(shapes)
            saved = fit.C.size - sum(len(terms) * W.shape[1] for terms, W in shapes)
            block_floor = max(self._noise_floor(saved), self.hidden_noise * self.target_norm / 2)
            if np.linalg.norm(fit.design @ (C - fit.C)) <= len(shapes) ** 0.5 * 2 * block_floor:
                return C
        return fit.C

    def _needed_terms(self, block: int, min_degree: int) -> tuple[np.ndarray, Array]:
        """Return the rows of C that a block needs, and an orthonormal basis of its outputs.

        The outputs are judged from the terms of degree `min_degree` and above.
        """
        fit, size = self.fit, self.fit.sizes[block]
        terms = np.arange(len(fit.C))[fit.places[block]]
        degrees, n = monomials.up_to(size, fit.degree)[1 + size :].sum(axis=1), fit.C.shape[1]
        # In this basis, each term's part is what the lower ones cannot stand in for.
        columns, first = np.r_[: 1 + self.setting.m, terms], 1 + self.setting.m
        R = np.asarray(np.linalg.qr(fit.design[:, columns], mode="r"))[first:, first:]
        parts, degree = R @ fit.C[terms], fit.degree
        while degree > 2:
            top = degrees >= degree
            if np.linalg.norm(parts[top]) > self._noise_floor(n * np.sum(top)):
                break
            degree -= 1
        _, sizes, directions = thin_svd(
            parts[(degrees <= degree) & (degrees >= min(min_degree, degree))]
        )
        floor = max(self._noise_floor(len(terms) + n), self.hidden_noise * sizes.max(initial=0))
        rank = int(np.count_nonzero(sizes > floor))
        return terms[degrees <= degree], directions[: max(rank, 1)].T

    def _fit_restricted(self, shapes: list[tuple[np.ndarray, Array]]) -> Array:
        """Return least-squares coefficients that use only each block's given terms and outputs."""
        fit = self.fit
        shapes = [(np.arange(1 + self.setting.m), np.eye(fit.C.shape[1])), *shapes]
        terms = np.concatenate([np.repeat(block_terms, W.shape[1]) for block_terms, W in shapes])
        W = np.hstack([np.tile(W, len(block_terms)) for block_terms, W in shapes])
        x, solve = np.sum(fit.C[terms] * W.T, axis=1), None
        if len(terms) <= _MOST_JOINT_UNKNOWNS:
            gram = (fit.design.T @ fit.design)[np.ix_(terms, terms)] * (W.T @ W)
            solve = cholesky_solver(gram, _RIDGE * gram.diagonal())
        for _ in range(_ROUNDS):
            C = np.zeros_like(fit.C)
            np.add.at(C, terms, (W * x).T)
            if solve is not None:
                descent = fit.design.T @ (fit.rows.target - fit.design @ C)
                x = x + solve(np.sum(descent[terms] * W.T, axis=1))
        return C

    def _split_linear_term(
        self, L: Array, curved: list[Array]
    ) -> tuple[list[Array], list[tuple[Array, Array]]]:
        """Split the linear term L (n, m) into each block's slopes (n, size) and terms w v^T."""
        fit, (n, m) = self.fit, L.shape
        V = np.hstack([np.zeros((m, 0)), *fit.blocks])
        count = fit.rows.count / (1 if fit.rows.data.J is None else (1 + m) / 2)
        hidden = self.hidden_noise * float(np.linalg.norm(L))
        floor = max(self._noise_floor(n + m) / np.sqrt(count), hidden)
        outputs, sizes, _ = thin_svd(L @ scipy.linalg.null_space(V.T, rcond=1e-9) if V.size else L)
        free = outputs[:, sizes > floor]
        others = np.eye(n) - free @ free.T
        # As far as it can, a block's slope goes to the outputs that it has already.
        bases = [scipy.linalg.orth(C.T, rcond=1e-9) if C.any() else L[:, :0] for C in curved]
        block_designs = [np.kron(others @ W, B) for W, B in zip(bases, fit.blocks, strict=True)]
        design, x = np.hstack([np.zeros((n * m, 0)), *block_designs]), np.zeros(0)
        if design.size:
            x = scipy.linalg.pinv(design, atol=1e-9) @ (others @ L).ravel()
        parts = _pieces(x, [columns.shape[1] for columns in block_designs])
        slopes = [W @ a.reshape(-1, s) for W, a, s in zip(bases, parts, fit.sizes, strict=True)]
        remainder = L - sum(A @ B.T for A, B in zip(slopes, fit.blocks, strict=True))
        if V.size and np.linalg.norm(others @ remainder) > floor:
            more = np.linalg.lstsq(V, (others @ remainder).T, rcond=1e-9)[0]
            for b, part in enumerate(_pieces(more, fit.sizes)):
                if np.linalg.norm(fit.blocks[b] @ part) > floor / len(slopes):
                    slopes[b], remainder = slopes[b] + part.T, remainder - part.T @ fit.blocks[b].T
        return slopes, [(w, w @ remainder) for w in free.T]


def _pieces(x: Array, lengths: list[int]) -> Iterator[Array]:
    return (x[a:b] for a, b in itertools.pairwise(np.cumsum([0, *lengths])))


def _round_centre(mean: Array, spread: Array) -> Array:
    """Return a round number near each mean, or 0 where the mean is small for its spread."""
    step = 10.0 ** np.floor(np.log10(spread))
    return np.where(np.abs(mean) > _OFF_CENTRE * spread, np.round(mean / step) * step, 0.0)

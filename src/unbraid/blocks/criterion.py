"""Chooses among block fits: the finer split, unless an F-like test finds it plainly worse."""

from dataclasses import dataclass

from unbraid.blocks.fit import BlockFit
from unbraid.blocks.setting import BlockSetting
from unbraid.search.criterion import Criterion, cancellation_limit

# The error that coefficients may have as noise. Where many equations agree, it may be the second.
NOISE, LOUD_NOISE, _MANY = 0.01, 0.05, 100
# A simpler fit may add this share to the squared error, and so many times what chance would add.
_SLACK, _CHANCE, _UNEVEN = 0.12, 3, 0.003
# Descents end early, so errors this close come from the same minimum.
_SAME = 0.03


def allowance(fit: BlockFit, saved: float) -> float:
    """The share by which the squared error may grow, if that many parameters are saved."""
    return _SLACK + _CHANCE * saved / max(fit.spare_equations, 1)


@dataclass(frozen=True, eq=False)
class BlockError(Criterion[BlockFit]):
    """Prefers the smaller error. Given `sizes`, only blocks of those sizes may be the answer."""

    setting: BlockSetting
    tol: float | None
    sizes: list[int] | None = None

    def allowed(self, fit: BlockFit) -> bool:
        return self.sizes is None or sorted(fit.sizes) == sorted(self.sizes)

    def exact(self, fit: BlockFit) -> bool:
        return fit.error <= self.setting.tolerance

    def sufficient(self, fit: BlockFit) -> bool:
        return (self.exact(fit) or fit.noise < (self.tol or 0)) and not self.degenerate(fit)

    def degenerate(self, fit: BlockFit) -> bool:
        largest = float(fit.shares.max(initial=0))
        return largest > cancellation_limit(fit.error, largest, self.setting.problem.rounding)

    def error(self, fit: BlockFit) -> float:
        return fit.noise

    def agrees(self, fit: BlockFit, best: BlockFit) -> bool:
        return abs(fit.noise - best.noise) <= _SAME * best.noise


@dataclass(frozen=True, eq=False)
class Parsimony(BlockError):
    """Allows the splits whose error could be noise, or is within `tol`, and prefers the simpler."""

    def allowed(self, fit: BlockFit) -> bool:
        setting, limit = self.setting, LOUD_NOISE if fit.spare_equations >= _MANY else NOISE
        if setting.coupled is not None and setting.coupled.noise > setting.tolerance:
            limit = setting.coupled.noise * (1 + allowance(fit, 10)) ** 0.5
        tested = fit.spare_equations > 0 and not self.degenerate(fit)
        return tested and fit.noise <= (self.tol or limit)

    def better(self, fit: BlockFit, other: BlockFit, margin: float = 0.0) -> bool:
        simple, rich = sorted((fit, other), key=lambda fit: (fit.parameters, fit.noise))
        saved = rich.parameters - simple.parameters
        # Noise is seldom even, and many more terms are likely to meet some where it is strong.
        uneven = min(_UNEVEN * saved, 1)
        keeps = simple.noise**2 <= (1 + allowance(rich, saved) + uneven) * rich.noise**2
        if rich.spare_equations <= 0 or self.tol is not None:
            keeps = self.allowed(simple) or (keeps and rich.spare_equations > 0)
        return (simple if keeps else rich) is fit

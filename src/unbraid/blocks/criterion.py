"""Chooses among block fits: the finer split, unless an F-like test finds it plainly worse."""

from dataclasses import dataclass

from unbraid.blocks.fit import BlockFit
from unbraid.blocks.setting import BlockSetting
from unbraid.search.criterion import Criterion, cancellation_limit

# The largest relative error that is put down to noise. The second applies to a fit that has at
# least the third number of spare equations.
NOISE, LOUD_NOISE, _MANY_EQUATIONS = 0.01, 0.05, 100
# A simpler fit may raise the squared error by the first share, plus the second times the share that
# chance would add, plus the third for each parameter that it saves.
_SLACK, _CHANCE, _UNEVEN = 0.12, 3, 0.003
# Descents end early, so errors this close come from the same minimum.
_SAME_ERROR = 0.03


def allowed_growth(fit: BlockFit, saved: float) -> float:
    """Return the share by which the squared error may grow if `saved` parameters are dropped."""
    return _SLACK + _CHANCE * saved / max(fit.spare_equations, 1)


@dataclass(frozen=True, eq=False)
class BlockError(Criterion[BlockFit]):
    """A criterion that prefers the lower `BlockFit.noise`, among blocks of any given `sizes`."""

    setting: BlockSetting
    tol: float | None
    sizes: list[int] | None = None

    def allowed(self, fit: BlockFit) -> bool:
        return self.sizes is None or sorted(fit.sizes) == sorted(self.sizes)

    def is_sufficient(self, fit: BlockFit) -> bool:
        is_exact = fit.error <= self.setting.tolerance
        return (is_exact or fit.noise < (self.tol or 0)) and not self.degenerate(fit)

    def degenerate(self, fit: BlockFit) -> bool:
        top_share = float(fit.shares.max(initial=0))
        return top_share > cancellation_limit(fit.error, top_share, self.setting.problem.rounding)

    def error(self, fit: BlockFit) -> float:
        return fit.noise

    def confirms(self, fit: BlockFit, best: BlockFit) -> bool:
        return abs(fit.noise - best.noise) <= _SAME_ERROR * best.noise


@dataclass(frozen=True, eq=False)
class Parsimony(BlockError):
    """A criterion that prefers the simpler split, of those whose error is noise or within `tol`."""

    def allowed(self, fit: BlockFit) -> bool:
        setting = self.setting
        limit = LOUD_NOISE if fit.spare_equations >= _MANY_EQUATIONS else NOISE
        if setting.coupled is not None and setting.coupled.noise > setting.tolerance:
            limit = setting.coupled.noise * (1 + allowed_growth(fit, 10)) ** 0.5
        tested = fit.spare_equations > 0 and not self.degenerate(fit)
        return tested and fit.noise <= (self.tol or limit)

    def is_better(self, fit: BlockFit, other: BlockFit, margin: float = 0.0) -> bool:
        """Return whether `fit` wins. The simpler does if within `tol`, or not clearly worse."""
        simple, rich = sorted((fit, other), key=lambda fit: (fit.parameters, fit.noise))
        saved = rich.parameters - simple.parameters
        # Noise is seldom even, and many more terms are likely to meet some where it is strong.
        uneven = min(_UNEVEN * saved, 1)
        simple_wins = simple.noise**2 <= (1 + allowed_growth(rich, saved) + uneven) * rich.noise**2
        if rich.spare_equations <= 0 or self.tol is not None:
            simple_wins = self.allowed(simple) or (simple_wins and rich.spare_equations > 0)
        return (simple if simple_wins else rich) is fit

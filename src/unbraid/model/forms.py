"""The named functions h(z), each defined once: derivatives, spelling, and how it is fitted.

An expression is written for any namespace `m` that has `pow` and the `FUNCTIONS`. So NumPy, the
compiled free run and every export evaluate the same one.
"""

from collections import ChainMap
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from unbraid.model import grids, symmetries

# A function of the namespace, the argument z and the exponent p.
Expression = Callable[[Any, Any, Any], Any]
FUNCTIONS = ("exp", "log", "log1p", "sin", "cos", "tanh", "abs", "sign", "arcsin", "arctan")
NUMPY = SimpleNamespace(pow=np.power, **{name: getattr(np, name) for name in FUNCTIONS})


class Twin(NamedTuple):
    """The identity h(z) = factor k(rate z) + constant, where k is the function `form`."""

    form: str
    factor: float
    rate: float
    constant: float


class Form(NamedTuple):
    """A named function h(z). If it has an exponent p, then |h(z)| must be |z|^p.

    In `text` and `latex`, $z is the argument, $base is the argument in any brackets that a power
    needs, and $p is the exponent.
    """

    value: Expression
    slope: Expression
    curvature: Expression
    text: str
    latex: str
    words: str  # what a note calls it
    # Where its fit to a curve starts. Without a grid, `simplify` reaches it only as a twin.
    grid: grids.Grid | None
    # The rule that picks the usual one among equal ways to write a branch of this form.
    normalise: Callable[[symmetries.FormNumbers], symmetries.FormNumbers] = symmetries.keep_numbers
    has_exponent: bool = False
    # Whether a factor of the argument can be taken outside, as a factor or a constant.
    is_homogeneous: bool = False
    # Whether h needs a positive argument. A whole exponent lifts that need.
    needs_positive_argument: bool = False
    # Whether the expression joins two cases at z = 0, where automatic differentiation then fails.
    is_joined_at_zero: bool = False
    # Whether a shift of the argument can be taken outside, as a factor.
    absorbs_shift: bool = False
    # Whether h has a kink at z = 0, and is a plain power on either side of it.
    has_kink: bool = False
    # Whether z is an angle, so that its rate and its shift may be fractions of pi.
    takes_angle: bool = False
    # Another form in which h is written if the constant between the two cancels the model's offset.
    twin: Twin | None = None
    # A simpler form, and the remainder p % 2 for which h is equal to that form.
    reduces_to: tuple[str, int] | None = None
    # Bounds on the slope of h over its whole domain, whatever the exponent.
    slope_range: tuple[float, float] = (-np.inf, np.inf)

    @property
    def free_shape(self) -> tuple[bool, bool, bool]:
        """Return whether a fit of a h(b x + c) needs to vary b, c and the exponent."""
        return not self.is_homogeneous, not self.absorbs_shift, self.has_exponent

    def may_be_written_as(self, form: str) -> bool:
        """Return whether `simplify` rewrites some branches of this form in the other `form`."""
        return any(other[0] == form for other in (self.twin, self.reduces_to) if other)


def _squared_sech(m: Any, z: Any) -> Any:
    return 1 - m.tanh(z) * m.tanh(z)


def _exponential(m: Any, z: Any, p: Any) -> Any:
    return m.exp(z)


def _logistic(m: Any, z: Any, p: Any) -> Any:
    return (1 + m.tanh(z / 2)) / 2


# The forms that `simplify` may give a branch.
FORMS = {
    "exp": Form(
        _exponential,
        _exponential,
        _exponential,
        "exp($z)",
        r"\exp($z)",
        "an exponential",
        grids.rate_grid,
        absorbs_shift=True,
        slope_range=(0, np.inf),
    ),
    "log": Form(
        lambda m, z, p: m.log(z),
        lambda m, z, p: 1 / z,
        lambda m, z, p: -1 / (z * z),
        "log($z)",
        r"\log($z)",
        "a logarithm",
        grids.pole_grid,
        symmetries.normalise_logarithm,
        slope_range=(0, np.inf),
        is_homogeneous=True,
        needs_positive_argument=True,
    ),
    "sin": Form(
        lambda m, z, p: m.sin(z),
        lambda m, z, p: m.cos(z),
        lambda m, z, p: -m.sin(z),
        "sin($z)",
        r"\sin($z)",
        "a sine",
        grids.frequency_grid,
        symmetries.normalise_sine,
        takes_angle=True,
        slope_range=(-1, 1),
    ),
    "tanh": Form(
        lambda m, z, p: m.tanh(z),
        lambda m, z, p: _squared_sech(m, z),
        lambda m, z, p: -2 * m.tanh(z) * _squared_sech(m, z),
        "tanh($z)",
        r"\tanh($z)",
        "a tanh",
        grids.transition_grid,
        symmetries.normalise_odd,
        twin=Twin("logistic", factor=2, rate=2, constant=-1),
        slope_range=(0, 1),
    ),
    "logistic": Form(
        _logistic,
        lambda m, z, p: _squared_sech(m, z / 2) / 4,
        lambda m, z, p: -m.tanh(z / 2) * _squared_sech(m, z / 2) / 4,
        "logistic($z)",
        r"\operatorname{logistic}($z)",
        "a logistic",
        grid=None,
        slope_range=(0, 0.25),
    ),
    "gaussian": Form(
        lambda m, z, p: m.exp(-z * z),
        lambda m, z, p: -2 * z * m.exp(-z * z),
        lambda m, z, p: (4 * z * z - 2) * m.exp(-z * z),
        "exp(-$base^2)",
        r"\exp(-{$base}^{2})",
        "a Gaussian",
        grids.transition_grid,
        symmetries.normalise_even,
    ),
    "softplus": Form(
        lambda m, z, p: (z + m.abs(z)) / 2 + m.log1p(m.exp(-m.abs(z))),
        _logistic,
        lambda m, z, p: _squared_sech(m, z / 2) / 4,
        "softplus($z)",
        r"\operatorname{softplus}($z)",
        "a softplus",
        grids.transition_grid,
        symmetries.normalise_softplus,
        slope_range=(0, 1),
        is_joined_at_zero=True,
    ),
    "abs": Form(
        lambda m, z, p: m.abs(z),
        lambda m, z, p: m.sign(z),
        lambda m, z, p: 0 * z,
        "abs($z)",
        r"\lvert $z \rvert",
        "an absolute value",
        grids.kink_grid,
        symmetries.normalise_power,
        has_kink=True,
        is_homogeneous=True,
        is_joined_at_zero=True,
    ),
    "power": Form(
        lambda m, z, p: m.pow(z, p),
        lambda m, z, p: p * m.pow(z, p - 1),
        lambda m, z, p: p * (p - 1) * m.pow(z, p - 2),
        "$base^$p",
        "{$base}^{$p}",
        "a power",
        grids.power_grid,
        symmetries.normalise_power,
        has_exponent=True,
        is_homogeneous=True,
        needs_positive_argument=True,
    ),
    "abs_power": Form(
        lambda m, z, p: m.pow(m.abs(z), p),
        lambda m, z, p: p * m.sign(z) * m.pow(m.abs(z), p - 1),
        lambda m, z, p: p * (p - 1) * m.pow(m.abs(z), p - 2),
        "abs($z)^$p",
        r"\lvert $z \rvert^{$p}",
        "a power of an absolute value",
        grids.kinked_power_grid,
        symmetries.normalise_power,
        has_kink=True,
        reduces_to=("power", 0),
        has_exponent=True,
        is_homogeneous=True,
        is_joined_at_zero=True,
    ),
    "signed_power": Form(
        lambda m, z, p: m.sign(z) * m.pow(m.abs(z), p),
        lambda m, z, p: p * m.pow(m.abs(z), p - 1),
        lambda m, z, p: p * (p - 1) * m.sign(z) * m.pow(m.abs(z), p - 2),
        "sign($z) abs($z)^$p",
        r"\operatorname{sign}($z)\,\lvert $z \rvert^{$p}",
        "a signed power",
        grids.kinked_power_grid,
        symmetries.normalise_power,
        has_kink=True,
        reduces_to=("power", 1),
        has_exponent=True,
        is_homogeneous=True,
        is_joined_at_zero=True,
    ),
}
# These occur in the layers of a formula. `simplify` does not try them, since on a short range they
# are hard to tell from a tanh or a cubic.
_INVERSE_FORMS = {
    "arcsin": Form(
        lambda m, z, p: m.arcsin(z),
        lambda m, z, p: 1 / m.cos(m.arcsin(z)),
        lambda m, z, p: z * m.pow(m.cos(m.arcsin(z)), -3),
        "arcsin($z)",
        r"\arcsin($z)",
        "an arcsine",
        grid=None,
    ),
    "arctan": Form(
        lambda m, z, p: m.arctan(z),
        lambda m, z, p: 1 / (1 + z * z),
        lambda m, z, p: -2 * z * m.pow(1 + z * z, -2),
        "arctan($z)",
        r"\arctan($z)",
        "an arctangent",
        grid=None,
    ),
}
ALL_FORMS = ChainMap(_INVERSE_FORMS, FORMS)

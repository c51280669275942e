"""A model as SymPy expressions."""

from collections.abc import Iterable
from functools import partial, reduce
from types import SimpleNamespace
from typing import Any

from unbraid.errors import missing_extra
from unbraid.export.targets import as_model
from unbraid.model.base import Decoupled
from unbraid.model.blocks import Block, BlockModel
from unbraid.model.forms import FORMS
from unbraid.model.model import Model
from unbraid.model.named import NamedBranch
from unbraid.model.parts import Branch
from unbraid.model.pieces import pieces_of
from unbraid.model.spline import SplineBranch
from unbraid.numerics.linalg import Array

# With fewer, SymPy would print too few digits to give the same float back, and so would lambdify.
_DIGITS = 17


def to_sympy(model: Decoupled) -> Any:
    """A column `Matrix` with an expression for each output, in symbols named as the inputs.

    The branches are not multiplied out, and a spline is a `Piecewise`.

    >>> model = unbraid.Model([[1], [2]], [[1]], [[0, 0, 0, 1]])
    >>> unbraid.to_sympy(model)
    Matrix([[(u1 + 2*u2)**3]])
    """
    model = as_model(model)
    (into, out), model = model.log_masks, model.unscaled
    try:
        import sympy
    except ImportError:
        raise missing_extra("SymPy", "sympy") from None

    functions = SimpleNamespace(
        **{name: getattr(sympy, name) for name in ("log", "sin", "tanh")},
        exp=partial(sympy.exp, evaluate=False),
        pow=sympy.Pow,
        log1p=lambda z: sympy.log(1 + z),
        # The symbols are not declared real, so `Abs` and `sign` could not be differentiated.
        abs=lambda z: sympy.sqrt(z**2),
        sign=lambda z: sympy.Piecewise((-1, z < 0), (1, True)),
    )

    def number(value: float) -> Any:
        whole = value % 1 == 0 and abs(value) < 2**53
        return sympy.Integer(int(value)) if whole else sympy.Float(float(value), _DIGITS)

    def combined(weights: Iterable[float], terms: Iterable[Any]) -> Any:
        return sympy.Add(*(number(w) * term for w, term in zip(weights, terms, strict=True)))

    def powers(coefficients: Array, t: Any, centred: bool) -> Any:
        """SymPy multiplies c (x - centre) out, which loses digits. It keeps a nested form."""
        if centred:
            return reduce(lambda inner, c: inner * t + number(c), coefficients[::-1], 0)
        return combined(coefficients, (t**k for k in range(len(coefficients))))

    def through(branch: Branch, x: Any) -> Any:
        if isinstance(branch, NamedBranch):
            (a, b, c, d), p = map(number, branch.coefficients), number(branch.exponent or 0)
            return a * FORMS[branch.form].value(functions, b * x + c, p) + d * x
        g = pieces_of(branch)
        position = (x - number(g.origin)) / number(g.width) + g.shift
        pieces = [
            powers(row, position - piece, g.origin != 0) for piece, row in enumerate(g.powers)
        ]
        if not isinstance(branch, SplineBranch):
            return pieces[0]
        conditions = [*(x < number(knot) for knot in branch.knots), True]
        return sympy.Piecewise(*zip(pieces, conditions, strict=True), evaluate=x.is_number)

    def within(block: Block) -> list[Any]:
        x = [combined(v, u) - number(c) for v, c in zip(block.V.T, block.centre, strict=True)]
        terms = [sympy.Mul(*map(pow, x, row)) for row in block.g.exponents.tolist()]
        return [combined(row, terms) for row in block.g.coefficients]

    u = [sympy.Symbol(name) for name in model.inputs]
    u = [sympy.log(symbol) if log else symbol for symbol, log in zip(u, into, strict=True)]
    if isinstance(model, BlockModel):
        values = [value for block in model.blocks for value in within(block)]
    else:
        assert isinstance(model, Model)
        values = [
            through(g, combined(v, u)) for g, v in zip(model.branches, model.V.T, strict=True)
        ]
    rows = [combined(w, values) + number(c) for w, c in zip(model.W, model.offset, strict=True)]
    if model.linear is not None:
        rows = [row + combined(a, u) for row, a in zip(rows, model.linear, strict=True)]
    # SymPy would split an exponential into factors, each of which may overflow.
    exp = partial(sympy.exp, evaluate=False)
    return sympy.Matrix([exp(row) if log else row for row, log in zip(rows, out, strict=True)])

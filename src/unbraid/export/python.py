"""A model as a Python module that needs only NumPy."""

import builtins
import keyword

import numpy as np

from unbraid.export.code import literal, preamble, terms_of, wrapped
from unbraid.export.named import named_terms
from unbraid.model.base import Decoupled
from unbraid.model.model import Model
from unbraid.model.pieces import pieces_of

RESERVED = {
    "a keyword of Python": " ".join(keyword.kwlist),
    "a built-in name of Python": " ".join(filter(str.isidentifier, dir(builtins))),
    "a name that the exported code uses": """np INPUTS OUTPUTS V W OFFSET LINEAR BRANCHES CENTRES
        FACTORS OWNERS COEFFICIENTS""",
}

_BRANCHES = """def _inner(u, slopes):
    x = u @ V
    result = np.empty_like(x)
    for i, (origin, width, powers) in enumerate(BRANCHES):
        t, piece = (x[..., i] - origin) / width, 0
        if len(powers) > 1:
            t = t + 1
            piece = np.fmin(np.fmax(t, 0), len(powers) - 1).astype(int)
            t = t - piece
        total = 0 * t
        for k in range(powers.shape[1] - 1, slopes - 1, -1):
            total = total * t + powers[piece, k] * (k if slopes else 1)
        result[..., i] = total / width if slopes else total
{named}    return result[..., None, :] * W if slopes else result
"""
_BLOCKS = """def _inner(u, slopes):
    x = np.concatenate([u @ V - CENTRES, np.ones((*u.shape[:-1], 1))], axis=-1)
    result = np.zeros((*u.shape[:-1], W.shape[1], x.shape[-1] if slopes else 1))
    for factors, owner, coefficient in zip(FACTORS, OWNERS, COEFFICIENTS):
        if not slopes:
            result[..., owner, 0] += coefficient * x[..., factors].prod(axis=-1)
        for k, variable in enumerate(factors if slopes else ()):
            others = x[..., np.delete(factors, k)]
            result[..., owner, variable] += coefficient * others.prod(axis=-1)
    return W @ result[..., :-1] if slopes else result[..., 0]
"""
_FUNCTIONS = '''
def _points(u):
    u = np.asarray(u, dtype=float)
    if len(INPUTS) == 1 and u.shape != (1,) and u.ndim < 2:
        u = u[..., None]
    if u.shape[-1:] != (len(INPUTS),):
        raise ValueError(f"a point has {{len(INPUTS)}} inputs, but u has shape {{u.shape}}")
    return u


{inner}

def {name}(u):
    """Values: (N, inputs) -> (N, outputs), or the same for one point."""
    u = _points(u)
    return _inner(u, False) @ W.T{times_linear} + OFFSET


def {name}_jacobian(u):
    """First derivatives: (N, inputs) -> (N, outputs, inputs), or the same for one point."""
    return _inner(_points(u), True) @ V.T{plus_linear}
'''
_SCALED = '''
_LOG_INPUTS = [{into}]
_LOG_OUTPUTS = [{out}]


def _logarithms(u):
    z = u.copy()
    for k in _LOG_INPUTS:
        column = u[..., k].ravel()
        for row in np.flatnonzero(column <= 0):
            raise ValueError(
                f"row {{row}}, input {{INPUTS[k]}}: a log scale needs values above 0, "
                f"but this is {{column[row]}}"
            )
        z[..., k] = np.log(u[..., k])
    return z


def {name}(u):
    """Values: (N, inputs) -> (N, outputs), or the same for one point."""
    y = _transformed(_logarithms(_points(u)))
    y[..., _LOG_OUTPUTS] = np.exp(y[..., _LOG_OUTPUTS])
    return y


def {name}_jacobian(u):
    """First derivatives: (N, inputs) -> (N, outputs, inputs), or the same for one point."""
    u = _points(u)
    z = _logarithms(u)
    J = _transformed_jacobian(z)
    J[..., _LOG_INPUTS] /= u[..., None, _LOG_INPUTS]
    J[..., _LOG_OUTPUTS, :] *= np.exp(_transformed(z)[..., _LOG_OUTPUTS, None])
    return J
'''


def source(model: Decoupled, name: str) -> str:
    # Python looks for an encoding in the first two lines only, and those hold no name.
    comment = preamble(model, ascii, 0)
    scaled, model = model, model.unscaled
    linear = model.linear is not None
    lines = [
        *(f"# {line}".rstrip() for line in comment),
        "\nimport numpy as np\n",
        f"INPUTS = {model.inputs!a}",
        f"OUTPUTS = {model.outputs!a}",
        f"V = {_matrix(model.V)}",
        f"W = {_matrix(model.W)}",
        f"OFFSET = np.array([{wrapped(model.offset, '    ')}])",
        *([] if model.linear is None else [f"LINEAR = {_matrix(model.linear)}"]),
        *(_branches(model) if isinstance(model, Model) else _blocks(model)),
        _FUNCTIONS.format(
            name="_transformed" if scaled.scales else name,
            inner=_BRANCHES.format(named=_named(model)) if isinstance(model, Model) else _BLOCKS,
            times_linear=" + u @ LINEAR.T" * linear,
            plus_linear=" + LINEAR" * linear,
        ),
    ]
    if scaled.scales:
        into, out = (np.flatnonzero(logs) for logs in scaled.log_masks)
        lines.append(
            _SCALED.format(name=name, into=wrapped(into, "    "), out=wrapped(out, "    "))
        )
    return "\n".join(lines)


def _named(model: Model) -> str:
    return "".join(
        f"    z = {term.argument.replace('[i]', f'[..., {term.branch}]')}\n"
        + "    z = np.where(z < 0, np.nan, z)\n" * term.one_sided
        + f"    result[..., {term.branch}] += {term.slope} if slopes else {term.value}\n"
        for term in named_terms(model, "x[i]", {"pow": "np.power({}, {})"}, prefix="np.")
    )


def _branches(model: Model) -> list[str]:
    branches = "".join(
        f"    ({literal(g.origin)}, {literal(g.width)}, {_matrix(g.powers, '    ')}),\n"
        for g in map(pieces_of, model.branches)
    )
    return [
        "# Each branch's origin and width, and each piece's powers of t from the constant up.",
        f"BRANCHES = [\n{branches}]\n",
    ]


def _blocks(model: Decoupled) -> list[str]:
    centres, factors, owners, coefficients = terms_of(model)
    return [
        f"CENTRES = np.array([{wrapped(centres, '    ')}])",
        "# A term adds its coefficient times its factors of x to its owner in g. x ends in 1.",
        f"FACTORS = {_matrix(factors)}",
        f"OWNERS = [{wrapped(owners, '    ')}]",
        f"COEFFICIENTS = [{wrapped(coefficients, '    ')}]\n",
    ]


def _matrix(A: np.ndarray, indent: str = "") -> str:
    if not A.size:
        return f"np.zeros({A.shape})"
    rows = "".join(f"{indent}    [{wrapped(row, indent + '     ')}],\n" for row in A)
    return f"np.array([\n{rows}{indent}])"

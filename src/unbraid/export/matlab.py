"""A model as a function file for MATLAB and Octave."""

import json

import numpy as np

from unbraid.export.code import literal, preamble, terms_of, wrapped
from unbraid.export.named import named_terms
from unbraid.model.base import Decoupled
from unbraid.model.forms import FUNCTIONS
from unbraid.model.model import Model
from unbraid.model.pieces import pieces_of

RESERVED = {
    "a keyword of MATLAB or Octave": """break case catch classdef continue do else elseif end
        end_try_catch end_unwind_protect endarguments endclassdef endenumeration endevents endfor
        endfunction endif endmethods endparfor endproperties endspmd endswitch endwhile for function
        global if otherwise parfor persistent return spmd switch try until unwind_protect
        unwind_protect_cleanup while""",
    "a function that the exported code calls": """double error floor isvector max min nargin nargout
        numel ones prod reshape size zeros""",
    "a function of Octave's that a file may fail to replace": """audioformats audioinfo audiowrite
        bzip2 disp display fdisp fieldnames fminbnd fminsearch fminunc fsolve fzero gnuplot_binary
        lsqnonneg optimset pqpnonneg qp unique""",
    "a variable of the exported code": """u y J V W x g t i k dg offset linear branches origin width
        powers piece value rate count state pool centres factors owners coefficients""",
}
RESERVED_WITH_SCALES = {"a name that the code for log scales uses": "exp find log given logs"}
RESERVED_WITH_NAMES = {
    "a name that the code for named branches uses": " ".join([*FUNCTIONS, "z NaN"])
}

# The code calls only what Octave has built in. A function that is itself written in Octave, such as
# repmat, calls others, and a model's file could shadow any of them.
_BRANCHES = """\
g = zeros(size(x));
dg = zeros(size(x));
for i = 1:size(V, 2)
    [origin, width, powers] = branches{i, :};
    t = (x(:, i) - origin) / width;
    piece = zeros(count, 1);
    if size(powers, 1) > 1
        t = t + 1;
        piece = floor(min(max(t, 0), size(powers, 1) - 1));
        t = t - piece;
    end
    value = zeros(count, 1);
    rate = zeros(count, 1);
    for k = size(powers, 2):-1:1
        rate = rate .* t + value;
        value = value .* t + powers(piece + 1, k);
    end
    g(:, i) = value;
    dg(:, i) = rate / width;
end
"""
_BLOCKS = """\
x = [x - centres(ones(count, 1), :), ones(count, 1)];
g = zeros(count, size(W, 2));
dg = zeros(size(W, 2), size(x, 2), count * (nargout > 1));
for t = 1:numel(owners)
    g(:, owners(t)) = g(:, owners(t)) + coefficients(t) * prod(x(:, factors(t, :)), 2);
    for k = 1:size(factors, 2) * (nargout > 1)
        i = factors(t, k);
        rate = coefficients(t) * prod(x(:, factors(t, [1:k - 1, k + 1:end])), 2);
        dg(owners(t), i, :) = dg(owners(t), i, :) + reshape(rate, 1, 1, count);
    end
end
"""
_BODY = """
if isvector(u) && (numel(u) == size(V, 1) || size(V, 1) == 1)
    u = reshape(u, [], size(V, 1));
end
if size(u, 2) ~= size(V, 1)
    error('u must have a column for each of the %d inputs', size(V, 1));
end
u = double(u);
count = size(u, 1);
{logarithms}x = u * V;
{inner}y = g * W.'{times_linear} + offset(ones(count, 1), :);
if nargout > 1
    J = zeros(size(W, 1), size(V, 1), count);
    for k = 1:count
        J(:, :, k) = {slopes} * V.'{plus_linear};
    end
end
{exponentials}end
"""
_LOGARITHMS = """\
logs = {logs};
given = u;
for k = logs
    i = find(u(:, k) <= 0, 1);
    if numel(i)
        error('row %d, input %d: a log scale needs values above 0, but this is %g', i, k, u(i, k));
    end
    u(:, k) = log(u(:, k));
end
"""
_INPUT_CHAIN = """\
for k = logs(1:end * (nargout > 1))
    J(:, k, :) = J(:, k, :) ./ reshape(given(:, k * ones(1, size(W, 1))).', size(W, 1), 1, count);
end
"""
_EXPONENTIALS = """\
for i = {logs}
    y(:, i) = exp(y(:, i));
    if nargout > 1
        J(i, :, :) = J(i, :, :) .* reshape(y(:, i * ones(1, size(V, 1))).', 1, size(V, 1), count);
    end
end
"""


def source(model: Decoupled, name: str) -> str:
    comment = [
        f"[y, J] = {name}(u) takes a point, or a row for each point, and gives y likewise.",
        "J(j, k, p) is the derivative of output j by input k at point p.",
        "",
        *preamble(model, json.dumps, 1),
    ]
    into, out = (np.flatnonzero(logs)[None] + 1 for logs in model.log_masks)
    model = model.unscaled
    linear = model.linear is not None
    tables, inner, slopes = _branches(model) if isinstance(model, Model) else _blocks(model)
    lines = [
        f"function [y, J] = {name}(u)",
        *(f"% {line}".rstrip() for line in comment),
        f"\nV = {matrix(model.V)};",
        f"W = {matrix(model.W)};",
        f"offset = {matrix(model.offset[None])};",
        *([] if model.linear is None else [f"linear = {matrix(model.linear)};"]),
        *tables,
        _BODY.format(
            inner=inner,
            slopes=slopes,
            logarithms=_LOGARITHMS.format(logs=matrix(into)) * bool(into.size),
            exponentials=_INPUT_CHAIN * bool(into.size)
            + _EXPONENTIALS.format(logs=matrix(out)) * bool(out.size),
            times_linear=" + u * linear.'" * linear,
            plus_linear=" + linear" * linear,
        ),
    ]
    return "\n".join(lines)


def _branches(model: Model) -> tuple[list[str], str, str]:
    """The tables, the code for g and dg, and the expression for W dg at point k."""
    tables = [
        "% Each branch's origin and width, and each piece's powers of t from the constant up.",
        "branches = {};",
        *(
            f"branches({i}, :) = {{{literal(g.origin)}, {literal(g.width)}, {matrix(g.powers)}}};"
            for i, g in enumerate(map(pieces_of, model.branches), start=1)
        ),
    ]
    named = "".join(
        f"i = {term.branch + 1};\nz = {term.argument};\n"
        + "z(z < 0) = NaN;\n" * term.one_sided
        + f"g(:, i) = g(:, i) + {term.value};\ndg(:, i) = dg(:, i) + {term.slope};\n"
        for term in named_terms(model, "x(:, i)", {"pow": "({} .^ ({}))"}, dot=".")
    )
    return tables, _BRANCHES + named, "(W .* dg(k * ones(size(W, 1), 1), :))"


def _blocks(model: Decoupled) -> tuple[list[str], str, str]:
    centres, factors, owners, coefficients = terms_of(model)
    tables = [
        f"centres = {matrix(centres[None])};",
        "% A term adds its coefficient times its factors of x to its owner in g. x ends in 1.",
        f"factors = {matrix(factors + 1)};",
        f"owners = {matrix(owners[None] + 1)};",
        f"coefficients = {matrix(coefficients[None])};",
    ]
    return tables, _BLOCKS, "W * dg(:, 1:end - 1, k)"


def matrix(A: np.ndarray) -> str:
    if not A.size:
        return f"zeros{A.shape}"
    rows = "; ...\n    ".join(wrapped(row, "        ", " ...") for row in A)
    return f"[ ...\n    {rows}]"

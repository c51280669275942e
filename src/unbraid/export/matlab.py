"""A model as a function file for MATLAB and Octave."""

import json

from unbraid.export.code import literal, preamble, wrapped
from unbraid.model.model import Model
from unbraid.model.pieces import pieces_of
from unbraid.numerics.linalg import Array

_WORDS = """break case catch classdef continue do else elseif end endfor endfunction endif endwhile
    for function global if otherwise parfor persistent return spmd switch try until while
    u y J V W x g t i k dg offset linear branches origin width powers piece value rate count
    size zeros numel reshape isvector error double floor min max ones repmat nargout
    nargin state pool"""
RESERVED = set(_WORDS.split())

_BODY = """
if isvector(u) && (numel(u) == size(V, 1) || size(V, 1) == 1)
    u = reshape(u, [], size(V, 1));
end
if size(u, 2) ~= size(V, 1)
    error('u must have a column for each of the %d inputs', size(V, 1));
end
u = double(u);
count = size(u, 1);
x = u * V;
g = zeros(size(x));
dg = zeros(size(x));
for i = 1:size(V, 2)
    [origin, width, powers] = branches{{i, :}};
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
y = g * W.'{times_linear} + repmat(offset, count, 1);
if nargout > 1
    J = zeros(size(W, 1), size(V, 1), count);
    for k = 1:count
        J(:, :, k) = (W .* repmat(dg(k, :), size(W, 1), 1)) * V.'{plus_linear};
    end
end
end
"""


def source(model: Model, name: str) -> str:
    comment = [
        f"[y, J] = {name}(u) takes a point, or a row for each point, and gives y likewise.",
        "J(j, k, p) is the derivative of output j by input k at point p.",
        "",
        *preamble(model, {word: json.dumps(word) for word in model.inputs + model.outputs}, 1),
    ]
    linear = model.linear is not None
    lines = [
        f"function [y, J] = {name}(u)",
        *(f"% {line}".rstrip() for line in comment),
        f"\nV = {matrix(model.V)};",
        f"W = {matrix(model.W)};",
        f"offset = {matrix(model.offset[None])};",
        *([] if model.linear is None else [f"linear = {matrix(model.linear)};"]),
        "% Each branch's origin and width, and each piece's powers of t from the constant up.",
        "branches = {};",
        *(
            f"branches({i}, :) = {{{literal(g.origin)}, {literal(g.width)}, {matrix(g.powers)}}};"
            for i, g in enumerate(map(pieces_of, model.branches), start=1)
        ),
        _BODY.format(times_linear=" + u * linear.'" * linear, plus_linear=" + linear" * linear),
    ]
    return "\n".join(lines)


def matrix(A: Array) -> str:
    if not A.size:
        return f"zeros{A.shape}"
    rows = "; ...\n    ".join(wrapped(row, "        ", " ...") for row in A)
    return f"[ ...\n    {rows}]"

"""A model as C99 that allocates nothing. Only log scales and named branches need math.h."""

import re
import zlib

import numpy as np

from unbraid.export.code import preamble, terms_of, wrapped
from unbraid.export.named import named_terms
from unbraid.model.base import Decoupled
from unbraid.model.model import Model, has_names
from unbraid.model.pieces import pieces_of

# `@` stands for the function's name.
_BRANCH = """
/* Branch i at the point u. Its slope goes to *slope. */
static double @_branch(int i, const double *u, double *slope)
{
    const double *powers = @_powers + @_first[i];
    double t = 0.0, value = 0.0, rate = 0.0;
    int k;
    for (k = 0; k < @_INPUTS; ++k)
        t += @_V[k][i] * u[k];
    t = (t - @_origin[i]) / @_width[i];
    if (@_pieces[i] > 1) {
        const int last = @_pieces[i] - 1;
        int piece;
        t += 1.0;
        piece = t >= last ? last : t > 0.0 ? (int)t : 0;
        t -= piece;
        powers += piece * (@_degree[i] + 1);
    }
    for (k = @_degree[i]; k >= 0; --k) {
        rate = rate * t + value;
        value = value * t + powers[k];
    }
/* named */    *slope = rate / @_width[i];
    return value;
}
"""
_VALUES = """\
    for (int i = 0; i < @_BRANCHES; ++i) {
        double slope;
        const double value = @_branch(i, u, &slope);
        for (int j = 0; j < @_OUTPUTS; ++j)
            sum[j] += @_W[j][i] * value;
    }
"""
_LINEAR_VALUES = """\
    for (int j = 0; j < @_OUTPUTS; ++j)
        for (int k = 0; k < @_INPUTS; ++k)
            sum[j] += @_linear[j][k] * u[k];
"""
_SLOPES = """\
    for (int i = 0; i < @_BRANCHES; ++i) {
        double slope;
        (void)@_branch(i, u, &slope);
        for (int j = 0; j < @_OUTPUTS; ++j)
            for (int k = 0; k < @_INPUTS; ++k)
                J[j * @_INPUTS + k] += @_W[j][i] * slope * @_V[k][i];
    }
"""
_TERM = """
/* The product of term t's coefficient and its factors, but for the one in place `skipped`. */
static double @_term(int t, const double *x, int skipped)
{
    double product = @_coefficients[t];
    for (int d = 0; d < @_DEGREE; ++d)
        if (d != skipped)
            product *= x[@_factors[t][d]];
    return product;
}

static void @_arguments(const double *u, double *x)
{
    for (int i = 0; i < @_VARIABLES; ++i) {
        x[i] = 0.0;
        for (int k = 0; k < @_INPUTS; ++k)
            x[i] += @_V[k][i] * u[k];
        x[i] -= @_centres[i];
    }
    x[@_VARIABLES] = 1.0;
}
"""
_BLOCK_VALUES = """\
    double x[@_VARIABLES + 1];
    @_arguments(u, x);
    for (int t = 0; t < @_TERMS; ++t) {
        const double value = @_term(t, x, -1);
        for (int j = 0; j < @_OUTPUTS; ++j)
            sum[j] += @_W[j][@_owners[t]] * value;
    }
"""
_BLOCK_SLOPES = """\
    double x[@_VARIABLES + 1];
    @_arguments(u, x);
    for (int t = 0; t < @_TERMS; ++t)
        for (int d = 0; d < @_DEGREE && @_factors[t][d] < @_VARIABLES; ++d) {
            const double slope = @_term(t, x, d);
            for (int j = 0; j < @_OUTPUTS; ++j)
                for (int k = 0; k < @_INPUTS; ++k)
                    J[j * @_INPUTS + k] += @_W[j][@_owners[t]] * slope * @_V[k][@_factors[t][d]];
        }
"""
_FUNCTIONS = """
/* y[j] is output j. y may be the same array as u. */
{function}(const double *u, double *y)
{{
    double sum[@_OUTPUTS] = {{0.0}};
{values}    for (int j = 0; j < @_OUTPUTS; ++j)
        y[j] = sum[j] + @_offset[j];
}}

/* J[j * @_INPUTS + k] is the derivative of output j by input k. J must not overlap u. */
{function}_jacobian(const double *u, double *J)
{{
    for (int j = 0; j < @_OUTPUTS; ++j)
        for (int k = 0; k < @_INPUTS; ++k)
            J[j * @_INPUTS + k] = {start};
{slopes}}}
"""
_SCALED = """
/* Puts u on its scales in z, and returns whether it lies in their domain. */
static int @_logarithms(const double *u, double *z)
{
    for (int k = 0; k < @_INPUTS; ++k) {
        if (@_log_inputs[k] && !(u[k] > 0.0))
            return 0;
        z[k] = @_log_inputs[k] ? log(u[k]) : u[k];
    }
    return 1;
}

/* y[j] is output j, or NaN outside the domain. y may be the same array as u. */
void @(const double *u, double *y)
{
    double z[@_INPUTS + 1] = {0.0};
    const int valid = @_logarithms(u, z);
    @_transformed(z, y);
    for (int j = 0; j < @_OUTPUTS; ++j)
        y[j] = !valid ? (double)NAN : @_log_outputs[j] ? exp(y[j]) : y[j];
}

/* J[j * @_INPUTS + k] is the derivative of output j by input k, or NaN outside the domain. */
void @_jacobian(const double *u, double *J)
{
    double z[@_INPUTS + 1] = {0.0}, y[@_OUTPUTS];
    const int valid = @_logarithms(u, z);
    @_transformed(z, y);
    @_transformed_jacobian(z, J);
    for (int j = 0; j < @_OUTPUTS; ++j) {
        const double rate = !valid ? (double)NAN : @_log_outputs[j] ? exp(y[j]) : 1.0;
        for (int k = 0; k < @_INPUTS; ++k)
            J[j * @_INPUTS + k] *= @_log_inputs[k] ? rate / u[k] : rate;
    }
}
"""
_DOMAIN = [
    "",
    "If an input on a log scale is not above 0, every output and every derivative is NaN.",
]
_MATH = ["Link with the math library (-lm)."]
_CALLS = {"abs": "fabs({})", "sign": "(double)(({0} > 0.0) - ({0} < 0.0))", "pow": "pow({}, {})"}
_UNUSED = "    (void)u;\n"


def source(model: Decoupled, name: str) -> str:
    needs_math = bool(model.scales) or has_names(model)
    comment = preamble(model, quoted, 0) + _DOMAIN * bool(model.scales) + _MATH * needs_math
    scaled, (into, out), model = bool(model.scales), model.log_masks, model.unscaled
    linear = model.linear is not None and bool(model.inputs)
    values, slopes = (
        (_VALUES, _SLOPES) if isinstance(model, Model) else (_BLOCK_VALUES, _BLOCK_SLOPES)
    )
    values = values * bool(model.rank) + _LINEAR_VALUES * linear
    functions = _FUNCTIONS.format(
        function="static void @_transformed" if scaled else "void @",
        values=values or _UNUSED,
        start="@_linear[j][k]" if linear else "0.0",
        slopes=slopes if model.rank else _UNUSED,
    )
    sizes = len(model.inputs), len(model.outputs), model.rank
    code = [
        "enum {{ @_INPUTS = {}, @_OUTPUTS = {}, @_BRANCHES = {} }};\n".format(*sizes),
        "void @(const double *u, double *y);",
        "void @_jacobian(const double *u, double *J);\n",
        _array("offset", model.offset),
        *([_array("linear", model.linear)] if model.linear is not None and linear else []),
        *(_factors(model) if model.rank else []),
    ]
    if scaled:
        # C has no empty arrays.
        logs = _array("log_inputs", 1 * into if into.size else np.zeros(1, dtype=int))
        code += [logs, _array("log_outputs", 1 * out)]
        functions += _SCALED
    code = ["#include <math.h>\n"] * needs_math + code
    head = "".join(f" * {line}".rstrip() + "\n" for line in comment)
    return f"/*\n{head} */\n\n" + ("\n".join(code).rstrip() + "\n" + functions).replace("@", name)


def header(text: str, name: str) -> str:
    """C source as a header, which any number of files in one program may include."""
    # With the checksum, another model of the same name is an error and not skipped in silence.
    guard = f"UNBRAID_{name}_{zlib.crc32(text.encode()):08X}_H"
    inline = re.sub(r"(?m)^(?:static )?(?=void |double |int )", "static inline ", text)
    return f"#ifndef {guard}\n#define {guard}\n\n{inline}\n#endif\n"


def _factors(model: Decoupled) -> list[str]:
    # C has no empty arrays.
    V = model.V if model.inputs else np.zeros((1, model.V.shape[1]))
    parts = _branches(model) if isinstance(model, Model) else _blocks(model)
    return [_array("V", V), _array("W", model.W), *parts]


def _blocks(model: Decoupled) -> list[str]:
    terms = terms_of(model)
    sizes = len(terms.centres), *terms.factors.shape
    return [
        "\n/* A term adds to its owner in g. Its factors are entries of x, which ends in 1. */",
        "enum {{ @_VARIABLES = {}, @_TERMS = {}, @_DEGREE = {} }};".format(*sizes),
        *(_array(key, A) for key, A in terms._asdict().items()),
        _TERM,
    ]


def _branches(model: Model) -> list[str]:
    branches = [pieces_of(branch) for branch in model.branches]
    return [
        "\n/* Each branch is a polynomial in t, or a spline's pieces and straight tails. */",
        _array("origin", np.array([g.origin for g in branches])),
        _array("width", np.array([g.width for g in branches])),
        _array("pieces", np.array([len(g.powers) for g in branches])),
        _array("degree", np.array([g.powers.shape[1] - 1 for g in branches])),
        _array("first", np.cumsum([0, *(g.powers.size for g in branches[:-1])])),
        _array("powers", np.concatenate([g.powers.ravel() for g in branches])),
        _BRANCH.replace("/* named */", _named(model)),
    ]


def _named(model: Model) -> str:
    """Adds the named terms, whose pieces are a line in t, which is then the branch's argument."""
    return "".join(
        f"    if (i == {term.branch}) {{\n"
        f"        const double z = {term.argument};\n"
        f"        value += {term.value};\n"
        f"        rate += {'z < 0.0 ? (double)NAN : ' * term.one_sided}{term.slope};\n"
        "    }\n"
        for term in named_terms(model, "t", _CALLS)
    )


def _array(name: str, A: np.ndarray) -> str:
    rows = [wrapped(A, "    ")] if A.ndim == 1 else [f"{{{wrapped(row, '     ')}}}" for row in A]
    shape, body = "".join(f"[{size}]" for size in A.shape), ",\n    ".join(rows)
    kind = "int" if A.dtype.kind == "i" else "double"
    return f"static const {kind} @_{name}{shape} = {{\n    {body}\n}};"


def quoted(text: str) -> str:
    """A string literal that cannot open or close a comment, and holds no trigraph."""
    plain = set(range(32, 127)) - set(b'"\\*?')
    return '"' + "".join(chr(b) if b in plain else f"\\{b:03o}" for b in text.encode()) + '"'

"""Prints a program as C99 that allocates nothing. In the templates, @ is the function's name."""

import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from textwrap import indent

import numpy as np

from unbraid.export import c_names, code
from unbraid.export.code import Exported, ExportOptions, Spelling, number_lines
from unbraid.export.derivative import differentiate
from unbraid.export.lower import Feedback, ModelProgram, Start
from unbraid.model.forms import FORMS
from unbraid.model.steps import (
    AffineStep,
    CurveStep,
    ExpressionStep,
    PolynomialStep,
    RowStep,
    Step,
    TransformStep,
)

_HEADER_SUFFIXES = (".h", ".hh", ".hpp", ".hxx")
_SPELLING = Spelling(
    {
        "abs": "fabs({})",
        "sign": "(double)(({0} > 0.0) - ({0} < 0.0))",
        "arcsin": "asin({})",
        "arctan": "atan({})",
    }
)
_DOMAIN = "If an input on a log scale is not above 0, every output and every derivative is NaN."

_CURVES = """
/* The value or the slope of branch i, which is a polynomial in t on each of its pieces. */
static double {table}(int i, double x, int wants_slope)
{{
    const double *powers = {table}_powers + {table}_first[i];
    double t = (x - {table}_origin[i]) / {table}_width[i], value = 0.0, slope = 0.0;
    if ({table}_pieces[i] > 1) {{
        const int last = {table}_pieces[i] - 1;
        int piece;
        t += 1.0;
        piece = t >= last ? last : t > 0.0 ? (int)t : 0;
        t -= piece;
        powers += piece * ({table}_degree[i] + 1);
    }}
    for (int k = {table}_degree[i]; k >= 0; --k) {{
        slope = slope * t + value;
        value = value * t + powers[k];
    }}
    slope /= {table}_width[i];
{terms}    return wants_slope ? slope : value;
}}
"""
_ELEMENTARY_TERM = """\
    if (i == {i}) {{
        const double z = {argument};
        value += {value};
        slope += {guard}{slope};
    }}
"""
# A term adds its coefficient times its factors to its owner. The last factor stands for 1.
_POLYNOMIALS = """\
for (int i = 0; i < {size}; ++i)
    {name}[i] = 0.0;
for (int t = 0; t < {terms}; ++t) {{
    double product = @_{name}_coefficients[t];
    for (int d = 0; d < {degree}; ++d) {{
        const int k = @_{name}_factors[t][d];
        product *= {entry};
    }}
    {name}[@_{name}_owners[t]] += product;
}}"""
_DOMAIN_CHECK = """\
for (int i = 0; i < {size}; ++i)
    if (@_{table}[i] && !({source}[i] > 0.0)) {{
        for (int k = 0; k < {count}; ++k)
            {output}[k] = (double)NAN;
        return;
    }}"""
_FUNCTIONS = """
/* y[j] is output j. y may be the same array as u. */
void @(const double *u, double *y)
{{
{values}    for (int j = 0; j < @_OUTPUTS; ++j)
        y[j] = {result}[j];
    (void)u;
}}

/* J[j * @_INPUTS + k] is the derivative of output j by input k. J must not overlap u. */
void @_jacobian(const double *u, double *J)
{{
{jacobian}    (void)u;
}}
"""
_JACOBIAN = """\
{forward}    for (int j = 0; j < @_OUTPUTS; ++j) {{
        double {seed}[@_OUTPUTS] = {{0.0}};
        {seed}[j] = 1.0;
{backward}        for (int k = 0; k < @_INPUTS; ++k)
            J[j * @_INPUTS + k] = {gradient}[k];
        (void){seed};
    }}
"""
_STEP = """
enum {{ @_INPUTS = {inputs}, @_OUTPUTS = {outputs}, @_STATES = {states} }};

void @_start(double *state, const double *u);
void @_step(double *state, const double *u, double *y);

/* Sets the state to rest, for a run whose first inputs are u. */
void @_start(double *state, const double *u)
{{
    static const double rest[] = {{{rest}}};
    static const int entries[] = {{{entries}}};
    for (int k = 0; k < @_STATES; ++k)
        state[k] = rest[entries[k]];
{start}}}

{comment}
void @_step(double *state, const double *u, double *y)
{{
    static const int arguments[] = {{{argument_indices}}};
    static const int next[] = {{{state_indices}}};
    static const int outputs[] = {{{output_indices}}};
    double pool[@_STATES + @_INPUTS + @_map_OUTPUTS], z[@_map_INPUTS];
    for (int k = 0; k < @_STATES; ++k)
        pool[k] = state[k];
    for (int k = 0; k < @_INPUTS; ++k)
        pool[@_STATES + k] = u[k];
    for (int k = 0; k < @_map_INPUTS; ++k)
        z[k] = pool[arguments[k]];
    @_map(z, pool + @_STATES + @_INPUTS);
    for (int k = 0; k < @_STATES; ++k)
        state[k] = pool[next[k]];
    for (int k = 0; k < @_OUTPUTS; ++k)
        y[k] = pool[outputs[k]];
}}
"""
_CHORD_METHOD = """\
    /* Replace that by the equilibrium under u, if one is found. */
    static const double gain[] = {{{gain}}};
    static const double tolerances[] = {{{tolerances}}};
    static const double rates[] = {{{rates}}};
    static const int arguments[] = {{{arguments}}};
    double signals[@_map_OUTPUTS + @_INPUTS], z[@_map_INPUTS], residual[@_map_OUTPUTS];
    for (int attempt = 0; attempt < {attempts}; ++attempt) {{
        for (int k = 0; k < @_map_OUTPUTS + @_INPUTS; ++k)
            signals[k] = k < @_map_OUTPUTS ? rest[k] : u[k - @_map_OUTPUTS];
        for (int step = 0; step < {steps}; ++step) {{
            int solved = 1;
            for (int k = 0; k < @_map_INPUTS; ++k)
                z[k] = signals[arguments[k]];
            @_map(z, residual);
            for (int k = 0; k < @_map_OUTPUTS; ++k) {{
                residual[k] -= signals[k];
                solved = solved && residual[k] <= tolerances[k] && -residual[k] <= tolerances[k];
            }}
            if (solved) {{
                for (int k = 0; k < @_STATES; ++k)
                    state[k] = signals[entries[k]];
                return;
            }}
            for (int j = 0; j < @_map_OUTPUTS; ++j)
                for (int k = 0; k < @_map_OUTPUTS; ++k)
                    signals[j] += rates[attempt] * gain[j * @_map_OUTPUTS + k] * residual[k];
        }}
    }}
"""


def write(program: ModelProgram, options: ExportOptions) -> Exported:
    """Return C for the function and its Jacobian, and for a step function if it is dynamic."""
    name = options.name
    if program.feedback is None:
        code.refuse_reserved_name(name, "c", c_names.RESERVED)
        text = _source(program, name)
    else:
        text = _source(program, f"{name}_map") + _step_function(program.feedback, name)
    return Exported(_as_header(text, name) if options.suffix in _HEADER_SUFFIXES else text)


def _source(program: ModelProgram, name: str) -> str:
    model, (forward, seed, backward) = program.function, differentiate(program)
    m, n = len(model.inputs), len(model.outputs)
    sizes = {step.name: step.size for step in (*program.steps, *backward)} | {"u": m, seed: n}
    jacobian = _JACOBIAN.format(
        forward=_body(_Printer(sizes, "J", m * n), forward, 1),
        seed=seed,
        backward=_body(_Printer(sizes, "J", m * n, seed), backward, 2),
        gradient=backward[-1].name,
    )
    functions = _FUNCTIONS.format(
        values=_body(_Printer(sizes, "y", n), program.steps, 1),
        result=program.result,
        jacobian=jacobian if m else "    (void)J;\n",
    )
    comment, lines = code.describe_function(model, _quote, 0), []
    if program.has_transforms:
        comment += ["", _DOMAIN]
    if program.has_transforms or program.has_elementary_terms or program.has_formulas:
        comment.append("Link with the math library (-lm).")
        lines.append("#include <math.h>\n")
    lines += [
        f"enum {{ @_INPUTS = {m}, @_OUTPUTS = {n}, @_BRANCHES = {model.rank} }};\n",
        "void @(const double *u, double *y);",
        "void @_jacobian(const double *u, double *J);\n",
        *(_array(*table) for table in program.tables if table.array.size),
    ]
    for step in (*program.steps, *backward) if m else program.steps:
        # C has no empty arrays, so a step without entries is left out.
        lines += _definitions(step) if step.size else []
    body = "\n".join(lines).rstrip() + "\n" + functions
    return f"{_comment(comment)}\n\n{body.replace('@', name)}"


def _step_function(feedback: Feedback, name: str) -> str:
    return _STEP.replace("@", name).format(
        inputs=len(feedback.inputs),
        outputs=len(feedback.outputs),
        states=len(feedback.state_indices),
        comment=_comment(code.describe_feedback(feedback, _quote, 0)),
        argument_indices=number_lines(feedback.argument_indices, 8 * " "),
        # C has no empty arrays, so these two tables have a spare entry.
        entries=number_lines([*feedback.start.state_channels, 0], 8 * " "),
        state_indices=number_lines([*feedback.state_indices, 0], 8 * " "),
        output_indices=number_lines(feedback.output_indices, 8 * " "),
        rest=number_lines(feedback.start.rest, 8 * " "),
        start=_follow_input(feedback.start, name),
    )


def _follow_input(start: Start, name: str) -> str:
    """Return the statements that move the state of rest to the first inputs, if it moves."""
    if start.gain is None:
        return "    (void)u;\n"
    return _CHORD_METHOD.replace("@", name).format(
        gain=number_lines(start.gain.ravel(), 8 * " "),
        tolerances=number_lines(start.tolerances, 8 * " "),
        rates=number_lines(start.rates, ""),
        arguments=number_lines(start.argument_channels, 8 * " "),
        attempts=len(start.rates),
        steps=start.steps,
    )


def _as_header(text: str, name: str) -> str:
    """Return C source as a header, which any number of files in one program may include."""
    # With the checksum, another model of the same name is an error and not skipped in silence.
    guard = f"UNBRAID_{name}_{zlib.crc32(text.encode()):08X}_H"
    inline = re.sub(r"(?m)^(?:static )?(?=void |double |int )", "static inline ", text)
    return f"#ifndef {guard}\n#define {guard}\n\n{inline}\n#endif\n"


class _Printer:
    """Prints steps within a C function that fills `count` entries of the array `output`."""

    def __init__(self, sizes: dict[str, int], output: str, count: int, seed: str = "") -> None:
        self._sizes, self._output, self._count, self._seed = sizes, output, count, seed

    def statements(self, step: Step) -> Iterator[str]:
        name, source = step.name, step.sources[0]
        each = f"for (int i = 0; i < {step.size}; ++i)"
        yield f"double {name}[{step.size}];"
        if isinstance(step, AffineStep):
            yield f"{each} {{\n{indent(self._sum(step), '    ')}\n}}"
        elif isinstance(step, CurveStep):
            yield f"{each}\n    {name}[i] = @_{step.table}(i, {source}[i], {step.gives_slopes:d});"
        elif isinstance(step, PolynomialStep):
            terms, degree = step.term_list().factors.shape
            entry = self._joined_entry(step.sources)
            yield _POLYNOMIALS.format(
                name=name, size=step.size, terms=terms, degree=degree, entry=entry
            )
        elif isinstance(step, TransformStep):
            if FORMS[step.form].needs_positive_argument:
                place = {"output": self._output, "count": self._count}
                yield _DOMAIN_CHECK.format(size=step.size, table=step.table, source=source, **place)
            mapped = _SPELLING.of_transform(step, f"{source}[i]")
            other = "1.0" if step.gives_slopes else f"{source}[i]"
            yield f"{each}\n    {name}[i] = @_{step.table}[i] ? {mapped} : {other};"
        elif isinstance(step, ExpressionStep):
            for i, text in enumerate(_SPELLING.of_formulas(step, lambda k: f"{source}[{k}]")):
                yield f"{name}[{i}] = {text};"
        elif isinstance(step, RowStep):
            entry = f"{source}[j * {step.size} + i] + 0.0 * {step.sources[1]}[j]"
            yield f"{each}\n    {name}[i] = {entry};"
        else:
            yield f"{each}\n    {name}[i] = {source}[i] * {step.sources[1]}[i];"

    def _sum(self, step: AffineStep) -> str:
        """Return the statements that compute entry i of an affine step."""
        lines = ["double sum = 0.0;"]
        for source, (matrix, array), is_transposed in step.terms:
            entry = f"@_{matrix}[i][{{}}]" if is_transposed else f"@_{matrix}[{{}}][i]"
            if array.size and source == self._seed:
                lines.append(f"sum += {entry.format('j')};")
            elif array.size:
                lines.append(f"for (int k = 0; k < {self._sizes[source]}; ++k)")
                lines.append(f"    sum += {entry.format('k')} * {source}[k];")
        offset = "" if step.offset is None else f" + @_{step.offset.name}[i]"
        return "\n".join([*lines, f"{step.name}[i] = sum{offset};"])

    def _joined_entry(self, sources: Sequence[str], start: int = 0) -> str:
        """Return an expression for entry k of these vectors joined end to end, and then of a 1."""
        if not sources:
            return "1.0"
        end, index = start + self._sizes[sources[0]], f"k - {start}" if start else "k"
        return f"k < {end} ? {sources[0]}[{index}] : {self._joined_entry(sources[1:], end)}"


def _body(printer: _Printer, steps: Iterable[Step], depth: int) -> str:
    lines = (f"{line}\n" for step in steps if step.size for line in printer.statements(step))
    return indent("".join(lines), "    " * depth)


def _definitions(step: Step) -> Iterator[str]:
    """Yield the tables and the function that a step needs, apart from its matrices."""
    if isinstance(step, CurveStep):
        curves, table = step.curves, step.table
        yield _array(f"{table}_origin", np.array([g.origin for g in curves]))
        yield _array(f"{table}_width", np.array([g.width for g in curves]))
        yield _array(f"{table}_pieces", np.array([len(g.powers) for g in curves]))
        yield _array(f"{table}_degree", np.array([g.powers.shape[1] - 1 for g in curves]))
        yield _array(f"{table}_first", np.cumsum([0, *(g.powers.size for g in curves[:-1])]))
        yield _array(f"{table}_powers", np.concatenate([g.powers.ravel() for g in curves]))
        yield _CURVES.format(table=f"@_{table}", terms="".join(_elementary_terms(step)))
    elif isinstance(step, PolynomialStep):
        yield "\n/* A term adds its coefficient times its factors to its owner. */"
        yield from (
            _array(f"{step.name}_{key}", A) for key, A in step.term_list()._asdict().items()
        )
    elif isinstance(step, TransformStep):
        yield _array(step.table, np.isin(np.arange(step.size), step.columns).astype(int))


def _elementary_terms(step: CurveStep) -> Iterator[str]:
    for i, curve in enumerate(step.curves):
        if curve.term is not None:
            z, value, slope = _SPELLING.of_term(curve.term, "x")
            guard = "z < 0.0 ? (double)NAN : " if curve.term.needs_positive_argument else ""
            yield _ELEMENTARY_TERM.format(i=i, argument=z, value=value, guard=guard, slope=slope)


def _array(name: str, A: np.ndarray) -> str:
    if A.ndim == 1:
        body = number_lines(A, "    ")
    else:
        body = ",\n    ".join(f"{{{number_lines(row, '     ')}}}" for row in A)
    shape = "".join(f"[{size}]" for size in A.shape)
    kind = "int" if A.dtype.kind == "i" else "double"
    return f"static const {kind} @_{name}{shape} = {{\n    {body}\n}};"


def _comment(lines: list[str]) -> str:
    return "/*\n" + "".join(f" * {line}".rstrip() + "\n" for line in lines) + " */"


def _quote(text: str) -> str:
    """Return a string literal that cannot open or close a comment, and holds no trigraph."""
    plain = set(range(32, 127)) - set(b'"\\*?')
    return '"' + "".join(chr(b) if b in plain else f"\\{b:03o}" for b in text.encode()) + '"'

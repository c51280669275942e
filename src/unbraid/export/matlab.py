"""Prints a program as a function file for MATLAB and Octave."""

import json
from collections.abc import Iterable, Iterator
from textwrap import indent

import numpy as np

from unbraid.export import code
from unbraid.export.code import Exported, ExportOptions, Spelling, literal, number_lines
from unbraid.export.derivative import differentiate
from unbraid.export.lower import Feedback, ModelProgram, Start
from unbraid.model.forms import FORMS, FUNCTIONS
from unbraid.model.steps import (
    AffineStep,
    CurveStep,
    ExpressionStep,
    PolynomialStep,
    RowStep,
    Step,
    TransformStep,
)

_RESERVED = {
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
        powers piece value rate count state pool factors owners coefficients""",
}
_RESERVED_WITH_SCALES = {"a name that the code for log scales uses": "exp find log logs"}
_RESERVED_WITH_NAMES = {
    "a name that the code for named branches uses": " ".join([*FUNCTIONS, "asin atan z NaN"])
}
_RESERVED_WITH_FORMULAS = {"a name that the code for formulas uses": "j real_power real_log"}
# MATLAB gives a complex number outside a function's domain. Adding 0 / 0 there makes it NaN.
_SPELLING = Spelling(
    {
        "*": "({} .* {})",
        "/": "({} ./ {})",
        "pow": "({} .^ ({}))",
        "arcsin": "asin({0} + 0 ./ (abs({0}) <= 1))",
        "arctan": "atan({})",
    }
)
_FORMULA_SPELLING = Spelling(
    {**_SPELLING.templates, "pow": "real_power({}, {})", "log": "real_log({})"}
)
_REAL_FUNCTIONS = """\
real_power = @(z, p) (z + 0 ./ (z >= 0 | p == floor(p))) .^ p;
real_log = @(z) log(z + 0 ./ (z >= 0));"""

# The code calls only what Octave has built in. A function that is itself written in Octave, such as
# repmat, calls others, and a model's file could shadow any of them.
_CURVES = """\
{name} = zeros(count, {size});
for i = 1:{size}
    [origin, width, powers] = {table}{{i, :}};
    t = ({source}(:, i) - origin) / width;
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
    {name}(:, i) = {result};
end"""
_POLYNOMIALS = """\
% A term adds its coefficient times its factors of the pool to its owner. The pool ends in 1.
factors = {factors};
owners = {owners};
coefficients = {coefficients};
pool = [{sources}, ones(count, 1)];
{name} = zeros(count, {size});
for t = 1:numel(owners)
    value = coefficients(t) * prod(pool(:, factors(t, :)), 2);
    {name}(:, owners(t)) = {name}(:, owners(t)) + value;
end"""
_DOMAIN_CHECK = """\
for k = logs
    i = find(u(:, k) <= 0, 1);
    if numel(i)
        error('row %d, input %d: a log scale needs values above 0, but this is %g', i, k, u(i, k));
    end
end"""
_BODY = """
if isvector(u){is_one_point}
    u = reshape(u, [], {m});
end
if size(u, 2) ~= {m}
    error('u must have a column for each of the {m} inputs');
end
u = double(u);
count = size(u, 1);
{values}y = {result};
if nargout > 1
{forward}    J = zeros({n}, {m}, count);
    for {j} = 1:{n}
        {seed} = zeros(count, {n});
        {seed}(:, {j}) = 1;
{backward}        J({j}, :, :) = reshape({gradient}.', 1, {m}, count);
    end
end
end
"""
_STEP = """\
function [y, state] = {name}(u, state)
{comment}% Without a state, or with an empty one, the run starts at rest.

if nargin < 2 || numel(state) == 0
    state = {name}_start(reshape(double(u), 1, {inputs}));
end
pool = [reshape(state, 1, {states}), reshape(double(u), 1, {inputs})];
pool = [pool, {name}_map(pool([{argument_indices}]))];
y = pool([{output_indices}]);
state = pool([{state_indices}]);
end

function state = {name}_start(u)
{start}end

"""
_CHORD_METHOD = """\
% Solve for the equilibrium under u. If none is found, use that in the middle of the records.
rest = {rest};
gain = {gain};
tolerances = {tolerances};
taps = [{arguments}];
entries = [{entries}];
for rate = [{rates}]
    signals = [rest(1:{width}), u];
    for k = 1:{steps}
        residual = {name}_map(signals(taps)) - signals(1:{width});
        if max(residual, -residual) <= tolerances
            state = signals(entries);
            return
        end
        signals(1:{width}) = signals(1:{width}) + rate * residual * gain.';
    end
end
state = rest(entries);
"""


def write(program: ModelProgram, options: ExportOptions) -> Exported:
    """Return a file with the function and its Jacobian, behind a step function if it is dynamic."""
    name, reserved = options.name, dict(_RESERVED)
    if program.has_transforms:
        reserved |= _RESERVED_WITH_SCALES
    if program.has_elementary_terms or program.has_formulas:
        reserved |= _RESERVED_WITH_NAMES
    if program.has_formulas:
        reserved |= _RESERVED_WITH_FORMULAS
    code.refuse_reserved_name(name, "matlab", reserved)
    if program.feedback is None:
        return Exported(_function(program, name))
    return Exported(_step_function(program.feedback, name) + _function(program, f"{name}_map"))


def _function(program: ModelProgram, name: str) -> str:
    model, (forward, seed, backward) = program.function, differentiate(program)
    comment = [
        f"[y, J] = {name}(u) takes a point, or a row for each point, and gives y likewise.",
        "J(j, k, p) is the derivative of output j by input k at point p.",
        "",
        *code.describe_function(model, json.dumps, 1),
    ]
    computed = {step.name for step in program.steps}
    body = _BODY.format(
        m=len(model.inputs),
        n=len(model.outputs),
        is_one_point="" if len(model.inputs) == 1 else f" && numel(u) == {len(model.inputs)}",
        values=_body(program.steps, 0),
        result=program.result,
        forward=_body((step for step in forward if step.name not in computed), 1),
        j="j2" if "j" in program.reserved else "j",
        seed=seed,
        backward=_body(backward, 2),
        gradient=backward[-1].name,
    )
    lines = [
        f"function [y, J] = {name}(u)",
        *(f"% {line}".rstrip() for line in comment),
        "",
        *(f"{table.name} = {_matrix(table.array)};" for table in program.tables),
        *(line for step in program.steps if isinstance(step, CurveStep) for line in _table(step)),
        *([_REAL_FUNCTIONS] if program.has_formulas else []),
        body,
    ]
    return "\n".join(lines)


def _step_function(feedback: Feedback, name: str) -> str:
    return _STEP.format(
        name=name,
        comment="".join(f"% {line}\n" for line in code.describe_feedback(feedback, json.dumps, 1)),
        states=len(feedback.state_indices),
        inputs=len(feedback.inputs),
        argument_indices=_from_one(feedback.argument_indices),
        state_indices=_from_one(feedback.state_indices),
        output_indices=_from_one(feedback.output_indices),
        start=_start_body(feedback.start, name),
    )


def _start_body(start: Start, name: str) -> str:
    if start.gain is None:
        return f"state = {_matrix(start.rest[start.state_channels])};\n"
    return _CHORD_METHOD.format(
        name=name,
        **{key: _matrix(getattr(start, key)) for key in ("rest", "gain", "tolerances")},
        arguments=_from_one(start.argument_channels),
        entries=_from_one(start.state_channels),
        rates=number_lines(start.rates, ""),
        steps=start.steps,
        width=len(start.gain),
    )


def _from_one(indices: list[int]) -> str:
    return number_lines((k + 1 for k in indices), "    ", " ...")


def _body(steps: Iterable[Step], depth: int) -> str:
    return indent("".join(f"{line}\n" for s in steps for line in _statements(s)), "    " * depth)


def _statements(step: Step) -> Iterator[str]:
    name, source, size = step.name, step.sources[0], step.size
    if isinstance(step, AffineStep):
        terms = [
            f"{vector} * {matrix.name}" + (".'" if is_transposed else "")
            for vector, matrix, is_transposed in step.terms
        ]
        offset = "" if step.offset is None else f" + {step.offset.name}(ones(count, 1), :)"
        yield f"{name} = {' + '.join(terms)}{offset};"
    elif not size:
        yield f"{name} = zeros(count, 0);"
    elif isinstance(step, CurveStep):
        result = "rate / width" if step.gives_slopes else "value"
        yield _CURVES.format(name=name, size=size, table=step.table, source=source, result=result)
        yield from _elementary_terms(step)
    elif isinstance(step, PolynomialStep):
        factors, owners, coefficients = step.term_list()
        yield _POLYNOMIALS.format(
            name=name,
            size=size,
            sources=", ".join(step.sources),
            factors=_matrix(factors + 1),
            owners=_matrix(owners + 1),
            coefficients=_matrix(coefficients),
        )
    elif isinstance(step, TransformStep):
        yield f"logs = {_matrix(step.columns + 1)};"
        entries = f"{source}(:, logs)"
        if step.is_checked and not step.gives_slopes:
            yield _DOMAIN_CHECK
        elif FORMS[step.form].needs_positive_argument and not step.is_checked:
            entries = f"({entries} + 0 ./ ({entries} > 0))"
        yield f"{name} = {f'ones(count, {size})' if step.gives_slopes else source};"
        yield f"{name}(:, logs) = {_SPELLING.of_transform(step, entries)};"
    elif isinstance(step, ExpressionStep):
        yield f"{name} = zeros(count, {size});"
        texts = _FORMULA_SPELLING.of_formulas(step, lambda k: f"{source}(:, {k + 1})")
        yield from (f"{name}(:, {i}) = {text};" for i, text in enumerate(texts, start=1))
    elif isinstance(step, RowStep):
        row = f"{source}(:, {size} * (j - 1) + (1:{size}))"
        yield f"{name} = {row} + 0 * {step.sources[1]}(:, j * ones(1, {size}));"
    else:
        yield f"{name} = {' .* '.join(step.sources)};"


def _table(step: CurveStep) -> Iterator[str]:
    yield "% Each branch's origin and width, and each piece's powers of t from the constant up."
    yield f"{step.table} = {{}};"
    for i, g in enumerate(step.curves, start=1):
        cells = literal(g.origin), literal(g.width), _matrix(g.powers)
        yield f"{step.table}({i}, :) = {{{', '.join(cells)}}};"


def _elementary_terms(step: CurveStep) -> Iterator[str]:
    for i, curve in enumerate(step.curves, start=1):
        if curve.term is not None:
            argument, value, slope = _SPELLING.of_term(curve.term, f"{step.sources[0]}(:, {i})")
            yield f"z = {argument};"
            if curve.term.needs_positive_argument:
                yield "z(z < 0) = NaN;"
            column = f"{step.name}(:, {i})"
            yield f"{column} = {column} + {slope if step.gives_slopes else value};"


def _matrix(A: np.ndarray) -> str:
    """Return a literal for a matrix, or for a vector as a row."""
    A = np.atleast_2d(A)
    if not A.size:
        return f"zeros{A.shape}"
    rows = "; ...\n    ".join(number_lines(row, "        ", " ...") for row in A)
    return f"[ ...\n    {rows}]"

"""Prints a program as a Python module that needs only NumPy."""

import builtins
import keyword
from collections.abc import Iterable, Iterator
from textwrap import indent

import numpy as np

from unbraid.export import code
from unbraid.export.code import Exported, ExportOptions, Spelling, literal, number_lines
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

_RESERVED = {
    "a keyword of Python": " ".join(keyword.kwlist),
    "a built-in name of Python": " ".join(filter(str.isidentifier, dir(builtins))),
    "a name that the exported code uses": "np INPUTS OUTPUTS V W OFFSET LINEAR BRANCHES",
}
_SPELLING = Spelling({"pow": "np.power({}, {})"}, prefix="np.")

_CURVES = """
# Each branch's origin and width, and each piece's powers of t from the constant up.
{table} = [
{rows}]


def _{function}(x, slopes):
    result = np.empty_like(x)
    for i, (origin, width, powers) in enumerate({table}):
        t, piece = (x[..., i] - origin) / width, 0
        if len(powers) > 1:
            t = t + 1
            piece = np.fmin(np.fmax(t, 0), len(powers) - 1).astype(int)
            t = t - piece
        total = 0 * t
        for k in range(powers.shape[1] - 1, slopes - 1, -1):
            total = total * t + powers[piece, k] * (k if slopes else 1)
        result[..., i] = total / width if slopes else total
{terms}    return result
"""
_POLYNOMIALS = """
def _{name}(*vectors):
    # A term adds its coefficient times its factors of x to its owner. x ends in 1.
    factors = {factors}
    owners = [{owners}]
    coefficients = [{coefficients}]
    x = np.concatenate([*vectors, np.ones((*vectors[0].shape[:-1], 1))], axis=-1)
    result = np.zeros((*x.shape[:-1], {size}))
    for own, owner, coefficient in zip(factors, owners, coefficients):
        result[..., owner : owner + 1] += coefficient * x[..., own].prod(axis=-1, keepdims=True)
    return result
"""
_DOMAIN = """
def _require_positive(u, columns):
    for k in columns:
        column = u[..., k].ravel()
        for row in np.flatnonzero(column <= 0):
            raise ValueError(
                f"row {row}, input {INPUTS[k]}: a log scale needs values above 0, "
                f"but this is {column[row]}"
            )
"""
_FUNCTIONS = '''
def _points(u):
    u = np.asarray(u, dtype=float)
    if len(INPUTS) == 1 and u.shape != (1,) and u.ndim < 2:
        u = u[..., None]
    if u.shape[-1:] != (len(INPUTS),):
        raise ValueError(f"a point has {{len(INPUTS)}} inputs, but u has shape {{u.shape}}")
    return u


def {name}(u):
    """Return the values (N, outputs) at the points u (N, inputs), or those at one point."""
    u = _points(u)
{values}    return {result}


def {name}_jacobian(u):
    """Return the first derivatives (N, outputs, inputs), or those at one point."""
    u = _points(u)
{forward}    J = np.empty((*u.shape[:-1], len(OUTPUTS), len(INPUTS)))
    for j in range(len(OUTPUTS)):
        {seed} = np.zeros(J.shape[:-1])
        {seed}[..., j] = 1
{backward}        J[..., j, :] = {gradient}
    return J
'''
_STEP = '''

{comment}STATES = {states}
_ARGUMENTS = {feedback.argument_indices}
_STATE = {feedback.state_indices}
_OUTPUTS = {feedback.output_indices}


def {name}_start(u):
    """Return the state of rest, for a run whose first inputs are u."""
{start}

def {name}_step(u, state=None):
    """Return the outputs for this sample's inputs, and the next state. None starts at rest."""
    state = {name}_start(u) if state is None else np.reshape(state, STATES)
    pool = np.concatenate([state, np.reshape(u, {inputs})]).astype(float)
    pool = np.concatenate([pool, {name}_map(pool[_ARGUMENTS])])
    return pool[_OUTPUTS], pool[_STATE]
'''
_CHORD_METHOD = """\
    # Solve for the equilibrium under u. If none is found, use that in the middle of the records.
    rest = {rest}
    gain = {gain}
    tolerances = {tolerances}
    arguments = {start.argument_channels}
    entries = {start.state_channels}
    for rate in {start.rates}:
        signals = np.concatenate([rest[: len(gain)], np.reshape(u, {inputs})])
        for _ in range({start.steps}):
            with np.errstate(all="ignore"):
                residual = {name}_map(signals[arguments]) - signals[: len(gain)]
                if (np.abs(residual) <= tolerances).all():
                    return signals[entries]
                signals[: len(gain)] += rate * gain @ residual
    return rest[entries]
"""


def write(program: ModelProgram, options: ExportOptions) -> Exported:
    """Return a module with the function and its Jacobian, and a step function if it is dynamic."""
    if program.feedback is None:
        code.refuse_reserved_name(options.name, "numpy", _RESERVED)
        return Exported(_module(program, options.name))
    step = _step_function(program.feedback, options.name)
    return Exported(_module(program, f"{options.name}_map") + step)


def _module(program: ModelProgram, name: str) -> str:
    model, (forward, seed, backward) = program.function, differentiate(program)
    functions = _FUNCTIONS.format(
        name=name,
        values=_body(program.steps, 1),
        result=program.result,
        forward=_body(forward, 1),
        seed=seed,
        backward=_body(backward, 2),
        gradient=backward[-1].name,
    )
    lines = [
        # Python looks for an encoding in the first two lines only, and those hold no name.
        *(f"# {line}".rstrip() for line in code.describe_function(model, ascii, 0)),
        "\nimport numpy as np\n",
        f"INPUTS = {model.inputs!a}",
        f"OUTPUTS = {model.outputs!a}",
        *(f"{table.name.upper()} = {_array(table.array)}" for table in program.tables),
        "",
        *filter(None, map(_helper, [*program.steps, *backward])),
        functions,
    ]
    return "\n".join(lines)


def _step_function(feedback: Feedback, name: str) -> str:
    return _STEP.format(
        comment="".join(f"# {line}\n" for line in code.describe_feedback(feedback, ascii, 0)),
        feedback=feedback,
        name=name,
        states=len(feedback.state_indices),
        inputs=len(feedback.inputs),
        start=_start_body(feedback.start, name, len(feedback.inputs)),
    )


def _start_body(start: Start, name: str, inputs: int) -> str:
    if start.gain is None:
        return f"    return {_array(start.rest[start.state_channels], '    ')}\n"
    arrays = {key: _array(getattr(start, key), "    ") for key in ("rest", "gain", "tolerances")}
    return _CHORD_METHOD.format(start=start, name=name, inputs=inputs, **arrays)


def _body(steps: Iterable[Step], depth: int) -> str:
    return indent("".join(f"{line}\n" for s in steps for line in _statements(s)), "    " * depth)


def _statements(step: Step) -> Iterator[str]:
    name, source = step.name, step.sources[0]
    if isinstance(step, AffineStep):
        terms = [
            f"{vector} @ {matrix.name.upper()}{'.T' if is_transposed else ''}"
            for vector, matrix, is_transposed in step.terms
        ]
        offset = "" if step.offset is None else f" + {step.offset.name.upper()}"
        yield f"{name} = {' + '.join(terms)}{offset}"
    elif isinstance(step, CurveStep):
        yield f"{name} = _{step.table}({source}, slopes={step.gives_slopes})"
    elif isinstance(step, PolynomialStep):
        yield f"{name} = _{name}({', '.join(step.sources)})"
    elif isinstance(step, TransformStep):
        yield f"columns = [{number_lines(step.columns, '    ')}]"
        entries = f"{source}[..., columns]"
        if step.is_checked:
            yield f"_require_positive({source}, columns)"
        elif FORMS[step.form].needs_positive_argument:
            entries = f"np.where({entries} > 0, {entries}, np.nan)"
        yield f"{name} = np.{'ones_like' if step.gives_slopes else 'copy'}({source})"
        yield f"{name}[..., columns] = {_SPELLING.of_transform(step, entries)}"
    elif isinstance(step, ExpressionStep):
        yield f"{name} = np.empty((*{source}.shape[:-1], {step.size}))"
        yield 'with np.errstate(all="ignore"):'
        for i, text in enumerate(_SPELLING.of_formulas(step, lambda k: f"{source}[..., {k}]")):
            yield f"    {name}[..., {i}] = {text}"
    elif isinstance(step, RowStep):
        row = f"{source}[..., {step.size} * j : {step.size} * (j + 1)]"
        yield f"{name} = np.where(np.isfinite({step.sources[1]}[..., j, None]), {row}, np.nan)"
    else:
        yield f"{name} = {' * '.join(step.sources)}"


def _helper(step: Step) -> str | None:
    """Return the function that the step's statement calls, if it calls one."""
    if isinstance(step, CurveStep):
        rows = "".join(
            f"    ({literal(g.origin)}, {literal(g.width)}, {_array(g.powers, '    ')}),\n"
            for g in step.curves
        )
        terms = "".join(f"    {line}\n" for line in _elementary_terms(step))
        return _CURVES.format(table=step.table.upper(), function=step.table, rows=rows, terms=terms)
    if isinstance(step, PolynomialStep):
        factors, owners, coefficients = step.term_list()
        return _POLYNOMIALS.format(
            name=step.name,
            size=step.size,
            factors=_array(factors, "    "),
            owners=number_lines(owners, 8 * " "),
            coefficients=number_lines(coefficients, 8 * " "),
        )
    if isinstance(step, TransformStep) and step.is_checked:
        return _DOMAIN
    return None


def _elementary_terms(step: CurveStep) -> Iterator[str]:
    for i, curve in enumerate(step.curves):
        if curve.term is not None:
            argument, value, slope = _SPELLING.of_term(curve.term, f"x[..., {i}]")
            yield f"z = {argument}"
            if curve.term.needs_positive_argument:
                yield "z = np.where(z < 0, np.nan, z)"
            yield f"result[..., {i}] += {slope} if slopes else {value}"


def _array(A: np.ndarray, margin: str = "") -> str:
    if not A.size:
        return f"np.zeros({A.shape})"
    if A.ndim == 1:
        return f"np.array([{number_lines(A, margin + '    ')}])"
    rows = "".join(f"{margin}    [{number_lines(row, margin + '     ')}],\n" for row in A)
    return f"np.array([\n{rows}{margin}])"

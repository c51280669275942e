"""A dynamic model as a step function, round the exported code of its static function.

The state holds each signal's past, newest first. One step pools the state, the inputs and the
function's outputs in that order, and picks from the pool by index.
"""

import json
from collections.abc import Callable
from typing import NamedTuple

from unbraid.dynamics.systems import System
from unbraid.export import c, matlab, python
from unbraid.model.base import Decoupled


class _Plan(NamedTuple):
    arguments: list[int]  # places in the pool
    state: list[int]
    outputs: list[int]
    labels: list[str]  # of the state's entries


def _plan(system: System) -> _Plan:
    loop = system.feedback_loop
    names = (*system.function.inputs[: loop.hidden], *system.outputs, *system.inputs)
    depths = loop.depths(len(names))
    past = [(k, lag) for k, depth in enumerate(depths) for lag in range(1, depth + 1)]
    present = [(k, 0) for k in (*range(loop.width, len(names)), *range(loop.width))]
    pool = {tap: place for place, tap in enumerate(past + present)}
    return _Plan(
        [pool[tap] for tap in loop.taps],
        [pool[k, lag - 1] for k, lag in past],
        [pool[k, 0] for k in range(loop.hidden, loop.width)],
        [names[k] if k < loop.hidden else f"{names[k]}(t-{lag})" for k, lag in past],
    )


def _comment(system: System, plan: _Plan, quoted: Callable[[str], str], first: int) -> list[str]:
    lines = ["One sample of a dynamic model. Start the state at zeros, or at measured values."]
    for heading, names in (("u", system.inputs), ("y", system.outputs), ("state", plan.labels)):
        lines += [
            f"{heading}:",
            *(f"  {k + first}: {quoted(name)}" for k, name in enumerate(names)),
        ]
    return lines


def _listed(places: list[int], first: int = 0) -> str:
    return ", ".join(str(place + first) for place in places)


def _python(system: System, function: Decoupled, name: str) -> str:
    plan = _plan(system)
    comment = "".join(f"# {line}\n" for line in _comment(system, plan, ascii, 0))
    return f'''{python.source(function, f"{name}_map")}

{comment}STATES = {len(plan.state)}
_ARGUMENTS = [{_listed(plan.arguments)}]
_STATE = [{_listed(plan.state)}]
_OUTPUTS = [{_listed(plan.outputs)}]


def {name}_step(u, state=None):
    """The outputs for this sample's inputs, and the next state."""
    state = np.zeros(STATES) if state is None else np.reshape(state, STATES)
    pool = np.concatenate([state, np.reshape(u, {len(system.inputs)})]).astype(float)
    pool = np.concatenate([pool, {name}_map(pool[_ARGUMENTS])])
    return pool[_OUTPUTS], pool[_STATE]
'''


def _c(system: System, function: Decoupled, name: str) -> str:
    plan, m, n = _plan(system), len(system.inputs), len(system.outputs)
    comment = "".join(f" * {line}\n" for line in _comment(system, plan, c.quoted, 0))
    # C has no empty arrays, so the table of the next state has a spare entry.
    return f"""{c.source(function, f"{name}_map")}
enum {{ {name}_INPUTS = {m}, {name}_OUTPUTS = {n}, {name}_STATES = {len(plan.state)} }};

void {name}_step(double *state, const double *u, double *y);

/*
{comment} */
void {name}_step(double *state, const double *u, double *y)
{{
    static const int arguments[] = {{{_listed(plan.arguments)}}};
    static const int next[] = {{{_listed([*plan.state, 0])}}};
    static const int outputs[] = {{{_listed(plan.outputs)}}};
    double pool[{len(plan.state) + m + len(function.W)}], z[{len(plan.arguments)}];
    for (int k = 0; k < {name}_STATES; ++k)
        pool[k] = state[k];
    for (int k = 0; k < {name}_INPUTS; ++k)
        pool[{name}_STATES + k] = u[k];
    for (int k = 0; k < {name}_map_INPUTS; ++k)
        z[k] = pool[arguments[k]];
    {name}_map(z, pool + {name}_STATES + {name}_INPUTS);
    for (int k = 0; k < {name}_STATES; ++k)
        state[k] = pool[next[k]];
    for (int k = 0; k < {name}_OUTPUTS; ++k)
        y[k] = pool[outputs[k]];
}}
"""


def _matlab(system: System, function: Decoupled, name: str) -> str:
    plan = _plan(system)
    comment = "".join(f"% {line}\n" for line in _comment(system, plan, json.dumps, 1))
    return f"""function [y, state] = {name}(u, state)
{comment}
if nargin < 2
    state = zeros(1, {len(plan.state)});
end
pool = [reshape(state, 1, {len(plan.state)}), reshape(double(u), 1, {len(system.inputs)})];
pool = [pool, {name}_map(pool([{_listed(plan.arguments, 1)}]))];
y = pool([{_listed(plan.outputs, 1)}]);
state = pool([{_listed(plan.state, 1)}]);
end

{matlab.source(function, f"{name}_map")}"""


WRITERS = {"numpy": _python, "c": _c, "matlab": _matlab}

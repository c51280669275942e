"""Resolution of which names are inputs, outputs and constants, and of the inputs' order."""

import itertools
import re
import unicodedata
from typing import NamedTuple

from unbraid.functions.grammar.expression import CONSTANTS
from unbraid.functions.grammar.program import (
    SUM,
    Program,
    plain_digits,
    product_advice,
    sort_naturally,
)
from unbraid.functions.grammar.token import Token
from unbraid.functions.grammar.tokens import Scanner

# A member of a vector: u1, u_1, u[0] or u(1).
_MEMBER = re.compile(r"(.*?[^0-9_])(?:_?[0-9]+|\[[0-9]+\]|\([0-9]+\))")
_TWO_MEMBERS = re.compile(r"([^\W\d_]+)_?[0-9]+(?:\1|[^\W\d_]_)_?[0-9]")
_DECLARE = "list the inputs, as in f(x, y) = ..."


class Statement(NamedTuple):
    """One parsed formula, with the number of outputs that it defines."""

    start: Token
    arguments: list[Token] | None  # the inputs that its left-hand side lists
    right: range  # the positions of the tokens of its right-hand side
    outputs: int


def resolve_names(
    program: Program, statements: list[Statement], text: Scanner, inputs: tuple[str, ...] | None
) -> None:
    """Check the names in `program`, define pi and e where meant, and fix the order of inputs."""
    _check_outputs(program, statements)
    lists = [
        (s, _declared_inputs(s.arguments, program)) for s in statements if s.arguments is not None
    ]
    declared = {*(inputs or ()), *(name for _, names in lists for name in names)}
    complete = inputs is not None or len(lists) == len(statements)
    _define_constants(program, text.tokens, declared, complete)
    _check_spellings(program, declared, text.typeset)
    for statement, names in lists:
        used = (text.tokens[at] for at in statement.right)
        variables = (t.text for t in used if t.kind == "name" and t.text in program.variables)
        program.require_among(variables, names)
    if inputs is None and lists:
        inputs = _merge_input_lists(lists)
        inputs += sort_naturally(set(program.variables) - set(inputs))
    program.order(inputs)


def _check_outputs(program: Program, statements: list[Statement]) -> None:
    """Raise if only some outputs are named, or if one is defined twice or is also an input."""
    lines: dict[str, int] = {}
    starts = (statement.start for statement in statements for _ in range(statement.outputs))
    listed = {token.text: token for s in statements for token in s.arguments or ()}
    for (name, *_), start in zip(program.outputs, starts, strict=True):
        if (name is None) != (program.outputs[0].name is None):
            raise start.fault(
                "some formulas have a name and some have none; name them all ('y2 = ...'), "
                "or end the line above with + or - if this one continues it"
            )
        if name is None:
            continue
        if name in lines:
            raise start.fault(f"{name} is already defined on line {lines[name]}")
        if place := program.variables.get(name, listed.get(name)):
            raise place.fault(
                f"{name} is the output of line {start.line}, so it cannot be an input too; "
                "rename one of them, or write its formula out"
            )
        lines[name] = start.line


def _stem(name: str) -> str | None:
    """Return the vector's name for a member such as u1 or u[0], and None for any other name."""
    member = _MEMBER.fullmatch(plain_digits(name))
    return member[1] if member else None


def _declared_inputs(arguments: list[Token], program: Program) -> tuple[str, ...]:
    """Return the inputs in an argument list. A vector u stands for its members u1, u2, ..."""
    given = {token.text for token in arguments}
    names: dict[str, None] = {}
    for token in arguments:
        if token.text in names:
            raise token.fault(f"{token.text} is listed twice")
        others = () if token.text in program.variables else program.variables.keys() - given
        members = sort_naturally(name for name in others if _stem(name) == token.text)
        names.update(dict.fromkeys(members or [token.text]))
    return tuple(names)


def _merge_input_lists(lists: list[tuple[Statement, tuple[str, ...]]]) -> tuple[str, ...]:
    """Merge the formulas' lists of inputs into one order, or raise if their orders conflict."""
    longest_first = sorted((names for _, names in lists), key=len, reverse=True)
    places = {name: k for k, name in enumerate(dict.fromkeys(itertools.chain(*longest_first)))}
    for statement, names in lists:
        if list(names) != sorted(names, key=places.__getitem__):
            raise statement.start.fault(
                f"the formulas list their inputs in different orders; use ({', '.join(places)})"
            )
    return tuple(places)


def _define_constants(
    program: Program, tokens: list[Token], declared: set[str], complete: bool
) -> None:
    """Turn the variables pi and e into constants where the formulas appear to mean those.

    This applies to undeclared names, and only if the list of inputs is `complete` or the formulas
    are not polynomial. Otherwise every name is a variable.
    """
    calls = [step for step in program.steps.values() if step.operation != SUM]
    if not (calls or complete):
        return
    for name in ("pi", "\N{GREEK SMALL LETTER PI}"):
        if name in program.variables and name not in declared:
            program.define(name, CONSTANTS["pi"])
    if "e" not in program.variables or "e" in declared:
        return
    uses = [(a, b) for a, b in itertools.pairwise(tokens) if a[:2] == ("name", "e")]
    bare = [token for token, after in uses if after.kind != "^"]
    raised = any(s.operation == "pow" and s.arguments[0] == {(("e", 1),): 1} for s in calls)
    if not bare and raised:
        program.define("e", CONSTANTS["e"])
    elif not complete:
        raise (bare or uses[0])[0].fault(
            f"it is unclear whether e is a variable; write exp(1) for the constant, or {_DECLARE}"
        )


def _check_spellings(program: Program, declared: set[str], typeset: bool) -> None:
    """Raise if a name may be a product of others or, in typeset text, a respelling of one."""
    names, seen = set(program.variables), dict[str, str]()
    for name, place in program.variables.items():
        if name[-1] in ")]" and _stem(name) in names:
            raise place.fault(
                f"it is unclear whether {name} is a member or a product, since {_stem(name)} "
                "is a variable too; for a product, add *"
            )
        if not typeset or name in declared:
            continue
        plain = unicodedata.normalize("NFKC", name)
        advice = product_advice(name, names | declared)
        if advice or _TWO_MEMBERS.match(plain):
            raise place.fault(
                f"it is unclear whether {name} is one name{advice or '; for a product, add *'}; "
                f"for one name, {_DECLARE}"
            )
        if any(unicodedata.decomposition(c).startswith("<super>") for c in name):
            raise place.fault(f"it is unclear whether {name} holds a power; write powers with ^")
        if (other := seen.setdefault(plain.replace("_", ""), name)) != name:
            raise place.fault(
                f"{name} and {other} may be the same; spell them alike, or {_DECLARE}"
            )

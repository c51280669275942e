"""Reads a text of formulas into a program. Nothing in the text is ever executed.

formula = [name ["(" names ")"] "="] ["@(" names ")" | "lambda" names ":"] right
        | "def" name "(" names "):" "return" right
right   = sum | "[" sum {("," | ";") sum} "]"
"""

import gc
import itertools
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from unbraid import limits
from unbraid.errors import InputError
from unbraid.functions import checks
from unbraid.functions.grammar import algebra, naming
from unbraid.functions.grammar.algebra import Terms
from unbraid.functions.grammar.expression import CLOSING, Expressions
from unbraid.functions.grammar.naming import Statement
from unbraid.functions.grammar.program import Output, Program
from unbraid.functions.grammar.token import Token
from unbraid.functions.grammar.tokens import Scanner

_ENDS = ("newline", ";", "end")
_EQUATION_NUMBER = re.compile(r"\s\([0-9]+(?:\.[0-9]+)?[a-z]?\)\s*$")


def parse(text: str, inputs: Iterable[str] | None) -> Program:
    if not isinstance(text, str):
        raise InputError(f"the formulas must be text, not {type(text).__name__}")
    if len(text) > limits.FORMULA_CHARACTERS:
        raise InputError(
            f"the formulas have {len(text):,} characters, and the limit is "
            f"{limits.FORMULA_CHARACTERS:,}; give a table of exponents and coefficients instead"
        )
    with _collector_paused():
        return _program(text, None if inputs is None else checks.name_list(inputs, "inputs"))


def _program(text: str, inputs: tuple[str, ...] | None) -> Program:
    scanner = Scanner(text)
    if scanner.typeset:
        _refuse_equation_numbers(scanner.tokens)
    parser = _Parser(scanner.tokens)
    statements = list(parser.statements(scanner.typeset))
    if not statements:
        raise scanner.tokens[0].fault("expected a formula")
    naming.settle(parser.program, statements, scanner, inputs)
    return parser.program


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Tokens form no cycles, and the search for any among millions takes half of the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _refuse_equation_numbers(tokens: list[Token]) -> None:
    for previous, token in itertools.pairwise(tokens):
        follows = token.kind == "(" and previous.kind in ("number", "name", ",", *CLOSING.values())
        if follows and _EQUATION_NUMBER.match(token.source, max(token.column - 2, 0)):
            raise token.fault("this looks like an equation's number; remove it, or add *")


class _Parser(Expressions):
    declared: list[Token] | None = None
    typeset = False

    def statements(self, typeset: bool) -> Iterator[Statement]:
        self.typeset = typeset
        while (start := self.tokens[self.position]).kind != "end":
            if start.kind in _ENDS:
                self.position += 1
                continue
            if self.function_line():
                continue
            if typeset and self.program.outputs and not self.named:
                _refuse_loose_sign(start)
            name, arguments, returns = self.head()
            first = self.position
            try:
                results = self.right(returns)
            except algebra.TooLarge as error:
                raise self.tokens[self.position - 1].fault(str(error)) from None
            except RecursionError:
                raise self.tokens[self.position - 1].fault("this nests too deeply") from None
            self.require_end()
            for index, terms in enumerate(results, start=1):
                suffix = f"{'_' * (name or '')[-1:].isdigit()}{index}" * (len(results) > 1)
                self.program.outputs.append(Output(name and name + suffix, terms, start))
            yield Statement(start, arguments, range(first, self.position), len(results))

    def function_line(self) -> bool:
        """Takes MATLAB's `function y = f(a, b)`, which lists the inputs, or its `end`."""
        tokens, at = self.tokens, self.position
        if self.declared is not None and tokens[at].text == "end" and self.kind(at + 1) in _ENDS:
            self.position += 1
        elif tokens[at].text == "function" and self.kind(at + 1) in ("name", "["):
            sign = self.past_names(at + 2) + 1 if self.kind(at + 1) == "[" else at + 2
            end = self.past_names(sign + 3)
            if [self.kind(k) for k in (sign, sign + 1, sign + 2, end)] == ["=", "name", "(", ")"]:
                self.declared, self.position = tokens[sign + 3 : end : 2], end + 1
        return self.position > at

    def head(self) -> tuple[str | None, list[Token] | None, bool]:
        """The output's name, the inputs that it lists, and whether it is a Python function."""
        tokens, at = self.tokens, self.position
        name, listed = None, None
        if tokens[at][:2] == ("name", "def") and [self.kind(at + k) for k in (1, 2)] == [
            "name",
            "(",
        ]:
            end = self.past_names(at + 3)
            body = end + 2 + (self.kind(end + 2) == "newline")
            closed = [self.kind(end), self.kind(end + 1)] == [")", ":"]
            if not closed or tokens[body].text != "return":
                raise tokens[at].fault("a function must have the form: def f(x, y): return ...")
            self.position, self.named = body + 1, True
            return tokens[at + 1].text, tokens[at + 3 : end : 2], True
        # The second turn is for y = f(x1, x2) = ...
        while listed is None and (size := self.left_side(at)) > 2 * (name is not None):
            name = name or tokens[at].text
            listed = tokens[at + 2 : at + size - 2 : 2] if size > 2 else None
            at += size
        self.named = name is not None
        handle = tokens[at].kind == "@" and self.kind(at + 1) == "("
        if handle or tokens[at][:2] == ("name", "lambda"):
            end = self.past_names(at + 1 + handle)
            if self.kind(end) == (")" if handle else ":"):
                listed, at = tokens[at + 1 + handle : end : 2], end + 1
        self.position = at
        return name, self.declared if listed is None else listed, False

    def right(self, returns: bool) -> list[Terms]:
        """One sum, or a list of them."""
        self.operand()
        self.position += (
            self.tokens[self.position].text == "Matrix" and self.kind(self.position + 1) == "("
        )
        depth = self.list_depth()
        openings = self.tokens[self.position : self.position + depth]
        self.position += depth
        self.open_brackets += bool(depth)
        results = [self.sum()]
        while (depth or returns) and (token := self.peek()).kind in (",", ";")[: 1 + bool(depth)]:
            self.check_separator(token)
            self.position += 1
            if depth and self.operand().kind in CLOSING.values():
                break
            results.append(self.sum())
        for opening in reversed(openings):
            if (token := self.peek()).kind != CLOSING[opening.kind]:
                raise token.fault(f"expected an operator or ',', not {token.described()}")
            self.position += 1
        self.open_brackets -= bool(depth)
        return results

    def list_depth(self) -> int:
        """How many brackets open a list that is the whole right-hand side; 0 if there is none."""
        at = self.position
        depth = 2 if (self.kind(at), self.kind(at + 1)) == ("(", "[") else 1
        level, separators, gaps = 0, set(), []
        while self.kind(at) != "end" and (level or self.kind(at) in ("(", "[")):
            kind = self.kind(at)
            gaps += [self.tokens[at]] if level == depth and self.follows_gap(at) else []
            level += (kind in CLOSING) - (kind in CLOSING.values())
            if level == depth and kind in (",", ";"):
                separators.add(kind)
            at += 1
            if not level:
                break
        if level or self.kind(at) not in _ENDS:
            return 0
        if gaps and self.kind(self.position) == "[" and self.is_matlab(separators):
            raise gaps[0].fault(
                "it is unclear whether this starts an output; put , or ; or an operator before it"
            )
        if len(separators) > 1:
            raise self.tokens[self.position].fault("this is a matrix; list the outputs in one row")
        return depth if separators else 0

    def follows_gap(self, at: int) -> bool:
        """Whether MATLAB would start an element here, as it does at b in [a b] and [a -b]."""
        token, broken = self.tokens[at], self.kind(at - 1) == "newline"
        if self.kind(at - 1 - broken) not in ("name", "number", "constant", *CLOSING.values()):
            return False
        spaced = token.column == 1 or token.source[token.column - 2].isspace()
        if token.kind in ("+", "-"):
            return broken or (
                spaced and not token.source[token.column : token.column + 1].isspace()
            )
        return spaced and token.kind in ("name", "number", "constant", "(", "[")

    def is_matlab(self, separators: set[str]) -> bool:
        """Elsewhere, square brackets only group."""
        marked = (
            t.text in (".^", ".*", "./", "@") or (t.kind == "name" and t.text[-1] == ")")
            for t in self.tokens
        )
        return not self.typeset and (";" in separators or self.declared is not None or any(marked))

    def check_separator(self, comma: Token) -> None:
        before, after = self.tokens[self.position - 1], self.tokens[self.position + 1]
        touching = comma.kind == "," and (after.line, after.column) == (
            comma.line,
            comma.column + 1,
        )
        numbers = before.text.isdigit() and after.kind == "number"
        if touching and numbers and self.kind(self.position - 2) != "^":
            raise comma.fault(
                "write decimals with a point, or a space after a comma between outputs"
            )

    def require_end(self) -> None:
        token = self.peek()
        if token.kind == ",":
            if self.kind(self.position + 1) not in _ENDS and not self.left_side(self.position + 1):
                raise token.fault("write decimals with a point, and each formula on its own line")
            self.position += 1
        elif token.kind == "=":
            raise token.fault("'=' must follow a single name at the start of a formula")
        elif token.kind in CLOSING.values():
            raise token.fault(f"{token.described()} closes no bracket")
        elif token.kind not in _ENDS:
            raise token.fault(f"expected an operator before {token.described()}")


def _refuse_loose_sign(start: Token) -> None:
    """Print sets a space after a sign only if it joins two terms."""
    spaced = start.source[start.column : start.column + 1].isspace()
    aligned = start.source[: start.column - 1].rstrip().endswith("&")
    if start.kind == "+" or (start.kind == "-" and (spaced or aligned)):
        raise start.fault(
            "it is unclear whether this continues the line above; name the formulas: y1 = ..."
        )

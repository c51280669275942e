"""The parser of a text of formulas into a `Program`. Nothing in the text is ever executed.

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
from unbraid.functions.grammar.expression import CLOSING, ExpressionParser
from unbraid.functions.grammar.naming import Statement
from unbraid.functions.grammar.program import Output, Program
from unbraid.functions.grammar.token import Token
from unbraid.functions.grammar.tokens import Scanner

_ENDS = ("newline", ";", "end")
_EQUATION_NUMBER = re.compile(r"\s\([0-9]+(?:\.[0-9]+)?[a-z]?\)\s*$")


def parse(text: str, inputs: Iterable[str] | None) -> Program:
    """Parse `text` into a program. `inputs`, if given, fixes the inputs and their order."""
    if not isinstance(text, str):
        raise InputError(f"the formulas must be text, not {type(text).__name__}")
    if len(text) > limits.FORMULA_CHARACTERS:
        raise InputError(
            f"the formulas have {len(text):,} characters, and the limit is "
            f"{limits.FORMULA_CHARACTERS:,}; give a table of exponents and coefficients instead"
        )
    with _pause_garbage_collection():
        return _parse_program(text, None if inputs is None else checks.name_list(inputs, "inputs"))


def _parse_program(text: str, inputs: tuple[str, ...] | None) -> Program:
    scanner = Scanner(text)
    if scanner.typeset:
        _refuse_equation_numbers(scanner.tokens)
    parser = _Parser(scanner.tokens)
    statements = list(parser.statements(scanner.typeset))
    if not statements:
        raise scanner.tokens[0].fault("expected a formula")
    naming.resolve_names(parser.program, statements, scanner, inputs)
    return parser.program


@contextmanager
def _pause_garbage_collection() -> Iterator[None]:
    """Pause the garbage collector, which would take half the time. Tokens form no cycles."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _refuse_equation_numbers(tokens: list[Token]) -> None:
    """Raise if a line ends in an equation number such as (3), which would be read as a factor."""
    for previous, token in itertools.pairwise(tokens):
        follows = token.kind == "(" and previous.kind in ("number", "name", ",", *CLOSING.values())
        if follows and _EQUATION_NUMBER.match(token.source, max(token.column - 2, 0)):
            raise token.fault("this looks like an equation's number; remove it, or add *")


class _Parser(ExpressionParser):
    """The parser of whole statements: their left-hand sides, and lists of outputs."""

    declared: list[Token] | None = None
    typeset = False

    def statements(self, typeset: bool) -> Iterator[Statement]:
        """Parse and yield each statement, and add its outputs to the program."""
        self.typeset = typeset
        while (start := self.tokens[self.position]).kind != "end":
            if start.kind in _ENDS:
                self.position += 1
                continue
            if self.skip_function_line():
                continue
            if typeset and self.program.outputs and not self.named:
                _refuse_loose_sign(start)
            name, arguments, returns = self.parse_left_side()
            first = self.position
            try:
                results = self.parse_right_side(returns)
            except algebra.TooLarge as error:
                raise self.tokens[self.position - 1].fault(str(error)) from None
            except RecursionError:
                raise self.tokens[self.position - 1].fault("this nests too deeply") from None
            self.require_end()
            for index, terms in enumerate(results, start=1):
                separator = "_" if name and name[-1].isdigit() else ""
                suffix = f"{separator}{index}" if len(results) > 1 else ""
                self.program.outputs.append(Output(name and name + suffix, terms, start))
            yield Statement(start, arguments, range(first, self.position), len(results))

    def skip_function_line(self) -> bool:
        """Consume MATLAB's `function y = f(a, b)` or its `end`, and return whether one was here."""
        tokens, at = self.tokens, self.position
        if self.declared is not None and tokens[at].text == "end" and self.kind(at + 1) in _ENDS:
            self.position += 1
        elif tokens[at].text == "function" and self.kind(at + 1) in ("name", "["):
            sign = self.past_names(at + 2) + 1 if self.kind(at + 1) == "[" else at + 2
            end = self.past_names(sign + 3)
            if [self.kind(k) for k in (sign, sign + 1, sign + 2, end)] == ["=", "name", "(", ")"]:
                self.declared, self.position = tokens[sign + 3 : end : 2], end + 1
        return self.position > at

    def parse_left_side(self) -> tuple[str | None, list[Token] | None, bool]:
        """Return the output's name, its listed inputs, and whether it is a Python `def`."""
        tokens, at = self.tokens, self.position
        name, listed = None, None
        if tokens[at][:2] == ("name", "def") and self.kinds(at + 1, 2) == ["name", "("]:
            end = self.past_names(at + 3)
            body = end + 2 + (self.kind(end + 2) == "newline")
            closed = self.kinds(end, 2) == [")", ":"]
            if not closed or tokens[body].text != "return":
                raise tokens[at].fault("a function must have the form: def f(x, y): return ...")
            self.position, self.named = body + 1, True
            return tokens[at + 1].text, tokens[at + 3 : end : 2], True
        # A second pass is for y = f(x1, x2) = ...
        while listed is None and (size := self.left_side_length(at)) > (0 if name is None else 2):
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

    def parse_right_side(self, returns: bool) -> list[Terms]:
        """Parse a right-hand side: one sum, or a list of sums. A `return` needs no brackets."""
        self.peek_operand()
        if self.tokens[self.position].text == "Matrix" and self.kind(self.position + 1) == "(":
            self.position += 1
        depth = self.list_depth()
        openings = self.tokens[self.position : self.position + depth]
        self.position += depth
        self.open_brackets += bool(depth)
        results = [self.sum()]
        separators = (",", ";") if depth else (",",)
        while (depth or returns) and (token := self.peek()).kind in separators:
            self.check_separator(token)
            self.position += 1
            if depth and self.peek_operand().kind in CLOSING.values():
                break
            results.append(self.sum())
        for opening in reversed(openings):
            if (token := self.peek()).kind != CLOSING[opening.kind]:
                raise token.fault(f"expected an operator or ',', not {token.describe()}")
            self.position += 1
        self.open_brackets -= bool(depth)
        return results

    def list_depth(self) -> int:
        """Return how many brackets open a list that is the whole right-hand side, or else 0."""
        at = self.position
        depth = 2 if self.kinds(at, 2) == ["(", "["] else 1
        nesting, separators, gaps = 0, set(), []
        while self.kind(at) != "end" and (nesting or self.kind(at) in ("(", "[")):
            kind = self.kind(at)
            if nesting == depth and self.follows_gap(at):
                gaps.append(self.tokens[at])
            nesting += (kind in CLOSING) - (kind in CLOSING.values())
            if nesting == depth and kind in (",", ";"):
                separators.add(kind)
            at += 1
            if not nesting:
                break
        if nesting or self.kind(at) not in _ENDS:
            return 0
        if gaps and self.kind(self.position) == "[" and self.is_matlab(separators):
            raise gaps[0].fault(
                "it is unclear whether this starts an output; put , or ; or an operator before it"
            )
        if len(separators) > 1:
            raise self.tokens[self.position].fault("this is a matrix; list the outputs in one row")
        return depth if separators else 0

    def follows_gap(self, at: int) -> bool:
        """Return whether MATLAB would start an element at `at`, as at b in [a b] and [a -b]."""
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
        """Return whether the text looks like MATLAB, where square brackets make an array."""
        marked = (
            t.text in (".^", ".*", "./", "@") or (t.kind == "name" and t.text[-1] == ")")
            for t in self.tokens
        )
        return not self.typeset and (";" in separators or self.declared is not None or any(marked))

    def check_separator(self, comma: Token) -> None:
        """Raise if a comma between outputs may be a decimal comma, as in 1,5."""
        before, after = self.tokens[self.position - 1], self.tokens[self.position + 1]
        touching = (
            comma.kind == "," and after.line == comma.line and after.column == comma.column + 1
        )
        numbers = before.text.isdigit() and after.kind == "number"
        if touching and numbers and self.kind(self.position - 2) != "^":
            raise comma.fault(
                "write decimals with a point, or a space after a comma between outputs"
            )

    def require_end(self) -> None:
        """Raise unless the formula ends here. A comma that ends it is consumed."""
        token = self.peek()
        if token.kind == ",":
            if self.kind(self.position + 1) not in _ENDS and not self.left_side_length(
                self.position + 1
            ):
                raise token.fault("write decimals with a point, and each formula on its own line")
            self.position += 1
        elif token.kind == "=":
            raise token.fault("'=' must follow a single name at the start of a formula")
        elif token.kind in CLOSING.values():
            raise token.fault(f"{token.describe()} closes no bracket")
        elif token.kind not in _ENDS:
            raise token.fault(f"expected an operator before {token.describe()}")


def _refuse_loose_sign(start: Token) -> None:
    """Raise if a typeset line starts with a sign that may continue the formula above."""
    spaced = start.source[start.column : start.column + 1].isspace()
    aligned = start.source[: start.column - 1].rstrip().endswith("&")
    if start.kind == "+" or (start.kind == "-" and (spaced or aligned)):
        raise start.fault(
            "it is unclear whether this continues the line above; name the formulas: y1 = ..."
        )

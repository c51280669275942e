"""Splits formulas into tokens that remember where they stood."""

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from unbraid.errors import InputError

_TOKEN = re.compile(
    r"""(?P<space>[\s\u200b\ufeff]+)
      | (?P<comment>\#.*)
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
      | (?P<name>[^\W\d]\w*)
      | (?P<symbol>\*\*|[-+*/^=;()\[\]])
      | (?P<other>.)""",
    re.VERBOSE,
)

_ADVICE = {
    ",": "write decimals with a point, and put each polynomial on its own line",
    "%": "a comment starts with #",
    "\N{MINUS SIGN}": "type - for a minus",
    "\N{EN DASH}": "type - for a minus",
    "\N{MULTIPLICATION SIGN}": "type * for a product",
    "\N{MIDDLE DOT}": "type * for a product",
}

# Characters shown on each side of a fault in a long line.
_CONTEXT = 40


class Token(NamedTuple):
    kind: str  # "number", "name", "newline", "end", or the symbol itself
    text: str
    line: int
    column: int
    source: str

    def fault(self, message: str) -> InputError:
        """An error that shows this token's line, with a mark under the token."""
        at = self.column - 1
        start, stop = max(0, at - _CONTEXT), at + _CONTEXT
        before = "... " * (start > 0) + self.source[start:at]
        shown = before + self.source[at:stop] + " ..." * (stop < len(self.source))
        shown = "".join(c if c.isprintable() else " " for c in shown)
        return InputError(
            f"line {self.line}, column {self.column}: {message}\n  {shown}\n  {' ' * len(before)}^"
        )

    def described(self) -> str:
        return "the end of the line" if self.kind in ("newline", "end") else repr(self.text)


def tokenize(text: str) -> list[Token]:
    """The tokens, with one "newline" after each line that has any, and then an "end"."""
    tokens: list[Token] = []
    for line, source in enumerate(text.splitlines(), start=1):
        found = list(_line_tokens(unicodedata.normalize("NFC", source), line))
        if found:
            last = found[-1]
            after = last._replace(kind="newline", text="", column=last.column + len(last.text))
            tokens += [*found, after]
    if not tokens:
        raise InputError("there is no formula here; write one like: y1 = u1^2 + 3*u1*u2")
    return [*tokens, tokens[-1]._replace(kind="end")]


def _line_tokens(source: str, line: int) -> Iterator[Token]:
    for match in _TOKEN.finditer(source):
        kind, text = str(match.lastgroup), match.group()
        if kind in ("space", "comment"):
            continue
        if kind == "symbol":
            kind = "^" if text == "**" else text
        # A long file has millions of tokens, and `Token(...)` takes three times as long.
        token = tuple.__new__(Token, (kind, text, line, match.start() + 1, source))
        if kind == "name" and not text.isascii():
            # A regular expression takes superscripts and fractions for letters.
            for offset, character in enumerate(text):
                if character.isnumeric() and not (offset and _is_index(character)):
                    raise token._replace(column=token.column + offset).fault(
                        f"unexpected {character!r}; write powers as x^2 and fractions as 1/2"
                    )
        if kind == "other":
            advice = f"; {_ADVICE[text]}" if text in _ADVICE else ""
            raise token.fault(f"unexpected character {text!r}{advice}")
        yield token


def _is_index(character: str) -> bool:
    return (
        character.isdecimal()
        or character.isalpha()
        or "\N{SUBSCRIPT ZERO}" <= character <= "\N{SUBSCRIPT NINE}"
    )

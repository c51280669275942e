"""A piece of a formula, which remembers where it stood."""

from typing import NamedTuple

from unbraid.errors import InputError

# Characters shown on each side of a fault in a long line.
_CONTEXT = 40


class Token(NamedTuple):
    # "number", "name", "constant", "function", "frac", "newline", "end", or a symbol in plain text
    kind: str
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

    def read_as(self, *pieces: tuple[str, str]) -> list["Token"]:
        """Tokens at this place, from (kind, text) pairs."""
        return [self._replace(kind=kind, text=text) for kind, text in pieces]

    def as_fraction(self, above: str, below: str) -> list["Token"]:
        parts = [(("{", "{"), ("number", digits), ("}", "}")) for digits in (above, below)]
        return self.read_as(("frac", self.text), *parts[0], *parts[1])

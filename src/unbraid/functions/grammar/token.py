"""The token of a formula, with its position for error messages."""

from typing import NamedTuple

from unbraid.errors import InputError

# Characters shown on each side of an error in a long line.
_CONTEXT = 40


class Token(NamedTuple):
    """One number, name or symbol of a formula. `source` is the whole line that holds it."""

    # "number", "name", "constant", "function", "frac", "newline", "end", or a symbol in plain text
    kind: str
    text: str
    line: int
    column: int
    source: str

    def fault(self, message: str) -> InputError:
        """Return an error that shows this token's line, with a mark under the token."""
        at = self.column - 1
        start, stop = max(0, at - _CONTEXT), at + _CONTEXT
        before = ("... " if start > 0 else "") + self.source[start:at]
        shown = before + self.source[at:stop] + (" ..." if stop < len(self.source) else "")
        shown = "".join(c if c.isprintable() else " " for c in shown)
        return InputError(
            f"line {self.line}, column {self.column}: {message}\n  {shown}\n  {' ' * len(before)}^"
        )

    def describe(self) -> str:
        """Return the words by which an error message refers to this token."""
        return "the end of the line" if self.kind in ("newline", "end") else repr(self.text)

    def read_as(self, *pieces: tuple[str, str]) -> list["Token"]:
        """Return tokens at this token's position, one for each (kind, text) pair."""
        return [self._replace(kind=kind, text=text) for kind, text in pieces]

    def as_fraction(self, above: str, below: str) -> list["Token"]:
        """Return the tokens of a LaTeX fraction of two numbers, at this token's position."""
        parts = [(("{", "{"), ("number", digits), ("}", "}")) for digits in (above, below)]
        return self.read_as(("frac", self.text), *parts[0], *parts[1])

"""The tokeniser, which translates MATLAB, Python, LaTeX and printed notation to plain tokens."""

import itertools
import math
import re
import unicodedata
from collections.abc import Iterator

import numpy as np

from unbraid.errors import InputError
from unbraid.functions.grammar import latex
from unbraid.functions.grammar.elementary import SPELLINGS
from unbraid.functions.grammar.token import Token

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_FRACTIONS = "\u00bc-\u00be\u2150-\u215e"
_DASHES = "\N{MINUS SIGN}\N{EN DASH}\N{EM DASH}\u2010\u2011\u2012\uff0d"
_TYPESET = {
    **dict.fromkeys(_DASHES, "-"),
    **dict.fromkeys("\N{MULTIPLICATION SIGN}\N{MIDDLE DOT}\u22c5\u2219\u2217\u2022", "*"),
    **dict.fromkeys("\N{DIVISION SIGN}\N{FRACTION SLASH}\N{DIVISION SLASH}", "/"),
    "\u02c6": "^",
    "\uff0b": "+",
    "\uff1d": "=",
    "\uff08": "(",
    "\uff09": ")",
    "{": "{",
    "}": "}",
}
_LONG_SYMBOLS = {"**": "^", ".^": "^", ".*": "*", "./": "/", ":=": "="}
# In a regular expression, \w matches these characters too.
_NOT_IN_NAMES = f"{_SUPERSCRIPTS}{_FRACTIONS}\u02c6"

_TOKEN = re.compile(
    rf"""(?P<space>[\s\u200b\ufeff\u2061\u2062]+)
      | (?P<symbol>\*\*|\.[*/^]|:=|[-+*/^=;,:@()\[\]])
      | (?P<number>(?:[0-9]+(?:\.(?!\.\.)[0-9]*)?|\.[0-9]+)(?:[eE][-+{_DASHES}]?[0-9]+)?)
      | (?P<qualified>(?:np|numpy|math|sp|sympy|jnp|torch)\.[A-Za-z][A-Za-z0-9_]*)
      | (?P<name>[^\W\d{_NOT_IN_NAMES}][^\W{_NOT_IN_NAMES}]*)
        (?: (?P<subscript>(?<=_){latex.SUBSCRIPT})
          | (?P<index>\[(?::,\ ?)?[0-9]+\]|\((?::,\ ?)?[0-9]+(?:,\ ?:)?\)) )?
      | (?P<comment>\#.*)
      | (?P<percent>%.*)
      | (?P<command>{latex.COMMAND})
      | (?P<more>(?:\.\.\.|\u2026).*|\\\s*$)
      | (?P<raised>[\u207a\u207b]?[{_SUPERSCRIPTS}]+)
      | (?P<fraction>[{_FRACTIONS}])
      | (?P<other>.)""",
    re.VERBOSE,
)
# Lines of a script that say nothing about the function.
_PREAMBLE = re.compile(r"\s*(?://|```|(?:import|from\s+[\w.]+\s+import|syms)\s[\w\s.,*]++;?\s*$)")
_REMARK = re.compile(r"\s*(?:[%#].*|[A-Za-z]{2,}[A-Za-z\s,.']*)?")
_OPERAND_ENDS = ("number", "name", "constant", ")", "]", "}")


class Scanner:
    """The tokeniser of a text of formulas.

    `tokens` has a "newline" after each line that has tokens and is not continued, and then an
    "end".
    """

    def __init__(self, text: str) -> None:
        self.tokens: list[Token] = []
        self.typeset = False  # whether the text is LaTeX, or was copied from a printed page
        self._percents: list[Token] = []
        self._bars = self._matrices = 0
        self._continuation: Token | None = None
        for line, source in _lines(text):
            self._scan_line(source, line)
        if self._continuation is not None:
            raise self._continuation.fault("the formula is continued here, but nothing follows")
        if not self.tokens:
            raise InputError("there is no formula here; write one like: y1 = u1^2 + 3*u1*u2")
        self._check_percents()
        self._check_exponents(text)
        self.tokens.append(self.tokens[-1]._replace(kind="end"))

    def _scan_line(self, source: str, line: int) -> None:
        tokens, end = self.tokens, 0
        for match in _TOKEN.finditer(source):
            kind, text = match.lastgroup, match.group()
            if kind in ("space", "comment"):
                continue
            plain = kind == "symbol" or (kind in ("number", "name") and text.isascii())
            kind = _LONG_SYMBOLS.get(text, text) if kind == "symbol" else kind
            # A long file has millions of tokens, and `Token(...)` takes three times as long.
            token = tuple.__new__(Token, (kind, text, line, match.start() + 1, source))
            if plain:
                tokens.append(token)
            elif parts := self._translate(token, match, touching=0 < end == match.start()):
                tokens += parts if parts[0].kind != "newline" or self._is_line_open() else []
            else:
                continue
            end, self._continuation = match.end(), None
        if self._is_line_open() and self._continuation is None:
            tokens.append(Token("newline", "", line, end + 1, source))

    def _is_line_open(self) -> bool:
        """Return whether any token has been read since the last "newline"."""
        return bool(self.tokens) and self.tokens[-1].kind != "newline"

    def _is_after_operand(self) -> bool:
        return bool(self.tokens) and self.tokens[-1].kind in _OPERAND_ENDS

    def _translate(self, token: Token, match: re.Match[str], touching: bool) -> list[Token]:
        """Return the plain tokens for `token`. `touching` means that no space precedes it."""
        kind, text = token.kind, token.text
        self.typeset |= kind in ("command", "subscript", "raised", "fraction") or text in _TYPESET
        if kind == "number":
            return token.read_as((kind, re.sub(f"[{_DASHES}]", "-", text)))
        if kind in ("name", "subscript", "index"):
            return _translate_name(token, match)
        if kind == "qualified":
            return _translate_qualified(token)
        if kind == "command":
            return self._translate_command(token)
        if kind == "raised":
            digits = unicodedata.normalize("NFKC", text.lstrip("\u207a\u207b"))
            sign = [("-", "-")] if text[0] == "\u207b" else []
            return token.read_as(("^", text), *sign, ("number", digits))
        if kind == "fraction":
            return token.as_fraction(*unicodedata.normalize("NFKC", text).split("\u2044"))
        if kind == "percent":
            if self._is_after_operand() and self.tokens[-1].line == token.line:
                self._percents.append(token)
            return []
        if kind == "more":
            if not _REMARK.fullmatch(text.lstrip(".\u2026\\")):
                raise token.fault("'...' only continues a line, at its end; write every term out")
            self._continuation = token
            return []
        return self._translate_character(token, touching)

    def _translate_character(self, token: Token, touching: bool) -> list[Token]:
        """Return the plain tokens for a character that no other pattern matched, or raise."""
        text, at, source = token.text, token.column, token.source
        previous = self.tokens[-1] if touching and self.tokens else token
        if text == "{" and previous.kind == "name" and previous.text not in SPELLINGS:
            raise previous.fault(
                f"{previous.text}{{...}} is not a known function; for a product, add *"
            )
        if text == "\N{MIDDLE DOT}" and self._may_be_decimal(previous, source[at:]):
            raise token.fault("it is unclear whether this multiplies; write decimals with a point")
        if text in _TYPESET:
            return [token._replace(kind=_TYPESET[text])]
        if text == "\N{SQUARE ROOT}":
            return token.read_as(("function", "sqrt"))
        if text == "|":
            return self._translate_bar(token)
        self.typeset |= text == "$"
        if text == "&" and self._matrices:
            return token.read_as((",", ","))
        if text in "$." and _LINE_TAIL.match(source, at):
            return []
        if text == "$" and not source[: at - 1].strip("$ \t\ufeff"):
            return []
        if text == "&" and (not self._is_after_operand() or _ALIGNED.match(source, at)):
            self.typeset = True
            return []
        raise token.fault(f"unexpected character {text!r}")

    def _may_be_decimal(self, previous: Token, rest: str) -> bool:
        """Return whether a middle dot may be a decimal point, as it is in older print."""
        exponent = len(self.tokens) > 1 and self.tokens[-2].kind == "^"
        return previous.text.isdigit() and not exponent and bool(_DECIMALS.match(rest))

    def _translate_command(self, token: Token) -> list[Token]:
        """Return the plain tokens for a LaTeX command, keeping track of open matrices."""
        if matrix := latex.MATRIX.fullmatch(token.text):
            opens = matrix[1] == "begin"
            self._matrices = max(self._matrices + (1 if opens else -1), 0)
            return token.read_as(("[" if opens else "]",) * 2) if matrix[2] else []
        translated = latex.translate(token)
        kind = translated[0].kind if translated else None
        if kind == "newline" and self._matrices:
            return token.read_as((";", ";"))
        return self._translate_bar(token) if kind == "|" else translated

    def _translate_bar(self, token: Token) -> list[Token]:
        """Translate a vertical bar as the opening or the closing of abs(...)."""
        if self._bars and self._is_after_operand():
            self._bars -= 1
            return token.read_as((")", "|"))
        self._bars += 1
        return token.read_as(("function", "abs"), ("(", "|"))

    def _check_exponents(self, text: str) -> None:
        """Reject 1.5D-3 and a printed 1.5x10^-3, which would be read with variables D and x10."""
        if "D" not in text and not (self.typeset and "x10" in text and "x9" not in text):
            return
        for number, name in itertools.pairwise(self.tokens):
            rest = name.source[name.column - 1 : name.column + 4] if number.kind == "number" else ""
            fortran = "." in number.text and name.column == number.column + len(number.text)
            times = (
                self.typeset
                and "x9" not in text
                and re.match(rf"x10[\^\u207b{_SUPERSCRIPTS}]", rest)
            )
            if times or (fortran and re.match(r"D[-+][0-9]", rest)):
                raise name.fault(
                    "it is unclear whether this is a power of ten; write 1.5e-3, or add *"
                )

    def _check_percents(self) -> None:
        """Reject a % that may be a remainder or a percentage rather than a MATLAB comment."""
        names = {t.text for t in self.tokens if t.kind == "name"} if self._percents else set()
        for token in self._percents:
            rest = token.text[1:].partition("#")[0].strip()
            pieces = [(m.lastgroup, m.group()) for m in _TOKEN.finditer(rest)]
            computable = all(
                kind in ("space", "number", "percent") or text in names or text in "+-**/^()"
                for kind, text in pieces
            ) and any(kind in ("number", "name") for kind, _ in pieces)
            is_percentage = not rest and token.source[token.column - 2].isdigit()
            if computable or is_percentage:
                raise token.fault(
                    "it is unclear whether % starts a comment; for one, write # instead, "
                    "and for a percentage, divide by 100"
                )


_LINE_TAIL = re.compile(r"(?:[\s$,;]|(?<!\.)\.|\\[\\\])]|\\(?:end|label)\{[^{}]*\})*(?:[#%].*)?$")
_DECIMALS = re.compile(rf"[0-9]++(?![.^\u207a\u207b{_SUPERSCRIPTS}])")
_ALIGNED = re.compile(r"\s*[-+=]")


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield the numbered lines, except preambles such as imports, and MATLAB's block comments."""
    blocks: list[int] = []
    for line, source in enumerate(text.splitlines(), start=1):
        if source.strip() == "%{":
            blocks.append(line)
        elif blocks and source.strip() == "%}":
            blocks.pop()
        elif not blocks and not _PREAMBLE.match(source):
            yield line, unicodedata.normalize("NFC", source)
    if blocks:
        raise InputError(f"line {blocks[0]}: this block comment is never closed with %}}")


def _translate_name(token: Token, match: re.Match[str]) -> list[Token]:
    """Return the tokens for a name, which may have a subscript or an index, or be a call."""
    stem = match["name"]
    for offset, character in enumerate(stem):
        if character.isnumeric() and not (offset and _is_name_suffix(character)):
            raise token._replace(column=token.column + offset).fault(
                f"unexpected character {character!r}"
            )
    if match["subscript"]:
        return token.read_as(("name", stem + latex.subscript(match["subscript"])))
    if not (index := match["index"]):
        return [token]
    digits = index.strip("[]():, ")
    called = {stem.lower(), stem.removesuffix("d")} & SPELLINGS.keys()
    known = called or any(callable(vars(home).get(stem)) for home in (math, np))
    if known and (index[0] == "(" or called) and ":" not in index:
        return token.read_as(("name", stem), (index[0],) * 2, ("number", digits), (index[-1],) * 2)
    return token.read_as(("name", f"{stem}{index[0]}{digits}{index[-1]}"))


def _translate_qualified(token: Token) -> list[Token]:
    """Return the tokens for a name with a package prefix, such as np.sin or math.pi."""
    name = token.text.partition(".")[2]
    if name in ("pi", "e", "E"):
        return token.read_as(("constant", name.lower()))
    if name in SPELLINGS:
        return token.read_as(("function", name))
    if name in ("array", "float64") and token.source.startswith(
        "(", token.column + len(token.text) - 1
    ):
        return []
    raise token.fault(f"{token.text} is not a known function or constant")


def _is_name_suffix(character: str) -> bool:
    """Return whether a numeric character may stand in a name, after its first character."""
    return (
        character.isdecimal()
        or character.isalpha()
        or "\N{SUBSCRIPT ZERO}" <= character <= "\N{SUBSCRIPT NINE}"
    )

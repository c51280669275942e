"""Translation of LaTeX's commands to plain tokens."""

import re

from unbraid.functions.grammar.elementary import SPELLINGS
from unbraid.functions.grammar.token import Token
from unbraid.functions.text import GREEK

_FONT = r"\\(?:math(?:rm|it|bf|sf)|text(?:rm|it)?|operatorname|boldsymbol|bm)\s*"
# A subscript in braces, as it follows the underscore after a name.
SUBSCRIPT = rf"\{{\s*(?:{_FONT}\{{\w+\}}|\w+(?:\s*,\s*\w+)*)\s*\}}"
_ANY_SUBSCRIPT = rf"(?:_(?:{SUBSCRIPT}|[0-9]+|[A-Za-z]))?"
_ACCENT = r"\\(?:d?dot|hat|bar|tilde)\s*"

COMMAND = "|".join(
    [
        r"\\begin\{array\}\{[clr]+\}",
        r"\\(?:begin|end|label|tag|hspace)\*?\{[^{}]*\}",
        r"\\(?:left|right|[bB]igg?[lr]?)\s*(?:[()\[\]|.]|\\[{}])",
        r"\\[dtc]?frac\s*[0-9]\s*[0-9]",
        r"\\sqrt\[3\]",
        rf"(?:{_FONT}|{_ACCENT})\{{\s*\\?\w+\s*\}}{_ANY_SUBSCRIPT}",
        rf"\\[A-Za-z]+{_ANY_SUBSCRIPT}",
        r"\\\\(?:\[[0-9.]+[a-z]{2}\])?",
        r"\\[,;:!{}()\[\]]|\\\ (?=.*\S)",
    ]
)

MATRIX = re.compile(r"\\(begin|end)\{(?:([bp])?matrix|array)\}(?:\{[clr]+\})?")
_LAYOUT = re.compile(
    r"\\(?:[,;:! ()\[\]]|q?quad|nonumber|notag|displaystyle|(?:label|tag|hspace)\b.*"
    r"|(?:left|right)\."
    r"|(?:begin|end)\{(?:equation|align|aligned|gather|gathered|eqnarray|split|multline)\*?\})"
)
_SYMBOLS = {
    **dict.fromkeys((r"\cdot", r"\times", r"\ast"), "*"),
    r"\div": "/",
    r"\{": "(",
    r"\}": ")",
    r"\coloneqq": "=",
    r"\lvert": "|",
    r"\rvert": "|",
}
_SIZED = re.compile(r"\\(?:left|right|[bB]igg?[lr]?)\s*(?=\W)")
_NAMED = re.compile(rf"(?:(?:{_FONT}|({_ACCENT}))\{{\s*\\?(\w+)\s*\}}|\\([A-Za-z]+))(?:_(.+))?")


def translate(command: Token) -> list[Token]:
    """Return the plain tokens for a LaTeX command. A command for layout gives none."""
    text = command.text
    if _LAYOUT.fullmatch(text):
        return []
    if text.startswith("\\\\"):
        return command.read_as(("newline", ""))
    if sized := _SIZED.match(text):
        text = text[sized.end() :]
    if sized or text in _SYMBOLS:
        return command.read_as((_SYMBOLS.get(text, text),) * 2)
    if fraction := re.fullmatch(r"\\[dtc]?frac\s*(?:([0-9])\s*([0-9]))?", text):
        return (
            command.as_fraction(*fraction.groups())
            if fraction[1]
            else [command._replace(kind="frac")]
        )
    if text == r"\sqrt[3]":
        return command.read_as(("function", "cbrt"))
    if text in (r"\pi", r"\mathrm{e}"):
        return command.read_as(("constant", "pi" if text == r"\pi" else "e"))
    if named := _NAMED.fullmatch(text):
        accent, word, bare, index = named.groups()
        name = (word or bare) + (accent or "").strip("\\ ")
        name += f"_{subscript(index)}" if index else ""
        if name in SPELLINGS:
            return command.read_as(("function", name))
        if (word and not word[0].isdigit()) or (bare or "").removeprefix("var") in GREEK:
            return command.read_as(("name", name))
    raise command.fault(f"{text} cannot be read as a part of a formula")


def subscript(text: str) -> str:
    """Return a subscript as part of a name, so that {1, 2} becomes 1_2."""
    return "_".join(re.findall(r"\w+", re.sub(_FONT, "", text)))

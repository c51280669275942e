"""Users' names in LaTeX, with nothing but what pdfLaTeX and amsmath provide."""

# The tables are full of letters that look like others.
# ruff: noqa: RUF001

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from unbraid.functions.grammar.program import plain_digits
from unbraid.functions.text import GREEK, is_ambiguous, split_lag

# Chooses between a name as it is spelled and a stand-in. A document may define it beforehand.
SPELLING = r"\unbraidname"
DEFINITION = rf"\providecommand{{{SPELLING}}}[2]{{\ifdefined\Umathchar#1\else#2\fi}}"


def _table(pairs: str) -> dict[str, str]:
    """Return a table of spellings, from words that each hold a character and then its spelling."""
    return {word[0]: word[1:] for word in pairs.split()}


# The commands of letters and of signs in mathematics. A compatibility form, such as the micro
# sign, is found through its decomposition.
_LETTERS = _table(
    "αalpha βbeta γgamma δdelta εepsilon ζzeta ηeta θtheta ιiota κkappa λlambda μmu νnu ξxi πpi "
    "ρrho σsigma τtau υupsilon φphi χchi ψpsi ωomega ΓGamma ΔDelta ΘTheta ΛLambda ΞXi ΠPi ΣSigma "
    "ΥUpsilon ΦPhi ΨPsi ΩOmega ϕphi ϵepsilon ϑvartheta ϖvarpi ϱvarrho ςvarsigma ∆Delta ℓell ℏhbar "
    "ħhbar ℵaleph ℘wp"
)
_VARIANTS = _LETTERS | _table("φvarphi εvarepsilon")
_SIGNS = _table(
    "±pm ∓mp ×times ÷div ·cdot ⋅cdot ∙cdot •bullet ∗ast ∞infty ∂partial ∇nabla √surd ∑Sigma ∏Pi "
    "∫smallint ≤leq ≥geq ≠neq ≈approx ≡equiv ∼sim ∝propto ∈in ⊥perp ∥parallel ∠angle ¬neg ⊕oplus "
    "⊗otimes ⊙odot →rightarrow ←leftarrow ↑uparrow ↓downarrow ↔leftrightarrow †dagger ∅emptyset"
)
_TEXT = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    **_table(
        r"""\\textbackslash{} ^\textasciicircum{} ~\textasciitilde{} <\textless{} >\textgreater{}
        |\textbar{} "\texttt{\char34} ß\ss{} æ\ae{} Æ\AE{} œ\oe{} Œ\OE{} ø\o{} Ø\O{} ł\l{} Ł\L{}
        ı\i{} °$^\circ$ ′$'$ −$-$ ⁄/ ∕/ ‐- –\textendash{} —\textemdash{} ‘` ’' “\textquotedblleft{}
        ”\textquotedblright{} ¡\textexclamdown{} ¿\textquestiondown{} §\S{} £\pounds{} €\texteuro{}
        ¥\textyen{} ‰\textperthousand{} ΑA ΒB ΕE ΖZ ΗH ΙI ΚK ΜM ΝN ΟO ΡP ΤT ΧX οo"""
    ),
}
_ROMANISED = _table(
    "аa бb вv гg дd еe ёyo жzh зz иi йj кk лl мm нn оo пp рr сs тt уu фf хkh цts чch шsh щshch ъ' "
    "ыy ь' эe юyu яya єye іi їyi ґg ўw ђdj јj љlj њnj ћc џdz đd ðd þth"
)
# Combining marks.
_TEXT_ACCENTS = _table(
    "\u0300` \u0301' \u0302^ \u0303~ \u0304= \u0306u \u0307. \u0308\" \u030ar \u030bH \u030cv "
    "\u0323d \u0326c \u0327c \u0331b"
)
_MATH_ACCENTS = _table(
    "\u0300grave \u0301acute \u0302hat \u0303tilde \u0304bar \u0305bar \u0306breve \u0307dot "
    "\u0308ddot \u030amathring \u030ccheck \u20d7vec \u20dbdddot"
)
_MARKS = r"\u0300-\u036f\u20d0-\u20ff"
# What TeX would join: dashes, quotes, the inverted ! and ?, and spaces.
_LIGATURE = re.compile(r"(?<=-)(?=-)|(?<=')(?=')|(?<=[`!?])(?=`)|(?<= )(?= )")


def typeset(
    names: Sequence[str], arguments: Sequence[str], functions: Sequence[str]
) -> dict[str, str]:
    """Return LaTeX for the user's `names`, and for the model's `arguments` and `functions`.

    Names that would look alike, such as x1 and x_1, are set ever more literally until they differ.
    """
    parts = {name: split_lag(name) for name in (*names, *arguments, *functions)}
    variables = {*names, *arguments}
    forms = {stem: _spellings(stem) for stem, _ in parts.values()}
    while True:
        uses = Counter(choices[0][0] for choices in forms.values())
        alike = [choices for choices in forms.values() if choices[1:] and uses[choices[0][0]] > 1]
        if not alike:
            break
        for choices in alike:
            del choices[0]

    def whole(stem: str, lag: str) -> str:
        form, faithful = forms[stem][0]
        if not faithful:
            spelled = "".join(_TEXT.get(c, c) if c.isascii() else c for c in stem)
            form = rf"{SPELLING}{{\text{{{spelled}}}}}{{{form}}}"
        quoted = stem + lag not in functions and is_ambiguous(stem, variables, functions)
        return rf"\text{{``}}{form}\text{{''}}{lag}" if quoted else form + lag

    return {name: whole(*pair) for name, pair in parts.items()}


def math_symbol(name: str) -> str | None:
    """Return a symbol for a name that is a letter with any accents and number, or else None."""
    pattern = rf"([A-Za-z]+|[^{_MARKS}])([{_MARKS}]*)(?:_?([0-9]+))?"
    match = re.fullmatch(pattern, unicodedata.normalize("NFD", plain_digits(name)))
    if match is None or not set(match[2]) <= set(_MATH_ACCENTS):
        return None
    stem = match[1] if match[1] in _LETTERS else unicodedata.normalize("NFKC", match[1])
    if stem in GREEK or stem in _LETTERS:
        stem = f"\\{_LETTERS.get(stem, stem)}"
    elif not re.fullmatch("[A-Za-z]", stem) or "<su" in unicodedata.decomposition(name[0]):
        return None
    return _with_accents(stem, match[2], _MATH_ACCENTS) + (f"_{{{match[3]}}}" if match[3] else "")


def _spellings(name: str) -> list[tuple[str, bool]]:
    """Return ways to typeset a name, best first, each with whether it shows the true characters.

    The last way is different for every name.
    """
    coded = "".join(_TEXT.get(c, c) if c.isascii() else _code_point(c) for c in name)
    texts = [_text(name, _LETTERS), _text(name, _VARIANTS), (coded, True)]
    forms = [(f"\\text{{{_LIGATURE.sub('{}', text)}}}", faithful) for text, faithful in texts]
    symbol = math_symbol(name)
    return forms if symbol is None else [(symbol, True), *forms]


def _text(name: str, letters: Mapping[str, str]) -> tuple[str, bool]:
    clusters = re.findall(rf".[{_MARKS}]*", unicodedata.normalize("NFC", name))
    parts = [_character(cluster, letters) for cluster in clusters]
    return "".join(text for text, _ in parts), all(faithful for _, faithful in parts)


def _character(c: str, letters: Mapping[str, str]) -> tuple[str, bool]:
    """Return LaTeX for a character with its accents, and whether it is shown true to its shape."""
    if c in _TEXT or c.isascii():
        return _TEXT.get(c, c), True
    if c in letters or c in _SIGNS:
        return f"$\\{letters.get(c) or _SIGNS[c]}$", True
    if latin := _ROMANISED.get(c.lower()):
        return latin if c.islower() else latin.capitalize(), False
    base, *marks = list(unicodedata.normalize("NFD", c))
    if marks and (base in letters or (base.isascii() and base.isalpha())):
        if base not in letters and len(marks) == 1 and marks[0] in _TEXT_ACCENTS:
            return _with_accents(base, marks, _TEXT_ACCENTS), True
        if (known := [mark for mark in marks if mark in _MATH_ACCENTS]) != marks:
            return _text(base + "".join(known), letters)[0], False
        inner = f"\\{letters[base]}" if base in letters else f"\\mathrm{{{base}}}"
        return f"${_with_accents(inner, marks, _MATH_ACCENTS)}$", True
    if (plain := unicodedata.normalize("NFKC", c)) != c:
        text, faithful = _text(plain, letters)
        kind = unicodedata.decomposition(c[0]).partition(" ")[0]
        layout = {"<super>": r"\textsuperscript{%s}", "<sub>": r"\textsubscript{%s}"}
        return (layout | {"<fraction>": r"\,%s"}).get(kind, "%s") % text, faithful
    return "".join(_TEXT.get(k, k) if k.isascii() else _code_point(k) for k in c), False


def _with_accents(letter: str, marks: Iterable[str], accents: Mapping[str, str]) -> str:
    for mark in marks:
        letter = f"\\{accents[mark]}{{{letter}}}"
    return letter


def _code_point(character: str) -> str:
    return rf"$\langle${ord(character):04X}$\rangle$"

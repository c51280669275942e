import re

import numpy as np
import pytest

import unbraid
from tests.helpers import HOSTILE, block_model, run_tool
from unbraid.export.latex_names import DEFINITION, typeset

# Latin, Greek, Cyrillic, punctuation, scripts, letter-like and other signs; and some of the rest.
RANGES = [(0x21, 0x250), (0x300, 0x460), (0x1EA0, 0x1EB0), (0x2010, 0x2150), (0x2190, 0x22D0)]
CHARACTERS = [*(chr(k) for ends in RANGES for k in range(*ends)), *"力が한عक𝜙😀㎏"]
ALIKE = [
    *("x1", "x_1", "x₁", "alpha", "α", "µ", "μ", "mu", "\u2126", "Ω", "ϕ", "φ", "ϵ", "ε"),  # noqa: RUF001
    *("AB", "\u0391B", "\u0410B", "é", "e\u0301", "ток", "tok", "a b", "a  b", "a--b", "a\u2013b"),
    *("力", "速", "5", '"5"', "``5''", "x1(t-1)", "g1", "g_1", "kąt", "kat"),
]


def with_inputs(names):
    return unbraid.Model(np.ones((len(names), 1)), [[1]], [[0, 0, 1]], inputs=names, outputs="out")


def for_pdflatex(text):
    """Without the spellings that only Unicode engines are given."""
    spelled = r"\\unbraidname\{\\text\{(?:\\.|[^{}\\]|\{[^{}]*\})*\}\}"
    return re.sub(spelled, "", text.replace(DEFINITION, ""))


def every_kind_of_name():
    letters = [c for c in CHARACTERS if c.isprintable()]
    words = ["a" + "".join(letters[at : at + 8]) for at in range(0, len(letters), 8)]
    models = [*map(with_inputs, (letters, words, ALIKE, HOSTILE)), block_model()]
    return "".join(unbraid.export(model, "latex") for model in models)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("ϕ", r"\phi"),
        ("ϵ2", r"\epsilon_{2}"),
        ("ϑ", r"\vartheta"),
        ("\N{MICRO SIGN}", r"\mu"),
        ("\N{OHM SIGN}", r"\Omega"),
        ("\N{SCRIPT SMALL L}₁", r"\ell_{1}"),
        ("ẋ", r"\dot{x}"),
        ("θ\u0308(t-1)", r"\ddot{\theta}(t-1)"),
        ("Größe", r"\text{Gr\"{o}\ss{}e}"),
        ("T [°C]", r"\text{T [$^\circ$C]}"),
        ("a [m/s²]", r"\text{a [m/s\textsuperscript{2}]}"),
        ("vₓ", r"\text{v\textsubscript{x}}"),
        ("speed [m/s]", r"\text{speed [m/s]}"),
        ("Ток", r"\unbraidname{\text{Ток}}{\text{Tok}}"),
        ("力", r"\unbraidname{\text{力}}{\text{$\langle$529B$\rangle$}}"),
        ("5", r"\text{``}\text{5}\text{''}"),
        ("a-b(t)", r"\text{``}\text{a-b}\text{''}(t)"),
    ],
)
def test_a_name(name, expected):
    assert f"x_{{1}} &= {expected} \\\\" in unbraid.export(with_inputs([name]), "latex")


@pytest.mark.parametrize("names", [ALIKE, CHARACTERS], ids=["alike", "characters"])
def test_distinct_names_stay_distinct(names):
    forms = typeset(names, [], []).values()
    assert len({*map(for_pdflatex, forms)}) == len(names)


def test_names_that_would_look_alike_are_set_more_literally():
    forms = typeset(["x1", "x_1", "ϕ", "φ"], [], [])
    assert [*forms.values()] == [
        r"\text{x1}",
        r"\text{x\_1}",
        r"\text{$\phi$}",
        r"\text{$\varphi$}",
    ]


def test_an_accent_that_cannot_be_set_is_dropped_only_if_no_other_name_results():
    assert for_pdflatex(typeset(["kąt"], [], [])["kąt"]) == r"{\text{kat}}"
    assert typeset(["kąt", "kat"], [], [])["kąt"] == r"\text{k$\langle$0105$\rangle$t}"


def test_the_models_own_symbols_give_way():
    text = unbraid.export(with_inputs(["x_1", "g₁"]), "latex")
    assert r"z_{1} &= x_{1} + g_{1}" in text
    assert r"\text{out} &= h_{1}(z_{1})" in text


def test_pdflatex_is_given_only_ascii_in_balanced_groups():
    text = for_pdflatex(every_kind_of_name())
    assert text.isascii()
    for line in re.sub(r"\\[^a-zA-Z]", "", text).splitlines():
        if "align*" not in line and "allowdisplaybreaks" not in line:
            assert (line.count("{"), line.count("$") % 2) == (line.count("}"), 0), line
            assert not re.search("[#%~]|&(?!=|\\\\quad)", line), line


def test_pdflatex_sets_every_character(tmp_path):
    preamble = r"\documentclass{article}\usepackage{amsmath}\begin{document}"
    document = preamble + every_kind_of_name() + r"\end{document}"
    (tmp_path / "names.tex").write_text(document, encoding="utf-8")
    run_tool("pdflatex", "-interaction=batchmode", "-draftmode", "names.tex", cwd=tmp_path)
    assert b"Missing character" not in (tmp_path / "names.log").read_bytes()

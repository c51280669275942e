"""What the exports do beyond agreeing with the model, which test_targets.py checks."""

import numpy as np
import pytest

import unbraid
from tests.helpers import OCTAVE, STRICT_C, run_tool, scaled_model
from unbraid import InputError, Model, ScaledModel

LAW = ScaledModel(
    Model(
        [[1], [-2], [0.5]],
        [[0.5]],
        [[np.log(9), 1]],
        inputs=["a", "b", "m=tin"],
        outputs="y",
        categories={"m": ["\\end{*/", "tin"]},
    ),
    {"a": "log", "b": "log", "y": "log"},
)


def test_numpy_refuses_a_point_outside_the_domain():
    exec(unbraid.export(LAW, "numpy"), module := {})
    for function in (module["model"], module["model_jacobian"]):
        with pytest.raises(ValueError, match=r"row 1, input b: .* above 0, but this is -3"):
            function([[1, 1, 0], [1, -3, 0]])


def test_octave_refuses_a_point_outside_the_domain(tmp_path):
    unbraid.export(LAW, path=tmp_path / "law.m")
    script = "try, law([1 1 0; 1 0 0]); catch e, disp(e.message); end"
    assert "row 2, input 2: a log scale needs" in run_tool(*OCTAVE, script, cwd=tmp_path)
    with pytest.raises(InputError, match="log scales"):
        unbraid.export(LAW, path=tmp_path / "log.m")


def test_a_c_header_gives_nan_outside_the_domain(tmp_path):
    assert "is NaN" in unbraid.export(LAW, path=tmp_path / "law.h", name="law")
    (tmp_path / "other.c").write_text('#include "law.h"\n')
    (tmp_path / "main.c").write_text(r"""
        #include <stdio.h>
        #include "law.h"
        int main(void) {
            double u[3] = {4, 2, 0}, bad[3] = {4, 0, 0}, y, J[3];
            law(u, u); law(bad, &y); law_jacobian(bad, J);
            printf("%.17g %g %g %g %g", u[0], y, J[0], J[1], J[2]);
            return 0;
        }""")
    run_tool("gcc", *STRICT_C, "main.c", "other.c", "-o", "main", "-lm", cwd=tmp_path)
    printed = [*map(float, run_tool(tmp_path / "main").split())]
    np.testing.assert_allclose(printed, [3, *[np.nan] * 4], rtol=1e-14)


def test_torch_keeps_scales_and_categories():
    torch = pytest.importorskip("torch")
    network = unbraid.to_torch(LAW)
    assert network.to_model() == LAW
    values = torch.vmap(network)(torch.tensor([[4.0, 2, 0], [0, 2, 0]])).detach()
    np.testing.assert_allclose(values, [[3], [np.nan]], rtol=1e-14)


@pytest.mark.parametrize(
    ("target", "level"),
    [("numpy", r"'\\end{*/'"), ("c", r'"\134end{\052/"'), ("matlab", r'"\\end{*/"')],
)
def test_comments_list_the_levels(target, level):
    assert f"{level} (the reference" in unbraid.export(LAW, target)


def test_latex(tmp_path):
    law, general = (unbraid.export(model, "latex", digits=3) for model in (LAW, scaled_model()))
    assert r"y &= 3\,{a}^{0.5}\,{b}^{-1}\,\exp(0.25\," in law
    assert "g_" not in law
    assert general.count(r"\log(") > 2
    wide = Model(np.ones((30, 1)), [[0.123]], [[0, 1]])
    wide = unbraid.export(ScaledModel(wide, dict.fromkeys((*wide.inputs, "y1"), "log")), "latex")
    assert r"&\quad \times" in wide
    body = rf"\documentclass{{article}}\usepackage{{amsmath}}\begin{{document}}{law}{general}{wide}"
    (tmp_path / "page.tex").write_text(body + r"\end{document}")
    run_tool("pdflatex", "-halt-on-error", "-interaction=batchmode", "page.tex", cwd=tmp_path)
